"""The one sampling loop: draw blocks from a frozen density, add them up, and stop by a rule.

Nothing here rests on the density being good. A poor one shows as a wide interval, or as degenerate weights.
A ``Sampler`` says what a draw is: ``at_points`` gives the usual one, and lines and histories have their own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import repeat, split_key
from ruq_jax.importance.accumulator import Accumulator, Estimate, Terms
from ruq_jax.importance.scheme import Block, Scheme
from ruq_jax.importance.stopping import MOST_DRAWS, StoppingRule
from ruq_jax.problem.counts import CallCounts
from ruq_jax.tree import select
from ruq_kernels import sobol

_MOST_LOOKS = 32  # Each at least doubles the size.
_BLOCKS_WITHOUT_FAILURE = 16  # A density that was made to fail often, and has not by then, never will.
_DRAWS_BEFORE_GIVING_UP = 16_384


class Batch(Protocol):
    """An evaluated block. It is a pytree, and its methods run inside a stage."""

    def terms(self) -> Terms: ...


class Sampler(NamedTuple):
    """What is drawn, and at what cost.

    Attributes:
        scheme: The random numbers and the kind of estimate.
        evaluate: Makes a block's draws, and calls the model for them.
        calls_per_block: The most calls that this may take.
        may_compile: Whether it is all JAX, so that a very long run can go on as one program.
        are_levels: Whether the blocks count in ``Result.levels``.
    """

    scheme: Scheme
    evaluate: Callable[[Block, CallCounts], tuple[Batch, CallCounts]]
    calls_per_block: Any = None
    may_compile: bool = False
    are_levels: bool = False


class Pause(NamedTuple):
    """Return to the caller once there are ``after`` draws, if at least ``if_left`` more are planned."""

    after: Array
    if_left: Array


class Sample(NamedTuple):
    """What the blocks so far have given.

    Attributes:
        sums: Their terms.
        records: Whatever else the caller keeps of them. Each is None, or has ``add(key, batch)``.
        seeds: Those of the Sobol' scramblings.
        planned: The draws at which the estimate is next looked at.
        pause: When to return early, if ever.
        done: Whether it is time for that look.
    """

    sums: Accumulator
    records: tuple[Any, ...]
    seeds: Array | None
    planned: Array
    pause: Pause | None
    done: Array

    @property
    def is_paused(self) -> Array:
        if self.pause is None:
            return jnp.asarray(False)
        draws = self.sums.draws
        return (draws >= self.pause.after) & (self.planned - draws >= self.pause.if_left)

    def until(self, planned: Array) -> "Sample":
        sample = self._replace(planned=planned)
        return sample._replace(done=(self.sums.draws >= planned) | sample.is_paused)


class Sampled(NamedTuple):
    """The state of the loop, and in the end its result.

    Attributes:
        sample: The sums and the records.
        estimate: From the last look at them.
        is_last: Whether the planned size should reach the target.
        gave_up: Whether sampling has ended because the rule finds it hopeless.
        done: Whether it has ended or paused.
    """

    sample: Sample
    estimate: Estimate
    is_last: Array
    gave_up: Array
    done: Array


def importance_sample(
    key: Array, sampler: Sampler, rule: StoppingRule, counts: CallCounts, records: tuple[Any, ...] = ()
) -> tuple[Sampled, CallCounts]:
    """Sample until the rule is met, or the budget is spent."""
    seed_key, draw_key = split_key(key, 2)
    return resume(draw_key, sampler, rule, begin(seed_key, sampler, rule, counts, records), counts)


def begin(
    key: Array,
    sampler: Sampler,
    rule: StoppingRule,
    counts: CallCounts,
    records: tuple[Any, ...],
    pause: Pause | None = None,
) -> Sampled:
    """The state before the first block."""
    return _before_first_block(
        key, sampler.scheme, rule, sampler.calls_per_block, counts.calls, records, pause
    )


def resume(
    key: Array, sampler: Sampler, rule: StoppingRule, state: Sampled, counts: CallCounts
) -> tuple[Sampled, CallCounts]:
    """Go on from a state, until the end or a pause. The sampler may be another one for the same integrals."""
    scheme = sampler.scheme
    is_cut_short = not isinstance(rule.max_draws, int) or rule.max_draws % scheme.block
    end = rule.max_draws if is_cut_short else None

    def add_block(key: Array, sample: Sample, counts: CallCounts) -> tuple[Sample, CallCounts, None]:
        batch, counts = sampler.evaluate(Block(key, scheme, sample.seeds, sample.sums.draws, end), counts)
        # Only independent draws are checked after each block, so only they need the rule compiled in.
        return _with_batch(key, scheme, None if scheme.sobol_dim else rule, sample, batch), counts, None

    def add_and_look(key: Array, state: Sampled, counts: CallCounts) -> tuple[Sampled, CallCounts, None]:
        sample, counts, _ = repeat(
            add_block,
            key,
            state.sample,
            counts,
            limit=MOST_DRAWS,
            name="sampling",
            are_levels=sampler.are_levels,
            estimate=None if scheme.sobol_dim else lambda sample: scheme.estimate(sample.sums)[:2],
            may_compile=sampler.may_compile,
        )
        state = state._replace(sample=sample)
        return _look(scheme, rule, state, sampler.calls_per_block, counts.calls), counts, None

    return repeat(
        add_and_look,
        key,
        state,
        counts,
        limit=_MOST_LOOKS,
        name="sampling",
        estimate=lambda state: state.estimate[:2],
    )[:2]


def affordable(
    size: Array, draws: Array, block: int, rule: StoppingRule, calls_per_block: Any, calls: Array
) -> Array:
    """The ``size``, rounded up to whole blocks after the ``draws`` so far, as far as the rule's limits allow."""
    room = rule.max_draws - draws
    blocks = jnp.minimum(jnp.ceil((size - draws.astype(float)) / block), (room // block + 1).astype(float))
    blocks = jnp.maximum(blocks, 0).astype(draws.dtype)
    if rule.call_limit is not None:
        blocks = jnp.minimum(blocks, jnp.maximum(rule.call_limit - calls, 0) // calls_per_block)
    return draws + jnp.minimum(blocks * block, room).astype(draws.dtype)


@stage
def _before_first_block(
    key: Array,
    scheme: Scheme,
    rule: StoppingRule,
    calls_per_block: Any,
    calls: Array,
    records: tuple[Any, ...],
    pause: Pause | None,
) -> Sampled:
    sums = scheme.empty_sums()
    size = rule.pilot_size(scheme.block) if scheme.sobol_dim else jnp.full((), jnp.inf, float)
    planned = affordable(size, sums.draws, scheme.block, rule, calls_per_block, calls)
    seeds = sobol.scrambles(key, scheme.sobol_dim, scheme.replicates) if scheme.sobol_dim else None
    no = jnp.asarray(False)
    zeros = jnp.zeros(scheme.elements)
    nothing = Estimate(zeros, zeros, zeros, zeros, zeros, zeros, zeros.astype(jnp.int32))
    return Sampled(Sample(sums, records, seeds, planned, pause, no).until(planned), nothing, no, no, no)


@stage
def _with_batch(
    key: Array, scheme: Scheme, rule: StoppingRule | None, sample: Sample, batch: Batch
) -> Sample:
    sums = sample.sums.add(batch.terms(), jnp.minimum(sample.planned - sample.sums.draws, scheme.block))
    records = tuple(record and record.add(key, batch) for record in sample.records)
    sample = sample._replace(sums=sums, records=records).until(sample.planned)
    if rule is None:
        return sample
    return sample._replace(done=sample.done | rule.is_met(rule.judged(scheme, sums), sums.draws))


@stage
def _look(scheme: Scheme, rule: StoppingRule, state: Sampled, calls_per_block: Any, calls: Array) -> Sampled:
    """Judge the sample, and either stop or plan its next size."""
    sample = state.sample
    draws = sample.sums.draws
    estimate = rule.judged(scheme, sample.sums)
    if not scheme.sobol_dim:
        return state._replace(estimate=estimate, done=jnp.asarray(True))
    growth, is_last = rule.next_growth(scheme, estimate, has_missed=state.is_last | (rule.min_growth <= 1))
    planned = affordable(growth * draws.astype(float), draws, scheme.block, rule, calls_per_block, calls)
    # A small sample may look hopeless by chance, so it first grows to a size that can tell.
    is_hopeless = rule.is_hopeless(estimate, draws)
    planned = jnp.where(is_hopeless, jnp.minimum(planned, _DRAWS_BEFORE_GIVING_UP), planned)
    is_reached = (state.is_last | (rule.min_growth <= 1)) & rule.is_met(estimate, draws) & ~is_hopeless
    never_fails = jnp.all(estimate.effective_size == 0) & (draws >= _BLOCKS_WITHOUT_FAILURE * scheme.block)
    done = is_reached | never_fails | (planned <= draws)
    # A pause is no look: the plan stands.
    planned, is_last, done = select(
        sample.is_paused, (sample.planned, state.is_last, True), (planned, is_last, done)
    )
    gave_up = is_hopeless & done & ~sample.is_paused
    return Sampled(
        sample.until(jnp.where(done & ~sample.is_paused, draws, planned)), estimate, is_last, gave_up, done
    )
