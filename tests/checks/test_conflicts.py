"""Data that conflict with the model are named, and data that are only surprising are not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import ruq_jax as ruq

KEY = jax.random.key(0)
CRUDE = ruq.MonteCarlo(samples=2000)
STRENGTH = ruq.LogNormal(mean=300, std=30)
INPUTS = ruq.Inputs({"R": STRENGTH, "S": ruq.Normal(mean=200, std=20)})
BAR = ruq.Problem(INPUTS, lambda x: x["R"] - x["S"])


def conflicts(problem, method=CRUDE):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ruq.EstimateWarning)
        return ruq.estimate(KEY, problem, method).conflicts


def named(problem, method=CRUDE):
    return [(conflict.quantity, conflict.value) for conflict in conflicts(problem, method)]


def test_a_mistyped_reading_warns_and_stays_in_the_result(tmp_path):
    problem = BAR.observe(ruq.Measurement("R", value=28, std=10))
    with pytest.warns(ruq.EstimateWarning, match="The value 28 for R is in conflict with the model"):
        result = ruq.estimate(KEY, problem, ruq.RUSAIS())
    assert result.ok and result.pf > 0.9
    ruq.save(tmp_path / "result.npz", result)
    assert "The value 28 for R" in repr(ruq.load(tmp_path / "result.npz"))


@pytest.mark.parametrize("value", [28, 2600])
def test_one_reading_is_as_far_off_as_the_mode_of_its_posterior(value, precision):
    def misfit(u):
        return u**2 + ((float(STRENGTH.to_physical(u)) - value) / 10) ** 2

    (conflict,) = conflicts(BAR.observe(ruq.Measurement("R", value=value, std=10)))
    exact = optimize.minimize_scalar(misfit, bounds=(-30, 30)).fun ** 0.5
    assert conflict[:2] == ("R", value) and conflict.deviations == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("value", [210, 390, 300])
def test_three_standard_deviations_are_no_conflict(value):
    assert conflicts(BAR.observe(ruq.Measurement("R", value=value, std=10))) == []


def test_among_a_thousand_readings_only_the_mistyped_ones_are_named():
    values = 280 + 10 * np.random.default_rng(0).normal(size=1000)
    values[0] = 280 + 10 * 4.2  # One set of a thousand in 40 has so large an error.
    assert conflicts(BAR.observe(ruq.Measurement("R", value=values, std=10))) == []
    values[[17, 500]] = 28.1, 2790
    assert named(BAR.observe(ruq.Measurement("R", value=values, std=10))) == [("R", 2790), ("R", 28.1)]


def test_a_wrong_value_does_not_make_its_neighbour_look_wrong():
    assert named(BAR.observe(ruq.Measurement("R", value=[300, 2600], std=10))) == [("R", 2600)]


def test_a_precise_survey_that_the_method_cannot_follow_is_judged_all_the_same():
    problem = ruq.Problem(
        ruq.Inputs.standard_normal(60), lambda x: 3 - x["u"][0], lambda x: {"y": jnp.exp(x["u"])}
    )
    values = np.exp(1.3 * np.sin(np.arange(60)))
    assert conflicts(problem.observe(ruq.Measurement("y", value=values, std=0.01))) == []
    values[7] = 5000
    assert named(problem.observe(ruq.Measurement("y", value=values, std=0.01))) == [("y[7]", 5000)]


@pytest.mark.parametrize("std", [None, 10])
def test_bounds_conflict_on_one_side_only(std):
    assert named(BAR.observe(ruq.Bound("R", at_most=28, std=std))) == [("R", 28)]
    assert named(
        BAR.observe(ruq.Bound("R", at_most=2800, std=std), ruq.Measurement("S", value=20, std=2))
    ) == [("S", 20)]


def test_a_black_box_is_checked_and_its_calls_stay_exact():
    seen = []
    box = ruq.BlackBox(lambda x: seen.append(x) or {"sag": x["S"] / x["R"]}, ["sag"])
    problem = ruq.Problem(INPUTS, lambda x: 1 - x["sag"], box)
    with pytest.warns(ruq.EstimateWarning) as caught:
        result = ruq.estimate(KEY, problem.observe(ruq.Measurement("sag", value=6.5, std=0.05)), CRUDE)
    assert "6.5 for sag" in str(caught[-1].message) and result.calls == len(seen) > 2000


def test_a_general_likelihood_that_displaces_an_input_names_that_input():
    def pulled(value):
        return BAR.observe(ruq.LogLikelihood(lambda x: -((x["R"] - value) ** 2) / 200))

    (conflict,) = conflicts(pulled(28), ruq.RUSAIS())
    assert conflict.quantity == "R" and 100 < conflict.value < 130 and "they move R" in conflict.message


def assert_named_once(analyse, text):
    with pytest.warns(ruq.EstimateWarning) as caught:
        found = analyse()
    warned = "\n".join(str(warning.message) for warning in caught)
    assert [place.count(text) for place in (warned, found.message, repr(found))] == [1, 1, 1]
    return found


@pytest.mark.parametrize(
    ("value", "method", "status"),
    [(2600, CRUDE, "NO_FAILURE_FOUND"), (28, ruq.RUSAIS(), "OK")],
)
def test_the_warning_the_message_and_the_printout_name_it_whatever_the_status(value, method, status):
    problem = ruq.Problem(INPUTS, lambda x: x["R"] - 150).observe(ruq.Measurement("R", value=value, std=10))
    result = assert_named_once(lambda: ruq.estimate(KEY, problem, method), f"{value} for R is in conflict")
    assert result.status == ruq.Status[status]


@pytest.mark.parametrize(
    ("method", "unused", "finding"),
    [
        (ruq.ActiveLearning(max_calls=80), 0, "is in conflict"),
        (ruq.ActiveLearning(max_calls=20), 0, "seems to be in conflict"),
        pytest.param(ruq.Auto(max_calls=4096), 300, "in conflict", marks=pytest.mark.slow),
    ],
)
def test_a_run_that_spends_its_budget_leaves_some_for_the_check(method, unused, finding):
    others = {"others": ruq.Normal(mean=np.zeros(unused), std=1)} if unused else {}
    problem = ruq.Problem(ruq.Inputs(INPUTS.variables | others), BAR.limit_state, lambda x: {"y": x["R"]})
    mistyped = problem.observe(ruq.Measurement("y", value=2600, std=10))
    result = assert_named_once(lambda: ruq.estimate(KEY, mistyped, method), f"{finding} with the model")
    assert result.conflicts[0][:2] == ("y", 2600) and result.calls <= method.max_calls


def test_a_general_likelihood_far_off_is_named_although_the_run_fails():
    problem = BAR.observe(ruq.LogLikelihood(lambda x: -((x["R"] - 2600) ** 2) / 200))
    assert not assert_named_once(lambda: ruq.estimate(KEY, problem, ruq.RUSAIS()), "they move R").ok


def test_a_lifetime_by_monte_carlo_and_a_fragility_curve_check_their_data():
    problem = ruq.Problem(ruq.Inputs({"R": STRENGTH, "t": 1.0}), lambda x: x["R"] - 100 * x["t"])
    timed, untimed = (problem.observe(ruq.Measurement("R", value=2600, std=10, time=t)) for t in (1, None))
    text = "2600 for R is in conflict"
    assert_named_once(lambda: ruq.lifetime(KEY, timed, [1, 2], ruq.MonteCarlo(samples=2048)), text)
    assert_named_once(lambda: ruq.conditional(KEY, untimed, CRUDE, draws={"t": [1.0, 2.0]}), text)


def test_a_study_and_a_compiled_estimate_keep_the_finding():
    problem = BAR.observe(ruq.Measurement(lambda x: 2 * x["R"], value=56, std=10))
    with pytest.warns(ruq.EstimateWarning) as caught:
        study = ruq.replicate(KEY, problem, CRUDE, runs=3)
    assert "56 for observation 1" in str(caught[-1].message) and len(study.results.conflicts) == 1
    assert "56 for observation 1" in repr(study)
    assert jax.jit(lambda key: ruq.estimate(key, problem, CRUDE))(KEY).conflicts[0].value == 56
