"""Assertions on a study, each with a false alarm about once in 10,000 seeds."""

import numpy as np
from scipy import stats

RUNS = 128
"""Enough to show a coverage of 95 %. One of 92 % takes twice as many, and one of 90 % takes 400."""


def assert_unbiased(study, reference, allowance=0.0, *, spread):
    """The mean is within four standard errors of the reference, beyond a stated relative allowance.

    A noisy estimator would pass that, so the runs' relative standard deviation must not exceed ``spread``.
    """
    errors = np.exp(np.asarray(study.results.log_pf, float)) / reference - 1
    assert errors.std(ddof=1) <= spread
    assert abs(errors.mean()) <= allowance + 4 * stats.sem(errors, axis=None)


def assert_each_within(study, reference, cov):
    """Every run is ok, reports a COV of at most ``cov``, and is within four of its own standard errors."""
    results = study.results
    assert np.all(results.ok) and np.all(results.cov <= cov)
    assert np.all(np.abs(results.pf / reference - 1) <= 4 * results.cov)


def assert_share_holds(holds, share=0.95):
    """``holds`` says for each run whether its interval holds the truth, as ``share`` of them should.

    With few runs any coverage would pass, so there must be enough to reject one of 80 % in 19 of 20 cases.
    """
    count = np.size(holds)
    fewest = stats.binom.ppf(1e-4, count, share)
    assert stats.binom.sf(fewest - 1, count, 0.8) < 0.05, f"{count} runs cannot show a coverage of {share}."
    assert np.sum(holds) >= fewest


def assert_covers(study, reference, share=0.95):
    low, high = np.asarray(study.results.interval(), float)
    assert_share_holds((low <= reference) & (reference <= high), share)
