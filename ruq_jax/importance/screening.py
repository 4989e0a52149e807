"""Screening: a polynomial predicts the weights of many points, and the model runs at few of them.

    Σᵢ wᵢ  ≈  Σᵢ ŵᵢ + Σ_chosen (wᵢ - ŵᵢ) / πᵢ

Point i is chosen with a known probability πᵢ > 0, so the sum is unbiased whatever the predictions ŵ are, and their
errors show in the scatter. The polynomials are fitted to the first points of the sample; see ``polynomials``.

Sources: the difference estimator is from Särndal, Swensson and Wretman (1992), "Model assisted survey sampling", and
the choice from Duffield, Lund and Thorup (2007), "Priority sampling for estimation of arbitrary subset sums".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.proposal import Drawn, Proposal
from ruq_jax.driver.loops import repeat, split_key, when
from ruq_jax.importance import polynomials
from ruq_jax.importance.accumulator import Scaled, Terms
from ruq_jax.importance.at_points import PointBatch
from ruq_jax.importance.polynomials import Screen, Training
from ruq_jax.importance.records import WeightedPoints, written
from ruq_jax.importance.sampling import Pause, Sampled, Sampler, affordable, begin, resume
from ruq_jax.importance.scheme import Block, Scheme
from ruq_jax.importance.stopping import MOST_DRAWS, StoppingRule
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.values import Shapes, Values
from ruq_kernels import draws
from ruq_kernels.quantiles import kth_smallest


class _TrainingRecord(NamedTuple):
    """The first points with the model's values, and how many have been seen. Later ones land in a spare block."""

    training: Training
    seen: Array

    def add(self, key: Array, batch: Any) -> "_TrainingRecord":
        drawn = batch.drawn
        new = Training(drawn.points, drawn.log_ratio, drawn.shares[: len(self.training.modes)], batch.values)
        return _TrainingRecord(written(self.training, new, self.seen), self.seen + len(drawn.log_ratio))


class _Candidates(NamedTuple):
    """A block of N points, of which n are chosen for the model.

    Attributes:
        predicted: ŵ ``(2, N)``, for failure and for the whole, over ``exp(log_units)``.
        log_units: ``(2,)``.
        shares: ``(K, N)``, as in ``Drawn``.
        chosen: The n indices.
        chances: Their π.
    """

    predicted: Array
    log_units: Array
    shares: Array
    chosen: Array
    chances: Array


class _ScreenedBatch(NamedTuple):
    """The candidates, and the chosen points with the model's values and their own ln(φ / q)."""

    candidates: _Candidates
    drawn: Drawn
    values: Values
    for_survival: Array | None

    def terms(self) -> Terms:
        """A correction counts as a weight in the diagnostics, since it can spoil the sum as a heavy weight can."""
        predicted, log_units, shares, chosen, chances = self.candidates
        log_weights = jnp.stack([self.values.log_failure, self.values.log_data]) + self.drawn.log_ratio[None]
        exact = jnp.exp(jnp.minimum(log_weights - log_units[:, None], 40))
        corrected = predicted.at[:, chosen].add((exact - predicted[:, chosen]) / chances[None])
        return Terms(Scaled.of(corrected[0], log_units[0]), Scaled.of(corrected[1], log_units[1]), shares)

    def weighted(self) -> WeightedPoints:
        drawn = self.drawn._replace(log_ratio=_log_ratio_of_calls(self.drawn, self.candidates))
        return PointBatch(drawn, self.values, self.for_survival).weighted()


def _log_ratio_of_calls(called: Drawn, candidates: _Candidates) -> Array:
    """ln(φ / q) for the density with which points reach the model."""
    return called.log_ratio - jnp.log(candidates.chances * tuning.SCREENED_PER_CALL)


def sample_with_screening(
    key: Array,
    integrand: Transformed,
    proposal: Proposal,
    plain: Sampler,
    rule: StoppingRule,
    counts: CallCounts,
    records: tuple[Any, ...],
    may_screen: Array,
    branches: int,
) -> tuple[Sampled, CallCounts]:
    """``importance_sample``, which goes over to screening once that promises to halve the remaining calls.

    Args:
        key: For all the points.
        integrand: The model, in standard normal space.
        proposal: The density of the screened points.
        plain: The sampler without screening.
        rule: When to stop.
        counts: The calls so far.
        records: What to keep of the points at which the model runs.
        may_screen: False if the model must see every point.
        branches: How many of the proposal's first components may each have another branch of g.
    """
    seed_key, draw_key = split_key(key, 2)
    block = plain.scheme.block
    scheme = plain.scheme._replace(block=block * tuning.SCREENED_PER_CALL)

    def screen_and_evaluate(screen: Screen) -> Sampler:
        def evaluate(next_block: Block, counts: CallCounts) -> tuple[_ScreenedBatch, CallCounts]:
            candidates, called, log_ratio = _choose_candidates(next_block, proposal, screen, branches)
            values, counts = integrand.evaluate(called.points, counts, log_ratio=log_ratio)
            return _ScreenedBatch(candidates, called, values, integrand.for_survival), counts

        return plain._replace(scheme=scheme, evaluate=evaluate, calls_per_block=block)

    def turn(key: Array, state: Sampled, counts: CallCounts) -> tuple[Sampled, CallCounts, None]:
        """Plain points up to any pause, and screened ones from there. If the screen is of no use, a second turn."""
        state, counts = resume(key, plain, rule, state, counts)

        def consider_screening(counts: CallCounts) -> tuple[Sampled, CallCounts]:
            screen, is_useful, planned = _with_screen(scheme, rule, state, counts.calls, counts.active)
            return when(
                is_useful,
                lambda counts: resume(key, screen_and_evaluate(screen), rule, planned, counts),
                planned,
                counts,
            )

        return *when(_is_paused(state), consider_screening, state, counts), None

    training, pause = _before_training(integrand.shapes, block, branches, may_screen, plain.calls_per_block)
    first = begin(seed_key, plain, rule, counts, (*records, training), pause)
    state, counts, _ = repeat(turn, draw_key, first, counts, limit=2, name="sampling")
    return state._replace(sample=state.sample._replace(records=state.sample.records[:-1])), counts


@stage
def _before_training(
    shapes: Shapes, block: int, branches: int, may_screen: Array, calls_per_block: Any
) -> tuple[_TrainingRecord, Pause]:
    size = polynomials.training_size(shapes.dim)
    room = size + block
    training = Training(
        jnp.zeros((shapes.dim, room)),
        jnp.zeros(room),
        jnp.zeros((branches, room)),
        Values.unused(shapes, room),
    )
    worth_saving = tuning.CALLS_WORTH_SAVING * block // calls_per_block
    pause = Pause(jnp.int32(size), jnp.where(may_screen, worth_saving, MOST_DRAWS).astype(jnp.int32))
    return _TrainingRecord(training, jnp.int32(0)), pause


@stage
def _is_paused(state: Sampled) -> Array:
    return state.sample.is_paused


@stage
def _with_screen(
    scheme: Scheme, rule: StoppingRule, state: Sampled, calls: Array, is_needed: Array
) -> tuple[Screen, Array, Sampled]:
    """The screen, whether it promises to halve the calls, and the state from which to go on either way."""
    sample = state.sample
    block = scheme.block // tuning.SCREENED_PER_CALL
    training = jax.tree.map(lambda leaf: leaf[..., :-block], sample.records[-1].training)
    # Unless the fit depends on the branch's condition, the compiler moves it out, and every run pays for it.
    screen, added = polynomials.fit(training._replace(points=jnp.where(is_needed, training.points, 0)))
    # The variance that the screen adds to each point lengthens the plan.
    growth = 1 + added / (state.estimate.cov**2 * sample.sums.draws.astype(float))
    is_useful = growth < tuning.SCREENED_PER_CALL / 2
    longer = affordable(
        growth * sample.planned.astype(float), sample.sums.draws, scheme.block, rule, block, calls
    )
    assert sample.pause is not None
    sample = sample._replace(pause=sample.pause._replace(if_left=jnp.int32(MOST_DRAWS)))
    sample = sample.until(jnp.where(is_useful, longer, sample.planned))
    return screen, is_useful, state._replace(sample=sample, done=jnp.asarray(False))


@stage
def _choose_candidates(
    block: Block, proposal: Any, screen: Screen, branches: int
) -> tuple[_Candidates, Drawn, Array]:
    drawn = proposal.draw(block.key, block.bits())
    predicted, doubts = screen.predict(drawn.points, drawn.log_ratio, drawn.shares[:branches])
    calls = block.scheme.block // tuning.SCREENED_PER_CALL
    # The plain blocks have used the same keys, so the number of draws sets this one apart.
    chosen, chances = choose(jax.random.fold_in(block.key, block.start), doubts, calls)
    candidates = _Candidates(predicted, screen.log_means, drawn.shares, chosen, chances)
    called = jax.tree.map(lambda leaf: leaf[..., chosen], drawn)
    return candidates, called, _log_ratio_of_calls(called, candidates)


def choose(key: Array, sizes: Array, count: int) -> tuple[Array, Array]:
    """The indices of the ``count`` highest priorities s / U, and their probabilities min(1, s / τ).

    U is uniform, and the threshold τ is the next priority.
    """
    sizes = sizes.astype(jnp.float32)
    places = jnp.arange(len(sizes), dtype=jnp.int32)
    priorities = sizes / draws.uniform(key, sizes.shape).astype(jnp.float32)
    # Positive numbers have the order of their bits. The place, in the last ones, breaks ties.
    bits = jax.lax.bitcast_convert_type(priorities, jnp.int32) // len(sizes) * len(sizes) + places
    priorities = jax.lax.bitcast_convert_type(bits, jnp.float32)
    threshold = kth_smallest(priorities, len(sizes) - count)
    is_chosen = priorities > threshold
    slots = jnp.where(is_chosen, jnp.cumsum(is_chosen, dtype=jnp.int32) - 1, count)
    index = jnp.zeros(count, jnp.int32).at[slots].set(places, mode="drop")
    return index, jnp.minimum(sizes[index] / threshold, 1).astype(float)
