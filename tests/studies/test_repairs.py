"""``lifetime`` through repairs, very precise readings and many times, against quadrature."""

import jax
import numpy as np
import pytest
from scipy import special

import ruq_jax as ruq
from experiments.service_life import CASES, YEARS
from ruq_jax.studies.service_life.steps import Steps
from ruq_jax.studies.service_life.timeline import Timeline
from tests.studies.test_lifetime import KEY, WEAR, assert_holds

NORMAL = ruq.Normal(mean=0, std=1)


def test_each_repair_replaces_its_own_variables_and_restarts_the_age_after_its_time():
    variables = {"a": NORMAL, "load": NORMAL, "b": NORMAL, "c": lambda x: ruq.Normal(mean=x["b"], std=1)}
    problem = ruq.Problem(ruq.Inputs(variables | {"t": 0.0}), lambda x: x["a"])
    repairs = [ruq.Repair(time=7), ruq.Repair(time=0.1 * 3, renews="b")]
    timeline = Timeline(problem, Steps.of(np.array([0.3, 7, 9]), None), "t", ["load"], repairs)
    u = np.arange(1.0, 8)
    assert timeline.lasting_dim == len(u)

    @jax.jit
    def point(time):
        x = timeline.point(timeline.lasting_values(u), u, np.array([-1.0]), time)
        return [x[name] for name in ("a", "b", "c", "load", "t")]

    np.testing.assert_allclose(point(0.3), [1, 2, 5, -1, 0.3])
    np.testing.assert_allclose(point(7.0), [1, 4, 7, -1, 6.7])
    np.testing.assert_allclose(point(9.0), [5, 6, 13, -1, 2])


def test_steps_may_start_after_time_zero():
    steps = Steps.of(np.array([4.0]), 1.0, start=1.5)
    assert steps.times.tolist() == [2, 3, 4] and steps.fractions.tolist() == [0.5, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "replaced_joint",
        "recoated_beam",
        "relined_wall",
        "repaired_coating",
        "precise_readings",
        "fatigue_precise",
    ],
)
def test_a_real_history_is_ok_and_holds_its_reference(name):
    case = CASES[name]()
    life = ruq.lifetime(KEY, case.problem, YEARS, **case.options)
    for curve, exact in case.references().items():
        assert_holds(life.curve(curve), exact)


@pytest.mark.slow
def test_five_hundred_times_are_ok():
    times = np.arange(1, 501) / 50
    life = ruq.lifetime(KEY, WEAR, times)
    assert life.ok
    assert_holds(life.cumulative, special.ndtr((1 - 10 / times) / 0.5))


def test_a_replaced_part_forgets_its_readings(tmp_path):
    history = WEAR.observe(ruq.Measurement("rate", value=1.5, std=0.5, time=4), ruq.Repair(time=4))
    times = np.array([4.0, 10, 12])
    life = ruq.lifetime(KEY, history, times, ruq.MonteCarlo(samples=40_000), survived=4)
    low, high = life.cumulative.interval(0.9999)
    exact = special.ndtr((1 - 10 / (times[1:] - 4)) / 0.5)
    assert np.all((low[1:] < exact) & (exact < high[1:]))
    weights = np.exp(life.posterior_samples.log_weights)
    assert abs(weights @ life.posterior_samples.values["rate"] - 1) < 4 * 0.5 * np.sqrt(np.sum(weights**2))
    ruq.save_report(tmp_path / "life.html", life, history)
    assert "repaired, with all variables drawn afresh" in (tmp_path / "life.html").read_text()


def test_a_repair_is_refused_where_it_would_be_misread():
    repaired = WEAR.observe(ruq.Repair(time=4))
    with pytest.raises(ValueError, match="only ruq.lifetime and ruq.plan_inspections"):
        ruq.estimate(KEY, repaired)
    with pytest.raises(ValueError, match="has no time"):
        ruq.lifetime(KEY, repaired.observe(ruq.Measurement("rate", value=1, std=1)), [4, 8])
    with pytest.raises(ValueError, match="must be ages"):
        ruq.lifetime(KEY, WEAR.observe(ruq.Repair(time=2010)), [2000, 2020])
    with pytest.raises(ValueError, match="after time 0"):
        ruq.lifetime(KEY, WEAR.observe(ruq.Repair(time=-1)), [4, 8])
    with pytest.raises(ValueError, match="Did you mean 'rate'"):
        WEAR.observe(ruq.Repair(time=4, renews="rat"))
    with pytest.raises(ValueError, match="no randomness"):
        WEAR.observe(ruq.Repair(time=4, renews="t"))
    inputs = ruq.Inputs({"a": NORMAL, "b": NORMAL, "t": 0.0}, correlation={("a", "b"): 0.5})
    tied = ruq.Problem(inputs, lambda x: 3 - x["a"]).observe(ruq.Repair(time=4, renews="a"))
    with pytest.raises(ValueError, match="only one of them is renewed by a repair"):
        ruq.lifetime(KEY, tied, [4, 8])
