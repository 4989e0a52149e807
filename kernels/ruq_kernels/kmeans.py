"""Weighted K-means on points ``(d, n)`` with log weights ``(n,)``. Centres are rows, ``(K, d)``.

Lloyd's iteration lowers Σᵢ wᵢ minₖ |xᵢ - cₖ|². The first centres come from k-means++ seeding.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ruq_kernels import draws
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.weights import safe_divide, scaled


def seed(key: Array, points: Array, log_weights: Array, count: int) -> Array:
    """K-means++ centres ``(count, d)``: each a point picked by weight times squared distance to the others."""
    return _seeds_and_distances(key, points, log_weights, count, 1)[0]


def seeded_memberships(key: Array, points: Array, log_weights: Array, count: int, spread: float = 1) -> Array:
    """The ``memberships`` for the centres of ``seed``, from the distances that it has found on the way.

    The squared distances are raised to ``spread``. More than one keeps centres from crowding where points do.
    """
    return _nearest(_seeds_and_distances(key, points, log_weights, count, spread)[1])


def _seeds_and_distances(
    key: Array, points: Array, log_weights: Array, count: int, spread: float
) -> tuple[Array, Array]:
    """The centres ``(K, d)``, and the squared distances ``(K, n)`` of all points from each.

    The point with the smallest Eᵢ / scoreᵢ, for standard exponential Eᵢ, is a draw in proportion to the scores.
    The exponential distribution is memoryless, so the remainders of the Eᵢ are reused for the next draw, and no
    cumulative sums are needed.
    """
    weights = scaled(log_weights)[0]
    longest = jnp.finfo(points.dtype).max

    def pick(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        distances, exponentials = carry
        scores = weights * jnp.where(jnp.isinf(distances), 1, distances**spread)
        # Once every point of any weight is a centre, one of them is repeated.
        times = jnp.where(scores > 0, exponentials / scores, jnp.where(weights > 0, longest, jnp.inf))
        chosen = jnp.argmin(times)
        centre = points[:, chosen]
        exponentials = jnp.maximum(exponentials - scores * times[chosen], 0)
        own = squared_norm(points - centre[:, None])
        return (jnp.minimum(distances, own), exponentials), (centre, own)

    exponentials = -jnp.log(draws.uniform(key, weights.shape))
    return jax.lax.scan(pick, (jnp.full_like(weights, jnp.inf), exponentials), length=count)[1]


def memberships(points: Array, centres: Array) -> Array:
    """``(K, n)``: one for each point's nearest centre, shared equally where centres tie."""
    return _nearest(squared_norm(points[None] - centres[..., None]))


def _nearest(distances: Array) -> Array:
    # Compilers may round the distances differently in two places, so equality would miss.
    limit = jnp.min(distances, axis=0, keepdims=True) * (1 + 1e-5)
    nearest = (distances <= limit).astype(distances.dtype)
    return safe_divide(nearest, jnp.sum(nearest, axis=0, keepdims=True))


def lloyd(points: Array, log_weights: Array, centres: Array, steps: int) -> Array:
    """Move each centre to its cluster's centre of mass, ``steps`` times; an empty cluster keeps its centre."""
    weights, _ = scaled(log_weights)

    def move(_: int, centres: Array) -> Array:
        shares = memberships(points, centres) * weights[None]
        masses = jnp.sum(shares, axis=1, keepdims=True)
        return jnp.where(masses > 0, safe_divide(matmul(shares, points.T), masses), centres)

    return jax.lax.fori_loop(0, steps, move, centres)
