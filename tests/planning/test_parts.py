"""The planner's parts, on lives that are written down and need no model."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special

import ruq_jax as ruq
from ruq_jax.planning.inspection import Outcomes
from ruq_jax.planning.levels import Levels
from ruq_jax.planning.lives import Lives
from ruq_jax.planning.periodic import rule_costs
from ruq_jax.planning.policy import PeriodicRule
from ruq_jax.planning.posteriors import Histories
from ruq_jax.planning.request import Cohorts, Costs, Request
from ruq_jax.planning.system import failure_and_importance

DETECTION = Outcomes(np.array([0.5]), None)
# One life in ten fails at the age of 2, and an inspection finds it four times in five.
TWO_LIVES = Lives(
    log_weights=np.log([0.9, 0.1]),
    failed=np.array([[0.0, 0], [0, 1], [0, 1]]),
    signals=np.tile([0.0, 0.8], (3, 1)),
    shared=np.zeros((0, 2)),
)


@pytest.mark.parametrize("needed", [1, 2, 4, 5])
def test_a_system_agrees_with_the_sum_over_all_states(needed):
    failed = np.array([1e-9, 0.02, 0.3, 1.0, 0.6])

    def by_states(p):
        states = np.array(list(itertools.product([0, 1], repeat=5)))
        return np.prod(np.where(states, p, 1 - p), axis=1) @ (5 - states.sum(axis=1) < needed)

    own = np.eye(5, dtype=bool)
    slopes = [by_states(np.where(one, 1, failed)) - by_states(np.where(one, 0, failed)) for one in own]
    probability, importance = jax.jit(failure_and_importance, static_argnums=1)(failed, needed)
    assert probability == pytest.approx(by_states(failed), rel=1e-12)
    np.testing.assert_allclose(importance, slopes, atol=1e-14)


def test_a_tiny_probability_keeps_its_digits_in_float32():
    probability, _ = jax.jit(failure_and_importance, static_argnums=1)(np.full(3, 1e-7, np.float32), 2)
    assert probability == pytest.approx(3e-14, rel=1e-5)


@pytest.mark.parametrize(
    ("times", "present_is_new", "kinds"),
    [
        ([0.1, 0.2, 0.3, 0.4], True, [0, 0, 0, 0]),
        ([1, 2, 3, 4], False, [0, 1, 1, 1]),
        ([0, 1, 2, 3], True, [0, 1, 1, 1]),
        ([1, 2, 4, 5], True, [0, 1, 2, 0]),
    ],
)
def test_cohorts_with_the_same_ages_are_of_one_kind(times, present_is_new, kinds):
    assert Cohorts.of(np.array(times, float), present_is_new).kinds.tolist() == kinds


def test_a_history_gives_the_posterior_of_bayes_rule():
    histories = Histories(TWO_LIVES, DETECTION)
    clean, found = histories.extended(np.array([0, 0]), 0, np.array([0, 1]))
    assert histories.failed[[clean, found], 1] == pytest.approx([0.02 / 0.92, 1], rel=1e-6)
    assert np.exp(histories.log_chances[[clean, found]]) == pytest.approx([0.92, 0.08], rel=1e-6)
    assert histories.chances(np.array([clean]), 1)[0, 1] == pytest.approx(0.8 * 0.02 / 0.92, rel=1e-6)


def test_a_periodic_rule_costs_what_a_hand_calculation_gives():
    problem = ruq.Problem(ruq.Inputs({"a": ruq.Normal(mean=0, std=1), "t": 0.0}), lambda x: x["a"])
    unset = dict.fromkeys(("inspection", "min_beta", "reference_period", "survived"))
    request = Request(
        problem, np.arange(1.0, 4), unit_costs=Costs(1, 7, 10, 1000), discount_rate=1.0, components=2, needed=1,
        shared=(), time="t", renewed=(), **unset,
    )  # fmt: skip
    rule = PeriodicRule(np.array([True, False, False]), np.array([False, True]))
    # Of the components, 2 % are missed and fail at time 2. Of the 8 % that are replaced, a tenth fail at time 3.
    failure = 1000 * (0.02**2 / 4 + (0.028**2 - 0.02**2) / 8)
    assert rule_costs(request, [TWO_LIVES], DETECTION, rule) == pytest.approx([1, 3.5, 0.8, failure])


def test_the_classes_of_readings_are_distinct_and_their_likelihoods_are_normal():
    signals = np.linspace(1000, 1000.01, 50)[None]
    outcomes = Outcomes.of(np.random.default_rng(0), 1e-3, signals, np.ones_like(signals))
    likelihoods = outcomes.likelihoods(signals[0])
    assert np.all(np.diff(outcomes.edges) > 0)
    np.testing.assert_allclose(np.sum(likelihoods, axis=0), 1)
    np.testing.assert_allclose(
        np.sum(likelihoods[:5, 7]), special.ndtr((outcomes.edges[4] - signals[0, 7]) / 1e-3)
    )


def test_levels_run_across_the_shared_variable_that_brings_failure():
    shared = np.random.default_rng(0).standard_normal((2, 20_000))
    failed = (shared[1] < -1.5)[None].astype(float)
    levels = Levels.of(Lives(np.zeros(20_000), failed, failed, shared), components=3, has_data=False)
    assert levels.direction[1] < -0.99
    shares = np.bincount(levels.level_of(shared)) / 20_000
    np.testing.assert_allclose(shares, levels.probabilities, atol=4 * 0.5 / 20_000**0.5)
