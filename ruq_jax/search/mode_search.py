"""The search for failure modes, whatever the scales of their margins.

An adaptive method follows g downhill. So it misses the branch of a series system whose margin is on a larger scale
than the others, and a mode that new data made the larger one. Far enough out, though, every mode fails for a fair
share of the points.

1. Draw far points, and move each towards the centre until no mode found so far fails there.
2. From the failed ones that no known mode explains, the HL-RF iteration leads to the nearest point of their own mode.
3. That mode holds about Φ(-β) of the probability, and is kept if that matters.

Everything here is in the coordinates of a frame, in which the posterior or the prior is about standard normal.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.proposal import Proposal
from ruq_jax.densities.whitening import NO_WHITENING, Whitening
from ruq_jax.driver.loops import repeat
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.search import hlrf
from ruq_jax.search.hlrf import Iterations, Linearised
from ruq_kernels import draws
from ruq_kernels.duplicates import is_distinct, squared_distances
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.special import rough_log_ndtr
from ruq_kernels.weights import log_sum, safe_divide


@dataclasses.dataclass(frozen=True)
class SearchBudget:
    """The static sizes of a search.

    Attributes:
        iterations: The HL-RF iterations that run side by side in a round.
        points: The far points of a draw.
        draws: The most draws.
        rounds: The most rounds for one draw. They end when one finds nothing.
        capacity: The most modes.
        first_starts: If given, the very first round follows only so many points. That saves calls where most of them
            lead to one mode.
        enough_gain: The draws end when one multiplies the probability of the modes found by no more than this.
        same_mode: Ends that are nearer to each other than this are one mode.
    """

    iterations: Iterations
    points: int
    draws: int = 1
    rounds: int = tuning.SEARCH_ROUNDS
    capacity: int = tuning.SEARCH_ROUNDS * tuning.SEARCHES
    first_starts: int | None = None
    enough_gain: float = 1.0
    same_mode: float = tuning.SAME_MODE

    @classmethod
    def within(cls, calls: int, dim: int, has_gradients: bool, **settings: Any) -> "SearchBudget | None":
        """For iterations that may spend about ``calls``. None if those are too few."""
        step_calls = min(calls // 4, tuning.KEPT_POINTS // 2)
        count = min(tuning.SEARCHES, step_calls // Iterations(dim, 1, has_gradients).calls_per_step)
        points = min(tuning.SEARCH_POINTS, calls // 2)
        return cls(Iterations(dim, count, has_gradients), points, **settings) if count > 1 else None


class KnownModes(NamedTuple):
    """What a method has found before the search.

    Attributes:
        log_integral: ln of its failure integral, or ``-inf`` if it has none.
        log_evidence: ln of its evidence.
        frame: The coordinates of the search.
        points: Columns in that frame at the modes that it samples well, with zeros in the places that hold none.
        density: Its sampling density. A mode that this covers is not new, if the density ``is_reliable``.
        is_reliable: False if the density may hold a mode in name only.
        log_pf_guess: Tells how far out to look while no failure is known.
    """

    log_integral: Any
    log_evidence: Any = 0.0
    frame: Whitening = NO_WHITENING
    points: Array | None = None
    density: Proposal | None = None
    is_reliable: Any = False
    log_pf_guess: float = -math.inf


class Modes(NamedTuple):
    """Distinct modes that matter, the largest first.

    Attributes:
        points: Columns in the frame, ``tuning.OVERSHOOT`` beyond the surface. An unused place holds zeros.
        log_masses: ln of each one's part of the failure integral, as a half-space; ``-inf`` in an unused place.
        log_weights: ln of the importance weight there over the mean one, under the known density.
    """

    points: Array
    log_masses: Array
    log_weights: Array

    @property
    def present(self) -> Array:
        return self.log_masses > -jnp.inf

    @property
    def uncovered(self) -> Array:
        return self.present & (self.log_weights > jnp.log(tuning.UNCOVERED_WEIGHT))


class FoundModes(NamedTuple):
    """The state of a search, and in the end its result.

    Attributes:
        modes: Those found.
        has_more: Whether uncovered modes were still turning up at the end, or found no room.
        is_complete: Whether the last draw added next to nothing, with calls to spare and a slope at every end.
        done: Whether the draws have ended.
    """

    modes: Modes
    has_more: Array
    is_complete: Array
    done: Array


class _Rounds(NamedTuple):
    """Within one draw: which far points still ``wait`` for an iteration, and the most that the next round follows."""

    found: FoundModes
    waiting: Array
    starts: Array
    done: Array


def find_modes(
    key: Array, integrand: Integrand, budget: SearchBudget, known: KnownModes, calls: Any, counts: CallCounts
) -> tuple[FoundModes, CallCounts]:
    """Search for the modes that are not known, with ``calls`` beside those of the first draw's points."""
    integrand = integrand.ignoring_invalid()  # The points go where no model need be valid.
    first, call_limit = _before_first_draw(budget, counts.calls, calls)

    def one_draw(key: Array, before: FoundModes, counts: CallCounts) -> tuple[FoundModes, CallCounts, None]:
        far, points = _far_points(key, budget, known, before.modes)
        values, counts = integrand.evaluate(points, counts)

        def one_round(_: Array, state: _Rounds, counts: CallCounts) -> tuple[_Rounds, CallCounts, None]:
            planes, starts, in_use, state = _next_starts(budget, known, far, state)
            ends, counts = hlrf.iterate(
                integrand, budget.iterations, known.frame, planes, starts, in_use, call_limit, counts
            )
            return _with_ends(budget, known, state, ends, counts.calls, call_limit), counts, None

        state = _before_first_round(budget, before, values.g)
        state, counts, _ = repeat(
            one_round, key, state, counts, limit=budget.rounds, name="searching for modes"
        )
        return _after_draw(budget, before.modes, state.found, counts.calls, call_limit), counts, None

    return repeat(one_draw, key, first, counts, limit=budget.draws, name="searching for modes")[:2]


def find_modes_from_scratch(
    key: Array, integrand: Integrand, budget: SearchBudget, calls: int, counts: CallCounts
) -> tuple[FoundModes, CallCounts]:
    """``find_modes`` where not even Pf is known. Further draws look at the distance that the first has found.

    Far points for the guess of 1e-6 meet failure anywhere between β = 1 and 7. Points for a Pf that is off by a factor
    of ten are still at the right distance.
    """
    budget = dataclasses.replace(budget, draws=3, enough_gain=10.0)
    known = KnownModes(log_integral=-math.inf, log_pf_guess=math.log(1e-6))
    return find_modes(key, integrand, budget, known, np.int32(calls + 2 * budget.points), counts)


@stage
def _before_first_draw(budget: SearchBudget, calls_so_far: Array, calls: Array) -> tuple[FoundModes, Array]:
    nothing = jnp.full(budget.capacity, -jnp.inf, float)
    modes = Modes(jnp.zeros((budget.iterations.dim, budget.capacity)), nothing, nothing)
    no = jnp.asarray(False)
    is_spent = calls < budget.iterations.calls_per_step
    return FoundModes(modes, no, no, is_spent), calls_so_far + budget.points + calls


def _rough_beta(known: KnownModes, modes: Modes) -> Array:
    """From Φ(-β) ≈ φ(β) / β, between 2 and 8: close enough for choosing how far to look."""
    log_pf = jnp.maximum(known.log_integral, log_sum(modes.log_masses)) - known.log_evidence
    depth = jnp.clip(-2 * jnp.where(log_pf > -jnp.inf, log_pf, known.log_pf_guess), 8, 72)
    return jnp.sqrt(depth - jnp.log(2 * math.pi * depth))


def _as_planes(points: Array, distances: Array) -> Array:
    """A row for each mode, whose product with a point exceeds one beyond that distance in the mode's direction."""
    return safe_divide(points, (jnp.sqrt(squared_norm(points)) * distances)[None]).T


def _planes_of(modes: Modes) -> Array:
    return _as_planes(modes.points, jnp.sqrt(squared_norm(modes.points)))


@stage
def _far_points(key: Array, budget: SearchBudget, known: KnownModes, modes: Modes) -> tuple[Array, Array]:
    """In the frame and in standard normal space, the nearer ones first. No coordinate goes further than need be."""
    beta = _rough_beta(known, modes)
    spreads = beta * jnp.linspace(*tuning.SEARCH_SPREADS, budget.points)
    normals = draws.normal(key, (budget.iterations.dim, budget.points))
    far = jnp.clip(spreads[None] * normals, -beta - 2, beta + 2)
    if budget.draws > 1:
        # Among hundreds of modes, a known one would otherwise explain nearly every point.
        products = matmul(_planes_of(modes).astype(jnp.float32), far.astype(jnp.float32))  # Twice as fast.
        reach = jnp.max(products, axis=0).astype(float) / (0.99 * tuning.EXPLAINED)
        far /= jnp.maximum(reach, 1)[None]
    return far, known.frame.place(far)


@stage
def _before_first_round(budget: SearchBudget, found: FoundModes, g: Array) -> _Rounds:
    count = budget.iterations.count
    starts = jnp.where(jnp.any(found.modes.present), count, min(budget.first_starts or count, count))
    found = found._replace(is_complete=jnp.asarray(True))
    return _Rounds(found, g <= 0, starts.astype(jnp.int32), jnp.asarray(False))


@stage
def _next_starts(
    budget: SearchBudget, known: KnownModes, far: Array, state: _Rounds
) -> tuple[Array, Array, Array, _Rounds]:
    """All modes as planes; the next failed points outside them; which places hold one; and the state without those.

    The first start is the mean of all that wait. Where g has no slope, that is the best sign of where their mode lies.
    """
    modes = state.found.modes
    planes = _planes_of(modes)
    if known.points is not None:
        # A component's mean can lie far inside a curved surface, unlike the end of an iteration.
        distances = jnp.maximum(jnp.sqrt(squared_norm(known.points)), _rough_beta(known, modes))
        planes = jnp.concatenate([_as_planes(known.points, distances), planes])
    waiting = state.waiting & hlrf.outside_known_modes(planes, far)
    ranks = jnp.where(waiting, jnp.cumsum(waiting.astype(jnp.int32)), -1)
    places = jnp.arange(budget.iterations.count, dtype=jnp.int32)
    for_mean = safe_divide(waiting.astype(float), jnp.max(ranks).astype(float))
    # A product picks columns faster than a sort would.
    picks = jnp.where(places[None] == 0, for_mean[:, None], (ranks[:, None] == places[None]).astype(float))
    in_use = (places <= jnp.max(ranks)) & (places < state.starts)
    state = state._replace(waiting=ranks >= state.starts, starts=jnp.int32(len(places)))
    return planes, matmul(far, picks), in_use, state


def _modes_at(known: KnownModes, ends: Linearised) -> Modes:
    """The ends as modes. A half-space has Φ(-β) of the frame's normal, times the posterior's density over that."""
    points = known.frame.place(ends.points)
    log_masses = rough_log_ndtr(tuning.OVERSHOOT - jnp.sqrt(squared_norm(ends.points))).astype(float)
    log_masses += ends.log_data + known.frame.log_prior_ratio(ends.points, points)
    log_weights = jnp.full_like(log_masses, jnp.inf)
    if known.density is not None:
        # If nothing has failed so far, every weight is far above the mean.
        log_mean = jnp.maximum(known.log_integral, -1e4)
        log_weights = ends.log_data + known.density.weigh(points).log_ratio - log_mean
    modes = Modes(ends.points, jnp.where(ends.g < jnp.inf, log_masses, -jnp.inf), log_weights)
    is_new = modes.uncovered | jnp.logical_not(known.is_reliable)
    return modes._replace(log_masses=jnp.where(is_new, modes.log_masses, -jnp.inf))


@stage
def _with_ends(
    budget: SearchBudget, known: KnownModes, state: _Rounds, ends: Linearised, calls: Array, call_limit: Array
) -> _Rounds:
    """Keep the largest distinct modes, old or new."""
    found = state.found
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), found.modes, _modes_at(known, ends))
    least = jnp.maximum(known.log_integral, jnp.max(both.log_masses)) + jnp.log(tuning.NEGLIGIBLE_SHARE)
    scores = jnp.where(both.log_masses > least, both.log_masses, -jnp.inf)
    is_kept = is_distinct(squared_distances(both.points) < budget.same_mode**2, scores)
    both = Modes(both.points * is_kept[None], jnp.where(is_kept, scores, -jnp.inf), both.log_weights)
    order = jax.lax.top_k(both.log_masses.astype(jnp.float32), budget.capacity)[1]
    is_added = jnp.arange(len(scores)) >= budget.capacity
    may_find_more = jnp.any(state.waiting) & jnp.any(is_added & is_kept)
    # Where g has no slope, as for a model that says only pass or fail, an iteration ends at no design point.
    is_lost = jnp.any((ends.g <= 0) & (squared_norm(ends.slopes) == 0))
    found = found._replace(
        modes=jax.tree.map(lambda leaf: leaf[..., order], both),
        has_more=may_find_more & jnp.any(is_added & both.uncovered) | (jnp.sum(is_kept) > budget.capacity),
        is_complete=found.is_complete & ~is_lost,
    )
    is_spent = calls + 2 * budget.iterations.calls_per_step > call_limit
    return state._replace(found=found, done=~may_find_more | is_spent)


@stage
def _after_draw(
    budget: SearchBudget, before: Modes, found: FoundModes, calls: Array, call_limit: Array
) -> FoundModes:
    # The margin is for rounding, since the sums' terms come in another order.
    log_enough = log_sum(before.log_masses) + math.log(budget.enough_gain) + 1e-5
    is_settled = log_sum(found.modes.log_masses) <= log_enough
    spare = call_limit - calls - budget.iterations.calls_per_step
    return found._replace(
        is_complete=found.is_complete & is_settled & (spare >= 0),
        done=is_settled | ~found.is_complete | (spare < budget.points),
    )
