"""A search for failure modes that an adaptive method has passed by.

Such a method follows g downhill. So it misses the branch of a series system whose margin is on a larger scale than
the others, and a mode that new data made the larger one. Far enough out, though, every mode fails for a fair share
of the points, whatever the scale of g. So points are drawn there, and from the failed ones that no known mode
explains, the HL-RF iteration leads to the nearest point of their own mode. Its share of Pf is about Φ(-β) / Pf.

Everything here is in whitened coordinates, in which a normal fitted to the posterior, or the prior, is standard.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import repeat
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.search import hlrf
from ruq_jax.search.hlrf import Effort, Frame, Linearised
from ruq_jax.tree import select
from ruq_kernels import draws
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.special import rough_log_ndtr
from ruq_kernels.weights import safe_divide

_ALL_STARTS = np.int32(tuning.SEARCHES)


class Known(NamedTuple):
    """What a method has found so far.

    Attributes:
        frame: The whitened coordinates.
        modes: Whitened columns at the modes that it samples well, and zeros in the places that hold none.
        log_integral: ln of the failure integral.
        log_pf: ln Pf.
        log_excess: A pytree that gives ln(q / φ) of its sampling density at columns.
        is_reliable: False if that density may hold a mode in name only.
    """

    frame: Frame
    modes: Array
    log_integral: Array
    log_pf: Array
    log_excess: Any
    is_reliable: Array


class Modes(NamedTuple):
    """Whitened columns at new modes that matter, and zeros in the places that hold none.

    For each: its estimated part over the integral so far, and its importance weight over the mean one.
    """

    points: Array
    log_shares: Array
    log_weights: Array

    @classmethod
    def none(cls, dim: int, count: int) -> "Modes":
        nothing = jnp.full(count, -jnp.inf, float)
        return cls(jnp.zeros((dim, count)), nothing, nothing)

    @property
    def uncovered(self) -> Array:
        return self.log_weights > jnp.log(tuning.UNCOVERED_WEIGHT)


class _ModeSearchState(NamedTuple):
    modes: Modes
    waiting: Array
    first_starts: Array
    round: Array
    unfinished: Array
    call_limit: Array
    done: Array


def search_modes(
    key: Array,
    integrand: Integrand,
    effort: Effort,
    known: Known,
    calls: Any,
    counts: CallCounts,
    first_starts: Any = _ALL_STARTS,
) -> tuple[Modes, Array, CallCounts]:
    """Search in rounds, while a round finds anything, with ``calls`` for the iterations.

    The first round follows at most ``first_starts`` points, which saves calls where most lead to one new mode.
    The flag says that uncovered modes were still turning up at the end.
    """
    integrand = integrand.ignoring_invalid()  # The points go where no model need be valid.
    far, points = far_points(effort, key, known)
    values, counts = integrand.evaluate(points, counts, active=_if_any(calls, effort.points))

    def one_round(
        key: Array, state: _ModeSearchState, counts: CallCounts
    ) -> tuple[_ModeSearchState, CallCounts, None]:
        planes, starts, waiting = _starts(effort, known, far, state)
        ends, counts = hlrf.iterate(
            key, integrand, effort, known.frame, planes, starts, state.call_limit, counts
        )
        return _add_round(effort, known, state._replace(waiting=waiting), ends, counts.calls), counts, None

    first = _no_modes_yet(effort, values.g, counts.calls, calls, first_starts)
    state, counts, _ = repeat(
        one_round, key, first, counts, limit=tuning.SEARCH_ROUNDS, name="searching for modes"
    )
    return state.modes, state.unfinished, counts


@stage
def _if_any(calls: Array, count: int) -> Array:
    return jnp.broadcast_to(calls > 0, count)


def _rough_beta(log_pf: Array) -> Array:
    """From Φ(-β) ≈ φ(β) / β, between 2 and 8: close enough for choosing how far to look."""
    depth = jnp.clip(-2 * jnp.nan_to_num(log_pf, nan=-jnp.inf), 8, 72)
    return jnp.sqrt(depth - jnp.log(2 * math.pi * depth))


@stage
def far_points(effort: Effort, key: Array, known: Known) -> tuple[Array, Array]:
    """Whitened and in standard normal space, the nearer ones first. No coordinate goes further than need be."""
    beta = _rough_beta(known.log_pf)
    spreads = beta * jnp.linspace(*tuning.SEARCH_SPREADS, effort.points)
    far = jnp.clip(spreads[None] * draws.normal(key, (effort.dim, effort.points)), -beta - 2, beta + 2)
    return far, known.frame.place(far)


@stage
def _no_modes_yet(
    effort: Effort, g: Array, calls_so_far: Array, calls: Array, first_starts: Array
) -> _ModeSearchState:
    no = jnp.asarray(False)
    modes = Modes.none(effort.dim, tuning.SEARCH_ROUNDS * effort.searches)
    return _ModeSearchState(modes, g <= 0, first_starts, jnp.int32(0), no, calls_so_far + calls, no)


@stage
def _starts(
    effort: Effort, known: Known, far: Array, state: _ModeSearchState
) -> tuple[Array, tuple[Array, Array], Array]:
    """The known modes as planes; the next failed points that those do not explain; and the points that still wait.

    The first start is the mean of all that wait. Where g has no slope, that is the best sign of where their mode lies.
    """
    columns = jnp.concatenate([known.modes, state.modes.points], axis=1)
    lengths = jnp.sqrt(squared_norm(columns))
    # A component's mean can lie far inside a curved surface. The end of an iteration lies on it.
    is_mean = jnp.arange(len(lengths)) < known.modes.shape[1]
    distances = jnp.where(is_mean, jnp.maximum(lengths, _rough_beta(known.log_pf)), lengths)
    planes = safe_divide(columns, (lengths * distances)[None]).T
    waiting = state.waiting & hlrf.is_new(planes, far)
    ranks = jnp.where(waiting, jnp.cumsum(waiting.astype(jnp.int32)), -1)
    places = jnp.arange(effort.searches, dtype=jnp.int32)
    for_mean = safe_divide(waiting.astype(float), jnp.max(ranks).astype(float))
    picks = jnp.where(places[None] == 0, for_mean[:, None], (ranks[:, None] == places[None]).astype(float))
    count = jnp.minimum(jnp.where(state.round == 0, state.first_starts + 1, effort.searches), effort.searches)
    return planes, (matmul(far, picks), (places <= jnp.max(ranks)) & (places < count)), ranks >= count


@stage
def _add_round(
    effort: Effort, known: Known, state: _ModeSearchState, ends: Linearised, calls: Array
) -> _ModeSearchState:
    found = modes_that_matter(known, ends)
    write = functools.partial(
        jax.lax.dynamic_update_slice_in_dim, start_index=state.round * effort.searches, axis=-1
    )
    may_find_more = jnp.any(state.waiting) & jnp.any(found.log_shares > -jnp.inf)
    return state._replace(
        modes=jax.tree.map(write, state.modes, found),
        round=state.round + 1,
        unfinished=may_find_more & jnp.any(found.uncovered),
        done=~may_find_more | (calls + 2 * effort.calls_a_step > state.call_limit),
    )


def modes_that_matter(known: Known, ends: Linearised) -> Modes:
    """Each mode's share is that of a half-space under the posterior's normal."""
    points = known.frame.place(ends.points)
    squares = squared_norm(ends.points)
    log_mass = rough_log_ndtr(tuning.OVERSHOOT - jnp.sqrt(squares)).astype(float)
    if known.frame.normal is not None:
        log_mass += ends.log_data + (squares - squared_norm(points)) / 2 + known.frame.log_volume
    # If nothing has failed so far, whatever is found matters.
    log_integral = jnp.maximum(known.log_integral, -1e4)
    modes = Modes(
        ends.points, log_mass - log_integral, ends.log_data - known.log_excess(points) - log_integral
    )
    matters = (ends.g < jnp.inf) & (modes.log_shares > jnp.log(tuning.NEGLIGIBLE_SHARE))
    return select(matters & (modes.uncovered | ~known.is_reliable), modes, Modes.none(*ends.points.shape))
