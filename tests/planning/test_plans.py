"""Plans for a part that wears at an unknown rate, judged by quadrature and by a simulation of their own."""

import functools
import html

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special, stats

import ruq_jax as ruq
from experiments.planning import Batched
from experiments.planning_simulator import Case, costs, follow

KEY = jax.random.key(0)
WEAR = ruq.Problem(
    ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.0}), lambda x: 10 - x["rate"] * x["t"]
)
GAUGE = ruq.Inspection("rate", cost=1, std=0.1)
TIMES = np.arange(1, 9)
CASE = Case(TIMES, 1, 1, inspection_cost=1, repair_cost=20, failure_cost=1000, discount_rate=0.05)
REQUEST = {"inspection": GAUGE, "repair_cost": 20, "failure_cost": 1000, "discount_rate": 0.05}


class Wear:
    """``WEAR`` for the simulator."""

    def failed(self, u, age, failed_before):
        return ((1 + 0.5 * u[1]) * age >= 10).astype(float)

    def finding(self, rng, u, age):
        return 1 + 0.5 * u[1] + 0.1 * rng.standard_normal(np.shape(age))


@functools.cache
def wear_plan(problem=WEAR, times=tuple(TIMES), **changes):
    return ruq.plan_inspections(KEY, problem, times, **REQUEST | changes)


def simulated(plan, case=CASE, count=100_000):
    lives = follow(np.random.default_rng(0), Batched.of(plan), Wear(), case, np.zeros(count))
    return lives, costs(case, lives)


def assert_cost_holds(plan, each):
    assert abs(plan.cost - np.mean(each)) < 4 * np.hypot(plan.standard_error, stats.sem(each))


def test_the_stated_cost_and_its_parts_are_those_of_following_the_policy():
    plan = wear_plan()
    lives, each = simulated(plan)
    assert plan.ok and sum(plan.costs.values()) == pytest.approx(plan.cost)
    assert_cost_holds(plan, each)
    repairs = 20 * CASE.discounts @ lives.repaired[..., 0]
    assert plan.costs["repair"] == pytest.approx(np.mean(repairs), rel=0.05)
    assert plan.interval(0.99)[0] < plan.interval()[0] < plan.cost < plan.interval()[1] < plan.baseline
    assert plan.saving == 1 - plan.cost / plan.baseline


def test_the_schedule_and_the_findings_say_what_the_policy_does():
    plan = wear_plan()
    first = plan.schedule[0]
    assert sum(finding.probability for finding in first.findings) == pytest.approx(1)
    assert len(first.findings) > 1
    for finding in first.findings:
        reading = finding.low if np.isfinite(finding.low) else finding.high - 0.01
        state, actions = plan.policy.start(), {}
        for step, time in enumerate(TIMES[:-1]):
            inspected = bool(plan.policy.inspect(state, step)[0])
            state, repaired = plan.policy.update(state, step, [reading])
            if inspected or repaired[0]:
                actions[time] = bool(repaired[0])
        times = [*actions, None]
        assert times[0] == first.time and actions[first.time] == finding.repair
        assert finding.repair or times[1] == finding.next_time


def test_an_alarming_reading_brings_a_repair_and_a_missing_one_changes_nothing():
    plan = wear_plan()

    def follow_one(reading):
        state, repairs = plan.policy.start(), []
        for step in range(len(TIMES) - 1):
            state, repaired = plan.policy.update(state, step, [reading])
            repairs.append(bool(repaired[0]))
        return repairs

    # A rate of 3 fails at the age of 4.
    assert any(follow_one(3.0)[:3]) and any(follow_one(1e6)[:3]) and not any(follow_one(0.0))
    # Without its reading, the policy asks again by the time that the prior's risk is large.
    state = plan.policy.start()
    for step in range(3):
        state, _ = plan.policy.update(state, step, [np.nan])
    assert plan.policy.inspect(state, 3)[0]
    assert state.hazard == pytest.approx(special.ndtr((1 - 10 / 4) / 0.5), rel=0.1)


@pytest.mark.parametrize(
    ("step", "found", "message"),
    [(7, [0], "from 0 to 6"), (1.0, [0], "position"), (0, [0, 1], "each of the 1")],
)
def test_a_policy_refuses_a_wrong_step_or_finding(step, found, message):
    policy = wear_plan().policy
    with pytest.raises(ValueError, match=message):
        policy.update(policy.start(), step, found)


@pytest.mark.slow
def test_a_target_is_kept_given_the_readings_and_costs_more():
    plan = wear_plan(min_beta=3.5, failure_cost=100)
    lives, each = simulated(plan, CASE._replace(failure_cost=100))
    assert plan.ok and np.min(plan.beta) >= 3.5 and plan.missed_share <= 0.01
    assert_cost_holds(plan, each)
    # If it holds given any readings, it holds on average.
    rises = np.mean(lives.failed[1:] - lives.left_failed[:-1], axis=(1, 2))
    limit = special.ndtr(-3.5)
    assert np.all(rises < limit + 4 * np.sqrt(limit / len(each)))
    free = wear_plan(failure_cost=100)
    assert np.min(free.beta) < 3.5 and free.cost < plan.cost


def test_a_plan_that_cannot_pay_is_the_rule_to_do_nothing():
    plan = wear_plan(failure_cost=1)
    exact = CASE.discounts @ np.diff(special.ndtr((1 - 10 / TIMES) / 0.5), prepend=0)
    assert plan.schedule == () and plan.cost == plan.baseline and plan.saving == 0
    assert abs(plan.cost - exact) < 4 * plan.standard_error and "do nothing" in str(plan)
    failed = special.ndtr((1 - 10 / TIMES) / 0.5)
    np.testing.assert_allclose(
        plan.beta[2:], -special.ndtri(np.diff(failed) / (1 - failed[:-1]))[1:], atol=0.02
    )


def test_a_plan_is_saved_with_its_policy_and_exported(tmp_path):
    plan = wear_plan()
    ruq.save(tmp_path / "plan.npz", plan)
    loaded = ruq.load(tmp_path / "plan.npz")
    assert str(loaded) == str(plan) and loaded.schedule == plan.schedule
    np.testing.assert_array_equal(simulated(loaded)[1], simulated(plan)[1])
    table = ruq.to_pandas(loaded)
    assert table["time"][table["inspections"] > 0].tolist() == [
        one.time for one in plan.schedule if one.inspect
    ]


def test_a_plan_is_plotted_and_reported_with_users_text_as_text(tmp_path):
    plan = wear_plan()
    plan = plan.replace(arguments=plan.arguments | {"inspection": "<script>gauge"})
    figure = ruq.plots.plan(plan)
    marked = next(line for line in figure.axes[0].lines if line.get_label() == "inspection")
    assert marked.get_xdata()[0] == plan.schedule[0].time
    pyplot.close(figure)
    ruq.save_report(tmp_path / "plan.html", plan, WEAR)
    page = (tmp_path / "plan.html").read_text()
    assert "<script>" not in page and html.escape("<script>gauge") in page
    assert f"Next: inspect at t = {plan.schedule[0].time:g}." in page
    with pytest.raises(ValueError, match="observations"):
        ruq.save_report(tmp_path / "plan.html", plan, WEAR.observe(ruq.Measurement("rate", value=1, std=1)))


@pytest.mark.slow
def test_the_page_of_a_lifetime_takes_a_plan_as_a_section(tmp_path):
    ruq.save_report(tmp_path / "both.html", ruq.lifetime(KEY, WEAR, TIMES), WEAR, 3.0, plan=wear_plan())
    page = (tmp_path / "both.html").read_text()
    assert "Inspections and repairs" in page and "Next: inspect" in page and "Diagnostics" in page


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [5]}, "between 2 and 200"),
        ({"times": range(2020, 2050)}, "must be ages"),
        ({"repair_cost": -1}, "repair_cost must be finite and not negative"),
        ({"failure_cost": "high"}, "failure_cost must be one number"),
        ({"discount_rate": 1e9}, "leaves nothing"),
        ({"components": 2, "needed": 3}, "only 2 components"),
        ({"components": 2.5}, "whole number"),
        ({"shared": "rat"}, "Did you mean 'rate'"),
        ({"shared": "rate", "renewed": "rate"}, "both shared and renewed"),
        ({"renewed": "rate"}, "depends on a renewed variable"),
        ({"problem": ruq.Problem(WEAR.inputs, lambda x: x["g"], ruq.BlackBox(dict, ["g"]))}, "surrogate"),
        ({"min_beta": 1e-4j}, "reliability index"),
        ({"min_beta": 3, "times": [2, 4, 6]}, "at most 1 apart"),
        ({"inspection": [GAUGE]}, "one ruq.Inspection"),
        ({"inspection": ruq.Inspection("depth", cost=1, std=1)}, "no quantity named 'depth'"),
        ({"inspection": ruq.Inspection(lambda x: jnp.ones(2), cost=1, std=1)}, "one number"),
        ({"problem": WEAR.observe(ruq.Measurement("rate", value=1, std=1, time=7.5))}, "is left to plan"),
        ({"problem": WEAR.observe(ruq.Repair(time=2, renews="rate")), "shared": "rate"}, "is shared"),
        (
            {
                "problem": WEAR.observe(ruq.Measurement("rate", value=1, std=1)),
                "shared": "rate",
                "components": 2,
            },
            "would count 2 times",
        ),
    ],
)
def test_bad_requests_are_refused(changes, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        ruq.plan_inspections(KEY, **{"problem": WEAR, "times": TIMES} | REQUEST | changes)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "exactly one"),
        ({"std": 1, "pod": abs}, "exactly one"),
        ({"std": 0}, "positive"),
        ({"pod": 0.9}, "function"),
    ],
)
def test_a_bad_inspection_is_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ruq.Inspection("rate", cost=1, **settings)


@pytest.mark.slow
def test_an_impossible_target_is_named_with_the_best_index():
    weak = ruq.Problem(WEAR.inputs, lambda x: 2.5 - x["rate"] * x["t"])
    with pytest.raises(ValueError, match=r"min_beta=3.5 is impossible.*at most (2.9\d|3.0\d)"):
        wear_plan(weak, min_beta=3.5)


@pytest.mark.slow
def test_invalid_output_before_failure_is_refused_and_a_bad_pod_too():
    broken = ruq.Problem(WEAR.inputs, lambda x: jnp.sqrt(x["rate"]) * 0 + 10 - x["rate"] * x["t"])
    with pytest.raises(ValueError, match="NaN"):
        wear_plan(broken)
    with pytest.raises(ValueError, match="pod"):
        wear_plan(inspection=ruq.Inspection("rate", cost=1, pod=lambda rate: rate))


@pytest.mark.slow
@pytest.mark.parametrize("times", [(0, 2, 4, 6, 8, 10), (3, 4, 5, 8, 9, 13)])
def test_times_need_not_be_evenly_spaced_from_zero(times, precision):
    plan = wear_plan.__wrapped__(times=times)
    assert plan.ok and plan.cost <= plan.baseline
    assert_cost_holds(plan, simulated(plan, CASE._replace(times=times))[1])


@pytest.mark.slow
def test_planning_from_today_uses_the_posterior_and_may_repair_now():
    def after(reading):
        return wear_plan(WEAR.observe(ruq.Measurement("rate", value=reading, std=0.1, time=4)))

    fast, slow = after(2.2), after(0.6)
    assert (fast.schedule[0].time, fast.schedule[0].repair) == (4, (0,)) and "repair now" in str(fast)
    assert slow.schedule == () and np.isnan(slow.beta[:4]).all()
    # The new part has four years left. Leaving it alone is one policy, so the plan costs no more than that.
    new = 1000 * CASE.discounts[4:] @ np.diff(special.ndtr((1 - 10 / TIMES[:4]) / 0.5), prepend=0)
    assert 0 < fast.cost - 20 * CASE.discounts[3] < new + 4 * fast.standard_error
    spread = (0.5**-2 + 0.1**-2) ** -0.5
    failed = special.ndtr((spread**2 * (1 / 0.5**2 + 0.6 / 0.1**2) - 10 / TIMES[3:]) / spread)
    assert slow.cost == pytest.approx(1000 * CASE.discounts[4:] @ np.diff(failed), rel=0.05, abs=1e-7)


@pytest.mark.slow
def test_a_plan_after_a_repair_is_that_of_a_new_part_shifted_in_time():
    history = WEAR.observe(ruq.Measurement("rate", value=2.9, std=0.1, time=4), ruq.Repair(time=4))
    later, new = wear_plan(history, tuple(range(1, 13))), wear_plan()
    assert later.today == 4 and later.schedule[0].time > 4
    assert later.cost * 1.05**4 == pytest.approx(new.cost, rel=0.03)


@pytest.mark.slow
def test_a_slow_solver_is_planned_through_its_surrogate():
    solver = ruq.BlackBox(lambda x: {"speed": np.sinh(x["rate"])}, ["speed"], inputs=["rate"])
    inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": ruq.Uniform(low=0, high=9)})
    slow = ruq.Problem(inputs, lambda x: 10 - jnp.arcsinh(x["speed"]) * x["t"], solver)
    learnt = ruq.surrogate(slow, ruq.estimate(KEY, slow, ruq.ActiveLearning()))
    plan = wear_plan(learnt, inspection=ruq.Inspection(lambda x: jnp.arcsinh(x["speed"]), cost=1, std=0.1))
    assert plan.ok and plan.on_surrogate and "surrogate" in str(plan)
    assert_cost_holds(plan, simulated(plan)[1])
