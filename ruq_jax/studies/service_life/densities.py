"""The sampling densities of a history, fitted to weighted points.

The lasting coordinates get a Gaussian mixture with defensive components. A period's renewed coordinates get a
mixture of shifted standard normals, which needs no defence, since every period also has a draw from the prior.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.defensive import Shares
from ruq_jax.densities.fitting import Fitted, fit_mixture, resampled
from ruq_jax.densities.proposal import Proposal
from ruq_jax.densities.unit_normals import UnitNormals
from ruq_jax.densities.whitening import InFrame, Whitening
from ruq_kernels import kmeans

_MOST_SHIFTS = 48
_RANK_STEP = 8  # Subspaces have a multiple of this dimension, so that few shapes are compiled.
_LLOYD_STEPS = 4
_SHARES = Shares(defensive=0.125, exploring=0.03)
_NOISE_MARGIN = 1.5


class Cloud(NamedTuple):
    """Points ``(dim, n)`` and their weights ``(n,)``, which are not logarithms."""

    points: np.ndarray
    weights: np.ndarray

    def with_total(self, total: float) -> "Cloud":
        return Cloud(self.points, self.weights * (total / (np.sum(self.weights) or 1)))


class Shifts(NamedTuple):
    """For each period the density Σⱼ πⱼ N(μⱼ, I), with ``log_weights (T, J)`` and ``means (T, J, r)``."""

    log_weights: Any
    means: Any

    @classmethod
    def none(cls, periods: int, dim: int) -> "Shifts":
        count = _shift_count(dim)
        return cls(np.full((periods, count), -math.log(count)), np.zeros((periods, count, dim)))

    def at(self, period: Array) -> UnitNormals:
        return UnitNormals(self.means[period].T, self.log_weights[period])


@stage
def log_ratio(proposal: Any, points: Any) -> Array:
    """ln(φ / q) at each column."""
    return proposal.weigh(points).log_ratio


@stage
def sample(key: Array, proposal: Any, count: int) -> Array:
    """Independent points ``(dim, count)``."""
    return proposal.draw(key, jnp.zeros((0, count), jnp.uint32)).points


def fit_proposal(
    key: Array, clouds: Sequence[Cloud], frame: Whitening | None = None, found: Sequence[np.ndarray] = ()
) -> Proposal:
    """The density for the lasting coordinates that fits the union of the clouds.

    It is fitted in the posterior's ``frame``, if there is one. Among thousands of variables the clouds alone would
    show directions only roughly, so they then choose within the span of those ``found`` from gradients.
    """
    points, log_weights = _joined(clouds)
    points = points if frame is None else np.asarray(_whitened(frame, points))
    basis = None
    if len(points) > _RANK_STEP:
        span = np.linalg.qr(np.hstack(found))[0] if found else None
        directions, count = _directions(points if span is None else span.T @ points, np.exp(log_weights))
        basis = directions[:, : _RANK_STEP * math.ceil(count / _RANK_STEP)]
        basis = basis if span is None else span @ basis
        points = basis.T @ points
    fitted = fit_mixture(key, points, log_weights, _component_count(len(points)), len(points))
    return _defensive(fitted, basis) if frame is None else InFrame(frame, _defensive(fitted, basis))


@stage
def lasting_frame(frame: Whitening, lasting_dim: int) -> Whitening:
    return frame.leading(lasting_dim)


@stage
def _whitened(frame: Whitening, points: Any) -> Array:
    return frame.whiten(points)


@stage
def _defensive(found: Fitted, basis: Any) -> Proposal:
    return found._replace(basis=basis).defensive(_SHARES)


def _component_count(rank: int) -> int:
    """More directions can hold more failure modes, until the cost of a full covariance for each is too high."""
    return 16 if rank <= 8 else 32 if rank <= 32 else 4


def _shift_count(dim: int) -> int:
    """Enough for a failure mode along each variable, which k-means finds only with centres to spare."""
    return min(3 * (dim + 1), _MOST_SHIFTS)


def fit_shifts(key: Array, cloud: Cloud) -> Shifts:
    """The density for the renewed coordinates: one shift to the centre of each k-means cluster."""
    points, log_weights = _joined([cloud])
    directions, count = _directions(points, np.exp(log_weights))
    basis = directions[:, :count]
    return jax.device_get(_cluster(key, basis @ (basis.T @ points), log_weights))


def shifts_at(key: Array, design_points: Cloud) -> Shifts:
    """The same for design points, which have no noise to remove."""
    return jax.device_get(_cluster(key, *_joined([design_points])))


def _joined(clouds: Sequence[Cloud]) -> tuple[np.ndarray, np.ndarray]:
    return resampled(*(np.concatenate(parts, axis=-1) for parts in zip(*clouds, strict=True)))


def _directions(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, int]:
    """Orthonormal columns, most important first, and how many of them differ from the prior beyond noise.

    They are the mean, and then eigenvectors of the second moments. For n standard normal points in d dimensions
    the roots of the eigenvalues lie within 1 ± √(d / n), and only one outside that range shows a direction.
    """
    dim = len(points)
    eigenvalues, vectors = np.linalg.eigh((points * weights) @ points.T)
    noise = (math.sqrt(dim) + _NOISE_MARGIN) * math.sqrt(np.sum(weights**2))
    deviations = np.abs(np.sqrt(np.maximum(eigenvalues, 0)) - 1)
    ordered = np.column_stack([points @ weights, vectors[:, np.argsort(-deviations)]])
    return np.linalg.qr(ordered)[0], min(1 + int(np.sum(deviations > noise)), dim)


@stage
def _cluster(key: Array, points: Any, log_weights: Any) -> Shifts:
    seeds = kmeans.seed(key, points, log_weights, _shift_count(len(points)))
    centres = kmeans.lloyd(points, log_weights, seeds, _LLOYD_STEPS)
    masses = jnp.sum(kmeans.memberships(points, centres) * jnp.exp(log_weights)[None], axis=1)
    return Shifts(jnp.log(masses / jnp.sum(masses)), centres)
