"""Weighted K-means."""

import jax
import jax.numpy as jnp
from jax import Array

from ruq_kernels import draws
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.resampling import locate
from ruq_kernels.weights import safe_divide, scaled


def seed(key: Array, points: Array, log_weights: Array, count: int) -> Array:
    """K-means++ centres ``(count, d)``: each a point picked by weight times squared distance to the others."""
    weights, _ = scaled(log_weights)

    def pick(distances: Array, position: Array) -> tuple[Array, Array]:
        scores = weights * jnp.where(jnp.isinf(distances), 1, distances)
        centre = points[:, locate(jnp.where(jnp.any(scores > 0), scores, weights), position[None])[0]]
        return jnp.minimum(distances, squared_norm(points - centre[:, None])), centre

    return jax.lax.scan(pick, jnp.full_like(weights, jnp.inf), draws.uniform(key, (count,)))[1]


def memberships(points: Array, centres: Array) -> Array:
    """``(K, n)``: one for each point's nearest centre, shared equally where centres tie."""
    distances = squared_norm(points[None] - centres[..., None])
    # Compilers may round the distances differently in two places, so equality would miss.
    limit = jnp.min(distances, axis=0, keepdims=True) * (1 + 1e-5)
    nearest = (distances <= limit).astype(points.dtype)
    return safe_divide(nearest, jnp.sum(nearest, axis=0, keepdims=True))


def lloyd(points: Array, log_weights: Array, centres: Array, steps: int) -> Array:
    """Move each centre to its cluster's centre of mass, ``steps`` times; an empty cluster keeps its centre."""
    weights, _ = scaled(log_weights)

    def move(_: int, centres: Array) -> Array:
        shares = memberships(points, centres) * weights[None]
        masses = jnp.sum(shares, axis=1, keepdims=True)
        return jnp.where(masses > 0, safe_divide(matmul(shares, points.T), masses), centres)

    return jax.lax.fori_loop(0, steps, move, centres)
