"""The test for easy problems: whether the tangent planes at a few design points explain failure.

The mode search runs for a guess of Pf, and again at the distance that it has found. A pilot sample then decides. It
enters no estimate, so the decision biases none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.proposal import Drawn
from ruq_jax.densities.whitening import NO_WHITENING
from ruq_jax.driver.loops import split_key
from ruq_jax.importance.scheme import pilot_bits
from ruq_jax.methods.auto.along_normals import (
    FARTHEST_ROOT,
    AlongNormals,
    Crossings,
    Lines,
    Planes,
    placed,
    upper_quantile,
)
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import Task
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.search import hlrf
from ruq_jax.search.hlrf import Linearised
from ruq_jax.search.mode_search import FoundModes, SearchBudget, find_modes_from_scratch
from ruq_kernels import draws
from ruq_kernels.duplicates import is_distinct, squared_distances
from ruq_kernels.linalg import matmul, reflected, squared_norm
from ruq_kernels.special import ndtr
from ruq_kernels.weights import safe_divide

_FIRST_STARTS = 4
# Nearer planes overlap too much to be told apart, and for farther ones the draws would underflow in float32.
_DISTANCES = (1.0, 9.0)
_FAR_SIDE = 4.0  # One line in 30,000 crosses beyond this, and one probe in 20 gets there.


class _Pilot(NamedTuple):
    """The lines that test a density.

    Attributes:
        density: The one under test.
        crossings: The lines, from a density that explores more. An exploring point's first call goes to a probe.
        log_factors: Their log weights as a sample of the one under test.
        active: False for all lines, unless the planes account for all that the search has found.
        first_points: The crossings and the probes.
        must_be_safe: Which of those are probes that lie before all planes.
    """

    density: AlongNormals
    crossings: Crossings
    log_factors: Array
    active: Array
    first_points: Array
    must_be_safe: Array


class Trial(NamedTuple):
    """The density, whether its planes explain the failure region, and the pilot's points with their g."""

    density: AlongNormals
    explains_failure: Array
    points: Array
    g: Array


def budget_for(task: Task, integrand: Integrand) -> SearchBudget | None:
    """None where the planes are not tried: with data, or if a vain attempt would take much of the budget."""
    calls = task.max_calls // tuning.BUDGET_PARTS
    if integrand.shapes.has_data or calls < 2 * tuning.SEARCH_POINTS + task.sizes.batch:
        return None
    budget = SearchBudget.within(
        calls, task.sizes.dim, bool(task.sizes.gradients), first_starts=_FIRST_STARTS
    )
    return budget if budget and budget.iterations.count >= tuning.COMPONENTS else None


def try_planes(
    key: Array, task: Task, integrand: Integrand, budget: SearchBudget, counts: CallCounts
) -> tuple[Trial, CallCounts]:
    """Find the design points and their tangent planes, and test those by a pilot."""
    search_key, pilot_key = split_key(key, 2)
    integrand = integrand.ignoring_invalid()
    found, counts = find_modes_from_scratch(
        search_key, integrand, budget, task.max_calls // tuning.BUDGET_PARTS, counts
    )
    ends, deeper, in_use = _ends_to_linearise(budget.iterations.count, found)
    tangents, counts = hlrf.linearise(integrand, budget.iterations, NO_WHITENING, ends, in_use, counts)
    at_depth, counts = integrand.evaluate(deeper, counts, active=in_use)
    pilot = _pilot(task.sizes, pilot_key, tangents, deeper, at_depth.g, in_use)
    first, counts = integrand.evaluate(pilot.first_points, counts, active=pilot.active)
    drawn = _placed(pilot, first.g)
    second, counts = integrand.evaluate(drawn.points, counts, active=pilot.active)
    return _judged(pilot, drawn, first.g, second), counts


@stage
def _ends_to_linearise(count: int, found: FoundModes) -> tuple[Array, Array, Array]:
    """A column for each iteration, the same as far out as a root may lie, and which of them are in use.

    None is, unless the planes can hold all modes.
    """
    present = found.modes.present
    are_all = found.is_complete & ~found.has_more & (jnp.sum(present) <= tuning.COMPONENTS)
    ends = found.modes.points[:, :count]
    deeper = ends + FARTHEST_ROOT * safe_divide(ends, jnp.sqrt(squared_norm(ends))[None])
    return ends, deeper, present[:count] & are_all


def _steepens(tangents: Linearised, deeper: Array, g: Array) -> Array:
    """Whether g at the ``deeper`` points is more than four times as negative as its tangents say.

    Lines would then get roots far before their true ones, and failures there rare, huge weights that no pilot meets.
    """
    return g < 4 * (tangents.g + jnp.sum(tangents.slopes * (deeper - tangents.points), axis=0))


def _tangent_planes(ends: Array, g: Array, slopes: Array, in_use: Array) -> tuple[Planes, Array]:
    """The distinct planes, and whether they account for every end. Those at a jump in g or a corner do not."""
    steepness = jnp.sqrt(squared_norm(slopes))
    distances = safe_divide(g - jnp.sum(slopes * ends, axis=0), steepness)
    normals = -safe_divide(slopes, steepness[None])
    # At a design point, the end lies just beyond the plane's nearest point.
    mismatch = jnp.abs(jnp.sqrt(squared_norm(ends)) - tuning.OVERSHOOT - distances)
    is_valid = in_use & (distances > _DISTANCES[0]) & (distances < _DISTANCES[1])
    is_near = squared_distances(jnp.where(is_valid[None], normals * distances[None], 0)) < tuning.SAME_MODE**2
    is_kept = is_distinct(is_near, jnp.where(is_valid, -mismatch, -jnp.inf))
    is_design_point = is_valid & (mismatch < 4 * tuning.OVERSHOOT)
    # An iteration stops early once it heads for a mode that is known.
    is_duplicate = is_valid & ~is_kept
    are_fit = jnp.any(is_kept) & jnp.all(is_design_point | is_duplicate | ~in_use)
    distances = jnp.clip(jnp.nan_to_num(distances), *_DISTANCES)
    masses = jnp.where(is_kept, ndtr(-distances), 0)
    normals = jnp.where(is_kept[None], normals, jnp.eye(len(ends), 1))
    return Planes(
        normals, distances, jnp.where(is_kept, steepness, 1), safe_divide(masses, jnp.sum(masses))
    ), are_fit


@stage
def _pilot(sizes: Sizes, key: Array, tangents: Linearised, deeper: Array, g: Array, in_use: Array) -> _Pilot:
    """The pilot looks for what the planes leave out, so it explores more, and treats all slabs alike."""
    planes, are_fit = _tangent_planes(*(part[..., : tuning.COMPONENTS] for part in (*tangents[:3], in_use)))
    are_fit &= ~jnp.any(in_use & _steepens(tangents, deeper, g))
    density = AlongNormals(planes, jnp.asarray(tuning.SLAB_SHARES, float))
    count = len(tuning.SLAB_GROWTH)
    slabs = jnp.append(jnp.full(count, (1 - tuning.ADAPTING_SHARE) / count), tuning.ADAPTING_SHARE)
    sobol_key, rest_key, probe_key = jax.random.split(key, 3)
    crossings = AlongNormals(planes, slabs).cross(
        rest_key, pilot_bits(sobol_key, sizes.sobol_dim, sizes.block)
    )
    log_factors = jnp.log(density.slabs / slabs)[crossings.slabs]
    probes, are_before = _probes(probe_key, planes, crossings.planes)
    first_points = jnp.where(crossings.explores[None], probes, crossings.points)
    active = jnp.broadcast_to(are_fit, sizes.block)
    return _Pilot(density, crossings, log_factors, active, first_points, are_before & crossings.explores)


@stage
def _placed(pilot: _Pilot, first_g: Array) -> Drawn:
    """Without its first call, an exploring point takes its root to be on the plane. That errs towards refusing."""
    lines = Lines.of(pilot.density.planes, pilot.crossings)
    return placed(pilot.density, pilot.crossings, lines, jnp.where(pilot.crossings.explores, 0, first_g))


def _probes(key: Array, planes: Planes, index: Array) -> tuple[Array, Array]:
    """Points far to the side of the design points and before their planes, and which are before all planes.

    A surface that bends towards the origin only out there has heavy weights, which a few hundred lines would not
    meet. A probe lies where a line that failed would have ``tuning.TOLERATED_WEIGHT`` times the usual weight.
    """
    dim = len(planes.normals)
    odds = tuning.TOLERATED_WEIGHT * jnp.exp(_FAR_SIDE**2 * (1 - tuning.spread_across(dim) ** -2) / 2)
    tails = ndtr(-planes.distances)
    fronts = upper_quantile(odds * tails / (1 + (odds - 1) * tails))
    across = jnp.clip(_FAR_SIDE / 1.6 * draws.normal(key, (dim - 1, len(index))), -_FAR_SIDE, _FAR_SIDE)
    probes = reflected(jnp.concatenate([fronts[index][None], across]), planes.normals[:, index])
    is_other = (planes.shares[:, None] > 0) & (jnp.arange(len(fronts))[:, None] != index[None])
    return probes, ~jnp.any(is_other & (matmul(planes.normals.T, probes) > fronts[:, None]), axis=0)


@stage
def _judged(pilot: _Pilot, drawn: Drawn, first_g: Array, values: Values) -> Trial:
    """The planes explain failure if no probe fails, and the weights have a small relative variance.

    A model that gave NaN is left to the adaptation, whose many exploring points bound the probability of that.
    """
    log_weights = jnp.where(values.g <= 0, drawn.log_ratio, -jnp.inf)
    pf = jnp.mean(jnp.exp(pilot.log_factors + log_weights))
    variance = jnp.mean(jnp.exp(pilot.log_factors + 2 * (log_weights - jnp.log(pf)))) - 1
    is_efficient = (pf < 0.5) & (variance < tuning.PLANES_VARIANCE)
    is_bent = jnp.any(pilot.must_be_safe & (first_g <= 0))
    return Trial(pilot.density, is_efficient & ~is_bent & ~jnp.any(values.invalid), drawn.points, values.g)
