"""With its defaults, no sampler says ok after it has missed most of Pf."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import ruq_jax as ruq
from experiments import coverage
from experiments.invented import hard
from experiments.invented.hard import three_modes
from ruq_jax import Status
from tests.support.assertions import assert_unbiased
from tests.support.methods import is_right, one_by_one

KEY = jax.random.key(0)
PLANE = ruq.Inputs.standard_normal(2)
pytestmark = pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")


def name_of(method):
    return type(method).__name__


def assert_right_or_flagged(results, reference):
    low, high = results.interval(0.9999)
    assert np.all(~results.ok | (low <= reference) & (reference <= high))


@pytest.mark.parametrize("name", ["CrossEntropy", "SIS"])
def test_no_mode_of_a_system_in_ten_variables_is_lost(name):
    problem, reference = three_modes()
    assert_unbiased(one_by_one(problem, getattr(ruq, name)(), 16), reference, spread=0.2)


@pytest.mark.parametrize(
    "method", [ruq.LineSampling(target_cov=0.1, max_lines=1024), ruq.ImportanceSampling()], ids=name_of
)
@pytest.mark.slow
def test_a_load_that_is_mostly_absent_is_found(method):
    problem, reference = hard.absent_load()
    results = one_by_one(problem, method, 8).results
    assert_right_or_flagged(results, reference)
    assert results.ok.any()


@pytest.mark.slow
def test_a_hundred_equal_modes_are_too_many_for_the_design_points():
    result = ruq.estimate(KEY, hard.hundred_modes()[0], ruq.ImportanceSampling(samples=2000))
    assert result.status == Status.MISSED_MODE


@pytest.mark.parametrize("method", [ruq.ImportanceSampling(samples=1000), ruq.SIS()], ids=name_of)
@pytest.mark.slow
def test_first_passage_in_many_variables_is_right_or_flagged(method):
    problem, reference = hard.oscillator()
    assert_right_or_flagged(one_by_one(problem, method, 2).results, reference)


def test_an_element_of_a_vector_is_flagged_for_its_own_missed_mode():
    def margins(x):
        first, second = x["u"]
        return jnp.stack([3 - first, jnp.minimum(3.5 - first, 3 + second)])

    proposal = ruq.CustomProposal(
        sample=lambda key: jnp.array([3.2, 0]) + jnp.array([1, 0.75]) * jax.random.normal(key, (2,)),
        log_prob=lambda u: jax.scipy.stats.norm.logpdf(u, jnp.array([3.2, 0]), jnp.array([1, 0.75])),
    )
    method = ruq.ImportanceSampling(samples=2000, proposal=proposal)
    result = ruq.estimate(KEY, ruq.Problem(PLANE, margins), method)
    assert result.status.tolist() == [Status.OK, Status.MISSED_MODE]


def test_a_users_method_with_degenerate_weights_is_not_ok():
    method = coverage.Widened(samples=4000, check_modes=False)
    results = one_by_one(ruq.catalog.get("linear_30").problem, method, 8).results
    assert np.all(results.status == Status.DEGENERATE_WEIGHTS)
    assert is_right(ruq.estimate(KEY, ruq.Problem(PLANE, lambda x: 3 - x["u"][0]), method), ndtr(-3))


def test_a_users_method_may_state_its_effective_size():
    class Chains(coverage.Widened):
        def finish(self, state):
            return super().finish(state) | {"cov": 0.5, "effective_size": 100}

    problem = ruq.Problem(PLANE, lambda x: 3 - x["u"][0])
    assert ruq.estimate(KEY, problem, Chains(samples=4000, check_modes=False)).ok


def test_a_users_method_that_misses_a_mode_is_flagged_and_keeps_its_estimate():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class OneSided(coverage.Widened):
        def update(self, state, points, g, log_likelihood):
            return super().update(state, points, jnp.where(points[:, 0] > 0, g, 1), log_likelihood)

    problem = ruq.Problem(PLANE, lambda x: 3 - jnp.abs(x["u"][0]))
    result = ruq.estimate(KEY, problem, OneSided())
    assert result.status == Status.MISSED_MODE and abs(result.pf / ndtr(-3) - 1) < 4 * result.cov
    assert result.calls == 20_000 + result.details["mode_check_calls"]
    assert is_right(ruq.estimate(KEY, problem, coverage.Widened()), 2 * ndtr(-3))
