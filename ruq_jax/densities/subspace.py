"""Finding the few directions in which the target differs from the prior.

Gradients propose directions without noise, but may mislead or be missing. So the points themselves propose more,
and decide: a direction counts when their moments along it differ from the prior's by more than chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.problem.values import Values
from ruq_kernels import draws, resampling, sobol
from ruq_kernels.linalg import matmul, orthonormal, outer_eigenpairs, squared_norm
from ruq_kernels.weights import normalised, safe_divide

FULL_RANK = sobol.MAX_DIMENSION  # Up to so many variables, mixtures are fitted in the whole space.
LARGEST_RANK = 2 * FULL_RANK
_LANCZOS_STEPS = 128  # Several for each direction that a subspace can hold.


class Subspace(NamedTuple):
    """r directions among d variables.

    Attributes:
        basis: Orthonormal columns ``(d, r)``, or None for the whole space.
        coordinates: The points in that basis, ``(r, n)``.
        active: Which columns matter. The others only fill the basis.
        rest_variance: The points' variance in all other directions.
    """

    basis: Array | None
    coordinates: Array
    active: Array
    rest_variance: Array


def whole(points: Array) -> Subspace:
    return Subspace(None, points, jnp.ones(len(points), bool), jnp.ones(()))


def _unit(columns: Array) -> Array:
    columns = safe_divide(columns, jnp.max(jnp.abs(columns), axis=0, keepdims=True))
    return safe_divide(columns, jnp.sqrt(squared_norm(columns))[None])


def _leading_directions(slopes: Values, rank: int) -> Array:
    """``(d, rank)``: the leading singular vectors of the unit gradients, each times its singular value."""
    parts = [part for part in (slopes.g, slopes.log_likelihood, slopes.violation) if part is not None]
    columns = _unit(jnp.concatenate(parts, axis=1))
    columns = jnp.pad(columns, ((0, 0), (0, max(rank - columns.shape[1], 0))))
    _, vectors = jnp.linalg.eigh(matmul(columns.T, columns))
    return matmul(columns, vectors[:, : -rank - 1 : -1])


class _Candidates(NamedTuple):
    """Directions as columns. ``evidence`` exceeds one where the points tell a direction from the prior."""

    directions: Array
    evidence: Array

    def joined(self, other: "_Candidates") -> "_Candidates":
        return jax.tree.map(lambda *parts: jnp.nan_to_num(jnp.concatenate(parts, axis=-1)), self, other)


def _from_gradients(slopes: Values, points: Array, weights: Array, rank: int) -> _Candidates:
    """Those of the gradients' leading directions that the points confirm."""
    leading = _leading_directions(slopes, rank)
    directions = orthonormal(leading)
    along = matmul(directions.T, points)
    means = jnp.sum(along * weights[None], axis=1)
    variances = jnp.sum((along - means[:, None]) ** 2 * weights[None], axis=1)
    # Twice the Kullback-Leibler divergence from the prior. By chance it is a χ² over the effective sample size.
    divergence = means**2 + variances - 1 - jnp.log(jnp.maximum(variances, 1e-30))
    evidence = jnp.where(
        squared_norm(leading) > 1e-5, safe_divide(divergence, tuning.SIGNIFICANT * jnp.sum(weights**2)), 0
    )
    return _Candidates(directions * (evidence > 1)[None], evidence)


def _from_second_moments(key: Array, points: Array, weights: Array, used: Array, count: int) -> _Candidates:
    """Eigenvectors outside the ``used`` directions, from ``count`` points that stand for all.

    For n standard normal points in d variables, the eigenvalues lie within (1 ± √(d / n))², by the law of Marchenko
    and Pastur. The evidence is how far one stands out of that band, with a margin for unequal weights.
    """
    index, log_weights = resampling.thin(key, jnp.log(weights), count)
    weights = normalised(log_weights)
    dim, rank = used.shape
    weighted = points[:, index] * jnp.sqrt(weights)[None]
    moments = matmul(weighted, weighted.T)
    moments = moments - matmul(used, matmul(used.T, moments))
    moments = moments - matmul(matmul(moments, used), used.T)
    typical = jnp.trace(moments) / (dim - jnp.sum(used**2))
    start = draws.normal(jax.random.fold_in(key, 1), (dim,))
    values, vectors = outer_eigenpairs(moments + typical * matmul(used, used.T), start, _LANCZOS_STEPS)
    values /= typical
    ratio = dim * jnp.sum(weights**2)
    upper = 1.1 * jnp.maximum((1 + jnp.sqrt(ratio)) ** 2, 1 + 1.5 * dim * jnp.max(weights))
    lower = 0.6 * jnp.maximum(1 - jnp.sqrt(ratio), 0) ** 2
    evidence = jnp.maximum(values / upper, jnp.where(ratio < 0.5, lower / jnp.maximum(values, 1e-12), 0))
    evidence, index = jax.lax.top_k(evidence, rank)
    return _Candidates(vectors[:, index] * (evidence > 1)[None], evidence)


def _from_mean(points: Array, weights: Array, used: Array) -> _Candidates:
    """What the other directions leave of the mean, and how far its squared length exceeds chance."""
    mean = matmul(points, weights[:, None])
    mean = mean - matmul(used, matmul(used.T, mean))
    chance = (len(points) + 4 * (2 * len(points)) ** 0.5) * jnp.sum(weights**2)
    return _Candidates(_unit(mean), safe_divide(squared_norm(mean), chance))


def find(
    key: Array, points: Array, weights: Array, rank: int, slopes: Values | None, moment_points: int
) -> Subspace:
    """The best of the candidates from gradients, second moments and the mean, each orthogonal to those before.

    Args:
        key: For thinning the points.
        points: Columns ``(d, n)``.
        weights: Theirs, which add up to one.
        rank: The number of directions.
        slopes: The gradients at some of the points, or None.
        moment_points: How many points the second moments are taken from, or 0 to leave those out.
    """
    dim = len(points)
    found = _Candidates(jnp.zeros((dim, rank)), jnp.zeros(rank))
    if slopes is not None:
        found = _from_gradients(slopes, points, weights, rank)
    if moment_points:
        found = found.joined(_from_second_moments(key, points, weights, found.directions, moment_points))
    found = found.joined(_from_mean(points, weights, found.directions))
    evidence, index = jax.lax.top_k(found.evidence, rank)
    active = evidence > 1
    basis = orthonormal(found.directions[:, index] * active[None])
    coordinates = matmul(basis.T, points)
    squares = jnp.sum(coordinates**2 * weights[None], axis=1) * active
    outside = jnp.sum(weights * squared_norm(points)) - jnp.sum(squares)
    rest = outside / (dim - jnp.sum(active, dtype=float))
    return Subspace(basis, coordinates, active, jnp.where(rest > 0, rest, 1))
