"""Finding the few directions in which the target differs from the prior.

Gradients propose directions without noise, but may mislead or be missing. So the points themselves propose more,
and decide: a direction counts when their moments along it differ from the prior's by more than chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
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
        blur: The variance to add along each column, for the error in its direction.
        confirmed: How many of the columns the points themselves confirm.
        rest_variance: The points' variance in all other directions.
    """

    basis: Array | None
    coordinates: Array
    active: Array
    blur: Array
    confirmed: Array
    rest_variance: Array


def whole(points: Array) -> Subspace:
    dim = len(points)
    return Subspace(None, points, jnp.ones(dim, bool), jnp.zeros(dim), jnp.zeros((), int), jnp.ones(()))


def _unit(columns: Array) -> Array:
    columns = safe_divide(columns, jnp.max(jnp.abs(columns), axis=0, keepdims=True))
    return safe_divide(columns, jnp.sqrt(squared_norm(columns))[None])


@stage
def add_gradients(sketch: Array, slopes: Values, wanted: Array) -> Array:
    """Update ``sketch (d, r)``, the leading singular vectors and values of all unit gradients so far."""
    parts = [part for part in (slopes.g, slopes.log_likelihood, slopes.violation) if part is not None]
    columns = jnp.concatenate(
        [tuning.GRADIENT_MEMORY * sketch, *(_unit(part * wanted[None]) for part in parts)], axis=1
    )
    _, vectors = jnp.linalg.eigh(matmul(columns.T, columns))
    return matmul(columns, vectors[:, : -sketch.shape[1] - 1 : -1])


class _Candidates(NamedTuple):
    """Directions as columns. ``evidence`` exceeds one where the points tell a direction from the prior."""

    directions: Array
    evidence: Array

    def joined(self, other: "_Candidates") -> "_Candidates":
        return jax.tree.map(lambda *parts: jnp.nan_to_num(jnp.concatenate(parts, axis=-1)), self, other)


def _from_sketch(sketch: Array, points: Array, weights: Array) -> tuple[_Candidates, Array]:
    """The directions that the points confirm or that the gradients alone prove, and which the latter are."""
    strengths = squared_norm(sketch)
    directions = orthonormal(sketch)
    along = matmul(directions.T, points)
    means = jnp.sum(along * weights[None], axis=1)
    variances = jnp.sum((along - means[:, None]) ** 2 * weights[None], axis=1)
    # Twice the Kullback-Leibler divergence from the prior. By chance it is a χ² over the effective sample size.
    divergence = means**2 + variances - 1 - jnp.log(jnp.maximum(variances, 1e-30))
    evidence = jnp.where(
        strengths > 1e-5, safe_divide(divergence, tuning.SIGNIFICANT * jnp.sum(weights**2)), 0
    )
    proven = strengths > tuning.CONVINCING_GRADIENTS
    return _Candidates(directions * (proven | (evidence > 1))[None], evidence), proven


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
    key: Array, points: Array, weights: Array, rank: int, sketch: Array | None, moment_points: int
) -> Subspace:
    """The best of the candidates from gradients, second moments and the mean, each orthogonal to those before.

    Args:
        key: For thinning the points.
        points: Columns ``(d, n)``.
        weights: Theirs, which add up to one.
        rank: The number of directions.
        sketch: From ``add_gradients``, or None without gradients.
        moment_points: How many points the second moments are taken from, or 0 to leave those out.
    """
    dim = len(points)
    proven = jnp.zeros(rank, bool)
    found = _Candidates(jnp.zeros((dim, rank)), jnp.zeros(rank))
    if sketch is not None:
        found, proven = _from_sketch(sketch, points, weights)
    if moment_points:
        found = found.joined(_from_second_moments(key, points, weights, found.directions, moment_points))
    found = found.joined(_from_mean(points, weights, found.directions))
    admitted = (found.evidence > 1) | jnp.pad(proven, (0, len(found.evidence) - rank))
    scores, index = jax.lax.top_k(admitted * (1 + found.evidence), rank)
    active = scores > 0
    basis = orthonormal(found.directions[:, index] * active[None])
    coordinates = matmul(basis.T, points)
    squares = jnp.sum(coordinates**2 * weights[None], axis=1) * active
    rest = (jnp.sum(weights * squared_norm(points)) - jnp.sum(squares)) / (dim - jnp.sum(active)).astype(
        float
    )
    # A direction taken from the points is off by about this squared angle, which tilts the failure surface in it.
    tilt = jnp.minimum(safe_divide(dim * jnp.sum(weights**2), squares), 0.25)
    blur = jnp.where((index >= rank) & (squares > 1), tuning.TILT_VARIANCE * tilt, 0)
    return Subspace(basis, coordinates, active, blur, jnp.sum(scores > 2), jnp.where(rest > 0, rest, 1))
