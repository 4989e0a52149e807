"""The tangent plane at the design point of each of many margins, such as those of a surface's places.

Each margin gets the plain HL-RF iteration z ← β α, with α = -∇g / |∇g| and β = α · z + g / |∇g|, and hundreds run side
by side. Unlike the search for one limit state's modes in ``hlrf``, it starts from safe points, and keeps one row for
each margin and nothing more. Far points then show which margins also fail elsewhere. They serve all margins at once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import for_each, negated, repeat, unused_key, usually, when
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.tree import select
from ruq_kernels import draws
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.special import log_ndtr
from ruq_kernels.weights import safe_divide

T = TypeVar("T")

MOST_STEPS = 24
_FULL_STEPS = 8  # An iteration that has not converged by then mostly oscillates, which half steps cure.
_LONGEST_ADVANCE = 4.0  # Where g is flat, its tangent plane lies far beyond the surface.
_LAST_STEP = 0.2  # The plane from a point this near to the design point is right to the square of that.
LARGEST_BETA = 37.0  # Beyond it, probabilities underflow even in float64.


class Planes(NamedTuple):
    """For each of m margins, in whitened coordinates.

    Attributes:
        normals: ``(m, d)``, the unit vectors α.
        betas: The planes' distances from the origin, which are negative where that fails.
        slopes: |∇g| at the design points.
        found: Whether the iteration has converged.
    """

    normals: Array
    betas: Array
    slopes: Array
    found: Array

    @property
    def log_masses(self) -> Array:
        return jnp.where(self.found, log_ndtr(-self.betas), -jnp.inf)


class Starts(NamedTuple):
    """The ``points (d, n)`` from which searches start, the ``column`` of each margin, and whether it is ``wanted``."""

    points: Array
    column: Array
    wanted: Array

    @classmethod
    def at_origin(cls, dim: int, count: int) -> "Starts":
        """A little beside it, since a symmetric margin has no slope there."""
        point = np.full((dim, 1), 0.01 / math.sqrt(dim), jnp.result_type(float))
        return cls(point, np.zeros(count, np.int32), np.ones(count, bool))  # type: ignore[arg-type]


class _Iterations(NamedTuple):
    """The margins' ``indices``, the columns to evaluate next, the last valid ones, and the planes from those."""

    indices: Array
    points: Array
    valid_points: Array
    planes: Planes
    running: Array
    step: Array
    done: Array


def tangent_planes(
    integrand: Integrand,
    frame: Whitening,
    starts: Starts,
    counts: CallCounts,
    most_steps: int = MOST_STEPS,
) -> tuple[Planes, CallCounts]:
    """A plane for each start. With one limit state, all the starts are for that."""
    count = len(starts.wanted)
    size = min(count, tuning.BLOCK)

    def step(_: Array, state: _Iterations, counts: CallCounts) -> tuple[_Iterations, CallCounts, None]:
        g, slopes, counts = integrand.element_gradients(
            placed_columns(frame, state.points), state.indices, state.running, counts
        )
        return _stepped(frame, state, g, slopes), counts, None

    def one_block(counts: CallCounts, block: Any) -> tuple[CallCounts, Planes]:
        first = _first_iterates(starts, block, size)
        end, counts, _ = repeat(
            step, unused_key(), first, counts, limit=most_steps, name="searching for design points"
        )
        return counts, end.planes

    counts, blocks = for_each(math.ceil(count / size), one_block, counts)
    return _joined_blocks(blocks, count), counts


@stage
def placed_columns(frame: Whitening, columns: Array) -> Array:
    return frame.place(columns)


@stage
def _first_iterates(starts: Starts, block: Array, size: int) -> _Iterations:
    places = block * size + jnp.arange(size, dtype=jnp.int32)
    is_used = places < len(starts.wanted)
    places = jnp.where(is_used, places, 0)
    points = starts.points[:, starts.column[places]]
    running = is_used & starts.wanted[places]
    planes = Planes(jnp.zeros_like(points.T), jnp.zeros(size), jnp.zeros(size), jnp.zeros(size, bool))
    return _Iterations(places, points, points, planes, running, jnp.int32(0), ~jnp.any(running))


@stage
def _stepped(frame: Whitening, old: _Iterations, g: Array, slopes: Array) -> _Iterations:
    slopes = frame.pull_back(slopes)
    unit = jnp.max(jnp.abs(slopes), axis=0)  # Squares of the slopes themselves could overflow or vanish.
    steepness = unit * jnp.sqrt(squared_norm(safe_divide(slopes, unit[None])))
    is_valid = old.running & jnp.isfinite(g) & (steepness > 0)
    normals = -safe_divide(slopes, steepness[None])
    betas = jnp.where(is_valid, jnp.sum(normals * old.points, axis=0) + safe_divide(g, steepness), 0)
    reach = jnp.sqrt(squared_norm(old.points)) + _LONGEST_ADVANCE
    steps = normals * jnp.clip(betas, -reach, reach)[None] - old.points
    is_beyond_reach = jnp.minimum(jnp.abs(betas), reach - _LONGEST_ADVANCE) > LARGEST_BETA
    found = is_valid & (squared_norm(steps) < _LAST_STEP**2)
    new = Planes(normals, jnp.clip(betas, -LARGEST_BETA, LARGEST_BETA), steepness, found)
    planes = select(is_valid, new, old.planes._replace(normals=old.planes.normals.T))
    # From a point where the model is invalid or flat, the iteration goes halfway back.
    points = jnp.where(
        is_valid,
        old.points + jnp.where(old.step < _FULL_STEPS, 1, 0.5) * steps,
        (old.points + old.valid_points) / 2,
    )
    running = old.running & ~found & (is_valid | (old.step > 0)) & ~(is_beyond_reach & (old.step > 0))
    return _Iterations(
        indices=old.indices,
        points=points,
        valid_points=jnp.where(is_valid, old.points, old.valid_points),
        planes=planes._replace(normals=planes.normals.T),
        running=running,
        step=old.step + 1,
        done=~jnp.any(running),
    )


@stage
def _joined_blocks(blocks: Planes, count: int) -> Planes:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], blocks)


def with_all_planes(
    key: Array,
    integrand: Integrand,
    frame: Whitening,
    then: Callable[[tuple[Planes, ...], Array, CallCounts], tuple[T, CallCounts]],
    counts: CallCounts,
    most_steps: int = MOST_STEPS,
) -> tuple[T, CallCounts]:
    """``then(planes, is_incomplete, counts)``, with a second set of planes only if some margin may have a second mode.

    A margin is incomplete if it has a third mode, if it fails and has no plane, or if the data move its failure away
    from its design point.
    """
    integrand = integrand.ignoring_invalid()
    (count,) = integrand.shapes.elements
    first, counts = tangent_planes(
        integrand, frame, Starts.at_origin(integrand.dim, count), counts, most_steps
    )
    is_moved, counts = _moved_by_data(integrand, frame, first, counts)
    far = far_points(key, first.betas, first.found, integrand.dim)
    values, counts = integrand.evaluate(placed_columns(frame, far), counts)
    starts, is_any = _unexplained(far, values, (first,))

    def with_second(counts: CallCounts) -> tuple[T, CallCounts]:
        second, counts = tangent_planes(integrand, frame, starts, counts, most_steps)
        is_lost = _is_lost(is_moved, starts.wanted, first.found, second.found)
        second = second._replace(found=_are_new(second, (first,)))
        further, is_any = _unexplained(far, values, (first, second))

        def check_third(counts: CallCounts) -> tuple[Array, CallCounts]:
            third, counts = tangent_planes(integrand, frame, further, counts, most_steps)
            return _either(is_lost, _are_new(third, (first, second))), counts

        return then((first, second), *when(is_any, check_third, is_lost, counts))

    return usually(negated(is_any), lambda counts: then((first,), is_moved, counts), with_second, counts)


@stage
def _is_lost(is_moved: Array, has_failed: Array, first_found: Array, second_found: Array) -> Array:
    return is_moved | has_failed & ~first_found & ~second_found


@stage
def _either(first: Array, second: Array) -> Array:
    return first | second


@stage
def far_points(key: Array, betas: Array, found: Array, dim: int) -> Array:
    """Their spreads suit the margins' β as in the mode search."""
    betas = jnp.where(found, jnp.clip(betas, 2, 10), jnp.nan)
    ends = jnp.stack([jnp.nanmin(betas), jnp.nanmax(betas)]) * jnp.array(tuning.SEARCH_SPREADS)
    spreads = jnp.linspace(*jnp.nan_to_num(ends, nan=1.0), tuning.BLOCK)  # type: ignore[call-overload]
    return spreads[None] * draws.normal(key, (dim, tuning.BLOCK))


@stage
def _unexplained(far: Array, values: Values, known: tuple[Planes, ...]) -> tuple[Starts, Array]:
    """For each margin the failed point that lies furthest on the safe side of its planes, and whether there is any."""
    shortfalls = [
        jnp.where(one.found[:, None], one.betas[:, None] - matmul(one.normals, far), jnp.inf) for one in known
    ]
    shortfall = jnp.where(values.g <= 0, jnp.min(jnp.stack(shortfalls), axis=0), -jnp.inf)
    allowed = (1 - tuning.EXPLAINED) * jnp.maximum(known[0].betas, 1)
    # A margin that is flat at the origin has no first plane, and may get one from here.
    wanted = (known[-1].found | (len(known) == 1)) & (jnp.max(shortfall, axis=1) > allowed)
    return Starts(far, jnp.argmax(shortfall, axis=1).astype(jnp.int32), wanted), jnp.any(wanted)


@stage
def _are_new(planes: Planes, known: tuple[Planes, ...]) -> Array:
    """Whether each is apart from the margin's known planes, and adds to its probability."""
    is_new = planes.found & (planes.log_masses > known[0].log_masses + math.log(tuning.NEGLIGIBLE_SHARE))
    for one in known:
        cosines = jnp.sum(planes.normals * one.normals, axis=1)
        squared_distances = planes.betas**2 + one.betas**2 - 2 * planes.betas * one.betas * cosines
        is_new &= ~one.found | (squared_distances > (tuning.SAME_MODE / 2) ** 2)
    return is_new


def _moved_by_data(
    integrand: Integrand, frame: Whitening, planes: Planes, counts: CallCounts
) -> tuple[Any, CallCounts]:
    """Whether the data rule a design point out, or have tails in which failure is likelier than the frame suggests.

    With heavy tails, as for outliers, failure may lie where the prior alone would have it. So the posterior is compared
    at the design point and at the point of its plane that is nearest in the prior's own distances.
    """
    count = len(planes.betas)
    if not integrand.shapes.has_data:
        return np.zeros(count, bool), counts
    whitened = Transformed(integrand, whitening=frame)
    size = tuning.BLOCK // 2

    def one_block(counts: CallCounts, block: Any) -> tuple[CallCounts, Array]:
        columns, active = _probes(frame, planes, block, size)
        values, counts = whitened.evaluate(columns, counts, active=active)
        return counts, _is_moved(columns, values, active)

    counts, blocks = for_each(math.ceil(count / size), one_block, counts)
    return _joined_blocks(blocks, count), counts


@stage
def _probes(frame: Whitening, planes: Planes, block: Array, size: int) -> tuple[Array, Array]:
    places = block * size + jnp.arange(size, dtype=jnp.int32)
    is_used = places < len(planes.betas)
    own = jax.tree.map(lambda leaf: leaf[jnp.where(is_used, places, 0)], planes)
    normals = own.normals.T
    directions = normals if frame.mean is None else frame.as_in_prior(normals)
    directions = safe_divide(directions, jnp.sum(directions * normals, axis=0)[None])
    points = jnp.concatenate([normals, directions], axis=1) * jnp.tile(jnp.maximum(own.betas, 0), 2)[None]
    return points, jnp.tile(is_used & own.found, 2)


@stage
def _is_moved(columns: Array, values: Values, active: Array) -> Array:
    at_design, at_probe = values.log_data.reshape(2, -1)
    own, other = squared_norm(columns).reshape(2, -1) / 2
    log_weight = at_probe - at_design
    log_share = log_weight + own - other
    # The product is what the probe's surroundings add to the second moment. A skewed posterior adds little.
    is_uncovered = log_weight + log_share > math.log(tuning.UNCOVERED_WEIGHT)
    matters = log_share > math.log(tuning.NEGLIGIBLE_SHARE)
    return active[: len(own)] & ((at_design == -jnp.inf) | is_uncovered & matters)
