"""Dropping the duplicates among the ends of many searches."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_kernels.linalg import matmul, squared_norm


def squared_distances(columns: Array) -> Array:
    """``(n, n)``, between all pairs of the columns."""
    squares = squared_norm(columns)
    return squares[None] + squares[:, None] - 2 * matmul(columns.T, columns)


def is_distinct(is_near: Array, scores: Array) -> Array:
    """Whether each of n candidates has the highest score among those near it. The first wins a tie.

    ``is_near (..., n, n)`` has a row for each candidate, and a score of ``-inf`` marks an empty place.
    """
    other, own = scores[..., None, :], scores[..., None]
    is_earlier = jnp.broadcast_to(np.tri(scores.shape[-1], k=-1, dtype=bool), is_near.shape)
    other_is_better = (other > own) | (other == own) & is_earlier
    return (scores > -jnp.inf) & ~jnp.any(is_near & other_is_better, axis=-1)
