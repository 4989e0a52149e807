"""Every proposal draws from the density that it reports."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from ruq_jax.compilation.jaxprs import splits_linear_algebra
from ruq_jax.densities.defensive import Shares, with_defensive
from ruq_jax.densities.proposal import Blend
from ruq_jax.densities.unit_normals import UnitNormals
from ruq_jax.densities.whitening import Whitening
from ruq_kernels import mixture as mixtures

KEY = jax.random.key(0)
CENTRES = jnp.array([[2.0, -1.0, 9.0], [0.0, 1.0, 9.0]])
LOG_WEIGHTS = np.array([0.0, np.log(3), -np.inf])
MEAN, COVARIANCE = np.array([0.3, -0.2]), np.array([[1.5, 0.4], [0.4, 0.9]])


def plain():
    return UnitNormals(CENTRES, LOG_WEIGHTS)


def framed():
    return UnitNormals(CENTRES, LOG_WEIGHTS, Whitening.of_normal(MEAN, COVARIANCE), 1.2)


def blended():
    return Blend((plain(), framed().defensive(0.2)), np.array([0.7, 0.3]))


def test_the_density_of_normals_in_a_frame_is_scipys():
    points = np.random.default_rng(0).normal(size=(2, 20))
    means = MEAN[:, None] + np.linalg.cholesky(COVARIANCE) @ CENTRES
    each = [stats.multivariate_normal(mean, 1.2**2 * COVARIANCE).pdf(points.T) for mean in means.T]
    parts = np.array([0.25, 0.75, 0])[:, None] * each
    drawn = jax.jit(lambda points: framed().weigh(points))(points)
    np.testing.assert_allclose(
        np.exp(drawn.log_ratio), stats.norm.pdf(points).prod(0) / parts.sum(0), rtol=1e-5
    )
    np.testing.assert_allclose(drawn.shares, parts / parts.sum(axis=0), atol=1e-5)


@pytest.mark.parametrize("rows", [0, 2])
@pytest.mark.parametrize("build", [plain, framed, blended])
def test_weighted_draws_give_the_priors_probabilities(build, rows):
    bits = jax.random.bits(jax.random.key(1), (rows, 400_000), np.uint32)
    drawn = jax.jit(lambda bits: build().draw(KEY, bits))(bits)
    again = jax.jit(lambda points: build().weigh(points))(drawn.points)
    np.testing.assert_allclose(again.log_ratio, drawn.log_ratio, atol=1e-5)
    x, y = np.asarray(drawn.points)
    for region, exact in ((x > 2.5, special.ndtr(-2.5)), ((x < -1) & (y > 1), special.ndtr(-1) ** 2)):
        terms = region * np.exp(drawn.log_ratio)
        assert abs(terms.mean() - exact) < 4 * stats.sem(terms) < 0.05 * exact


def test_defensive_copies_give_jaxlib_no_stack_to_share_among_threads():
    """Two such stacks in the program of a derivative could block both threads of a small machine."""
    mixture = mixtures.centred(32, 8, scale=0.5)
    widen = functools.partial(with_defensive, shares=Shares(defensive=0.2, exploring=0.05))
    assert not splits_linear_algebra(jax.make_jaxpr(widen)(mixture).jaxpr, 1)
    np.testing.assert_allclose(
        jax.jit(widen)(mixture).covariances[8:16], np.tile(np.eye(32), (8, 1, 1)), atol=1e-9
    )
