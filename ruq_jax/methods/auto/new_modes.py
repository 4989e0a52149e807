"""Adding components at the failure modes that only the mode search has found."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities import layered
from ruq_jax.densities.layered import Layered
from ruq_jax.methods.auto import fitting
from ruq_jax.methods.auto.adaptation import Adaptation
from ruq_jax.methods.auto.fitting import Components
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.search.hlrf import Effort, Frame
from ruq_jax.search.mode_search import Known, Modes, search_modes
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, orthonormal, squared_norm
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import safe_divide

_MOST_ADDED = 12  # They must fit into the directions of the subspace that the fit leaves idle.


def add_new_modes(
    key: Array, integrand: Integrand, effort: Effort, adaptation: Adaptation, calls: Any, counts: CallCounts
) -> tuple[Adaptation, CallCounts]:
    """Search for modes that the fit misses, and give each a component."""
    known = known_from(adaptation)
    modes, unfinished, counts = search_modes(key, integrand, effort, known, calls, counts)
    return _with_modes(adaptation, known.frame, modes, unfinished), counts


class _LogExcess(NamedTuple):
    density: Layered

    def __call__(self, points: Array) -> Array:
        return layered.weigh(self.density, layered.coordinates(self.density, points), squared_norm(points))[1]


@stage
def known_from(adaptation: Adaptation) -> Known:
    fit = adaptation.fit
    has_data = len(fit.components.masses) > 1
    frame = Frame(_posterior_normal(fit.components) if has_data else None, fit.basis)
    is_reliable = adaptation.converged & adaptation.covers_all_failures
    means = fit.components.means[0].T
    means = frame.whiten(means if fit.basis is None else matmul(fit.basis, means))
    is_sampled = (fit.components.masses[:1] > 10 * tuning.NEGLIGIBLE_SHARE) & is_reliable
    log_integral = adaptation.log_integrals[0]
    log_pf = log_integral - (adaptation.log_integrals[1] if has_data else 0)
    return Known(frame, means * is_sampled, log_integral, log_pf, _LogExcess(adaptation.density), is_reliable)


def _posterior_normal(components: Components) -> Mixture:
    """One normal with the posterior's mean and covariance."""
    masses, means, axes, variances = jax.tree.map(lambda leaf: leaf[1], components)
    mean = jnp.sum(masses[:, None] * means, axis=0, keepdims=True)
    roots = jnp.concatenate([jnp.sqrt(variances)[..., None] * axes, (means - mean)[:, None]], axis=1)
    roots = (jnp.sqrt(masses)[:, None, None] * roots).reshape(-1, means.shape[1])
    return mixtures.from_moments(jnp.zeros(1), mean, matmul(roots.T, roots)[None])


@stage
def _with_modes(adaptation: Adaptation, frame: Frame, modes: Modes, unfinished: Array) -> Adaptation:
    fit = adaptation.fit
    columns, masses, left_over = _most_needed(modes, added_components(len(modes.points)))
    means = points = frame.place(columns)
    if fit.basis is not None:
        basis = _spanning(fit.basis, adaptation.active_directions, points)
        fit = fit._replace(basis=basis)
        means = matmul(basis.T, points)
        left_over |= jnp.any(squared_norm(points) - squared_norm(means) > tuning.SAME_MODE**2)
    fit = fit._replace(added=_components_at(means, masses, frame.normal))
    return adaptation._replace(fit=fit, too_many_modes=adaptation.too_many_modes | unfinished | left_over)


def added_components(dim: int) -> int:
    return min(2 * dim, _MOST_ADDED)


def first_distinct(columns: Array, scores: Array, count: int) -> tuple[Array, Array]:
    """A matrix that picks the ``count`` distinct columns with the highest scores, and which further ones remain."""
    products = matmul(columns.T, columns)
    squares = jnp.diagonal(products)
    order = jnp.arange(len(scores))
    is_near = squares[None] + squares[:, None] - 2 * products < tuning.SAME_MODE**2
    is_earlier = order[None] < order[:, None]
    is_ahead = (scores[None] > scores[:, None]) | (scores[None] == scores[:, None]) & is_earlier
    leads = (scores > -jnp.inf) & ~jnp.any(is_near & is_ahead, axis=1)
    ranks = jnp.where(leads, jnp.sum(is_ahead & leads[None], axis=1), -1)
    return (ranks[:, None] == jnp.arange(count)[None]).astype(float), ranks >= count


def _most_needed(modes: Modes, count: int) -> tuple[Array, Array, Array]:
    """The columns and masses of the ``count`` modes that would add most variance, and if uncovered ones remain."""
    picks, left_over = first_distinct(modes.points, modes.log_shares + modes.log_weights, count)
    masses = jnp.clip(jnp.exp(modes.log_shares), tuning.LEAST_NEW_MASS, 1)
    return matmul(modes.points, picks), matmul(masses[None], picks)[0], jnp.any(left_over & modes.uncovered)


def _spanning(basis: Array, active: Array, directions: Array) -> Array:
    """The basis with its idle columns turned towards the directions. All components are spherical along those."""
    order = jnp.arange(basis.shape[1])
    is_new = (order >= active) & (order < active + directions.shape[1])
    wanted = jnp.where(
        is_new[None], directions[:, jnp.clip(order - active, 0, directions.shape[1] - 1)], basis
    )
    return jnp.where((order < active)[None], basis, orthonormal(wanted))


def _components_at(means: Array, masses: Array, normal: Mixture | None) -> Components:
    """The posterior's normal, or the prior, moved to each column and narrowed along the way there."""
    # Equal variances would leave the axes, and with them the points, to rounding.
    covariance = jnp.diag(jnp.linspace(1, 1.01, len(means)))[None]
    offsets = whitened = means
    if normal is not None:
        covariance = normal.covariances
        offsets = means - normal.means.T
        whitened = matmul(normal.inverse_factors[0], offsets)
    across = safe_divide(offsets, jnp.sqrt(squared_norm(whitened))[None]).T
    return fitting.principal(
        masses, means.T, covariance - tuning.NEW_NARROWING * across[:, None] * across[..., None]
    )
