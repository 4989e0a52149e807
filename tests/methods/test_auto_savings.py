"""Where Auto saves calls, by tangent planes and by screening, and where it must not try to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ruq_jax as ruq
from experiments.invented import development, hard
from ruq_jax import tuning
from ruq_jax.importance import polynomials, screening
from ruq_jax.methods.auto.along_normals import AlongNormals, Lines, Planes, placed
from ruq_jax.problem.values import Values
from tests.support.assertions import RUNS, assert_covers, assert_each_within, assert_unbiased
from tests.support.methods import is_right, one_by_one

KEY = jax.random.key(0)
METHOD = ruq.Auto(target_cov=0.01)


def test_design_points_that_explain_failure_spare_the_adaptation():
    entry = ruq.catalog.get("parabola")
    study = one_by_one(entry.problem, METHOD, RUNS)
    assert np.mean(study.results.strategy == "tangent planes") > 0.9
    assert study.summary(entry.reference).calls < 3500
    assert_unbiased(study, entry.reference, spread=0.012)
    assert_covers(study, entry.reference)


def counting_solver():
    """A solver that returns a copy of its two variables, and the list of its calls."""
    seen = []
    return ruq.BlackBox(lambda x: seen.append(x) or {"copy": x["u"]}, {"copy": (2,)}), seen


def test_the_calls_on_tangent_planes_are_those_that_the_solver_saw():
    entry = ruq.catalog.get("parabola")
    box, seen = counting_solver()
    problem = ruq.Problem(entry.problem.inputs, lambda x: entry.problem.limit_state({"u": x["copy"]}), box)
    seen.clear()
    result = ruq.estimate(KEY, problem, METHOD)
    assert result.strategy == "tangent planes" and is_right(result, entry.reference)
    assert result.calls == len(seen) < 3500


def test_screening_makes_fewer_calls_than_it_has_effective_points():
    """Without screening, each point costs a call and counts for at most one."""
    box, seen = counting_solver()
    problem = ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: 3 - x["copy"][0], box)
    problem = problem.observe(ruq.Measurement("copy[0]", value=1.0, std=1.0))
    seen.clear()
    result = ruq.estimate(KEY, problem, ruq.Auto(target_cov=0.002))
    assert is_right(result, special.ndtr(-2.5 * 2**0.5))
    assert result.calls == len(seen) < result.details["effective_size"]


def test_a_rare_component_beside_the_usual_load_counts_in_full():
    """The lines of the lesser plane cross the other mode, whose g is far steeper."""
    problem, reference = hard.rare_component()
    study = one_by_one(problem, ruq.Auto(), 16)
    assert np.mean(study.results.strategy == "tangent planes") > 0.5
    assert_unbiased(study, reference, spread=0.024)


def test_a_hidden_corner_is_left_to_the_mixtures():
    problem, reference = development.far_corner()
    result = ruq.estimate(KEY, problem, METHOD)
    assert result.strategy == "mixture" and is_right(result, reference)


def test_a_margin_without_a_slope_at_its_surface_is_left_to_the_mixtures():
    """Its tangents would put the lines' roots far too near, so that a run could be ok and 5 % too low."""
    problem = ruq.Problem(
        ruq.Inputs.standard_normal(2), lambda x: (4 - x["u"][0] - 0.05 * x["u"][1] ** 2) ** 3
    )
    results = [ruq.estimate(jax.random.key(seed), problem, METHOD) for seed in range(10)]
    assert [result.strategy for result in results] == ["mixture"] * 10


def test_screening_saves_calls_without_bias_and_keeps_a_sample_of_the_posterior():
    entry = ruq.catalog.get("bimodal_update")
    study = one_by_one(entry.problem, ruq.Auto(target_cov=0.004), 25, keep_samples=True)
    # Without screening, this COV takes over 15,000 calls.
    assert study.summary(entry.reference).calls < 8000
    assert_unbiased(study, entry.reference, spread=0.006)
    assert_each_within(study, entry.reference, cov=1.2 * 0.004)
    samples = study.results.posterior_samples
    shares = np.sum(np.exp(samples.log_weights) * (samples.values["x1"] > 0), axis=1)
    grid = np.stack(np.meshgrid(*[np.linspace(-8, 8, 800)] * 2))
    residuals = [(grid[1] - 1.4 * grid[0] - 1.6) / 0.8, grid[0] ** 2 + 4.4 * grid[0] - grid[1] - 2.4, *grid]
    density = np.exp(-np.sum(np.square(residuals), axis=0) / 2)
    assert abs(shares.mean() - density[grid[0] > 0].sum() / density.sum()) < 4 * stats.sem(shares)


@pytest.mark.parametrize("first_g", [None, lambda u: 0.7 * u[1], lambda u: 0.4 + 0 * u[0]])
def test_lines_give_the_right_mean_whatever_their_first_calls_say(first_g):
    planes = Planes(
        jnp.array([[1, 0.6], [0, 0.8]]), jnp.array([2.0, 2.5]), jnp.ones(2), jnp.array([0.7, 0.3])
    )
    density = AlongNormals(planes, jnp.array(tuning.SLAB_SHARES))
    bits = jax.random.bits(KEY, (2, 200_000), np.uint32)
    crossings = jax.jit(density.cross)(KEY, bits)
    lines = jax.jit(Lines.of)(planes, crossings)
    drawn = (
        placed(density, crossings, lines, first_g(lines.first_points))
        if first_g
        else jax.jit(density.draw)(KEY, bits)
    )
    weights = np.exp(drawn.log_ratio) * (drawn.points[0] > 1.9)
    assert abs(weights.mean() - special.ndtr(-1.9)) < 4 * stats.sem(weights) < 0.15 * weights.mean()


def test_lines_count_where_the_surface_bends_towards_the_origin():
    """Part of this region lies before the plane's last slab, where exploring points alone would weigh hundreds."""
    planes = Planes(jnp.array([[1.0], [0.0]]), jnp.array([4.0]), jnp.ones(1), jnp.ones(1))
    density = AlongNormals(planes, jnp.array(tuning.SLAB_SHARES))
    crossings = jax.jit(density.cross)(KEY, jax.random.bits(KEY, (2, 200_000), np.uint32))
    lines = jax.jit(Lines.of)(planes, crossings)

    def root(v):
        return 4 - 1.5 * np.clip(np.abs(v) - 2, 0, 1)

    drawn = placed(density, crossings, lines, root(lines.first_points[1]) - 4)
    grid = np.linspace(-9, 9, 3601)
    exact = special.softmax(-(grid**2) / 2) @ special.ndtr(-root(grid))
    weights = np.exp(drawn.log_ratio) * (drawn.points[0] > root(drawn.points[1])) / exact
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights)
    assert weights.max() < 40


@jax.jit
def _weighted_counts(key, sizes):
    def once(key):
        index, chances = screening.choose(key, sizes, 16)
        return jnp.zeros(len(sizes)).at[index].add(1 / chances)

    return jax.vmap(once)(jax.random.split(key, 4000))


@given(st.lists(st.sampled_from([0.5, 1.0, 3.0, 1e6]), min_size=64, max_size=64))
def test_each_point_is_chosen_as_often_as_its_chance_says(sizes):
    sizes = np.array(sizes)
    sizes[8:] = np.minimum(sizes[8:], 3)
    counts = np.asarray(_weighted_counts(KEY, sizes))
    assert np.all(np.sum(counts > 0, axis=1) == 16)
    assert np.all(np.abs(counts.mean(axis=0) - 1) <= 5 * stats.sem(counts) + 1e-6)


@pytest.mark.parametrize("has_hidden_part", [False, True])
def test_a_polynomial_that_misses_a_part_of_failure_forecasts_a_large_variance(has_hidden_part):
    u = np.random.default_rng(0).normal(size=(2, 256))
    g = 0.5 - u[0] + 0.2 * u[1] ** 2
    g = np.where(has_hidden_part & (np.abs(u[0] + 0.5) < 0.05), -1.0, g)
    values = Values(g, None, None, None, np.zeros(256, bool))
    _, variance = jax.jit(polynomials.fit)(polynomials.Training(u, np.zeros(256), np.zeros((0, 256)), values))
    assert variance > 1 if has_hidden_part else variance < 0.05


def test_a_model_that_gives_nan_away_from_failure_is_reported():
    problem = ruq.Problem(
        ruq.Inputs.standard_normal(2), lambda x: jnp.where(x["u"][0] < -2, jnp.nan, 3 - x["u"][0])
    )
    with pytest.warns(ruq.EstimateWarning):
        results = one_by_one(problem, METHOD, 8).results
    assert np.all(results.invalid_calls > 0) and not np.any(results.ok)


@pytest.mark.slow
def test_margins_in_very_different_units_are_not_screened_at_a_loss():
    problem, reference = development.three_members_6()
    results = [ruq.estimate(key, problem, METHOD) for key in jax.random.split(KEY, 5)]
    assert all(is_right(result, reference) for result in results)
