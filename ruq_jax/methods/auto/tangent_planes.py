"""The strategy for easy problems: sample beyond the tangent planes at the design points, and adapt nothing.

The mode search runs twice: roughly, to learn how far away failure is, and then in full at that distance. A pilot
sample decides whether the planes explain the failure region. It enters no estimate, so the decision biases none.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.driver.loops import repeat, split_key
from ruq_jax.methods.auto.along_normals import AlongNormals, Planes, placed, upper_quantile
from ruq_jax.methods.auto.new_modes import first_distinct
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import Task
from ruq_jax.methods.auto.totals import Drawn
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.search import hlrf
from ruq_jax.search.hlrf import Effort, Frame, Linearised
from ruq_jax.search.mode_search import Known, Modes, search_modes
from ruq_kernels import draws, sobol
from ruq_kernels.linalg import matmul, reflected, squared_norm
from ruq_kernels.special import ndtr
from ruq_kernels.weights import safe_divide

_FIRST_GUESS = math.log(1e-6)  # Of Pf. Far points for it meet failure anywhere between β = 1 and 7.
_FIRST_STARTS = 3
_MOST_SEARCHES = 3
_SETTLED = math.log(10)  # A search for a Pf that is off by this factor still looked at the right distance.
# Nearer planes overlap too much to be told apart, and for farther ones the draws would underflow in float32.
_DISTANCES = (1.0, 9.0)
_FAR_SIDE = 4.0  # One line in 30,000 crosses beyond this. One probe in 20 gets there.


class _Search(NamedTuple):
    """The ends of the iterations as columns, and zeros in the places that hold none."""

    known: Known
    first_starts: Array
    is_complete: Array
    done: Array


class _Pilot(NamedTuple):
    """Lines with the log weights that make them a sample of the density. Exploring points need no first call, which
    goes to a probe instead. Nothing is ``active`` unless the planes account for all that the search has found."""

    density: AlongNormals
    crossings: Drawn
    log_factors: Array
    first_points: Array
    must_be_safe: Array
    active: Array


class Trial(NamedTuple):
    """The density, whether its planes explain the failure region, and the pilot's points with their g."""

    density: AlongNormals
    explains_failure: Array
    points: Array
    g: Array


def effort_for(task: Task, integrand: Integrand) -> Effort | None:
    """None where the strategy is not tried: with data, or if a vain attempt would take much of the budget."""
    calls = task.max_calls // tuning.BUDGET_PARTS
    if integrand.shapes.has_data or calls < 2 * tuning.SEARCH_POINTS + task.sizes.batch:
        return None
    effort = Effort.of(task.sizes.dim, calls, bool(task.sizes.gradients))
    return effort if effort and effort.searches >= tuning.COMPONENTS else None


def try_planes(
    key: Array, task: Task, integrand: Integrand, effort: Effort, counts: CallCounts
) -> tuple[Trial, CallCounts]:
    """Find the design points and their tangent planes, and test those by a pilot."""
    search_key, pilot_key = split_key(key, 2)
    integrand = Transformed(integrand, for_survival=np.False_).ignoring_invalid()
    calls = np.int32(task.max_calls // tuning.BUDGET_PARTS // _MOST_SEARCHES)

    def search(key: Array, state: _Search, counts: CallCounts) -> tuple[_Search, CallCounts, None]:
        modes, unfinished, counts = search_modes(
            key, integrand, effort, state.known, calls, counts, state.first_starts
        )
        return _with_modes(state, modes, unfinished), counts, None

    found, counts, _ = repeat(
        search,
        search_key,
        _no_planes_yet(effort.dim),
        counts,
        limit=_MOST_SEARCHES,
        name="searching for modes",
    )
    ends, in_use = _ends(effort, found)
    tangents, counts = hlrf.linearise(integrand, effort, Frame(), ends, in_use, counts)
    pilot = _pilot(task.sizes, pilot_key, tangents, in_use)
    first, counts = integrand.evaluate(pilot.first_points, counts, active=pilot.active)
    drawn = placed(pilot.density, pilot.crossings, first.g)
    second, counts = integrand.evaluate(drawn.points, counts, active=pilot.active)
    return _judged(pilot, drawn, first.g, second), counts


def _planes(columns: Array, distances: Array, in_use: Array) -> Planes:
    """With normals along the ``columns``, and their lengths as the slopes."""
    slopes = jnp.where(in_use, jnp.sqrt(squared_norm(columns)), 1)
    normals = jnp.where(in_use[None], columns / slopes[None], jnp.eye(len(columns), 1))
    distances = jnp.clip(jnp.nan_to_num(distances), *_DISTANCES)
    masses = jnp.where(in_use, ndtr(-distances), 0)
    return Planes(normals, distances, slopes, safe_divide(masses, jnp.sum(masses)))


def _rough_planes(ends: Array) -> Planes:
    lengths = jnp.sqrt(squared_norm(ends))
    return _planes(ends, lengths - tuning.OVERSHOOT, lengths > 0)


def _density(planes: Planes) -> AlongNormals:
    return AlongNormals(planes, jnp.asarray(tuning.SLAB_SHARES, float))


def _known(ends: Array) -> Known:
    planes = _rough_planes(ends)
    log_pf = jnp.log(jnp.sum(jnp.where(planes.shares > 0, ndtr(-planes.distances), 0)))
    has_any = log_pf > -jnp.inf
    return Known(Frame(), ends, log_pf, jnp.where(has_any, log_pf, _FIRST_GUESS), _density(planes), has_any)


@stage
def _no_planes_yet(dim: int) -> _Search:
    no = jnp.asarray(False)
    return _Search(_known(jnp.zeros((dim, tuning.COMPONENTS))), jnp.int32(_FIRST_STARTS), no, no)


@stage
def _with_modes(state: _Search, modes: Modes, unfinished: Array) -> _Search:
    """Keep the nearest distinct ends, old or new."""
    old = state.known
    ends = jnp.concatenate([old.modes, modes.points], axis=1)
    lengths = jnp.sqrt(squared_norm(ends))
    masses = jnp.where(lengths > 0, ndtr(tuning.OVERSHOOT - lengths), 0)
    matters = masses > tuning.NEGLIGIBLE_SHARE * jnp.max(masses)
    picks, left_over = first_distinct(ends, jnp.where(matters, -lengths, -jnp.inf), tuning.COMPONENTS)
    known = _known(matmul(ends, picks))
    is_settled = old.is_reliable & (jnp.abs(known.log_pf - old.log_pf) < _SETTLED)
    is_hopeless = unfinished | jnp.any(left_over) | ~known.is_reliable
    return _Search(known, jnp.int32(tuning.SEARCHES), is_settled & ~is_hopeless, is_settled | is_hopeless)


@stage
def _ends(effort: Effort, found: _Search) -> tuple[Array, Array]:
    """A column for each search of the effort, and which are in use."""
    ends = jnp.pad(found.known.modes, ((0, 0), (0, effort.searches - tuning.COMPONENTS)))
    return ends, (squared_norm(ends) > 0) & found.is_complete


def _tangent_planes(ends: Array, g: Array, slopes: Array, in_use: Array) -> tuple[Planes, Array]:
    """The distinct planes, and whether they account for every end. Those at a jump in g or a corner do not."""
    steepness = jnp.sqrt(squared_norm(slopes))
    distances = safe_divide(g - jnp.sum(slopes * ends, axis=0), steepness)
    feet = -safe_divide(slopes, steepness[None]) * distances[None]
    mismatch = jnp.abs(jnp.sqrt(squared_norm(ends)) - tuning.OVERSHOOT - distances)
    is_valid = in_use & (distances > _DISTANCES[0]) & (distances < _DISTANCES[1])
    picks, _ = first_distinct(feet, jnp.where(is_valid, -mismatch, -jnp.inf), len(g))
    is_kept = jnp.any(picks > 0, axis=1)
    is_design_point = is_valid & (mismatch < 4 * tuning.OVERSHOOT)
    # An iteration stops early once it heads for a mode that is known.
    is_duplicate = is_valid & ~is_kept
    are_fit = jnp.any(is_kept) & jnp.all(is_design_point | is_duplicate | ~in_use)
    return _planes(-slopes, distances, is_kept), are_fit


@stage
def _pilot(sizes: Sizes, key: Array, tangents: Linearised, in_use: Array) -> _Pilot:
    """The pilot looks for what the planes leave out, so it explores more, and treats all slabs alike."""
    planes, are_fit = _tangent_planes(*(part[..., : tuning.COMPONENTS] for part in (*tangents[:3], in_use)))
    density = _density(planes)
    count = len(tuning.SLAB_GROWTH)
    slabs = jnp.append(jnp.full(count, (1 - tuning.ADAPTING_SHARE) / count), tuning.ADAPTING_SHARE)
    sobol_key, rest_key, probe_key = jax.random.split(key, 3)
    bits = sobol.scrambled(sobol.scrambles(sobol_key, sizes.sobol_dim, 1), np.arange(sizes.block))
    crossings = AlongNormals(planes, slabs).draw(rest_key, bits)
    probes, must_be_safe = _probes(probe_key, planes, crossings.lines.planes)
    return _Pilot(
        density=density,
        crossings=crossings,
        log_factors=jnp.log(density.slabs / slabs)[crossings.lines.slabs],
        first_points=jnp.where(crossings.exploring[None], probes, crossings.points),
        must_be_safe=must_be_safe & crossings.exploring,
        active=jnp.broadcast_to(are_fit, sizes.block),
    )


def _probes(key: Array, planes: Planes, index: Array) -> tuple[Array, Array]:
    """Points far to the side of the design points and before their planes, and which are before all planes.

    A surface that bends towards the origin only out there has heavy weights that a few hundred lines would not meet.
    The probes lie where such a bend would outgrow the lines' wider spread, which can do little in many dimensions.
    """
    dim = len(planes.normals)
    tolerated = tuning.TOLERATED_WEIGHT * jnp.exp(_FAR_SIDE**2 * (1 - tuning.spread_across(dim) ** -2) / 2)
    tails = ndtr(-planes.distances)
    fronts = upper_quantile(tolerated * tails / (1 + (tolerated - 1) * tails))
    across = jnp.clip(_FAR_SIDE / 1.6 * draws.normal(key, (dim - 1, len(index))), -_FAR_SIDE, _FAR_SIDE)
    probes = reflected(jnp.concatenate([fronts[index][None], across]), planes.normals[:, index])
    is_other = (planes.shares[:, None] > 0) & (jnp.arange(len(fronts))[:, None] != index[None])
    return probes, ~jnp.any(is_other & (matmul(planes.normals.T, probes) > fronts[:, None]), axis=0)


@stage
def _judged(pilot: _Pilot, drawn: Drawn, first_g: Array, values: Values) -> Trial:
    """The planes explain failure if no probe fails, and the weights have a small relative variance.

    A model that gave NaN is left to the adaptation, whose many exploring points bound the probability of that.
    """
    g = values.g
    log_weights = jnp.where(g <= 0, drawn.log_ratio, -jnp.inf)
    pf = jnp.mean(jnp.exp(pilot.log_factors + log_weights))
    variance = jnp.mean(jnp.exp(pilot.log_factors + 2 * (log_weights - jnp.log(pf)))) - 1
    is_bent = jnp.any(pilot.must_be_safe & (first_g <= 0))
    is_efficient = (pf < 0.5) & (variance < tuning.PLANES_VARIANCE)
    return Trial(pilot.density, is_efficient & ~is_bent & ~jnp.any(values.invalid), drawn.points, g)
