"""The iteration of Hasofer, Lind, Rackwitz and Fiessler (HL-RF), from failed points to their modes.

    z ← argmin |z|  subject to  g(zᵢ) + ∇g(zᵢ) · (z - zᵢ) ≤ 0

With one tangent plane this is the usual step. A few are kept, so that it also finds the corner of a parallel
system. Many iterations run side by side as columns, in whitened coordinates. They need only be rough.

Source: Rackwitz and Fiessler (1978), "Structural reliability under combined random load sequences", Computers &
Structures 9, 489-494.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import repeat, unused_key, when
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.tree import select
from ruq_kernels.differences import Stencil
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.polyhedra import nearest_point
from ruq_kernels.weights import safe_divide

# How much nearer to the centre an end is tested for failure. A cubed margin stops an iteration about 1.7 too far out.
_RETREATS = (0.5, 1.0, 1.5, 2.0)


@dataclasses.dataclass(frozen=True)
class Iterations:
    """``count`` iterations in ``dim`` variables, with gradients or else forward differences."""

    dim: int
    count: int
    has_gradients: bool

    @property
    def calls_per_step(self) -> int:
        return self.count * (1 if self.has_gradients else Stencil(self.dim).size)


class Linearised(NamedTuple):
    """Whitened columns, and at each of them g, its gradient and the log likelihood."""

    points: Array
    g: Array
    slopes: Array
    log_data: Array

    def rescaled(self) -> "Linearised":
        """With g in units of its largest slope, so that squares neither overflow nor vanish."""
        slopes = jnp.where(jnp.isfinite(self.slopes), self.slopes, 0)
        unit = jnp.max(jnp.abs(slopes), axis=0)
        return self._replace(g=safe_divide(self.g, unit), slopes=safe_divide(slopes, unit[None]))


class _HalfSpaces(NamedTuple):
    """The half-spaces ``normals · z ≥ distances`` of each search: ``(searches, planes, d)`` and without d.

    A place that is free has a normal and a distance of zero.
    """

    normals: Array
    distances: Array

    def including(self, found: Linearised, wanted: Array) -> "_HalfSpaces":
        """With the tangent planes, moved inwards. Each replaces one of its own branch, or takes a free place."""
        steepness = jnp.sqrt(squared_norm(found.slopes))
        downhill = -safe_divide(found.slopes, steepness[None])
        distances = (
            jnp.sum(downhill * found.points, axis=0) + safe_divide(found.g, steepness) + tuning.OVERSHOOT
        )
        wanted &= (steepness > 0) & jnp.isfinite(distances) & (distances > tuning.OVERSHOOT)
        cosines = jnp.sum(self.normals * downhill.T[:, None], axis=-1)
        place = jnp.argmax(jnp.where(self.distances > 0, cosines, tuning.SAME_BRANCH), axis=1)
        replaced = wanted[:, None] & (jnp.arange(tuning.TANGENT_PLANES)[None] == place[:, None])
        return _HalfSpaces(
            jnp.where(replaced[..., None], downhill.T[:, None], self.normals),
            jnp.where(replaced, distances[:, None], self.distances),
        )

    def nearest(self, points: Array) -> Array:
        """The nearest point within each search's half-spaces; where g has told nothing, one nearer to the centre."""
        nearest = jax.vmap(nearest_point)(self.normals, self.distances).T
        # Planes of different modes may leave no room between them.
        is_sensible = jnp.any(self.distances > 0, axis=1) & (squared_norm(nearest) < 2 * squared_norm(points))
        return jnp.where(is_sensible[None], nearest, tuning.RETREAT * points)


class _IterationState(NamedTuple):
    """For each iteration.

    Attributes:
        accepted: Its last good point.
        planes: The tangent planes that it has kept.
        trials: Its next point.
        fractions: The share of a full step that leads there, which a bad point halves.
        running: Whether it goes on.
    """

    accepted: Linearised
    planes: _HalfSpaces
    trials: Array
    fractions: Array
    running: Array
    done: Array


def outside_known_modes(planes: Array, columns: Array) -> Array:
    """Whether no known mode explains each column.

    A mode at the point m has the row m / |m|² in ``planes (K, d)``. Its product with a column is one on the mode's
    tangent plane, and more beyond it. A column that is most of the way there counts as the mode's too.
    """
    return jnp.all(matmul(planes, columns) < tuning.EXPLAINED, axis=0)


def linearise(
    integrand: Integrand,
    iterations: Iterations,
    frame: Whitening,
    columns: Array,
    in_use: Array,
    counts: CallCounts,
) -> tuple[Linearised, CallCounts]:
    """g and its gradient at those columns of the frame that are in use."""
    points, active = _stencil_points(iterations, frame, columns, in_use)
    if iterations.has_gradients:
        values, slopes, counts = integrand.gradients(points, counts, active=active)
    else:
        slopes = None
        values, counts = integrand.evaluate(points, counts, active=active)
    return _linearised(frame, columns, values, slopes), counts


def iterate(
    integrand: Integrand,
    iterations: Iterations,
    frame: Whitening,
    planes: Array,
    starts: Array,
    in_use: Array,
    call_limit: Array,
    counts: CallCounts,
) -> tuple[Linearised, CallCounts]:
    """Where the iterations end. Those that are not at a new mode have g = ∞.

    Args:
        integrand: The model.
        iterations: Their sizes.
        frame: The coordinates.
        planes: The known modes; see ``outside_known_modes``. An iteration stops once it heads for one.
        starts: A failed column for each iteration.
        in_use: Which of them to follow.
        call_limit: The run's calls beyond which no step is taken.
        counts: The calls so far.
    """

    def step(
        _: Array, state: _IterationState, counts: CallCounts
    ) -> tuple[_IterationState, CallCounts, None]:
        found, counts = linearise(integrand, iterations, frame, state.trials, state.running, counts)
        return _take_step(iterations, planes, state, found, counts.calls, call_limit), counts, None

    first = _begin_iterations(iterations, starts, in_use, counts.calls, call_limit)
    state, counts, _ = repeat(
        step, unused_key(), first, counts, limit=tuning.SEARCH_STEPS, name="searching for modes"
    )
    ends, points, active, is_any = _nearer_points(frame, planes, state.accepted)

    def retreat(counts: CallCounts) -> tuple[Linearised, CallCounts]:
        values, counts = integrand.evaluate(points, counts, active=active)
        return _retreated(ends, values), counts

    return when(is_any, retreat, ends, counts)


def _is_spent(iterations: Iterations, calls: Array, call_limit: Array) -> Array:
    return calls + iterations.calls_per_step + iterations.count * len(_RETREATS) > call_limit


@stage
def _begin_iterations(
    iterations: Iterations, starts: Array, in_use: Array, calls: Array, call_limit: Array
) -> _IterationState:
    unknown = jnp.full(in_use.shape, jnp.inf, float)
    shape = (iterations.count, tuning.TANGENT_PLANES)
    return _IterationState(
        accepted=Linearised(starts, unknown, jnp.zeros_like(starts), -unknown),
        planes=_HalfSpaces(jnp.zeros((*shape, iterations.dim)), jnp.zeros(shape)),
        trials=starts,
        fractions=jnp.ones(in_use.shape),
        running=in_use,
        done=~jnp.any(in_use) | _is_spent(iterations, calls, call_limit),
    )


@stage
def _stencil_points(
    iterations: Iterations, frame: Whitening, columns: Array, in_use: Array
) -> tuple[Array, Array]:
    if iterations.has_gradients:
        return frame.place(columns), in_use
    stencil = Stencil(iterations.dim)
    return frame.place(stencil.around(columns)), stencil.repeated(in_use)


@stage
def _linearised(frame: Whitening, columns: Array, values: Values, slopes: Values | None) -> Linearised:
    if slopes is not None:
        return Linearised(columns, values.g, frame.pull_back(slopes.g), values.log_data)
    stencil = Stencil(len(columns))
    return Linearised(
        columns, stencil.centre(values.g), stencil.slopes(values.g), stencil.centre(values.log_data)
    )


@stage
def _take_step(
    iterations: Iterations,
    known: Array,
    state: _IterationState,
    found: Linearised,
    calls: Array,
    call_limit: Array,
) -> _IterationState:
    found = found.rescaled()
    old = state.accepted
    # A safe point is a good place to go on from only if its gradient belongs to the same branch.
    lengths = jnp.sqrt(squared_norm(found.slopes) * squared_norm(old.slopes))
    is_same_branch = jnp.sum(found.slopes * old.slopes, axis=0) > tuning.SAME_BRANCH * lengths
    is_good = state.running & ((found.g <= 0) | is_same_branch & jnp.isfinite(found.g))
    accepted = select(is_good, found, old)
    planes = state.planes.including(found, is_good)
    fractions = jnp.where(is_good, 1.0, state.fractions / 2)
    nearest = planes.nearest(accepted.points)
    steps = fractions[None] * (nearest - accepted.points)
    is_moving = squared_norm(steps) > (1.2 * tuning.OVERSHOOT) ** 2
    running = state.running & (accepted.g < jnp.inf) & is_moving & outside_known_modes(known, nearest)
    done = ~jnp.any(running) | _is_spent(iterations, calls, call_limit)
    return _IterationState(accepted, planes, accepted.points + steps, fractions, running, done)


def _moved_in(columns: Array, distances: Any) -> Array:
    lengths = jnp.sqrt(squared_norm(columns))
    return columns * jnp.maximum(1 - safe_divide(distances, lengths), 0.1)[None]


@stage
def _nearer_points(
    frame: Whitening, known: Array, ends: Linearised
) -> tuple[Linearised, Array, Array, Array]:
    """The ends at new modes, points between each and the centre, which of those to evaluate, and whether any."""
    is_close = ends.g <= 2 * tuning.OVERSHOOT * jnp.sqrt(squared_norm(ends.slopes))
    ends = ends._replace(g=jnp.where(is_close & outside_known_modes(known, ends.points), ends.g, jnp.inf))
    nearer = _moved_in(jnp.tile(ends.points, len(_RETREATS)), np.repeat(_RETREATS, len(ends.g)))
    return ends, frame.place(nearer), jnp.tile(ends.g <= 0, len(_RETREATS)), jnp.any(ends.g <= 0)


@stage
def _retreated(ends: Linearised, values: Values) -> Linearised:
    """Each end, moved towards the centre for as long as it fails.

    Where g flattens towards its surface, the tangent plane understates the way there, and the iteration stops deep
    within failure. The sign of g is right however it is scaled.
    """
    g, log_data = (part.reshape(len(_RETREATS), -1) for part in (values.g, values.log_data))
    fails = jnp.cumprod(((g <= 0) & (log_data > -jnp.inf)).astype(jnp.int32), axis=0)
    count = jnp.sum(fails, axis=0)
    log_data = jnp.take_along_axis(jnp.concatenate([ends.log_data[None], log_data]), count[None], axis=0)[0]
    return ends._replace(points=_moved_in(ends.points, jnp.array([0, *_RETREATS])[count]), log_data=log_data)
