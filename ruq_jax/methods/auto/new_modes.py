"""Adding components at the failure modes that only the mode search has found."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.fitting import Components
from ruq_jax.densities.whitening import NO_WHITENING, Whitening
from ruq_jax.driver.loops import split_key
from ruq_jax.methods.auto.adaptation import Adaptation
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import Task, remaining
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.proposals import Proposals
from ruq_jax.search.mode_search import FoundModes, KnownModes, SearchBudget, find_modes
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, orthonormal, squared_norm

_MOST_ADDED = 12  # They must fit into the directions of the subspace that the fit leaves idle.


def search_budget(task: Task) -> SearchBudget | None:
    return SearchBudget.within(
        task.max_calls // tuning.BUDGET_PARTS, task.sizes.dim, bool(task.sizes.gradients)
    )


def with_new_modes(
    key: Array, task: Task, integrand: Integrand, adaptation: Adaptation, counts: CallCounts
) -> tuple[Adaptation, CallCounts]:
    """Search for modes that the fit misses, if the budget allows a search, and give each a component."""
    if (budget := search_budget(task)) is None:
        return adaptation, counts
    known, calls = _before_search(adaptation, np.int32(task.max_calls), task.call_limit, counts.calls)
    found, counts = find_modes(split_key(key, 3)[1], integrand, budget, known, calls, counts)
    return _with_components(adaptation, known, found), counts


@stage
def _before_search(
    adaptation: Adaptation, max_calls: Any, call_limit: Array, calls: Array
) -> tuple[KnownModes, Array]:
    """The known modes, and the calls that the search may spend."""
    return known_from(adaptation), jnp.minimum(
        max_calls // tuning.BUDGET_PARTS, remaining(call_limit, calls, 3)
    )


@stage
def known_from(adaptation: Adaptation) -> KnownModes:
    """The means of the components that matter, unless the fit is in doubt."""
    fit = adaptation.fit
    has_data = len(fit.components.masses) > 1
    frame = _posterior_frame(fit.parts()[1], fit.basis) if has_data else NO_WHITENING
    is_reliable = adaptation.converged & adaptation.covers_all_failures
    means = fit.components.means[0].T
    means = frame.whiten(means if fit.basis is None else matmul(fit.basis, means))
    is_sampled = (fit.components.masses[:1] > 10 * tuning.NEGLIGIBLE_SHARE) & is_reliable
    log_evidence = adaptation.log_integrals[1] if has_data else 0.0
    return KnownModes(
        adaptation.log_integrals[0], log_evidence, frame, means * is_sampled, fit.final_density(), is_reliable
    )


def _posterior_frame(components: Components, basis: Array | None) -> Whitening:
    """That of one normal with the mixture's mean and covariance."""
    masses, means, axes, variances = components
    mean = jnp.sum(masses[:, None] * means, axis=0)
    roots = jnp.concatenate([jnp.sqrt(variances)[..., None] * axes, (means - mean[None])[:, None]], axis=1)
    roots = (jnp.sqrt(masses)[:, None, None] * roots).reshape(-1, means.shape[1])
    return Whitening.of_normal(mean, matmul(roots.T, roots), basis)


def _added_count(dim: int) -> int:
    return min(2 * dim, _MOST_ADDED)


def with_room_for_modes(sizes: Sizes, proposals: Proposals) -> Proposals:
    """In the shapes of a fit with added components."""
    return proposals._replace(
        failure=mixtures.with_slots(proposals.failure, sizes.components + _added_count(sizes.dim))
    )


@stage
def _with_components(adaptation: Adaptation, known: KnownModes, found: FoundModes) -> Adaptation:
    """For the modes that would add most to the variance: their share of Pf times their weight."""
    modes = found.modes
    scores = jnp.where(modes.present, modes.log_masses + jnp.minimum(modes.log_weights, 1e30), -jnp.inf)
    chosen = jax.lax.top_k(scores.astype(jnp.float32), _added_count(len(modes.points)))[1]
    shares = jnp.exp(jnp.minimum(modes.log_masses[chosen] - known.log_integral, 0))
    masses = jnp.where(modes.present[chosen], jnp.maximum(shares, tuning.LEAST_NEW_MASS), 0)
    are_left_over = jnp.sum(modes.uncovered) > jnp.sum(modes.uncovered[chosen])
    fit = adaptation.fit
    means = points = known.frame.place(modes.points[:, chosen])
    if fit.basis is not None:
        fit = fit._replace(basis=_spanning(fit.basis, adaptation.active_directions, points))
        means = matmul(fit.basis.T, points)  # type: ignore[union-attr]
        are_left_over |= jnp.any(squared_norm(points) - squared_norm(means) > tuning.SAME_MODE**2)
    fit = fit._replace(added=_components_at(means, masses, known.frame))
    return adaptation._replace(
        fit=fit, too_many_modes=adaptation.too_many_modes | found.has_more | are_left_over
    )


def _spanning(basis: Array, active: Array, directions: Array) -> Array:
    """The basis with its idle columns turned towards the directions. All components are spherical along those."""
    order = jnp.arange(basis.shape[1])
    is_new = (order >= active) & (order < active + directions.shape[1])
    wanted = jnp.where(
        is_new[None], directions[:, jnp.clip(order - active, 0, directions.shape[1] - 1)], basis
    )
    return jnp.where((order < active)[None], basis, orthonormal(wanted))


def _components_at(means: Array, masses: Array, frame: Whitening) -> Components:
    """The frame's normal, moved to each column."""
    # Equal variances would leave the axes, and with them the points, to rounding.
    covariance = jnp.diag(jnp.linspace(1, 1.01, len(means)))
    if frame.mean is not None:
        covariance = matmul(frame.factor, frame.factor.T)
    return Components.of(masses, means.T, jnp.broadcast_to(covariance, (len(masses), *covariance.shape)))
