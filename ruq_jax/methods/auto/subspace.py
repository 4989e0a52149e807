"""Finding the few directions in which the target differs from the prior.

Gradients propose directions without noise, but may mislead or be missing. So the points themselves propose more,
and have the last word: a direction counts when their moments along it differ from the prior's by more than chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.problem.integrand import Integrand, Ledger
from ruq_kernels import resampling
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.weights import normalised, safe_divide

_MEMORY = 0.8  # The weight that a level leaves to the gradients of the levels before it.
_SIGNIFICANT = 12.0  # Exceeded by a χ² with two degrees of freedom once in 400 times.


class Subspace(NamedTuple):
    """An orthonormal ``basis (d, r)``, which columns are ``active``, how many the points confirm, and the rest's variance."""

    basis: Array
    active: Array
    confirmed: Array
    rest_variance: Array


def _unit(columns: Array) -> Array:
    columns = safe_divide(columns, jnp.max(jnp.abs(columns), axis=0, keepdims=True))
    return safe_divide(columns, jnp.sqrt(squared_norm(columns))[None])


def add_gradients(
    key: Array, sketch: Array, points: Array, log_weights: Array, integrand: Integrand, ledger: Ledger, count: int
) -> tuple[Array, Ledger]:
    """Update ``sketch (d, r)``, the leading singular vectors and values of all unit gradients so far."""
    index, kept = resampling.thin(key, log_weights, count)
    wanted = kept > -jnp.inf
    _, slopes, ledger = integrand.gradients(points[:, index], ledger, active=wanted)
    parts = [part for part in (slopes.g, slopes.log_likelihood, slopes.violation) if part is not None]
    columns = jnp.concatenate([_MEMORY * sketch, *(_unit(part * wanted[None]) for part in parts)], axis=1)
    _, vectors = jnp.linalg.eigh(matmul(columns.T, columns))
    return matmul(columns, vectors[:, : -sketch.shape[1] - 1 : -1]), ledger


def _from_sketch(sketch: Array, points: Array, weights: Array, size: Array) -> tuple[Array, Array, Array]:
    """The gradients' directions, each with its evidence from the points, and whether gradients alone vouch for it."""
    strengths = squared_norm(sketch)
    directions = jnp.linalg.qr(sketch)[0] * (strengths > 1e-5)[None]
    along = matmul(directions.T, points)
    means = jnp.sum(along * weights[None], axis=1)
    variances = jnp.sum((along - means[:, None]) ** 2 * weights[None], axis=1)
    divergence = means**2 + variances - 1 - jnp.log(jnp.maximum(variances, 1e-30))
    return directions, jnp.where(strengths > 1e-5, size * divergence / _SIGNIFICANT, 0), strengths > 0.4


def _from_second_moments(points: Array, weights: Array, count: int, used: Array) -> tuple[Array, Array]:
    """Eigenvectors at both ends of the spectrum, with how far they stand out of the Marchenko-Pastur band."""
    dim, moments = len(points), matmul(points * weights[None], points.T)
    typical = jnp.trace(moments) / (dim - jnp.sum(used**2))
    values, vectors = jnp.linalg.eigh(moments + typical * matmul(used, used.T))
    values, ratio = values / typical, dim * jnp.sum(weights**2)
    upper = 1.1 * jnp.maximum((1 + jnp.sqrt(ratio)) ** 2, 1 + 1.5 * dim * jnp.max(weights))
    lower = 0.6 * jnp.maximum(1 - jnp.sqrt(ratio), 0) ** 2
    evidence = jnp.maximum(values / upper, jnp.where(ratio < 0.5, lower / jnp.maximum(values, 1e-12), 0))
    evidence, index = jax.lax.top_k(evidence, count)
    return vectors[:, index] * (evidence > 1)[None], evidence


def _from_mean(points: Array, weights: Array, size: Array) -> tuple[Array, Array]:
    mean = matmul(points, weights[:, None])
    noise = jnp.sum(squared_norm(points) * weights) / size
    return _unit(mean), safe_divide(squared_norm(mean), noise * (1 + 4 * (2 / len(points)) ** 0.5))


def find(sketch: Array, points: Array, log_weights: Array, sizes: Sizes) -> Subspace:
    """Candidates from gradients, then second moments, then the mean, each orthogonal to those before."""
    weights = normalised(log_weights)
    size = safe_divide(jnp.ones(()), jnp.sum(weights**2))
    directions, evidence, vouched = jnp.zeros((sizes.dim, 0)), jnp.zeros(0), jnp.zeros(0, bool)

    def remainder() -> Array:
        return points - matmul(directions, matmul(directions.T, points))

    def joined(found: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.concatenate([directions, found[0]], axis=1), jnp.concatenate([evidence, found[1]])

    if sizes.gradients:
        directions, evidence, vouched = _from_sketch(sketch, points, weights, size)
        directions = directions * (vouched | (evidence > 1))[None]
    if sizes.directions_from_points:
        directions, evidence = joined(_from_second_moments(remainder(), weights, sizes.rank, directions))
    directions, evidence = joined(_from_mean(remainder(), weights, size))
    evidence = jnp.nan_to_num(evidence)
    scores = jnp.where(evidence > 1, 1 + evidence, jnp.pad(vouched, (0, len(evidence) - len(vouched))) * (1 + evidence))
    padding = max(sizes.rank - len(scores), 0)
    scores, index = jax.lax.top_k(jnp.pad(scores, (0, padding)), sizes.rank)
    active = scores > 0
    basis = jnp.linalg.qr(jnp.nan_to_num(jnp.pad(directions, ((0, 0), (0, padding)))[:, index]) * active[None])[0]
    outside = squared_norm(points) - squared_norm(matmul(basis.T, points) * active[:, None])
    rest = jnp.sum(weights * outside) / (sizes.dim - jnp.sum(active)).astype(float)
    return Subspace(basis, active, jnp.sum(scores > 2), jnp.where(rest > 0, rest, 1))
