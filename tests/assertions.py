"""Assertions on a study, each with a false alarm about once in 10,000 seeds."""

import numpy as np
from scipy import stats


def assert_unbiased(study, reference, allowance=0.0):
    """The mean is within four standard errors of the reference, beyond a stated relative allowance."""
    errors = np.exp(np.asarray(study.results.log_pf, float)) / reference - 1
    assert abs(errors.mean()) <= allowance + 4 * stats.sem(errors, axis=None)


def assert_covers(study, reference, share=0.95):
    summary = study.summary(reference)
    count = np.size(study.results.log_pf)
    assert round(np.mean(summary.coverage) * count) >= stats.binom.ppf(1e-4, count, share)
