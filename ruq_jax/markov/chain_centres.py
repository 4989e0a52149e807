"""The points around which conditional sampling moves the chains of a resampled population."""

import jax.numpy as jnp
from jax import Array

from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.weights import normalised


def chain_centres(points: Array, log_weights: Array, parents: Array) -> Array:
    """For each new chain, the weighted mean of the half of the old chains that it does not come from.

    Around the origin the steps must shorten as the target moves out, and from β ≈ 4 the chains fall behind
    it. A mean with a chain's own relatives in it would bias that chain; as parents ascend, relatives share a
    half.
    """
    count = parents.size
    split = parents[count // 2]
    is_early = jnp.arange(log_weights.size) % count < split
    weights = normalised(jnp.where(jnp.stack([is_early, ~is_early]), log_weights[None], -jnp.inf))
    means = matmul(points, weights.T)
    # Take off the part of each length that is noise, as the James-Stein estimator does.
    # About six chains make one free draw.
    noise = points.shape[0] / (count / 6)
    means *= 1 - noise / jnp.maximum(squared_norm(means), noise)[None]
    return jnp.where(parents[None] < split, means[:, 1:], means[:, :1])
