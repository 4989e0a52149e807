"""The iteration of Hasofer, Lind, Rackwitz and Fiessler (HL-RF), from failed points to their modes.

    z ← argmin |z|  subject to  g(zᵢ) + ∇g(zᵢ) · (z - zᵢ) ≤ 0

With one tangent plane this is the usual step. A few are kept, so that it also finds the corner of a parallel
system. Many iterations run side by side as columns, in whitened coordinates. They need only be rough.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import repeat
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.tree import select
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.mixture import Mixture
from ruq_kernels.polyhedra import nearest_point
from ruq_kernels.weights import safe_divide


@dataclasses.dataclass(frozen=True)
class Effort:
    """The static sizes of a mode search: its far ``points``, and the ``searches`` that run side by side."""

    dim: int
    points: int
    searches: int
    has_gradients: bool

    @classmethod
    def of(cls, dim: int, calls: int, has_gradients: bool) -> "Effort | None":
        """For iterations that may spend ``calls``. None if those are too few."""
        step_calls = min(calls // 4, tuning.KEPT_POINTS // 2)
        searches = min(tuning.SEARCHES, step_calls // (1 if has_gradients else dim + 1))
        return (
            cls(dim, min(tuning.SEARCH_POINTS, calls // 2), searches, has_gradients) if searches > 1 else None
        )

    @property
    def calls_a_step(self) -> int:
        return self.searches * (1 if self.has_gradients else self.dim + 1)


class Frame(NamedTuple):
    """Whitened coordinates: those of ``normal`` within the ``basis``, and the prior's outside it or without data."""

    normal: Mixture | None = None
    basis: Array | None = None

    @property
    def log_volume(self) -> Array | float:
        return 0.0 if self.normal is None else jnp.sum(jnp.log(jnp.diagonal(self.normal.factors[0])))

    def _within_basis(self, change: Callable[[Mixture, Array], Array], columns: Array) -> Array:
        if self.normal is None:
            return columns
        if self.basis is None:
            return change(self.normal, columns)
        inside = matmul(self.basis.T, columns)
        return columns + matmul(self.basis, change(self.normal, inside) - inside)

    def place(self, columns: Array) -> Array:
        """From whitened columns to standard normal space."""
        return self._within_basis(lambda normal, z: matmul(normal.factors[0], z) + normal.means.T, columns)

    def whiten(self, points: Array) -> Array:
        return self._within_basis(
            lambda normal, u: matmul(normal.inverse_factors[0], u - normal.means.T), points
        )

    def pull_back(self, gradients: Array) -> Array:
        return self._within_basis(lambda normal, slopes: matmul(normal.factors[0].T, slopes), gradients)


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


class _Planes(NamedTuple):
    """The half-spaces ``normals · z ≥ distances`` of each search: ``(searches, planes, d)`` and without d.

    A place that is free has a normal and a distance of zero.
    """

    normals: Array
    distances: Array

    def including(self, found: Linearised, wanted: Array) -> "_Planes":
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
        return _Planes(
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
    """The last accepted point of each search, its next trial, and the share of a full step that leads there."""

    accepted: Linearised
    planes: _Planes
    trials: Array
    fractions: Array
    running: Array
    done: Array


def is_new(known: Array, columns: Array) -> Array:
    """``known (K, d)`` has a row for each known mode, whose product with a point beyond that mode exceeds one."""
    return jnp.all(matmul(known, columns) < tuning.EXPLAINED, axis=0)


def linearise(
    integrand: Integrand, effort: Effort, frame: Frame, columns: Array, in_use: Array, counts: CallCounts
) -> tuple[Linearised, CallCounts]:
    """g and its gradient at one whitened column for each search, by forward differences if need be."""
    points, active = _probes(effort, frame, columns, in_use)
    if effort.has_gradients:
        values, slopes, counts = integrand.gradients(points, counts, active=active)
    else:
        slopes = None
        values, counts = integrand.evaluate(points, counts, active=active)
    return _linearised(frame, columns, values, slopes), counts


def iterate(
    key: Array,
    integrand: Integrand,
    effort: Effort,
    frame: Frame,
    known: Array,
    starts: tuple[Array, Array],
    call_limit: Array,
    counts: CallCounts,
) -> tuple[Linearised, CallCounts]:
    """Where the searches end, from columns and which of them are in use. Those not at a new mode have g = ∞."""

    def step(
        _: Array, state: _IterationState, counts: CallCounts
    ) -> tuple[_IterationState, CallCounts, None]:
        found, counts = linearise(integrand, effort, frame, state.trials, state.running, counts)
        return _take_step(effort, known, state, found, counts.calls, call_limit), counts, None

    first = _begin_iterations(effort, *starts, counts.calls, call_limit)
    state, counts, _ = repeat(step, key, first, counts, limit=tuning.SEARCH_STEPS, name="searching for modes")
    return _at_new_modes(state.accepted, known), counts


@stage
def _begin_iterations(
    effort: Effort, starts: Array, in_use: Array, calls: Array, call_limit: Array
) -> _IterationState:
    unknown = jnp.full(in_use.shape, jnp.inf, float)
    shape = (effort.searches, tuning.TANGENT_PLANES)
    return _IterationState(
        accepted=Linearised(starts, unknown, jnp.zeros_like(starts), -unknown),
        planes=_Planes(jnp.zeros((*shape, effort.dim)), jnp.zeros(shape)),
        trials=starts,
        fractions=jnp.ones(in_use.shape),
        running=in_use,
        done=~jnp.any(in_use) | (calls + effort.calls_a_step > call_limit),
    )


@stage
def _probes(effort: Effort, frame: Frame, columns: Array, in_use: Array) -> tuple[Array, Array]:
    """The points to evaluate, with a neighbour along each axis if there are no gradients, and which are active."""
    if effort.has_gradients:
        return frame.place(columns), in_use
    probes = columns[:, None] + tuning.DIFFERENCE * jnp.eye(effort.dim, effort.dim + 1, 1)[..., None]
    return frame.place(probes.reshape(effort.dim, -1)), jnp.tile(in_use, effort.dim + 1)


@stage
def _linearised(frame: Frame, points: Array, values: Values, slopes: Values | None) -> Linearised:
    if slopes is not None:
        return Linearised(points, values.g, frame.pull_back(slopes.g), values.log_data)
    g = values.g.reshape(len(points) + 1, -1)
    return Linearised(points, g[0], (g[1:] - g[:1]) / tuning.DIFFERENCE, values.log_data[: g.shape[1]])


@stage
def _take_step(
    effort: Effort,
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
    running = state.running & (accepted.g < jnp.inf) & is_moving & is_new(known, nearest)
    done = ~jnp.any(running) | (calls + effort.calls_a_step > call_limit)
    return _IterationState(accepted, planes, accepted.points + steps, fractions, running, done)


@stage
def _at_new_modes(end: Linearised, known: Array) -> Linearised:
    is_close = end.g <= 2 * tuning.OVERSHOOT * jnp.sqrt(squared_norm(end.slopes))
    return end._replace(g=jnp.where(is_close & is_new(known, end.points), end.g, jnp.inf))
