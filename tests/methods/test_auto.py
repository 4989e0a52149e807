import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq
from experiments import score
from experiments.invented import development
from experiments.invented.references import any_of, rotated_axes
from ruq_jax.densities import layered
from ruq_jax.densities.fitting import Components
from ruq_jax.methods.auto.modes import failure_modes
from ruq_kernels import sobol
from tests.support.assertions import RUNS, assert_covers, assert_each_within, assert_unbiased
from tests.support.methods import one_by_one

KEY = jax.random.key(0)
PLANAR = {
    "four_branch": (ruq.catalog.get("four_branch").problem, ruq.catalog.get("four_branch").reference),
    "misleading_slope": development.misleading_slope(),
    "thin_ring": development.thin_ring(),
}
CALL_LIMIT = 12_000


@functools.cache
def planar_study(name, runs):
    return one_by_one(PLANAR[name][0], ruq.Auto(max_calls=CALL_LIMIT), runs)


@pytest.mark.parametrize("name", ["four_branch", "misleading_slope"])
def test_auto_reaches_its_target_with_an_interval_that_holds(name):
    study, reference = planar_study(name, RUNS), PLANAR[name][1]
    assert np.all(study.results.ok)
    assert_unbiased(study, reference, spread=1.5 * 0.02)
    assert_covers(study, reference)
    assert study.summary(reference).rmse <= 1.5 * 0.02


def test_the_modes_have_their_shares_and_points_that_fail():
    details = planar_study("four_branch", RUNS).results.details
    straight = stats.norm.cdf(-3.5) / PLANAR["four_branch"][1]
    expected = [0.5 - straight] * 2 + [straight] * 2
    np.testing.assert_allclose(np.median(details["mode_shares"], axis=0)[:4], expected, atol=0.02)
    leading = {"u": details["mode_points"]["u"][:, 0]}
    assert np.all(jax.jit(jax.vmap(PLANAR["four_branch"][0].limit_state))(leading) <= 0)


@pytest.mark.slow
def test_a_spent_budget_gives_the_best_estimate_and_says_so():
    with pytest.warns(ruq.EstimateWarning, match="budget"):
        study = planar_study("thin_ring", 64)
    results = study.results
    assert np.all(results.calls <= CALL_LIMIT)
    assert np.all(~results.ok | (results.cov <= 1.2 * 0.02))
    assert_unbiased(study, PLANAR["thin_ring"][1], spread=0.1)


def hidden_branches(x):
    """Two gentle sides, and with 60 % of Pf a corner and a plane that are far steeper. Far out the model fails."""
    u = x["u"]
    a, b, c, d = rotated_axes(24, 4) @ u
    branches = jnp.stack([4.2 - jnp.abs(a), 50 * jnp.maximum(2.5 - b, 2.7 - c), 1e4 * (4.1 - d)])
    return jnp.where(u @ u > 250, jnp.nan, jnp.min(branches))


@pytest.mark.parametrize("gradients", [True, False])
@pytest.mark.slow
def test_every_branch_is_found_in_many_dimensions_whatever_its_scale(gradients):
    problem, tail = ruq.Problem(ruq.Inputs.standard_normal(24), hidden_branches), stats.norm.sf
    reference = any_of(2 * tail(4.2), tail(2.5) * tail(2.7), tail(4.1))
    study = one_by_one(problem, ruq.Auto(target_cov=0.05, gradients=gradients), 4)
    assert_each_within(study, reference, cov=1.2 * 0.05)
    assert np.all((study.results.gradient_calls > 0) == gradients)


@pytest.mark.slow
def test_a_warm_start_finds_the_mode_that_new_data_made_the_larger():
    problem, reference = development.overtaking_mode()
    prior = ruq.estimate(KEY, ruq.Problem(problem.inputs, problem.limit_state), ruq.RUSAIS())
    study = one_by_one(problem, ruq.Auto(target_cov=0.05), 4, warm_start=prior)
    assert_each_within(study, reference, cov=1.2 * 0.05)


@pytest.mark.slow
def test_a_warm_start_saves_calls_on_a_posterior():
    problem, reference = development.sharp_twin_peaks()
    cold = one_by_one(problem, ruq.Auto(), 12)
    warm = one_by_one(problem, ruq.Auto(), 12, warm_start=cold[0], seed=1)
    assert_unbiased(warm, reference, spread=2 * 0.02)
    assert_each_within(warm, reference, cov=1.2 * 0.02)
    assert warm.summary().calls < cold.summary().calls


@pytest.mark.parametrize("dim", [3, 7])
def test_a_layered_density_is_the_one_that_its_points_follow(dim):
    rng, count = np.random.default_rng(dim), 2**14
    rank = min(dim, 4)
    density = layered.Layered(
        weights=np.array([[0.3, 0.0], [0.25, 0.45]]),
        means=0.5 * rng.normal(size=(2, rank)),
        axes=np.linalg.qr(rng.normal(size=(2, rank, rank)))[0],
        variances=rng.uniform(0.8, 2, (2, 2, rank)),
        rest_variances=np.array([[0.7, 1.0], [1.0, 1.5]]),
        basis=None if rank == dim else np.linalg.qr(rng.normal(size=(dim, rank)))[0],
    )

    @jax.jit
    def draw(density):
        bits = sobol.scrambled(sobol.scrambles(KEY, 3, 1), np.arange(count))
        points = layered.place(jax.random.key(1), density, bits)
        return points, jnp.exp(
            -layered.weigh(density, layered.coordinates(density, points), jnp.sum(points**2, 0))[1]
        )

    points, ratios = map(np.asarray, draw(density))
    moments = np.concatenate([[ratios - 1], ratios * points, ratios * (points**2 - 1)])
    assert np.all(np.abs(moments.mean(axis=1)) <= 4 * stats.sem(moments, axis=1))


def test_touching_components_form_one_mode():
    shares = jnp.array([0.2, 0.35, 0.45, 0.0])
    means = jnp.array([[3.0, 0.0], [3.0, 1.0], [-3.0, 0.0], [0.0, 0.0]])
    components = Components(shares, means, jnp.tile(jnp.eye(2), (4, 1, 1)), jnp.full((4, 2), 0.25))
    found, points = jax.jit(failure_modes)(components, shares)
    np.testing.assert_allclose(found, [0.55, 0.45, 0, 0])
    np.testing.assert_array_equal(points, [[3, 1], [-3, 0], [np.nan] * 2, [np.nan] * 2])


@pytest.mark.slow
def test_the_script_prints_a_row(capsys):
    score.main(["hard", "--quick"])
    assert "| small_far_mode | 4 |" in capsys.readouterr().out


@pytest.mark.parametrize(
    "settings", [{"target_cov": 2}, {"max_calls": 10}, {"max_calls": 1e5}, {"max_calls": 2**40}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        ruq.Auto(**settings)
