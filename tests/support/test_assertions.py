import numpy as np
import pytest

from tests.support.assertions import RUNS, assert_share_holds


@pytest.mark.parametrize(("held", "runs"), [(7, 12), (12, 12), (53, 64), (102, RUNS), (800, 1000)])
def test_a_low_coverage_fails_and_so_do_too_few_runs(held, runs):
    with pytest.raises(AssertionError):
        assert_share_holds(np.arange(runs) < held)


def test_a_true_coverage_passes():
    assert_share_holds(np.random.default_rng(0).random(RUNS) < 0.95)
