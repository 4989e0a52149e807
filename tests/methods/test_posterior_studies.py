"""Each sampler's weights, error estimate and likelihood, over many runs on a posterior with a closed form.

The studies are compiled whole, so their runs are also compared with those of the Python driver.
"""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq
from ruq_jax.studies import replicate as replicate_module
from tests.support.assertions import RUNS, assert_covers, assert_unbiased
from tests.support.methods import is_right

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")

# The mode check is off, since it would correct what these tests are to find. Each method comes with the spread that
# it may have, and with the bias that its adaptation or its ratio may cause.
METHODS = {
    "Auto": (ruq.Auto(target_cov=0.05, max_calls=80_000), 0.06, 0.0),
    "MonteCarlo": (ruq.MonteCarlo(samples=8000), 0.15, 0.0),
    "ImportanceSampling": (ruq.ImportanceSampling(samples=2000, starts=2, check_modes=False), 0.1, 0.0),
    "CrossEntropy": (ruq.CrossEntropy(check_modes=False), 0.15, 0.0),
    "SIS": (ruq.SIS(move=ruq.ConditionalSampling(), check_modes=False), 0.35, 0.03),
    "BUS": (ruq.BUS(check_modes=False), 0.35, 0.0),
}


def _margin(x):
    return x["limit"] - x["a"] - x["b"]


def _gauge(x):
    return x["a"] * (1 + x["bend"] * x["b"])


def gauged(limit, reading, std, bend=0.0):
    """With a ``bend``, a precise reading leaves a thin and curved posterior. All cases share one program."""
    normal = ruq.Normal(mean=0, std=1)
    inputs = ruq.Inputs({"a": normal, "b": normal, "limit": limit, "bend": bend})
    return ruq.Problem(inputs, _margin).observe(ruq.Measurement(_gauge, value=reading, std=std))


PROBLEM = gauged(limit=3.0, reading=1.0, std=0.5)
PF = stats.norm.sf(3, 0.8, np.sqrt(1.2))
EVIDENCE = stats.norm.pdf(1, 0, np.sqrt(1.25))


@functools.cache
def study_of(name):
    return ruq.replicate(KEY, PROBLEM, METHODS[name][0], runs=2 * RUNS)


def assert_same_run(alone, in_study):
    for field in ("log_pf", "cov", "log_evidence", "calls", "gradient_calls", "levels", "status"):
        np.testing.assert_allclose(getattr(in_study, field), getattr(alone, field), rtol=3e-5, err_msg=field)


@pytest.mark.parametrize("name", METHODS)
def test_pf_and_the_evidence_are_unbiased(name):
    _, spread, allowance = METHODS[name]
    study = study_of(name)
    assert_unbiased(study, PF, allowance, spread=spread)
    ratios = np.exp(study.results.log_evidence) / EVIDENCE
    assert ratios.std() < spread and abs(ratios.mean() - 1) <= allowance + 4 * stats.sem(ratios)


@pytest.mark.parametrize("name", METHODS)
def test_the_intervals_hold(name):
    assert_covers(study_of(name), PF)


@pytest.mark.parametrize("name", METHODS)
def test_both_drivers_give_the_same_run_on_a_posterior(name):
    for index in range(2):
        run = study_of(name)[index]
        assert_same_run(ruq.estimate(run.key, PROBLEM, run.method), run)


@pytest.mark.slow
def test_a_study_compiled_whole_defers_the_runs_that_need_a_rare_strategy_and_no_others(monkeypatch):
    deferred = []

    def noting(statuses):
        deferred.extend(found := are_deferred(statuses))
        return found

    are_deferred = replicate_module.are_deferred
    monkeypatch.setattr(replicate_module, "are_deferred", noting)
    monkeypatch.setattr("ruq_jax.scheduling.batches._MOST_BATCHES_ON_STAGES", 0)
    method = METHODS["Auto"][0]
    ruq.replicate(KEY, PROBLEM, method, runs=2 * RUNS)
    assert len(deferred) == 2 * RUNS and not any(deferred)

    deferred.clear()
    ridge = gauged(limit=3.0, reading=1.0, std=1e-4, bend=0.1)
    study = ruq.replicate(KEY, ridge, method, runs=2)
    assert deferred == [True, True]
    b = np.linspace(-8, 8, 160_001)
    a = 1 / (1 + 0.1 * b)
    weights = stats.norm.pdf(a) * stats.norm.pdf(b) * a
    for index in range(2):
        assert is_right(study[index], weights @ (a + b >= 3) / weights.sum())
    assert_same_run(ruq.estimate(study[0].key, ridge, method), study[0])


@pytest.mark.slow
def test_both_drivers_give_the_same_run_in_a_subspace():
    problem = ruq.catalog.get("linear_20").problem
    method = ruq.Auto(target_cov=0.1, max_calls=8000)
    alone = ruq.estimate(KEY, problem, method)
    assert alone.strategy == "mixture" and alone.gradient_calls > 0
    assert_same_run(alone, jax.jit(lambda key: ruq.estimate(key, problem, method))(KEY))
