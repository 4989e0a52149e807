"""The search for design points: the most probable points of each cut set, from many starts at once.

    u* = argmin ½|u|² - ln L(u)    subject to gᵢ(u) ≤ 0 for each member i of the cut set, and h(u) ≤ 0

L and the inequality data h are absent without observations. ``ruq_kernels.sqp`` takes the steps. Where JAX
cannot differentiate the model, the gradients come from ``differences``.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.defensive import dispersed_scale
from ruq_jax.driver.loops import repeat
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.systems import System
from ruq_jax.problem.values import Shapes
from ruq_jax.search.differences import Differenced, Expansion, expand, what_to_difference
from ruq_jax.tree import select
from ruq_kernels import draws, sqp
from ruq_kernels.duplicates import is_distinct
from ruq_kernels.sqp import Reading, Search

ON_SURFACE = 0.05  # A point this near to the limit-state surface counts as on it.
MATTERS_WITHIN = 1.0  # A point matters up to this distance beyond the nearest design point,
_NEGLIGIBLE_BEYOND = 3.0  # and is negligible from this one.
_SAME_MODE_WITHIN = 0.3  # The relative distance up to which an unfinished search belongs to a design point.
_NOISE = 1e-3  # What a search by finite differences allows for in the model's values, as a distance.
# Forward and backward differences that are this far apart, relative to the gradient, show a kink or gross noise.
# On a smooth surface that would take a curvature of 5.
_LARGEST_BEND = 0.5


@dataclasses.dataclass(frozen=True)
class _Margins:
    """The limit states of a system's components, as one vector."""

    system: System

    def __call__(self, x: Point) -> Array:
        return jnp.stack(self.system.margins(x))


class Layout(NamedTuple):
    """A problem's limit states as cut sets. A plain limit state is one cut set with one member.

    Attributes:
        integrand: Its ``g`` holds the margins of all components.
        members: Indices into that ``g``, of shape ``(limit states, cut sets, members)`` and padded with -1.
    """

    integrand: Integrand
    members: Any

    @classmethod
    def of(cls, integrand: Integrand) -> "Layout":
        problem = integrand.problem
        system = problem.limit_state
        if not isinstance(system, System) or problem.shape:
            count = math.prod(integrand.shapes.elements)
            return cls(integrand, np.arange(count, dtype=np.int32).reshape(-1, 1, 1))
        sets = [set(cut) for cut in system.sets]
        members = np.full((1, len(sets), max(map(len, sets))), -1, np.int32)
        for row, cut in zip(members[0], sets, strict=True):
            row[: len(cut)] = sorted(cut)
        margins = problem.replace(limit_state=_Margins(system), shape=(len(system.components),))
        return cls(integrand.replace(problem=margins), members)

    def without_failure(self) -> "Layout":
        """One empty cut set, whose design points are the modes of the posterior."""
        return Layout(self.integrand, np.full((1, 1, 1), -1, np.int32))


def default_starts(integrand: Integrand) -> int:
    """A vector of limit states has a search for each element, so each gets fewer starts."""
    return 4 if integrand.shapes.elements else 16


class _Trials(NamedTuple):
    """For each search: its next point ``(n, dim)``, its cut set's members and sign, and whether it still runs."""

    points: Array
    members: Array
    signs: Array
    active: Array


class _SearchState(NamedTuple):
    searches: Search
    trials: _Trials
    done: Array


def search(
    key: Array,
    layout: Layout,
    counts: CallCounts,
    *,
    starts: int,
    tolerance: float,
    max_steps: int,
    centre: Array | float = 0.0,
    signs: Array | None = None,
    metric: Array | None = None,
    start_points: Array | None = None,
) -> tuple[Search, CallCounts]:
    """Search every cut set from every start. The result has the axes ``(limit states, cut sets, starts)``.

    Args:
        key: For the starting points.
        layout: The margins and cut sets.
        counts: The model calls so far.
        starts: How many starting points each cut set gets.
        tolerance: On the conditions of optimality, relative to |u|.
        max_steps: The most evaluations for each start.
        centre: The first start lies beside this point.
        signs: ``(limit states, cut sets)``. A cut set with -1 is searched for its most probable safe point.
        metric: A guess ``(dim, dim)`` at the inverse Hessian of the objective, if not the identity.
        start_points: Rows ``(n, dim)`` in place of the ``starts`` random points. Rows of NaN are left out.
    """
    differenced = what_to_difference(layout.integrand)
    noise = 0.0 if differenced is None else _NOISE
    tolerance = max(tolerance, 3 * math.sqrt(jnp.finfo(jnp.result_type(float)).eps), noise)

    def step(_: Array, state: _SearchState, counts: CallCounts) -> tuple[_SearchState, CallCounts, None]:
        readings, is_kinked, counts = _read_model(layout.integrand, differenced, state.trials, counts)
        return _advance(state, readings, is_kinked, tolerance, metric, noise), counts, None

    if start_points is None:
        start_points = _random_starts(key, layout.integrand.dim, starts, centre)
    state = _begin_searches(layout.integrand.shapes, layout.members, start_points, signs)
    state, counts, _ = repeat(
        step, key, state, counts, limit=max_steps, name="design points", are_levels=True
    )
    return _by_cut_set(state.searches, (*layout.members.shape[:2], len(start_points))), counts


def _read_model(
    integrand: Integrand, differenced: Differenced | None, trials: _Trials, counts: CallCounts
) -> tuple[Reading, Array | None, CallCounts]:
    """The values and gradients at the trial points. The search reaches the model only through here.

    With finite differences, the second result marks the constraints that have a kink there.
    """
    if differenced is None:
        readings, invalid = _differentiated(integrand, trials, None)
        return readings, None, _counted(counts, trials, invalid)
    expansions, counts = expand(integrand, differenced, trials.points, trials.active, counts)
    readings, _ = _differentiated(integrand, trials, expansions)
    forward, _ = _differentiated(integrand, trials, expansions._replace(slopes=expansions.forward_slopes))
    return readings, _is_kinked(readings.c_slopes, forward.c_slopes), counts


@stage
def _differentiated(
    integrand: Integrand, trials: _Trials, expansions: Expansion | None
) -> tuple[Reading, Array]:
    def terms(u: Array, members: Array, sign: Array, expansion: Expansion | None) -> tuple[Array, Any]:
        """One vector of -ln L, the members' margins and any violation of the inequality data."""
        values = integrand.at(u) if expansion is None else expansion.at(integrand, u)
        parts = [
            jnp.zeros(1) if values.log_likelihood is None else -values.log_likelihood[None],
            jnp.where(members >= 0, sign * values.g.ravel()[members], -1),
            *([] if values.violation is None else [values.violation[None]]),
        ]
        vector = jnp.concatenate(parts)
        return vector, (vector, values.invalid)

    jacobian = jax.vmap(jax.jacrev(terms, has_aux=True))
    jacobians = jacobian(trials.points, trials.members, trials.signs, expansions)
    slopes, (vectors, invalid) = jax.lax.stop_gradient(jacobians)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    vectors = jnp.where(invalid[:, None], jnp.nan, vectors)
    return Reading(vectors[:, 0], slopes[:, 0], vectors[:, 1:], slopes[:, 1:]), invalid


@stage
def _is_kinked(central: Array, forward: Array) -> Array:
    return 2 * sqp.lengths(forward - central) > _LARGEST_BEND * sqp.lengths(central)


@stage
def _counted(counts: CallCounts, trials: _Trials, invalid: Array) -> CallCounts:
    return counts.with_searched(trials.points.T, invalid, trials.active, gradients=1)


@stage
def _random_starts(key: Array, dim: int, starts: int, centre: Array | float) -> Array:
    """One start lies beside the centre, since a symmetry could hold it on a saddle. The rest are opposite pairs."""
    normals = draws.normal(key, (starts // 2 + 1, dim))
    pairs = jnp.stack([normals[1:], -normals[1:]], axis=1).reshape(-1, dim)[: starts - 1]
    first = centre + 0.1 * normals[0] / jnp.linalg.norm(normals[0])
    return jnp.concatenate([first[None], dispersed_scale(dim) * pairs])


@stage
def _begin_searches(shapes: Shapes, members: Array, points: Array, signs: Array | None) -> _SearchState:
    def begin(point: Array) -> Search:
        return sqp.begin(jnp.nan_to_num(point), constraints)._replace(stuck=jnp.any(jnp.isnan(point)))

    starts = len(points)
    members = members.reshape(-1, members.shape[-1])
    signs = jnp.ones(len(members)) if signs is None else signs.ravel()
    constraints = members.shape[1] + shapes.has_inequality
    searches = jax.vmap(begin)(jnp.tile(points, (len(members), 1)))
    return _with_trials(searches, jnp.repeat(members, starts, axis=0), jnp.repeat(signs, starts))


def _with_trials(searches: Search, members: Array, signs: Array) -> _SearchState:
    active = ~(searches.converged | searches.stuck)
    points = jnp.where(active[:, None], jax.vmap(lambda one: one.trial)(searches), searches.point)
    return _SearchState(searches, _Trials(points, members, signs, active), done=~jnp.any(active))


@stage
def _advance(
    state: _SearchState,
    readings: Reading,
    is_kinked: Array | None,
    tolerance: float,
    metric: Array | None,
    noise: float,
) -> _SearchState:
    def advance(one: Search, reading: Reading, is_kinked: Array | None, active: Array) -> Search:
        after = sqp.advance(one, reading, tolerance, metric, noise)
        if is_kinked is not None:
            # Central differences round a corner off, and would pass it for a design point with a tangent plane.
            at_corner = after.converged & jnp.any(is_kinked & (after.multipliers > 0))
            after = after._replace(converged=after.converged & ~at_corner, stuck=after.stuck | at_corner)
        return select(active, after, one)

    searches = jax.vmap(advance)(state.searches, readings, is_kinked, state.trials.active)
    return _with_trials(searches, state.trials.members, state.trials.signs)


@stage
def _by_cut_set(searches: Search, shape: tuple[int, ...]) -> Search:
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), searches)


@stage
def on_surface(searches: Search) -> Array:
    """Whether a search ended on the surface, even if not at an optimum: at a kink, say, or among ripples."""
    distances, _ = sqp.planes(searches.reading)
    feasible = searches.started & jnp.all(distances <= ON_SURFACE, axis=-1)
    # With data, even a point with no active constraint may be as near to the optimum as rounding allows.
    constrained = jnp.any(distances >= -ON_SURFACE, axis=-1) | (searches.reading.f != 0)
    return searches.converged | (feasible & constrained)


class Modes(NamedTuple):
    """The distinct design points of one limit state, most probable first, padded to a fixed number.

    Attributes:
        searches: The search that found each.
        cut_set: The index of its cut set.
        start: The index of its starting point.
        present: False for the padding.
        complete: False if a cut set gave no design point and might matter, or if a search that was not accepted
            ended on the surface, near enough to matter and away from all design points.
    """

    searches: Search
    cut_set: Array
    start: Array
    present: Array
    complete: Array


def distinct(searches: Search, accepted: Array, resolution: float = 0.1) -> Modes:
    """Merge the ``accepted`` searches ``(cut sets, starts)`` that ended within a relative ``resolution``."""
    sets, starts = accepted.shape
    objective = jnp.where(accepted, searches.objective, jnp.inf)
    radius = jnp.linalg.norm(searches.point, axis=-1)
    gaps = jnp.linalg.norm(searches.point[:, :, None] - searches.point[:, None], axis=-1)
    gaps = jnp.where(accepted[:, None], gaps / jnp.maximum(radius, 1)[..., None], jnp.inf)
    objective = jnp.where(is_distinct(gaps < resolution, -objective), objective, jnp.inf).ravel()
    order = jnp.argsort(objective)[: min(sets * starts, starts + 2 * (sets - 1))]

    nearest = radius.ravel()[order[0]]
    is_apart = jnp.min(gaps, axis=-1) > _SAME_MODE_WITHIN
    unexplained = on_surface(searches) & is_apart & (radius < nearest + MATTERS_WITHIN)
    # A component that cannot fail leads its search far away; one that is flat holds it at the start.
    resolved = jnp.any(accepted, axis=-1) | (radius[:, 0] > nearest + _NEGLIGIBLE_BEYOND)
    return Modes(
        searches=jax.tree.map(lambda leaf: leaf.reshape(sets * starts, *leaf.shape[2:])[order], searches),
        cut_set=order // starts,
        start=order % starts,
        present=objective[order] < jnp.inf,
        complete=jnp.any(accepted) & jnp.all(resolved) & ~jnp.any(unexplained),
    )


def by_element(tree: Any, elements: tuple[int, ...]) -> Any:
    """Drop the first axis, that of the limit states, unless the problem has a vector of them."""
    return jax.tree.map(lambda leaf: leaf.reshape(elements + leaf.shape[1:]), tree)
