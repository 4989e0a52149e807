"""Plans against exact optima and the separate simulator of the experiments."""

import numpy as np
import pytest

from experiments import planning
from experiments.planning import Batched, crack_case, crack_plan, small_case
from experiments.planning_simulator import Enumeration, judge_crack, judge_wall

pytestmark = pytest.mark.slow


def assert_agrees(plan, found):
    assert plan.ok and abs(plan.cost - found.cost) < 4 * np.hypot(plan.standard_error, found.error)


@pytest.mark.parametrize("system", [(1, 1), (2, 1), (2, 1, True)])
def test_a_small_plan_is_within_two_percent_of_the_optimum(system):
    case = small_case(*system)
    plan, exact = crack_plan(case), Enumeration(case)
    cost = exact.cost_of(Batched.of(plan))
    assert exact.least_cost() * (1 - 1e-9) <= cost <= 1.02 * exact.least_cost()
    low, high = plan.interval(0.999)
    assert low <= cost <= high


@pytest.mark.parametrize(("campaigns", "periodic", "ratio"), [(False, 13.20, 0.78), (True, 14.42, 0.95)])
def test_two_of_three_cracks_cost_less_than_the_best_published_policies(campaigns, periodic, ratio):
    case = crack_case(3, 2, campaigns)
    plan = crack_plan(case)
    found = judge_crack(np.random.default_rng(0), Batched.of(plan), case, 40_000)
    assert_agrees(plan, found)
    assert found.cost < ratio * periodic and plan.baseline == pytest.approx(periodic, rel=0.02)


def test_what_one_component_shows_bears_on_the_others_if_they_share_a_variable():
    case = crack_case(5, 4, correlation=0.8, times=range(3, 31, 3))
    problem = planning.shared_crack()
    sharing, ignoring = crack_plan(case, problem=problem, shared="common"), crack_plan(case, problem=problem)
    used, ignored = (
        judge_crack(np.random.default_rng(0), Batched.of(one), case, 36_000, 14)
        for one in (sharing, ignoring)
    )
    assert_agrees(sharing, used)
    assert used.cost < ignored.cost
    policy, step = sharing.policy, sharing.times.tolist().index(sharing.schedule[0].time)
    clean, found = (policy.update(policy.start(), step, np.full(5, one))[0] for one in (False, True))
    assert np.all(np.cumsum(found.levels)[:-1] < np.cumsum(clean.levels)[:-1])


def test_a_corroding_wall_with_readings_and_annual_loads():
    case = planning.wall_case()
    plan = planning.wall_plan(case)
    assert_agrees(plan, judge_wall(np.random.default_rng(0), Batched.of(plan), case, 50_000, 4))
    assert plan.interval()[1] < plan.baseline


def test_a_system_keeps_its_target():
    case = crack_case(3, 2, failure_cost=0.0)
    plan = crack_plan(case, min_beta=3.9)
    assert plan.ok and np.min(plan.beta) >= 3.9 and plan.cost <= plan.baseline
    assert_agrees(plan, judge_crack(np.random.default_rng(0), Batched.of(plan), case, 20_000))
