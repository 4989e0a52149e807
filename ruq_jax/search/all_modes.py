"""Finding all design points of a limit state that has hundreds, such as a series system of many members.

Each round draws far points, as ``mode_search`` does, and moves each towards the centre until no known mode fails
there. A point that still fails belongs to a new mode, and the HL-RF iteration leads from it to the design point.
When a round finds nothing, a mode like the known ones would have been met about ``_POINTS / (2 modes)`` times.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.driver.loops import repeat
from ruq_jax.problem.counts import CallCounts
from ruq_jax.search import hlrf
from ruq_jax.search.hlrf import Effort, Linearised
from ruq_jax.search.mode_search import Known, Modes, far_points, modes_that_matter
from ruq_jax.tree import select
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.weights import safe_divide

_POINTS = 1024
_SEARCHES = 32
_ROUNDS = 16


class _RoundState(NamedTuple):
    modes: Modes
    round: Array
    is_complete: Array
    done: Array


def find_all_modes(
    key: Array, integrand: Transformed, has_gradients: bool, known: Known, calls: Any, counts: CallCounts
) -> tuple[Modes, Array, CallCounts]:
    """The design points that matter, found within ``calls``, and whether the search came to its end."""
    integrand = integrand.ignoring_invalid()  # The points go where no model need be valid.
    effort = Effort(integrand.dim, _POINTS, _SEARCHES, has_gradients)
    first, call_limit = _before_first_round(effort, counts.calls, calls, integrand.most_calls)

    def one_round(key: Array, state: _RoundState, counts: CallCounts) -> tuple[_RoundState, CallCounts, None]:
        planes, columns, points = _unexplained_points(effort, key, known, state.modes)
        values, counts = integrand.evaluate(points, counts)
        starts = _starts(columns, values.g)
        ends, counts = hlrf.iterate(key, integrand, effort, known.frame, planes, starts, call_limit, counts)
        return _add_distinct_modes(effort, known, state, ends, counts.calls, call_limit), counts, None

    state, counts, _ = repeat(one_round, key, first, counts, limit=_ROUNDS, name="finding design points")
    return state.modes, state.is_complete, counts


@stage
def _before_first_round(
    effort: Effort, calls_so_far: Array, calls: Array, calls_a_point: Array
) -> tuple[_RoundState, Array]:
    spare = calls - calls_a_point * (effort.points + effort.calls_a_step)
    modes = Modes.none(effort.dim, _ROUNDS * effort.searches)
    return _RoundState(
        modes, jnp.int32(0), jnp.asarray(False), spare < effort.calls_a_step
    ), calls_so_far + spare


@stage
def _unexplained_points(effort: Effort, key: Array, known: Known, modes: Modes) -> tuple[Array, Array, Array]:
    """The known modes as planes, and the points, both whitened and in standard normal space."""
    planes = safe_divide(modes.points, squared_norm(modes.points)[None]).T
    far, _ = far_points(effort, key, known)
    reach = jnp.max(matmul(planes, far), axis=0) / (0.99 * tuning.EXPLAINED)
    columns = far / jnp.maximum(reach, 1)[None]
    return planes, columns, known.frame.place(columns)


@stage
def _starts(columns: Array, g: Array) -> tuple[Array, Array]:
    """The first failed columns, and which places hold one."""
    index = jnp.argsort(g > 0, stable=True)[:_SEARCHES]
    return columns[:, index], g[index] <= 0


@stage
def _add_distinct_modes(
    effort: Effort, known: Known, state: _RoundState, ends: Linearised, calls: Array, call_limit: Array
) -> _RoundState:
    found = modes_that_matter(known._replace(is_reliable=jnp.asarray(False)), ends)
    distances = jnp.sum((found.points[:, :, None] - found.points[:, None]) ** 2, axis=0)
    is_near = (distances < tuning.SAME_MODE**2) & (found.log_shares > -jnp.inf)[None]
    found = select(jnp.any(jnp.tril(is_near, -1), axis=1), Modes.none(*found.points.shape), found)
    write = functools.partial(
        jax.lax.dynamic_update_slice_in_dim, start_index=state.round * effort.searches, axis=-1
    )
    is_spent = calls + effort.calls_a_step > call_limit
    finds_nothing = jnp.all(found.log_shares == -jnp.inf)
    # Where g has no slope, as for a model that says only pass or fail, an iteration ends at no design point.
    is_lost = jnp.any((ends.g <= 0) & (squared_norm(ends.slopes) == 0))
    return _RoundState(
        modes=jax.tree.map(write, state.modes, found),
        round=state.round + 1,
        is_complete=finds_nothing & ~is_spent & ~is_lost,
        done=finds_nothing | is_spent | is_lost,
    )
