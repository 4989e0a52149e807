"""First passages: exact half-spaces, fitted patterns, and a maximum written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ruq_jax as ruq
from experiments import first_passage as cases
from ruq_jax.densities.time_shifts import Load, Patterns
from ruq_jax.densities.whitening import NO_WHITENING
from ruq_jax.results.strategy import Strategy
from tests.support.assertions import RUNS, assert_covers, assert_unbiased

KEY = jax.random.key(0)
METHOD = ruq.Auto(target_cov=0.05)
NOISE = ruq.Inputs.standard_normal(300)


def assert_right(result, reference, most_calls):
    assert result.ok and result.details["strategy"] == Strategy.BRANCHES
    assert abs(result.pf / reference - 1) < 4 * result.cov
    assert result.calls + 3 * result.gradient_calls < most_calls


def any_of(probabilities):
    return -np.expm1(np.sum(np.log1p(-np.asarray(probabilities))))


@given(st.integers(0, 2**31))
def test_the_convolution_gives_the_products_with_the_shifted_patterns(seed):
    generator = np.random.default_rng(seed)
    inputs = ruq.Inputs(
        {"p": ruq.Normal(mean=np.zeros((2, 9)), std=np.arange(1.0, 10)), "k": ruq.Normal(mean=0, std=1)}
    )
    load = Load(ruq.Problem(inputs, lambda x: x["k"]).without_functions(), NO_WHITENING, ("p",), 10)
    patterns = Patterns(load, generator.normal(size=(3, 2, 9)), generator.normal(size=(3, 19)), 2).replace(
        stride=2
    )
    points, factors = generator.normal(size=(19, 4)), generator.normal(size=(10, 3))
    products, columns = _both_ways(patterns, points, factors)
    np.testing.assert_allclose(np.einsum("pr,prn->pn", factors, products), columns.T @ points, atol=1e-9)


@jax.jit
def _both_ways(patterns, points, factors):
    return patterns.products(points), patterns.combined(jnp.arange(10), factors)


def test_a_linear_oscillator_is_unbiased_and_covered_from_one_gradient():
    linear = cases.dynamics_references.LinearOscillator(7.85, 0.02, 100)
    generator = np.random.default_rng(0)
    reference = np.mean([linear.weights(generator, linear.paths(generator, 200), 1.2) for _ in range(800)])
    study = ruq.replicate(KEY, cases.white_noise(101, 1.2), METHOD, runs=RUNS)
    assert_unbiased(study, reference, allowance=0.005, spread=0.06)
    assert_covers(study, reference)
    assert np.all(study.results.gradient_calls == 1) and np.mean(study.results.calls) < 2000


def test_rows_levels_that_change_and_one_side_are_exact_too():
    inputs = ruq.Inputs({"p": ruq.Normal(mean=np.zeros((2, 150)), std=[[1.0], [1000.0]])})
    levels = np.linspace(4.5, 5, 150) * np.array([[1], [1000]])
    result = ruq.estimate(KEY, ruq.Problem(inputs, ruq.first_passage("p", levels, two_sided=False)), METHOD)
    assert_right(result, any_of(np.tile(special.ndtr(-levels[0]), 2)), 2000)


def test_a_structure_that_changes_with_time_is_not_taken_for_one_that_does_not():
    gains = np.where(np.abs(np.arange(300) - 100) < 2, 1.5, 1.0)
    result = ruq.estimate(KEY, ruq.Problem(NOISE, ruq.first_passage(lambda x: gains * x["u"], 5.5)), METHOD)
    assert_right(result, any_of(2 * special.ndtr(-5.5 / gains)), 10_000)


def test_a_nonlinear_response_with_an_uncertain_and_measured_strength():
    inputs = ruq.Inputs({"u": ruq.Normal(mean=np.zeros(40), std=1.0), "R": ruq.Normal(mean=4.5, std=0.5)})
    problem = ruq.Problem(inputs, ruq.first_passage(lambda x: jnp.sinh(x["u"]), lambda x: jnp.sinh(x["R"])))
    result = ruq.estimate(KEY, problem.observe(ruq.Measurement("R", value=5.0, std=0.5)), METHOD)
    nodes, weights = special.roots_hermitenorm(60)
    given_strength = -np.expm1(
        40 * np.log1p(-np.minimum(2 * special.ndtr(-4.75 - nodes * np.sqrt(0.125)), 0.99))
    )
    assert_right(result, weights @ given_strength / weights.sum(), 30_000)


def test_a_maximum_written_by_hand_gets_its_planes_from_gradients():
    result = ruq.estimate(KEY, ruq.Problem(NOISE, lambda x: 5 - jnp.max(jnp.abs(x["u"]))), METHOD)
    assert_right(result, any_of(np.full(300, 2 * special.ndtr(-5))), 30_000)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["oscillator", "hardening_oscillator", "vibration"])
def test_the_catalogs_first_passages(name):
    entry = ruq.catalog.get(name)
    assert_right(ruq.estimate(KEY, entry.problem, METHOD), entry.reference, 60_000)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((lambda x: x["u"].max(), 3), ValueError, "the whole history, and not its peak"),
        (("u", np.ones(7)), ValueError, "does not suit a response of shape"),
        (("u", np.nan), ValueError, "must be finite"),
        ((3.0, "u"), TypeError, "name of a response"),
        (("u", 3, "no"), TypeError, "True or False"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        ruq.Problem(NOISE, ruq.first_passage(*arguments))


def test_the_derivative_by_the_level_is_unbiased():
    inputs = ruq.Inputs({"u": ruq.Normal(mean=np.zeros(300), std=1.0), "level": 5.0})
    problem = ruq.Problem(inputs, ruq.first_passage("u", "level"))
    slopes = [
        ruq.sensitivity(jax.random.key(seed), problem, METHOD).derivatives["level"] for seed in range(8)
    ]
    exact = -np.exp(-12.5) / np.sqrt(2 * np.pi) / special.ndtr(-5)
    assert abs(np.mean(slopes) - exact) < 4 * stats.sem(slopes) < 0.1 * abs(exact)
