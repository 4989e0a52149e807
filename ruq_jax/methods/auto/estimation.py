"""The last stage: importance sampling from the frozen density q, with scrambled Sobol' points.

    I₁ = mean(1[g ≤ 0] L φ / q),    I₂ = mean(L φ / q),    Pf = I₁ / I₂

The first Sobol' coordinate is cut into strata, and each stratum has a few independent scramblings, called nets.
The variance is summed over strata, so it has dozens of degrees of freedom while the points stay evenly spread.
Nothing here rests on the adaptation being right. A poor density shows as a wide interval or as heavy weights.
Where many more points are needed, ``screening`` may spare most of them the model call.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.driver.loops import negated, repeat, split_key, when
from ruq_jax.driver.method import Weighted
from ruq_jax.methods.auto import screening
from ruq_jax.methods.auto.along_normals import AlongNormals
from ruq_jax.methods.auto.blocks import Density, Sample, Sampler
from ruq_jax.methods.auto.screening import Screen
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import Estimate, remaining
from ruq_jax.methods.auto.totals import Goal, Totals, estimate_of
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.values import Shapes
from ruq_jax.results.status import Status
from ruq_jax.tree import select
from ruq_jax.tuning import NETS
from ruq_kernels import sobol

_MOST_PLANS = 32  # Each at least doubles the size.
_MOST_POINTS = 2**30
_POINTS_BEFORE_GIVING_UP = 16_384


class Sampled(NamedTuple):
    """``shares`` are each component's part of the failed weight. ``kept`` are the first points, with their weights."""

    estimate: Estimate
    shares: Any
    gave_up: Array
    kept: Weighted | None


class _EstimationState(NamedTuple):
    sample: Sample
    estimate: Estimate
    screen: Screen | None
    is_screening: Array
    is_last: Array
    gave_up: Array
    done: Array


def estimate_from(
    key: Array,
    integrand: Transformed,
    sizes: Sizes,
    density: Density,
    goal: Goal,
    keep_samples: bool,
    counts: CallCounts,
    may_screen: bool = False,
) -> tuple[Sampled, CallCounts]:
    """Sample until the goal is reached.

    Stopping as soon as the COV dips under the target would select lucky samples. So each size is fixed
    beforehand, from a much smaller pilot, and revised only after a clear miss.
    """
    may_screen = may_screen and sizes.allow_screening
    calls_a_point = np.int32(2) if isinstance(density, AlongNormals) else integrand.most_calls

    def calls_left(counts: CallCounts) -> Array:
        """In points, at their highest cost. Those on a ridge mostly cost less, so this is asked anew."""
        return remaining(goal.call_limit, counts.calls, calls_a_point)

    seed_key, draw_key = split_key(key, 2)
    shapes = integrand.shapes if may_screen else None
    seeds, first = _plan_pilot(sizes, seed_key, density, goal, calls_left(counts), keep_samples, shapes)
    sampler = Sampler(integrand, sizes, density, seeds, goal.replicates)

    def plain_or_screened(
        key: Array, state: _EstimationState, counts: CallCounts
    ) -> tuple[Sample, _EstimationState, CallCounts]:
        plain = partial(sampler.plain, key, state.sample)
        sample, counts = when(negated(state.is_screening), plain, state.sample, counts)
        paused = state._replace(sample=sample)

        def fit_screen(counts: CallCounts) -> tuple[_EstimationState, CallCounts]:
            return _with_screen(sizes, goal, paused, calls_left(counts)), counts

        state, counts = when(_awaits_screen(sample), fit_screen, paused, counts)
        screened = partial(sampler.screened, key, state.sample, state.screen)
        sample, counts = when(state.is_screening, screened, state.sample, counts)
        return sample, state, counts

    def plan(
        key: Array, state: _EstimationState, counts: CallCounts
    ) -> tuple[_EstimationState, CallCounts, None]:
        if may_screen:
            sample, state, counts = plain_or_screened(key, state, counts)
        else:
            sample, counts = sampler.plain(key, state.sample, counts)
        return _replan(sizes, goal, state._replace(sample=sample), calls_left(counts)), counts, None

    state, counts, _ = repeat(
        plan,
        draw_key,
        first,
        counts,
        limit=_MOST_PLANS,
        name="sampling",
        estimate=lambda state: state.estimate[:2],
    )
    kept = state.sample.kept and _without_spare_block(state.sample.kept)
    return Sampled(state.estimate, _shares(state.sample.totals), state.gave_up, kept), counts


@stage
def _plan_pilot(
    sizes: Sizes,
    key: Array,
    density: Density,
    goal: Goal,
    calls_left: Array,
    keep_samples: bool,
    shapes: Shapes | None,
) -> tuple[Array, _EstimationState]:
    """``shapes`` are given if the run may screen."""
    example = jax.eval_shape(density.draw, key, jnp.zeros((sizes.sobol_dim, 1), jnp.uint32))
    pilot_size = tuning.PILOT_VARIANCE * goal.least_growth / 4 / goal.target_cov**2
    pilot_blocks = jnp.minimum(jnp.ceil(pilot_size / sizes.block), 8)
    planned = jnp.minimum(pilot_blocks, calls_left // sizes.block).astype(jnp.int32) * sizes.block
    # Where the mixture may have missed something, every point must be seen by the model.
    is_doubtful = goal.too_many_modes | goal.may_give_up
    worth_saving = tuning.CALLS_WORTH_SAVING // (2 if isinstance(density, AlongNormals) else 1)
    screens_from = jnp.where(is_doubtful, _MOST_POINTS, worth_saving).astype(jnp.int32)
    sample = Sample.empty(sizes, example, keep_samples, shapes)._replace(screens_from=screens_from)
    screen = None if sample.training is None else Screen.empty(sizes.dim, len(sample.training.modes))
    zero = jnp.zeros(())
    nothing = Estimate(zero, zero, zero, zero, zero, zero, jnp.int32(0))
    no = jnp.asarray(False)
    return sobol.scrambles(key, sizes.sobol_dim, NETS), _EstimationState(
        sample.until(planned), nothing, screen, no, no, no, no
    )


@stage
def _without_spare_block(kept: Weighted) -> Weighted:
    return jax.tree.map(lambda leaf: leaf[:, : tuning.KEPT_POINTS], kept)


@stage
def _shares(totals: Totals) -> Array:
    """A correction can leave a component with a small negative sum."""
    return jnp.maximum(totals.by_component, 0)


@stage
def _awaits_screen(sample: Sample) -> Array:
    return sample.awaits_screen


@stage
def _with_screen(sizes: Sizes, goal: Goal, state: _EstimationState, calls_left: Array) -> _EstimationState:
    """Screen if that promises to halve the calls. The variance that it adds then lengthens the plan."""
    sample = state.sample._replace(screens_from=jnp.int32(_MOST_POINTS))
    drawn = sample.totals.drawn
    screen, added = screening.fit(jax.tree.map(lambda leaf: leaf[..., : -sizes.block], sample.training))
    variance = estimate_of(sample.totals, goal, has_data=sizes.targets > 1).cov ** 2 * drawn.astype(float)
    growth = 1 + added / variance
    is_screening = growth < tuning.SCREENED_A_CALL / 2
    size = jnp.where(is_screening, growth, 1) * sample.planned.astype(float)
    planned = _affordable(sizes, size, drawn, calls_left, is_screening)
    return state._replace(sample=sample.until(planned), screen=screen, is_screening=is_screening)


def _affordable(sizes: Sizes, size: Array, drawn: Array, calls_left: Array, is_screening: Array) -> Array:
    """The size, rounded up to whole blocks, as far as the calls allow."""
    block = sizes.block * jnp.where(is_screening, tuning.SCREENED_A_CALL, 1).astype(jnp.int32)
    most = jnp.minimum(calls_left // sizes.block, (_MOST_POINTS - drawn) // block)
    blocks = jnp.minimum(jnp.ceil((size - drawn.astype(float)) / block.astype(float)), most.astype(float))
    return drawn + blocks.astype(jnp.int32) * block


@stage
def _replan(sizes: Sizes, goal: Goal, state: _EstimationState, calls_left: Array) -> _EstimationState:
    """A plan that only paused to consider screening goes on."""
    sample = state.sample
    drawn = sample.totals.drawn
    estimate = estimate_of(sample.totals, goal, has_data=sizes.targets > 1)
    # Sobol' points beat the square-root law in few dimensions; half of the theoretical gain is counted on.
    needed = (estimate.cov / goal.target_cov) ** (2 / (1 + 0.5 / sizes.rank))
    is_last = needed <= 16
    final_growth = jnp.maximum(tuning.TOLERANCE * needed, jnp.where(state.is_last, 2, goal.least_growth))
    growth = jnp.where(is_last, final_growth, jnp.clip(needed / 8, 4, 16))
    planned = _affordable(sizes, growth * drawn.astype(float), drawn, calls_left, state.is_screening)
    is_poor = goal.may_give_up & _is_poor(estimate, drawn)
    is_poor |= goal.needs_light_tail & (estimate.tail_index > tuning.INFINITE_VARIANCE)
    gave_up = is_poor & (drawn >= _POINTS_BEFORE_GIVING_UP)
    planned = jnp.where(is_poor, jnp.minimum(planned, _POINTS_BEFORE_GIVING_UP), planned)
    is_hopeless = (estimate.effective_size == 0) & (drawn >= 16 * sizes.block)
    is_spent = (calls_left < sizes.block) | (planned <= drawn)
    is_reached = state.is_last & (estimate.status == Status.OK.value) & ~is_poor
    done = is_reached | is_hopeless | is_spent | gave_up
    is_paused = drawn < sample.planned
    old = (sample.planned, state.is_last, state.done)
    planned, is_last, done = select(is_paused, old, (planned, is_last, done))
    return state._replace(
        sample=sample.until(planned), estimate=estimate, is_last=is_last, gave_up=is_poor & done, done=done
    )


def _is_poor(estimate: Estimate, drawn: Array) -> Array:
    """Whether sequential Monte Carlo would probably need fewer calls for the same COV."""
    variance_a_point = estimate.cov**2 * drawn.astype(float)
    return (estimate.status == Status.DEGENERATE_WEIGHTS.value) | ~(
        variance_a_point < tuning.SEQUENTIAL_VARIANCE
    )
