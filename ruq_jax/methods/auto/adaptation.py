"""The levels that lead from an over-dispersed first batch to mixtures for failure and for the posterior.

Each level draws a batch, weighs it together with the earlier ones (``pool``), goes as far along the tempering
path as the effective sample size allows, and refits the mixtures by weighted EM. This is the improved
cross-entropy method with recycled samples. If Pf proves to be above one half, the levels start again for survival.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities import layered, subspace
from ruq_jax.densities.fitting import Components, fit_components
from ruq_jax.driver.loops import negated, repeat, split_key, when_alone
from ruq_jax.importance.scheme import pilot_bits
from ruq_jax.markov import tempering
from ruq_jax.markov.tempering import Temperature
from ruq_jax.methods.auto.fit import Fit
from ruq_jax.methods.auto.pool import Pool
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import Task, remaining
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.values import Shapes, Values
from ruq_jax.results.result import Level
from ruq_jax.tree import select
from ruq_kernels import resampling
from ruq_kernels.weights import effective_count, normalised, scaled


class Survival(NamedTuple):
    """Whether survival has taken the place of failure, and the fit at that moment."""

    is_estimated: Array
    failure_fit: Fit


class Adaptation(NamedTuple):
    """The fitted mixtures, and how far they can be trusted.

    Attributes:
        fit: The mixtures.
        log_integrals: The pool's rough estimates for failure and, with data, for the evidence.
        active_directions: How many columns of the basis are in use.
        reached_target: The tempering has come to the exact integrand.
        converged: That was fitted from enough effective points.
        covers_all_failures: No known failed point would have a large weight.
        too_many_modes: Failure has more directions or modes than the mixture holds.
        fits_poorly: The fit has not converged, for another reason than that nothing fails.
        idle_levels: Levels spent at or near the end of the path.
        survival: Whether all of this is about survival.
    """

    fit: Fit
    log_integrals: Array
    active_directions: Array
    reached_target: Array
    converged: Array
    covers_all_failures: Array
    too_many_modes: Array
    fits_poorly: Array
    idle_levels: Array
    survival: Survival


class _AdaptationState(NamedTuple):
    adaptation: Adaptation
    pool: Pool
    temperatures: Temperature
    levels: Array
    points_left: Array
    done: Array


class _Weights(NamedTuple):
    """For each target: its next place on the path, and the pool's normalised weights there."""

    temperature: Temperature
    tempered: Array
    for_fit: Array
    at_end: Array
    exact_size: Array
    log_integral: Array


def adapt_mixtures(
    key: Array, task: Task, integrand: Transformed, start: Fit, before: CallCounts
) -> tuple[Adaptation, CallCounts, Level | None]:
    """Adapt; and if small batches with gradients were not enough, again with large batches without them."""
    key = split_key(key, 3)[0]
    sizes = task.sizes
    limit, first_limit = _adaptation_limits(task.call_limit, before.calls)
    larger = sizes.without_gradients(task.max_calls)
    if larger.batch == sizes.batch or sizes.directions_from_points:
        return _run_levels(key, integrand, sizes, start, before, limit, task.keep_history)
    first_key, second_key = split_key(key, 2)
    first, counts, history = _run_levels(
        first_key, integrand, sizes, start, before, first_limit, task.keep_history
    )

    def again(counts: CallCounts) -> tuple[Adaptation, CallCounts]:
        return _run_levels(second_key, integrand, larger, first.fit, counts, limit, False, first.survival)[:2]

    return *when_alone(negated(first.converged), again, first, counts), history


@stage
def _adaptation_limits(call_limit: Array, calls: Array) -> tuple[Array, Array]:
    """The run's calls at which the adaptation must end, and its first attempt."""
    share = (tuning.ADAPTATION_SHARE * remaining(call_limit, calls).astype(float)).astype(calls.dtype)
    return calls + share, calls + share // 4


def _run_levels(
    key: Array,
    integrand: Transformed,
    sizes: Sizes,
    start: Fit,
    counts: CallCounts,
    call_limit: Any,
    keep_history: bool,
    survival: Survival | None = None,
) -> tuple[Adaptation, CallCounts, Level | None]:
    """Run levels from ``start`` until the exact target is learnt, or the run's calls reach ``call_limit``."""

    def level(
        key: Array, state: _AdaptationState, counts: CallCounts
    ) -> tuple[_AdaptationState, CallCounts, Level]:
        points, log_excess, log_ratio = _propose(sizes, key, state.pool)
        seen = Transformed(integrand, for_survival=state.adaptation.survival.is_estimated)
        values, placed, counts = seen.evaluate_and_place(points, counts, log_ratio=log_ratio)
        pool, weights = _weigh(sizes, state.pool, state.temperatures, points, log_excess, values)
        slopes = None
        if sizes.gradients:
            chosen, wanted = _gradient_points(sizes, key, pool.points, weights.for_fit)
            _, slopes, counts = seen.gradients(chosen, counts, active=wanted)
        points_left = remaining(call_limit, counts.calls, integrand.most_calls(1))
        state = state._replace(pool=pool, points_left=points_left)
        state, record = _refit(sizes, key, state, weights, values.g, slopes, keep_history)
        return state, counts, Level(placed, *record)

    first = _before_first_level(
        integrand.shapes, sizes, start, remaining(call_limit, counts.calls, integrand.most_calls(1)), survival
    )
    state, counts, history = repeat(
        level,
        key,
        first,
        counts,
        limit=tuning.MOST_LEVELS,
        name="adapting",
        are_levels=True,
        keep_history=keep_history,
    )
    return state.adaptation, counts, history


@stage
def _before_first_level(
    shapes: Shapes, sizes: Sizes, fit: Fit, points: Array, survival: Survival | None
) -> _AdaptationState:
    no = jnp.asarray(False)
    zero = jnp.int32(0)
    density = fit.adapting_density()
    return _AdaptationState(
        adaptation=Adaptation(
            fit,
            jnp.zeros(sizes.targets),
            zero,
            no,
            no,
            no,
            no,
            ~no,
            zero,
            survival or Survival(no, fit),
        ),
        pool=Pool.empty(shapes, density, sizes.slots, sizes.batch),
        temperatures=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, sizes.targets), Temperature.start()),
        levels=zero,
        points_left=points,
        done=sizes.batch + sizes.gradients > points,
    )


@stage
def _propose(sizes: Sizes, key: Array, pool: Pool) -> tuple[Array, Array, Array]:
    """A batch, its ln(q / φ) under each of the pool's densities, and its ln(φ / q) under its own."""
    sobol_key, rest_key, _ = jax.random.split(key, 3)
    points = layered.place(rest_key, pool.next_density, pilot_bits(sobol_key, sizes.sobol_dim, sizes.batch))
    log_excess = pool.under_each_density(points)
    return points, log_excess, -log_excess[pool.slot]


@stage
def _weigh(
    sizes: Sizes, pool: Pool, temperatures: Temperature, points: Array, log_excess: Array, values: Values
) -> tuple[Pool, _Weights]:
    pool = pool.with_batch(points, log_excess, values)
    log_ratio = pool.log_ratio()
    targets = (pool.values, tempering.without_failure(pool.values))[: sizes.targets]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *targets)
    exact, tops = scaled(stacked.log_failure + log_ratio[None])
    exact_sizes = effective_count(exact)
    log_integrals = tops + jnp.log(jnp.sum(exact, axis=1) / pool.size)
    # What is left of the path is skipped where the exact target has enough effective points.
    starts = select(exact_sizes >= sizes.level_size, Temperature.end(), temperatures)
    temper = functools.partial(_temper, sizes, log_ratio=log_ratio)
    tempered = jax.vmap(temper)(stacked, starts)
    return pool, _Weights(*tempered, exact_sizes, log_integrals)


def _temper(
    sizes: Sizes, values: Values, start: Temperature, log_ratio: Array
) -> tuple[Temperature, Array, Array, Array]:
    """The place that the effective sample size allows from ``start`` on, and the pool's weights there."""
    reached = tempering.advance(values, start, log_ratio, math.sqrt(len(log_ratio) / sizes.level_size - 1))
    tempered = normalised(tempering.log_target(values, reached) + log_ratio)
    exact = normalised(values.log_failure + log_ratio)
    # Points that fail already have weight, even where the slope of g leads away from them.
    share = jnp.minimum(
        tuning.FAILED_POINT_WEIGHT * jnp.sum(exact > 0, dtype=float), tuning.MOST_FAILED_WEIGHT
    )
    for_fit = tempered + share * (exact - tempered)
    return reached, tempered, for_fit, tempering.at_end(values, reached)


def _fit_keys(sizes: Sizes, key: Array) -> Array:
    return jax.random.split(jax.random.split(key, 3)[2], 2 + 2 * sizes.targets)


@stage
def _gradient_points(sizes: Sizes, key: Array, points: Array, weights: Array) -> tuple[Array, Array]:
    index, kept = resampling.thin(
        _fit_keys(sizes, key)[0], jnp.log(jnp.mean(weights, axis=0)), sizes.gradients
    )
    return points[:, index], kept > -jnp.inf


@stage
def _refit(
    sizes: Sizes,
    key: Array,
    state: _AdaptationState,
    weights: _Weights,
    g: Array,
    slopes: Values | None,
    keep_history: bool,
) -> tuple[_AdaptationState, Any]:
    """New mixtures, and for the history g, the threshold, the power and the proposal."""
    pool = state.pool
    keys = _fit_keys(sizes, key)
    space = subspace.whole(pool.points)
    if sizes.reduced:
        moment_points = 2 * sizes.batch * sizes.directions_from_points
        space = subspace.find(
            keys[1], pool.points, jnp.mean(weights.tempered, axis=0), sizes.rank, slopes, moment_points
        )

    def fit_one(thin_key: Array, fit_key: Array, own: Array) -> Components:
        index, log_weights = resampling.thin(thin_key, jnp.log(own), 2 * sizes.batch)
        return fit_components(
            fit_key, log_weights, sizes.components, space._replace(coordinates=space.coordinates[:, index])
        )

    components = jax.vmap(fit_one)(keys[2 : 2 + sizes.targets], keys[2 + sizes.targets :], weights.for_fit)
    fit = Fit(components, space.basis, space.rest_variance, _reach(sizes, state, weights))
    density = fit.adapting_density()
    under_next, under_final = pool.under_new_density(density, space.coordinates, fit.final_density().weights)
    worst_point = pool.worst_point(weights.log_integral[0], under_final)
    adaptation = _assess(sizes, state, state.adaptation._replace(fit=fit), space, weights, worst_point)
    g = jnp.where(state.adaptation.survival.is_estimated, -g, g)
    turns = _turns_to_survival(sizes, state, weights)
    pool = pool._replace(filled=jnp.where(turns, 0, pool.filled))
    state = state._replace(
        adaptation=adaptation,
        pool=pool.with_density(density, under_next, jnp.sum(weights.for_fit, axis=0)),
        temperatures=weights.temperature,
        levels=state.levels + 1,
    )
    mixture = fit.as_proposals().failure if keep_history and not sizes.reduced else None
    record = (g, 1 / weights.temperature.sharpness[0], weights.temperature.power[0], mixture)
    state = _for_survival(turns, state)
    return state._replace(done=_is_done(sizes, state)), record


def _turns_to_survival(sizes: Sizes, state: _AdaptationState, weights: _Weights) -> Array:
    """Whether the pool shows that Pf > 1/2. A constant g, as in a run for the posterior alone, has no way out."""
    g = state.pool.values.g
    log_pf = weights.log_integral[0] - (weights.log_integral[1] if sizes.has_data else 0)
    is_known = weights.exact_size[0] >= sizes.level_size
    varies = jnp.any((g < jnp.inf) & (g > jnp.min(g)))
    is_affordable = tuning.USUAL_LEVELS * (sizes.batch + sizes.gradients) <= state.points_left
    return (
        ~state.adaptation.survival.is_estimated & is_known & varies & is_affordable & (log_pf > math.log(0.5))
    )


def _for_survival(turns: Array, state: _AdaptationState) -> _AdaptationState:
    """If it ``turns``, the state with the path to failure back at its start. The pool has been emptied."""
    old = state.adaptation
    no = jnp.asarray(False)
    restarted = old._replace(
        reached_target=no,
        converged=no,
        too_many_modes=no,
        idle_levels=jnp.int32(0),
        survival=Survival(~no, old.fit),
    )
    sharpness = state.temperatures.sharpness
    values = state.pool.values
    return state._replace(
        adaptation=select(turns, restarted, old),
        pool=state.pool._replace(values=values._replace(g=jnp.where(turns, jnp.inf, values.g))),
        temperatures=state.temperatures._replace(
            sharpness=jnp.where(turns, sharpness.at[0].set(0), sharpness)
        ),
    )


def _reach(sizes: Sizes, state: _AdaptationState, weights: _Weights) -> Array:
    """The variance of a spherical normal that reaches the weighted points."""
    reach = jnp.sum(weights.for_fit[0] * state.pool.squared_radii) / sizes.dim
    # While nothing fails, look further out at each level: g may be flat where the prior is.
    further = state.adaptation.fit.reach + jnp.where(state.levels > 1, tuning.REACH_GROWTH / sizes.dim, 0)
    return jnp.where(jnp.any(state.pool.values.g <= 0), reach, jnp.maximum(reach, further))


def _assess(
    sizes: Sizes,
    state: _AdaptationState,
    new: Adaptation,
    space: subspace.Subspace,
    weights: _Weights,
    worst_point: Array,
) -> Adaptation:
    reached_target = jnp.all(weights.at_end)
    has_moved = jnp.any(jnp.stack(weights.temperature) > tuning.STALLED_BELOW * jnp.stack(state.temperatures))
    # The end may be in sight and come no nearer, as when no mixture can match the target.
    has_stalled = ~has_moved & jnp.all(weights.exact_size > 0)
    is_learnt = weights.exact_size >= sizes.final_size
    converged = reached_target & jnp.all(is_learnt)
    return new._replace(
        log_integrals=weights.log_integral,
        active_directions=jnp.sum(space.active, dtype=jnp.int32),
        reached_target=reached_target,
        converged=converged,
        fits_poorly=~converged & ((weights.exact_size[0] > 0) | ~is_learnt[-1]),
        covers_all_failures=reached_target & (worst_point <= tuning.WORST_POINT),
        too_many_modes=new.too_many_modes | (sizes.reduced & (jnp.sum(space.active) >= sizes.rank - 2)),
        idle_levels=new.idle_levels + (reached_target | has_stalled),
    )


def _is_done(sizes: Sizes, state: _AdaptationState) -> Array:
    adaptation = state.adaptation
    is_good = adaptation.converged & adaptation.covers_all_failures
    is_affordable = sizes.batch + sizes.gradients <= state.points_left
    return is_good | (adaptation.idle_levels >= tuning.PATIENCE) | ~is_affordable
