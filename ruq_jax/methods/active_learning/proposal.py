"""The density from which the surrogate is sampled: a Gaussian mixture fitted to weighted points, and wide normals.

Each target, which is a failure region or the posterior, gets an equal share of the fit. Its largest importance weights
are clipped, so that a proposal far from its target moves towards it step by step.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.defensive import Shares
from ruq_jax.densities.fitting import Fitted, fit_mixture, resampled
from ruq_jax.densities.layered import Layered
from ruq_jax.densities.proposal import Blend, Drawn, Proposal
from ruq_jax.importance.scheme import pilot_bits
from ruq_kernels import sobol
from ruq_kernels.threefry import from_words

# The prior and two wider normals keep looking everywhere, whatever the fitted components have found.
_WIDE_SCALES = (1.0, 2.0, 3.0)
_WIDE_SHARE = 0.15
_DEFENSIVE_SHARE = 0.25
_COMPONENTS = 16
_LARGEST_RANK = 24
# The prior's density this far beyond its typical radius is about 1e-30. A surrogate says nothing useful there.
_REACH = 11.0


def log_sum(logarithms: np.ndarray, axis: int = -1) -> np.ndarray:
    """ln Σ exp on the host, which is -inf for a sum of zeros."""
    largest = np.max(logarithms, axis=axis, keepdims=True)
    largest = np.where(np.isfinite(largest), largest, 0)
    return np.log(np.sum(np.exp(logarithms - largest), axis=axis)) + np.squeeze(largest, axis)


def systematic_draws(generator: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """Indices at equal steps of the cumulative weight, each expected ``count`` times its share of the weight."""
    cumulative = np.cumsum(weights)
    positions = (generator.random() + np.arange(count)) / count * cumulative[-1]
    return np.minimum(np.searchsorted(cumulative, positions, side="right"), len(weights) - 1)


def next_key(generator: np.random.Generator) -> Array:
    """A key for the library's stages."""
    return _as_key(generator.integers(2**32, size=2, dtype=np.uint32))


@stage
def _as_key(words: Any) -> Array:
    return from_words(words)


@stage
def wide_normals(dim: int) -> Layered:
    """The proposal before any fit."""
    variances = jnp.array(_WIDE_SCALES)[None] ** 2
    weights = jnp.full_like(variances, 1 / len(_WIDE_SCALES))
    return Layered(
        weights,
        jnp.zeros((1, dim)),
        jnp.eye(dim)[None],
        jnp.repeat(variances[..., None], dim, 2),
        variances,
        None,
    )


def sobol_dim(dim: int) -> int:
    return min(dim, sobol.MAX_DIMENSION)


def within_reach(drawn: Drawn) -> tuple[np.ndarray, np.ndarray]:
    """Points in rows and their ln(φ / q), in float64. Those out of reach get no weight."""
    points = np.asarray(drawn.points, np.float64).T
    is_near = np.einsum("ij,ij->i", points, points) < (math.sqrt(points.shape[1]) + _REACH) ** 2
    return points, np.where(is_near, np.asarray(drawn.log_ratio, np.float64), -np.inf)


def sample(
    generator: np.random.Generator, proposal: Proposal, dim: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """One scrambling of Sobol' points. Two samples are independent, but not the points of one."""
    return within_reach(_draw_sample(next_key(generator), proposal, dim, count))


@stage
def _draw_sample(key: Array, proposal: Any, dim: int, count: int) -> Drawn:
    sobol_key, rest_key = jax.random.split(key)
    return proposal.draw(rest_key, pilot_bits(sobol_key, sobol_dim(dim), count))._replace(shares=None)


def fitted(
    generator: np.random.Generator, points: np.ndarray, log_weights: np.ndarray
) -> tuple[Proposal, bool]:
    """A proposal for the targets with the weights ``(targets, n)``, and whether the points already covered them."""
    clipped_count = min(32 + points.shape[1], len(points) // 4)
    reached = [row for row in log_weights if np.isfinite(row).any()]
    if not reached:
        return wide_normals(points.shape[1]), False
    is_covered = len(reached) == len(log_weights)
    total = np.zeros(len(points))
    for row in reached:
        weights = np.exp(row - row.max())
        is_covered &= weights.sum() ** 2 / (weights @ weights) >= 2 * clipped_count
        ceiling = np.sort(row[np.isfinite(row)])[-clipped_count:][0]
        clipped = np.exp(np.minimum(row - ceiling, 0))
        total += clipped / clipped.sum()
    return _with_wide_normals(fit(generator, points, total)), bool(is_covered)


def fit(generator: np.random.Generator, points: np.ndarray, weights: np.ndarray) -> Fitted:
    """The mixture alone, for points in rows."""
    rank = min(points.shape[1], _LARGEST_RANK)
    return fit_mixture(next_key(generator), *resampled(points.T, weights), _COMPONENTS, rank)


@stage
def _with_wide_normals(found: Fitted) -> Blend:
    found = found._replace(components=found.components.flattened(tuning.FINAL_POWER))
    parts = (found.defensive(Shares(_DEFENSIVE_SHARE, exploring=0.0)), wide_normals(found.dim))
    return Blend(parts, jnp.array([1 - _WIDE_SHARE, _WIDE_SHARE]))
