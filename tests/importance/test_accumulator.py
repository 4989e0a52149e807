"""The running sums against direct formulas, and the sampling loop against exact values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from ruq_jax.importance.accumulator import Accumulator, Scaled, Terms
from ruq_jax.importance.scheme import Block, Scheme
from ruq_kernels import sobol
from tests.support.assertions import assert_share_holds


def terms_of(log_weights, failed):
    return Terms(Scaled.from_logs(jnp.where(failed, log_weights, -jnp.inf)), Scaled.from_logs(log_weights))


@jax.jit(static_argnames=("as_ratio", "replicates"))
def estimate_of(log_weights, failed, as_ratio, replicates=1):
    """For blocks on the first axis."""
    sums = Accumulator.empty(failed.shape[1:-1], replicates)
    for block in zip(log_weights, failed, strict=True):
        sums = sums.add(terms_of(*block), log_weights.shape[-1])
    return sums.estimate(as_ratio, allows_for_unseen=False)


@given(seed=st.integers(0, 2**31), offset=st.floats(-2000, 2000), step=st.floats(-3, 3))
def test_sums_of_any_scale_give_the_textbook_estimates(seed, offset, step):
    random = np.random.default_rng(seed)
    log_weights = random.standard_normal((3, 64)) + step * np.arange(3)[:, None]
    failed = random.random((3, 64)) < 0.3
    w = np.exp(log_weights).ravel()
    a = w * failed.ravel()

    mean = estimate_of(log_weights + offset, failed, False)
    assert mean.log_pf == pytest.approx(np.log(a.mean()) + offset, abs=1e-9)
    assert mean.cov == pytest.approx(a.std(ddof=1) / a.mean() / np.sqrt(a.size))
    assert mean.effective_size == pytest.approx(a.sum() ** 2 / (a @ a))

    ratio = estimate_of(log_weights + offset, failed, True)
    assert ratio.log_pf == pytest.approx(np.log(a.sum() / w.sum()), abs=1e-9)
    assert ratio.cov == pytest.approx(np.linalg.norm(a / a.sum() - w / w.sum()))
    assert ratio.log_evidence == pytest.approx(np.log(w.mean()) + offset, abs=1e-9)


def test_the_error_of_replicates_is_the_scatter_of_their_means():
    random = np.random.default_rng(0)
    log_weights, failed = random.standard_normal((3, 64)), random.random((3, 64)) < 0.5
    means = (np.exp(log_weights) * failed).reshape(-1, 16).mean(axis=0)
    found = estimate_of(log_weights, failed, False, replicates=16)
    assert found.cov == pytest.approx(means.std(ddof=1) / means.mean() / 4)
    assert found.degrees_of_freedom == pytest.approx(15)


def test_each_limit_state_of_a_vector_gets_what_it_would_alone():
    random = np.random.default_rng(0)
    log_weights = random.standard_normal((3, 64))
    failed = random.random((3, 3, 64)) < np.array([[0.5], [0.1], [0]])
    together = estimate_of(log_weights, failed, True)
    for index in range(2):
        alone = estimate_of(log_weights, failed[:, index], True)
        np.testing.assert_allclose([together.log_pf[index], together.cov[index]], [alone.log_pf, alone.cov])
    assert together.log_pf[2] == -np.inf and together.cov[2] == np.inf


def test_float32_sums_keep_counting_over_a_billion_points():
    with jax.enable_x64(False):
        terms = terms_of(jnp.zeros(8192), jnp.arange(8192) < 3)
        add = jax.jit(lambda _, sums: sums.add(terms, 8192))
        sums = jax.lax.fori_loop(0, 125_000, add, Accumulator.empty())
        failure, whole = np.asarray(sums.totals[:2], float)
    assert sums.draws == 1_024_000_000
    np.testing.assert_allclose([failure, whole - failure], [375_000, 1_023_625_000], rtol=1e-5)


def test_the_tail_index_is_hills_for_the_24_largest_maxima_of_the_places_in_a_block():
    log_weights = np.random.default_rng(0).exponential(0.4, size=(10, 256))
    sums = Accumulator.empty(places=256)
    for block in log_weights:
        sums = jax.jit(Accumulator.add)(sums, terms_of(block, True), 256)
    largest = np.sort(log_weights.max(axis=0))[-24:]
    found = jax.jit(lambda sums: sums.estimate(False).tail_index)(sums)
    np.testing.assert_allclose(found, np.mean(largest[1:] - largest[0]), rtol=1e-5)


def test_stratified_replicates_give_intervals_that_hold_and_beat_independent_draws():
    """The integral of exp(x) over the triangle x + y < 1 is e - 2."""
    scheme = Scheme(256, False, sobol_dim=2, replicates=64, per_stratum=4)

    def estimate(key):
        seeds, sums = sobol.scrambles(key, 2, 64), scheme.empty_sums()
        for start in (0, 256, 512, 768):
            x, y = (Block(key, scheme, seeds, jnp.int32(start)).bits() + 0.5) / 2**32
            sums = sums.add(terms_of(x, x + y < 1), 256)
        return scheme.estimate(sums)

    found = jax.jit(jax.vmap(estimate))(jax.random.split(jax.random.key(0), 400))
    errors = np.exp(found.log_pf) / (np.e - 2) - 1
    assert_share_holds(np.abs(errors) <= special.stdtrit(found.degrees_of_freedom, 0.975) * found.cov)
    independent_cov = np.sqrt(((np.e**2 - 3) / 4 / (np.e - 2) ** 2 - 1) / 1024)
    assert errors.std() < independent_cov / 2 and np.median(found.cov) < 1.5 * errors.std()
