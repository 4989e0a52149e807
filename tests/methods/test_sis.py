import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq
from ruq_jax.methods.sis import _independent_chains
from tests.support.assertions import RUNS, assert_covers, assert_unbiased

KEY = jax.random.key(0)
METHOD = ruq.SIS(check_modes=False)  # The check would correct what these tests are to find.
# The adaptation biases SIS by an amount of the order of one over the number of chains.
ALLOWANCE = 0.03


def four_branch_or_cliff(x):
    cliff = jnp.where(x["u"][0] > 3.6, -1.0, 1.0)
    return jnp.where(x["cliff"] > 0, cliff, ruq.catalog.get("four_branch").problem.limit_state(x))


def study_of(cliff):
    inputs = ruq.Inputs({"u": ruq.Normal(mean=np.zeros(2), std=1), "cliff": cliff})
    return ruq.replicate(KEY, ruq.Problem(inputs, four_branch_or_cliff), METHOD, runs=2 * RUNS)


def assert_honest(study, reference):
    assert_unbiased(study, reference, ALLOWANCE, spread=0.35)
    assert_covers(study, reference, 0.92)
    summary = study.summary()
    assert abs(np.log(summary.reported_cov / summary.cov)) < 4 / np.sqrt(2 * summary.runs)


def test_mixture_move():
    reference = ruq.catalog.get("four_branch").reference
    assert_honest(study_of(0.0), reference)


def test_chains_that_fall_over_a_cliff_do_not_pass_for_an_estimate():
    with pytest.warns(ruq.EstimateWarning):
        results = study_of(1.0).results
    absurd = np.asarray(results.pf) < 1e-3 * stats.norm.sf(3.6)
    assert absurd.any() and not np.asarray(results.ok)[absurd].any()


def test_conditional_move_is_the_default_for_many_variables():
    entry = ruq.catalog.get("linear_20")
    study = ruq.replicate(KEY, entry.problem, METHOD, runs=2 * RUNS)
    assert "components" not in study.results.details
    assert_honest(study, entry.reference)


def test_independent_chains_keep_their_target():
    generator, count = np.random.default_rng(0), 4000
    points = np.r_[generator.normal(0, 2, 5 * count), generator.normal(1, 1, count)]
    scores = stats.norm.logpdf(points, 1, 1) - stats.norm.logpdf(points, 0, 2)
    last = np.asarray(_independent_chains(KEY, jnp.asarray(scores), count))[-count:]
    assert np.mean(last < 5 * count) > 0.8
    assert stats.kstest(points[last], stats.norm(1, 1).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"samples": 1005}, "multiple of chain_length"),
        ({"samples": 10}, "at least 20"),
        ({"move": "pcn"}, "ConditionalSampling"),
        ({"move": ruq.VonMisesFisherMixture(radius="fixed")}, "fixed radius"),
        ({"weight_cov": -1}, "weight_cov"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ruq.SIS(**settings)
