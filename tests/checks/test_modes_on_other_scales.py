"""Systems are scaled, and ``check_modes`` corrects a run for the modes that one function hides."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import ruq_jax as ruq
from experiments.invented.hard import measured, two_scales
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.printout import skipped_mode_check
from ruq_jax.search.margin_scales import PILOT_POINTS, with_scaled_margins
from tests.support.assertions import RUNS, assert_covers, assert_unbiased
from tests.support.methods import one_by_one

KEY = jax.random.key(0)
SYSTEM, REFERENCE = two_scales()
HIDDEN = ruq.Problem(SYSTEM.inputs, lambda x: jnp.minimum(1e3 * (5 - x["u"][0]), 6 - x["u"][1]))
HIDDEN_REFERENCE = ndtr(-5) + ndtr(-6)
CHECKED = ruq.RUSAIS.as_published(check_modes=True)
pytestmark = pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")


def scaled(*limit_states, model=None):
    return with_scaled_margins(Integrand(ruq.Problem(SYSTEM.inputs, ruq.series(*limit_states), model)))


def test_each_element_gets_its_own_scales_and_alike_margins_keep_theirs():
    integrand = scaled(lambda x: jnp.array([1e6, 1.0]) * (4 - x["u"][0]), lambda x: 5 - x["u"][1])
    np.testing.assert_allclose(integrand.margin_scales, [[4e6, 1], [5, 1]])
    np.testing.assert_allclose(integrand.at(jnp.array([3.0, 0.0])).g, [0.25, 1])


def test_zeros_and_invalid_values_do_not_count_towards_a_scale():
    integrand = scaled(
        lambda x: jnp.where(x["u"][0] > -0.5, jnp.nan, 70.0), lambda x: 3 * (x["u"][1] > 0.5), lambda x: 0.0
    )
    np.testing.assert_allclose(integrand.margin_scales, [70, 3, 1])


def test_the_scales_of_a_black_box_are_counted():
    seen = []
    box = ruq.BlackBox(lambda x: seen.append(x) or {"y": x["u"][0]}, outputs=["y"])
    integrand = scaled(lambda x: 30 * (4 - x["y"]), lambda x: 5 + x["y"], model=box)
    np.testing.assert_allclose(integrand.margin_scales, [120, 5])
    assert integrand.new_counts().paid_calls == len(seen) == PILOT_POINTS


def test_a_system_needs_no_check():
    study = one_by_one(SYSTEM, ruq.SubsetSimulation(check_modes=False), 24)
    assert_unbiased(study, REFERENCE, spread=0.45)
    np.testing.assert_array_equal(study.results.calls, PILOT_POINTS + 1000 * study.results.levels)
    assert "not searched for" in repr(study.results)


def test_bus_scales_a_system_again_in_the_posterior():
    result = ruq.estimate(KEY, measured()[0], ruq.BUS(check_modes=False), keep_history=True)
    level = np.argmax(result.history.likelihood_power)
    # In the prior's scales the measured margin would be about (2.9 - 1.9) / 2.9.
    assert np.median(result.history.g[level]) > 0.7


def test_the_check_corrects_for_a_hidden_mode():
    study = one_by_one(HIDDEN, CHECKED, RUNS, keep_samples=True)
    results = study.results
    assert np.all(results.ok) and np.median(results.details["unchecked_log_pf"]) < np.log(
        HIDDEN_REFERENCE / 10
    )
    assert_unbiased(study, HIDDEN_REFERENCE, spread=0.1)
    assert_covers(study, HIDDEN_REFERENCE)
    first = jax.tree.map(lambda leaf: leaf[np.argmin(results.details["unchecked_log_pf"])], results)
    assert "corrected Pf from" in repr(first) and "not searched" not in repr(first)
    samples, mixture = first.failure_samples, first.proposals.failure
    assert np.exp(samples.log_weights) @ (samples.standard[:, 0] >= 5) > 0.98
    assert np.exp(mixture.log_weights) @ (mixture.means[:, 0] > 4) > 0.98


def test_the_check_corrects_a_run_with_data():
    """The reading is of the hidden mode's variable, so the likelihood weighs its region."""
    problem = ruq.Problem(SYSTEM.inputs, lambda x: jnp.minimum(1e3 * (4 - x["u"][0]), 6 - x["u"][1]))
    study = one_by_one(problem.observe(ruq.Measurement("u[0]", value=1, std=1)), CHECKED, 12)
    reference = ndtr(-3.5 * 2**0.5) + ndtr(-6)
    assert np.median(study.results.details["unchecked_log_pf"]) < np.log(reference / 10)
    assert_unbiased(study, reference, spread=0.15)


def test_the_check_leaves_a_sound_run_as_it_is():
    problem = ruq.Problem(SYSTEM.inputs, lambda x: 3 - x["u"][0])
    result = ruq.estimate(KEY, problem, CHECKED, keep_samples=True)
    assert result.log_pf == result.details["unchecked_log_pf"]
    unchecked = ruq.estimate(KEY, problem, ruq.RUSAIS.as_published(), keep_samples=True)
    assert result.log_pf == unchecked.log_pf
    assert result.calls == unchecked.calls + result.details["mode_check_calls"]


def test_more_modes_than_the_search_can_hold_give_a_status():
    inputs = ruq.Inputs.standard_normal(100)
    problem = ruq.Problem(inputs, lambda x: jnp.minimum(30 * (5 - x["u"][1:].max()), 5 - x["u"][0]))
    result = ruq.estimate(KEY, problem, ruq.SubsetSimulation(check_modes=True))
    assert result.status == ruq.Status.MISSED_MODE and result.pf > 10 * ndtr(-5)


def test_the_check_traces_with_data_in_a_float32_batch():
    with jax.enable_x64(False):
        batch = jax.vmap(lambda key: ruq.estimate(key, measured()[0], ruq.BUS(check_modes=True)))
        assert jax.eval_shape(batch, jax.random.split(KEY, 2)).log_pf.dtype == np.float32


def test_only_ru_sais_as_published_does_without_the_check():
    assert all(getattr(ruq, name)().checks_modes for name in ("RUSAIS", "BUS", "SIS", "LineSampling"))
    assert ruq.RUSAIS.as_published(check_modes=True).checks_modes
    assert not ruq.RUSAIS.as_published().checks_modes


def test_by_default_a_problem_that_cannot_be_checked_is_solved_and_marked():
    problem = ruq.Problem(ruq.Inputs.standard_normal(51), lambda x: 3 - x["u"][0])
    problem = problem.observe(ruq.Measurement("u[1]", value=1, std=1))
    assert skipped_mode_check(jax.eval_shape(lambda: ruq.estimate(KEY, problem, ruq.BUS())))


def test_what_cannot_be_checked_is_refused():
    with pytest.raises(TypeError, match="check_modes"):
        ruq.SIS(check_modes="no")
    with pytest.raises(ValueError, match="cannot check modes"):
        ruq.InitializedSIS(method=ruq.SIS(check_modes=True))
    problem = ruq.Problem(ruq.Inputs.standard_normal(51), lambda x: 3 - x["u"][0])
    with pytest.raises(ValueError, match="at most 50 variables"):
        ruq.estimate(KEY, problem.observe(ruq.Measurement("u[1]", value=1, std=1)), ruq.BUS(check_modes=True))
