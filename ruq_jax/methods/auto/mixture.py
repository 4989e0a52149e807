"""``Auto``'s usual plan: the adapted Gaussian mixtures, in whatever coordinates they were fitted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.layered import Layered
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import split_key
from ruq_jax.importance.sampling import Sampled
from ruq_jax.methods.auto.adaptation import Adaptation
from ruq_jax.methods.auto.fit import Fit
from ruq_jax.methods.auto.modes import failure_modes
from ruq_jax.methods.auto.plan import Diagnostics, Plan, sample_plan
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import FailureModes, Solution, Task, samples_of
from ruq_jax.problem.counts import CallCounts
from ruq_jax.results.strategy import Strategy
from ruq_jax.tree import select
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul


class ModeColumns(NamedTuple):
    """The largest modes' shares of Pf, a column in each, and which places hold a mode."""

    shares: Array
    columns: Array
    is_used: Array


def solve(
    key: Array, task: Task, integrand: Transformed, adaptation: Adaptation, counts: CallCounts
) -> tuple[Solution, CallCounts]:
    """Freeze the density, and estimate from fresh points."""
    density, diagnostics = frozen_density(adaptation, task.may_give_up)
    # The polynomials of screening are in standard normal space.
    branches = 0 if integrand.whitening is None else None
    plan = Plan(integrand, density, len(density.means), diagnostics, branches)
    sampled, counts = sample_plan(split_key(key, 3)[2], task, plan, counts)
    modes = _fitted_modes(task.sizes, adaptation, sampled.sample.sums.by_component)
    return solution_of(task.sizes, integrand, adaptation, sampled, modes, None, counts)


@stage
def frozen_density(adaptation: Adaptation, may_give_up: Array) -> tuple[Layered, Diagnostics]:
    may_miss_modes = adaptation.too_many_modes | ~adaptation.reached_target
    is_in_doubt = may_miss_modes | ~adaptation.covers_all_failures
    gives_up = may_give_up & adaptation.fits_poorly
    # With data, too many directions may be those of a heavy-tailed posterior, where no normal gives a safe estimate.
    needs_light_tail = may_give_up & adaptation.too_many_modes
    diagnostics = Diagnostics.of_sound_density()._replace(
        may_miss_modes=may_miss_modes,
        max_variance=jnp.where(gives_up, tuning.SEQUENTIAL_VARIANCE, jnp.inf),
        max_tail_index=jnp.where(needs_light_tail, tuning.INFINITE_VARIANCE, jnp.inf),
        may_screen=~(may_miss_modes | gives_up),
    )
    # In a run for survival, only the exploring points give samples of failure.
    return adaptation.fit.final_density(is_in_doubt | adaptation.survival.is_estimated), diagnostics


def _fit_of_failure(adaptation: Adaptation) -> Fit:
    """In a run for survival, the fit from before it turned."""
    fit = adaptation.fit
    earlier = adaptation.survival.failure_fit
    if fit.added is not None:
        earlier = earlier._replace(added=fit.added._replace(masses=jnp.zeros_like(fit.added.masses)))
    return select(adaptation.survival.is_estimated, earlier, fit)


@stage
def _fitted_modes(sizes: Sizes, adaptation: Adaptation, by_component: Array) -> ModeColumns:
    """The largest modes, in the coordinates of the fit."""
    fit = _fit_of_failure(adaptation)
    failure = fit.parts()[0]
    # A correction of screening can leave a component with a small negative sum.
    sampled = jnp.maximum(by_component[: len(failure.masses)], 0)
    shares = jnp.where(adaptation.survival.is_estimated, failure.masses, sampled)
    shares, centres = (part[: sizes.components] for part in failure_modes(failure, shares))
    columns = jnp.nan_to_num(centres.T if fit.basis is None else matmul(fit.basis, centres.T))
    return ModeColumns(shares, columns, shares > 0)


def solution_of(
    sizes: Sizes,
    integrand: Transformed,
    adaptation: Adaptation,
    sampled: Sampled,
    modes: ModeColumns,
    strategy: Strategy | None,
    counts: CallCounts,
) -> tuple[Solution, CallCounts]:
    """For ``modes`` in the integrand's coordinates. Without a ``strategy``, those give it its name."""
    columns, _, counts = integrand.in_standard_space(modes.columns, counts, modes.is_used)
    modes = modes._replace(columns=columns)
    ridges = integrand.ridge and integrand.ridge.count
    return _solution(
        sizes, adaptation, sampled, modes, strategy, integrand.whitening is not None, ridges
    ), counts


@stage
def _solution(
    sizes: Sizes,
    adaptation: Adaptation,
    sampled: Sampled,
    modes: ModeColumns,
    strategy: Strategy | None,
    is_whitened: bool,
    ridges: Any,
) -> Solution:
    follows_ridge = jnp.asarray(ridges is not None and ridges > 0)
    by_coordinates = jnp.where(
        follows_ridge, Strategy.RIDGE, Strategy.WHITENED if is_whitened else Strategy.MIXTURE
    )
    is_partial = follows_ridge | (strategy == Strategy.DESIGN_POINTS) & adaptation.too_many_modes
    estimate = sampled.estimate
    return Solution(
        estimate=select(adaptation.survival.is_estimated, estimate.of_complement(), estimate),
        strategy=jnp.int32(by_coordinates if strategy is None else strategy),
        gave_up=sampled.gave_up,
        modes=FailureModes(modes.shares, jnp.where(modes.is_used[:, None], modes.columns.T, jnp.nan)),
        proposals=_fit_of_failure(adaptation).as_proposals()._replace(is_partial=is_partial),
        next_start=adaptation.fit.posterior_only(sizes),
        samples=samples_of(sampled),
        history=None,
    )


@stage
def in_standard_space(sizes: Sizes, whitened: Solution, plain: Adaptation, whitening: Whitening) -> Solution:
    """A solution from whitened coordinates, with proposals and a next start in standard normal space."""
    proposals = whitened.proposals
    if sizes.reduced:
        # A subspace has no room for the whitening, so the poor fit is all that can be left.
        slots = len(proposals.failure.means)
        proposals = _fit_of_failure(plain).as_proposals()._replace(is_partial=jnp.asarray(True))
        proposals = proposals._replace(failure=mixtures.with_slots(proposals.failure, slots))
    else:
        proposals = proposals._replace(whitening=whitening).in_standard_space()
    return whitened._replace(proposals=proposals, next_start=plain.fit.posterior_only(sizes))
