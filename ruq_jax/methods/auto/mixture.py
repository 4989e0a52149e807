"""Auto's usual strategy: importance sampling from adapted Gaussian mixtures, in whatever coordinates it is given."""

import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.ridge import Ridge
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.layered import Layered
from ruq_jax.driver.loops import fold_key, negated, rarely, split_key, when_alone
from ruq_jax.methods.auto import fitting, many_modes
from ruq_jax.methods.auto.adaptation import Adaptation, adapt
from ruq_jax.methods.auto.blocks import FittedDensity
from ruq_jax.methods.auto.estimation import Sampled, estimate_from
from ruq_jax.methods.auto.fitting import Fit, Shares
from ruq_jax.methods.auto.modes import failure_modes
from ruq_jax.methods.auto.new_modes import add_new_modes
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import FailureModes, Solution, Task, remaining
from ruq_jax.methods.auto.totals import Goal
from ruq_jax.problem.counts import CallCounts
from ruq_jax.results.result import Level
from ruq_jax.results.strategy import Strategy
from ruq_jax.search.hlrf import Effort
from ruq_jax.tree import select
from ruq_kernels.linalg import matmul


def adapt_mixtures(
    key: Array, task: Task, integrand: Transformed, start: Fit, before: CallCounts
) -> tuple[Adaptation, CallCounts, Level | None]:
    """Adapt; and if small batches with gradients were not enough, again with large batches without them."""
    key = split_key(key, 3)[0]
    sizes = task.sizes
    limit, first_limit = _adaptation_limits(task.call_limit, before.calls)
    larger = sizes.without_gradients(task.max_calls)
    if larger.batch == sizes.batch or sizes.directions_from_points:
        return adapt(key, integrand, sizes, start, before, limit, task.keep_history)
    first_key, second_key = split_key(key, 2)
    first, counts, history = adapt(first_key, integrand, sizes, start, before, first_limit, task.keep_history)

    def again(counts: CallCounts) -> tuple[Adaptation, CallCounts]:
        return adapt(second_key, integrand, larger, first.fit, counts, limit, False, first.survival)[:2]

    return *when_alone(negated(first.converged), again, first, counts), history


def sample_mixtures(
    key: Array, task: Task, integrand: Transformed, adaptation: Adaptation, counts: CallCounts
) -> tuple[Solution, CallCounts]:
    """Search for modes that the adaptation has missed, freeze the density, and estimate from fresh points."""
    _, search_key, estimate_key = split_key(key, 3)
    sizes = task.sizes
    integrand = Transformed(integrand, for_survival=adaptation.survival.is_estimated)
    next_start = _next_start(sizes, adaptation)
    if effort := Effort.of(sizes.dim, task.max_calls // tuning.BUDGET_PARTS, bool(sizes.gradients)):
        calls = _search_budget(task.max_calls, task.call_limit, counts.calls)
        adaptation, counts = add_new_modes(search_key, integrand, effort, adaptation, calls, counts)
    takes_design_points = many_modes.is_possible(task)
    has_many_modes = many_modes.are_many(adaptation, takes_design_points)
    density, goal = _density_and_goal(sizes, adaptation, task.target_cov, task.call_limit, task.may_give_up)

    def from_design_points(counts: CallCounts) -> tuple[tuple[Sampled, FailureModes], CallCounts]:
        return many_modes.estimate(fold_key(key, 3), task, integrand, adaptation, density, goal, counts)

    sampled, counts = estimate_from(
        estimate_key,
        integrand,
        sizes,
        FittedDensity(density),
        _unless(has_many_modes, goal),
        task.keep_samples,
        counts,
        may_screen=integrand.whitening is None,
    )
    modes = _fitted_modes(sizes, adaptation, sampled.shares)
    sampled = sampled._replace(shares=None)
    if takes_design_points:
        (sampled, modes), counts = rarely(has_many_modes, from_design_points, (sampled, modes), counts)
    columns, is_mode = _mode_columns(modes)
    points, _, counts = integrand.in_standard_space(columns, counts, is_mode)
    is_whitened = integrand.whitening is not None
    solution = _solution(adaptation, sampled, modes, points, has_many_modes, is_whitened, integrand.ridge)
    return solution._replace(next_start=next_start, kept=sampled.kept), counts


@stage
def _adaptation_limits(call_limit: Array, calls: Array) -> tuple[Array, Array]:
    """The run's calls at which the adaptation must end, and its first attempt."""
    share = (tuning.ADAPTATION_SHARE * remaining(call_limit, calls).astype(float)).astype(calls.dtype)
    return calls + share, calls + share // 4


@stage
def _search_budget(max_calls: int, call_limit: Array, calls: Array) -> Array:
    return jnp.minimum(max_calls // tuning.BUDGET_PARTS, remaining(call_limit, calls) // 3)


@stage
def _next_start(sizes: Sizes, adaptation: Adaptation) -> Fit:
    return fitting.posterior_only(adaptation.fit, sizes)


@stage
def _unless(condition: Array, goal: Goal) -> Goal:
    return goal._replace(call_limit=jnp.where(condition, 0, goal.call_limit))


@stage
def _density_and_goal(
    sizes: Sizes, adaptation: Adaptation, target_cov: Array, call_limit: Array, may_give_up: Array
) -> tuple[Layered, Goal]:
    fit = adaptation.fit
    may_miss_modes = adaptation.too_many_modes | ~adaptation.reached_target
    fit_is_unreliable = may_miss_modes | ~adaptation.covers_all_failures
    shares = Shares.final()
    # In a run for survival, only the exploring points give samples of failure.
    explores_more = fit_is_unreliable | adaptation.survival.is_estimated
    shares = shares._replace(exploring=jnp.where(explores_more, tuning.ADAPTING_SHARE, shares.exploring))
    is_uneven = fit_is_unreliable | (fit.added is not None and jnp.any(fit.added.masses > 0))
    replicates = jnp.where(is_uneven, tuning.UNEVEN_REPLICATES, sizes.replicates).astype(jnp.int32)
    # With data, too many directions may be those of a heavy-tailed posterior, where no normal gives a safe estimate.
    needs_light_tail = may_give_up & adaptation.too_many_modes
    goal = Goal(
        target_cov,
        call_limit,
        replicates,
        may_miss_modes,
        may_give_up & adaptation.fits_poorly,
        needs_light_tail,
    )
    return fitting.as_density(fit, shares, sizes.dim), goal


def _fit_of_failure(adaptation: Adaptation) -> Fit:
    fit = adaptation.fit
    earlier = adaptation.survival.failure_fit
    if fit.added is not None:
        earlier = earlier._replace(added=fit.added._replace(masses=jnp.zeros_like(fit.added.masses)))
    return select(adaptation.survival.is_estimated, earlier, fit)


@stage
def _fitted_modes(sizes: Sizes, adaptation: Adaptation, sampled_shares: Array) -> FailureModes:
    """The largest modes, in the coordinates of the fit."""
    fit = _fit_of_failure(adaptation)
    failure = fit.parts()[0]
    shares = jnp.where(
        adaptation.survival.is_estimated, failure.masses, sampled_shares[: len(failure.masses)]
    )
    shares, centres = (part[: sizes.components] for part in failure_modes(failure, shares))
    return FailureModes(shares, centres if fit.basis is None else matmul(centres, fit.basis.T))


@stage
def _mode_columns(modes: FailureModes) -> tuple[Array, Array]:
    return jnp.nan_to_num(modes.points.T), modes.shares > 0


@stage
def _solution(
    adaptation: Adaptation,
    sampled: Sampled,
    modes: FailureModes,
    mode_points: Array,
    has_many_modes: Array,
    is_whitened: bool,
    ridge: Ridge | None,
) -> Solution:
    follows_ridge = jnp.asarray(False) if ridge is None else ridge.count > 0
    strategy = jnp.where(
        follows_ridge, Strategy.RIDGE, Strategy.WHITENED if is_whitened else Strategy.MIXTURE
    )
    is_partial = follows_ridge | has_many_modes & adaptation.too_many_modes
    estimate = sampled.estimate
    return Solution(
        estimate=select(adaptation.survival.is_estimated, estimate.of_complement(), estimate),
        strategy=jnp.where(has_many_modes, Strategy.DESIGN_POINTS, strategy).astype(jnp.int32),
        gave_up=sampled.gave_up,
        modes=modes._replace(points=jnp.where(modes.shares[:, None] > 0, mode_points.T, jnp.nan)),
        proposals=fitting.to_proposals(_fit_of_failure(adaptation))._replace(is_partial=is_partial),
        next_start=None,  # type: ignore[arg-type]
        kept=None,
        history=None,
    )
