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
from ruq_jax.densities.defensive import defensive_components, dispersed
from ruq_kernels import draws, em, kmeans, resampling
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.mixture import Mixture

_MOST_SHIFTS = 48
_FITTED_POINTS = 2048
_RANK_STEP = 8  # Subspaces have a multiple of this dimension, so that few shapes are compiled.
_EM_STEPS = 12
_LLOYD_STEPS = 4
_DEFENSIVE_SHARE = 0.12
_DISPERSED_SHARE = 0.03
_NOISE_MARGIN = 1.5


class Cloud(NamedTuple):
    """Points ``(dim, n)`` and their weights ``(n,)``, which are not logarithms."""

    points: np.ndarray
    weights: np.ndarray

    def with_total(self, total: float) -> "Cloud":
        return Cloud(self.points, self.weights * (total / (np.sum(self.weights) or 1)))


class Proposal(NamedTuple):
    """A mixture in the span of the orthonormal columns of ``basis``, and the prior outside it."""

    mixture: Mixture
    basis: Any


class Shifts(NamedTuple):
    """The density Σⱼ πⱼ N(μⱼ, I), with ``log_weights (..., J)`` and ``means (..., J, r)``."""

    log_weights: Any
    means: Any

    @classmethod
    def none(cls, periods: int, dim: int) -> "Shifts":
        count = _shift_count(dim)
        return cls(np.full((periods, count), -math.log(count)), np.zeros((periods, count, dim)))

    def at(self, periods: Array) -> "Shifts":
        return Shifts(self.log_weights[periods], self.means[periods])

    def sample(self, key: Array, count: int) -> Array:
        component_key, normal_key = jax.random.split(key)
        component = resampling.multinomial(component_key, self.log_weights, count)
        return self.means.T[:, component] + draws.normal(normal_key, (self.means.shape[1], count))

    def balance_weight(self, points: Array) -> Array:
        """φ / (φ + q): the weight of each of two draws, of which one is from the prior and one from here."""
        offsets = self.log_weights - squared_norm(self.means.T) / 2
        return 1 / (1 + jnp.sum(jnp.exp(offsets[:, None] + matmul(self.means, points)), axis=0))


@stage
def prior(dim: int) -> Proposal:
    return Proposal(mixtures.centred(1), jnp.eye(dim, 1))


@stage
def log_ratio(proposal: Proposal, points: Any) -> Array:
    """ln(φ / q) at each column."""
    inside = points if proposal.basis is None else matmul(proposal.basis.T, points)
    return mixtures.log_standard_normal(inside) - mixtures.log_density(proposal.mixture, inside)


@stage
def sample(key: Array, proposal: Proposal, count: int) -> Array:
    """Points ``(dim, count)``. Each component gets its share of them exactly, which can only lower the variance."""
    component_key, inside_key, outside_key = jax.random.split(key, 3)
    mixture, basis = proposal
    component = resampling.systematic(component_key, mixture.log_weights, count)
    inside = mixtures.place(mixture, component, draws.normal(inside_key, (mixture.means.shape[1], count)))
    if basis is None:
        return inside
    outside = draws.normal(outside_key, (len(basis), count))
    return outside + matmul(basis, inside - matmul(basis.T, outside))


def fit_proposal(key: Array, clouds: Sequence[Cloud]) -> Proposal:
    """The density for the lasting coordinates that fits the union of the clouds."""
    points, weights = _condensed(clouds)
    basis = None
    if len(points) > _RANK_STEP:
        directions, count = _directions(points, weights)
        basis = directions[:, : _RANK_STEP * math.ceil(count / _RANK_STEP)]
        points = basis.T @ points
    return Proposal(_fit_mixture(key, points, weights, _component_count(len(points))), basis)


def _component_count(rank: int) -> int:
    """More directions can hold more failure modes, until the cost of a full covariance for each is too high."""
    return 16 if rank <= 8 else 32 if rank <= 32 else 4


def _shift_count(dim: int) -> int:
    """Enough for a failure mode along each variable, which k-means finds only with centres to spare."""
    return min(3 * (dim + 1), _MOST_SHIFTS)


def fit_shifts(key: Array, cloud: Cloud) -> Shifts:
    """The density for the renewed coordinates: one shift to the centre of each k-means cluster."""
    points, weights = _condensed([cloud])
    directions, count = _directions(points, weights)
    basis = directions[:, :count]
    return jax.device_get(_cluster(key, basis @ (basis.T @ points), weights))


def _condensed(clouds: Sequence[Cloud]) -> Cloud:
    """A fixed number of points by systematic resampling. Copies are merged, and the rest is weightless padding."""
    points = np.concatenate([cloud.points for cloud in clouds], axis=1)
    cumulative = np.cumsum(np.concatenate([cloud.weights for cloud in clouds]))
    positions = (np.arange(_FITTED_POINTS) + 0.5) / _FITTED_POINTS * cumulative[-1]
    chosen, copies = np.unique(np.searchsorted(cumulative, positions), return_counts=True)
    padding = (0, _FITTED_POINTS - len(chosen))
    return Cloud(
        points[:, np.pad(chosen, padding, "edge")].astype(float), np.pad(copies, padding) / _FITTED_POINTS
    )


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
def _fit_mixture(key: Array, points: Any, weights: Any, components: int) -> Mixture:
    rank = len(points)
    log_weights = jnp.log(weights)
    memberships = kmeans.seeded_memberships(key, points, log_weights, components)
    fitted = em.fit(
        points,
        log_weights,
        memberships,
        _EM_STEPS,
        to_mixture=lambda one: em.maximum_likelihood(em.shrunk(one)),
    )
    # A density that is too narrow costs far more than one that is too wide. This width costs a few per cent.
    widened = mixtures.from_moments(
        fitted.log_weights, fitted.means, (1 + 0.4 / math.sqrt(rank)) * fitted.covariances
    )
    return mixtures.blend(
        (1 - _DEFENSIVE_SHARE - _DISPERSED_SHARE, widened),
        (_DEFENSIVE_SHARE, defensive_components(fitted)),
        (_DISPERSED_SHARE, dispersed(rank)),
    )


@stage
def _cluster(key: Array, points: Any, weights: Any) -> Shifts:
    log_weights = jnp.log(weights)
    seeds = kmeans.seed(key, points, log_weights, _shift_count(len(points)))
    centres = kmeans.lloyd(points, log_weights, seeds, _LLOYD_STEPS)
    masses = jnp.sum(kmeans.memberships(points, centres) * weights[None], axis=1)
    return Shifts(jnp.log(masses / jnp.sum(masses)), centres)
