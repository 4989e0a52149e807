"""The search for measurements and bounds that conflict with the model.

Let r(u) be the readings' residuals in units of their errors. The posterior's mode minimises |u|² + |r(u)|², and
with r ≈ A u - e there, e is normal with covariance S = I + A Aᵀ if the model is right. The statistic

    zᵢ = (S⁻¹ e)ᵢ / √(S⁻¹)ᵢᵢ

is then standard normal: it compares reading i with what the prior and all other readings predict. The largest
|zᵢ| is a conflict if m readings would reach it less than once in 100,000 times (Bonferroni's bound). That
reading is set aside and the mode is found again, since one wrong value makes its neighbours look wrong too.

The mode comes from Gauss-Newton steps with forward differences, from the most probable point of the run.
Since zᵢ² ≤ |u|² + |r(u)|² at any u, a run that has seen a good enough point needs no further call.

An uncertain standard deviation σ enters r(u), but the likelihood's term -ln σ is left out. So the search takes σ
too large, and errs towards silence. Readings that scatter more than the prior of σ allows show as a displaced input.
"""

import functools
import math
import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.options import library_settings
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import repeat, unused_key
from ruq_jax.inputs.variable import Point, split_element
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.equivalent import Acceptance
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.observations import Observation, label_of, read_quantity
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.stacks import Readings, Stack, grouped
from ruq_jax.results.conflicts import Conflict, ConflictTable, Quantity
from ruq_jax.tree import is_traced, select
from ruq_kernels.differences import Stencil

FALSE_ALARM_RATE = 1e-5
_MOST_CONFLICTS = 5
_MOST_STEPS = 60
_AMPLE_STEPS = 16
_FEWEST_ROWS = 16
_MOST_PROBES = 1024
_CONVERGED = 0.01  # The share of z² that a further step may still promise to remove.
_SHORTEST_STEP = 1e-3
_ACTIVE_SET_STEPS = 4
_EXACT_BOUND_STD = 0.1  # An exact bound counts as a reading with this share of its quantity's prior spread.


class _Rows(NamedTuple):
    """Facts about the ``m`` readings and bounds.

    They are padded to a power of two, so that a further reading seldom compiles the search again.
    """

    is_bound: Any
    is_exact: Any
    threshold: Any

    @classmethod
    def of(cls, stacks: tuple[Stack, ...]) -> "_Rows":
        sizes = [stack.values.size for stack in stacks]
        padding = (0, max(2 ** math.ceil(math.log2(sum(sizes))), _FEWEST_ROWS) - sum(sizes))
        is_bound = np.pad(np.repeat([not isinstance(stack, Readings) for stack in stacks], sizes), padding)
        is_exact = np.pad(np.repeat([stack.stds is None for stack in stacks], sizes), padding)
        return cls(is_bound if is_bound.any() else None, is_exact, np.float64(_threshold(sum(sizes))))


class _Search(NamedTuple):
    """The Gauss-Newton iteration. ``scales (m,)`` divide the residuals, and are infinite for rows set aside."""

    point: Array
    misfit: Array
    step: Array
    fraction: Array
    scales: Array
    scores: Array
    rows: Array
    deviations: Array
    done: Array


def _threshold(count: int) -> float:
    return -statistics.NormalDist().inv_cdf(FALSE_ALARM_RATE / (2 * count))


def _unwrapped(observations: tuple[Observation, ...]) -> Iterator[Observation]:
    for observation in observations:
        yield from (
            _unwrapped(observation.observations) if isinstance(observation, Acceptance) else [observation]
        )


def calls_for_check(problem: Problem) -> int:
    """Ample calls for the check. Methods keep them back, as a mistyped reading tends to use up their budget."""
    stacks = tuple(
        group for group in grouped(list(_unwrapped(problem.observations))) if isinstance(group, Stack)
    )
    if not stacks or _reads_inputs_only(problem, stacks):
        return 0
    return _AMPLE_STEPS * (problem.inputs.dim + 1)


def explains_data(integrand: Integrand, counts: CallCounts) -> bool:
    """Whether the run's best point has a misfit |u|² + |r(u)|² not far above that of a typical posterior point."""
    typical = integrand.dim + integrand.data_size
    return bool(-2 * counts.best_log_density < _threshold(1) ** 2 + 2 * typical)


def find_conflicts(problem: Problem) -> tuple[tuple[Conflict, ...], int]:
    """The conflicts and the calls of a check on its own, for an analysis that makes no run of ``estimate``."""
    if not problem.observations:
        return (), 0
    with library_settings():
        integrand = Integrand(problem)
        table, counts = check_data(problem, integrand, integrand.new_counts(), np.False_, math.inf)
    return tuple(table.listed()), int(counts.paid_calls)


def check_data(
    problem: Problem, integrand: Integrand, counts: CallCounts, is_sound: Any, call_limit: float
) -> tuple[ConflictTable, CallCounts]:
    """The conflicts in the problem's data, and the calls with those of the check.

    Args:
        problem: The problem, with its observations.
        integrand: Its integrand.
        counts: The run's calls, and its most probable point.
        is_sound: Whether the run succeeded, so that this point lies in the posterior.
        call_limit: The check ends early rather than take the run beyond this many calls.
    """
    observations = list(_unwrapped(problem.observations))
    groups = grouped(observations)
    stacks = tuple(group for group in groups if isinstance(group, Stack))
    nothing = np.zeros(_MOST_CONFLICTS, jnp.result_type(float))
    table = ConflictTable(
        (), np.full(_MOST_CONFLICTS, -1, np.int32), nothing, nothing, np.full((), -1, np.int32)
    )
    if stacks:
        search, unconfirmed_row, counts = _search(integrand, stacks, counts, call_limit)
        shapes = problem.point_shapes()
        quantities = tuple(_quantity(stack, observations, shapes) for stack in stacks)
        library: Any = jnp if is_traced(stacks, search) else np
        values = library.concatenate([stack.values.ravel() for stack in stacks]).astype(nothing.dtype)
        table = ConflictTable(
            quantities, search.rows, values[library.asarray(search.rows)], search.deviations, unconfirmed_row
        )
    if len(stacks) < len(groups) or any(stack.std_name is not None for stack in stacks):
        table = _with_displaced_input(
            table, integrand.problem.without_functions(), counts.best_point, is_sound
        )
    return table, counts


def _quantity(stack: Stack, observations: list[Observation], shapes: Point) -> Quantity:
    name = stack.quantity
    if not isinstance(name, str):
        number = [observation.quantity for observation in observations].index(name) + 1
        has_name = hasattr(name, "label") or getattr(name, "__name__", "").isidentifier()
        name = label_of(name) if has_name else f"observation {number}"
    size = jax.eval_shape(functools.partial(read_quantity, stack.quantity), shapes).size
    elements = () if stack.unmasked is None else tuple(index % size for index in stack.unmasked.indices)
    return Quantity(name, size, stack.values.size, elements=elements)


def _reads_inputs_only(problem: Problem, stacks: tuple[Stack, ...]) -> bool:
    names = problem.inputs.names
    quantities = [quantity for stack in stacks for quantity in stack.quantities]
    return all(
        isinstance(one, str) and (one in names or split_element(one)[0] in names) for one in quantities
    )


def _residuals(data: tuple[tuple[Stack, ...], int], x: Point) -> Array:
    stacks, rows = data
    residuals = jnp.concatenate([stack.excess(x).ravel() for stack in stacks])
    return jnp.pad(residuals, (0, rows - len(residuals)))


@stage
def _residuals_of_inputs(problem: Problem, data: tuple[tuple[Stack, ...], int], points: Array) -> Array:
    """Readings of inputs need no call of the model."""
    return jax.vmap(lambda u: _residuals(data, problem.inputs.physical_point(u)), -1, -1)(points)


@stage
def _probes(search: _Search) -> Array:
    """The trial point, and one beside it along each axis: ``(d, d + 1)``."""
    trial = search.point + search.fraction * search.step
    return Stencil(trial.size).around(trial[:, None])


def _linear_mode(slopes: Array, targets: Array) -> tuple[Array, Array]:
    """The u that minimises |u|² + |A u - e|², and the statistics z, from the singular values of A."""
    left, singular, right = jnp.linalg.svd(slopes, full_matrices=False)
    along = left.T @ targets
    solved = left @ (along / (1 + singular**2))
    diagonal = left**2 @ (1 / (1 + singular**2))
    if len(targets) > len(singular):  # S is the identity outside the range of A.
        solved += targets - left @ along
        diagonal += jnp.maximum(1 - jnp.sum(left**2, axis=1), 100 * jnp.finfo(left.dtype).eps)
    return right.T @ (along * singular / (1 + singular**2)), jnp.abs(solved) / jnp.sqrt(diagonal)


def _mode_within_bounds(slopes: Array, targets: Array, is_bound: Array | None) -> tuple[Array, Array]:
    """``_linear_mode`` in which a bound counts only while it is violated."""
    if is_bound is None:
        return _linear_mode(slopes, targets)

    def solve(_: int, previous: tuple[Array, Array]) -> tuple[Array, Array]:
        active = ~is_bound | (slopes @ previous[0] > targets)
        return _linear_mode(slopes * active[:, None], targets * active)

    return jax.lax.fori_loop(
        0, _ACTIVE_SET_STEPS, solve, (jnp.zeros(slopes.shape[1]), jnp.zeros_like(targets))
    )


def _misfit(u: Array, residuals: Array, is_bound: Array | None) -> Array:
    if is_bound is not None:
        residuals = jnp.where(is_bound, jnp.maximum(residuals, 0), residuals)
    return u @ u + residuals @ residuals


@stage
def _by_differences(probed: Array) -> tuple[Array, Array]:
    """The residuals and their Jacobian, from their values ``(m, d + 1)`` at the probes."""
    return probed[:, 0], Stencil(probed.shape[1] - 1).slopes(probed)[..., 0]


@stage
def _by_gradients(
    problem: Problem, data: tuple[tuple[Stack, ...], int], search: _Search, counts: CallCounts
) -> tuple[tuple[Array, Array], CallCounts]:
    """The same for a large field, whose probes would be a further matrix of variables by variables."""

    def residuals(u: Array) -> tuple[Array, Array]:
        return (_residuals(data, problem.with_responses(problem.inputs.physical_point(u))),) * 2

    slopes, values = jax.jacrev(residuals, has_aux=True)(search.point + search.fraction * search.step)
    return (values, slopes), counts.with_calls(counts.wanted(1, None), gradients=len(values))


@stage
def _advance_data_search(
    old: _Search, data: _Rows, linearised: tuple[Array, Array], counts: CallCounts, last_affordable: Any
) -> _Search:
    """One Gauss-Newton step, from the residuals and their Jacobian at the trial point."""
    trial = old.point + old.fraction * old.step
    residuals, slopes = jax.lax.stop_gradient(linearised)
    spreads = _EXACT_BOUND_STD * jnp.linalg.norm(slopes, axis=1)
    scales = jnp.where(old.scales == 0, jnp.where(spreads > 0, spreads, jnp.inf), old.scales)
    residuals = residuals / scales
    slopes = slopes / scales[:, None]
    misfit = _misfit(trial, residuals, data.is_bound)
    targets = jnp.nan_to_num(slopes @ trial - residuals)
    mode, scores = _mode_within_bounds(slopes, targets, data.is_bound)
    promised = misfit - _misfit(mode, slopes @ mode - targets, data.is_bound)

    accepted = misfit < old.misfit
    advanced = old._replace(
        point=trial, misfit=misfit, step=mode - trial, fraction=jnp.ones(()), scales=scales, scores=scores
    )
    new = select(accepted, advanced, old._replace(fraction=old.fraction / 3))
    worst = jnp.max(new.scores)
    converged = jnp.where(accepted, promised < _CONVERGED * worst**2, new.fraction < _SHORTEST_STEP)
    is_conflict = worst > data.threshold
    new = select(converged & is_conflict, _without_worst(new), new)
    return new._replace(done=~is_conflict | (new.rows[-1] >= 0) | (counts.calls > last_affordable))


def _without_worst(search: _Search) -> _Search:
    """Record the worst row, and start again from the same point without it."""
    row = jnp.argmax(search.scores).astype(jnp.int32)
    place = jnp.sum(search.rows >= 0)
    return search._replace(
        misfit=jnp.full((), jnp.inf, float),
        step=jnp.zeros_like(search.step),
        fraction=jnp.ones(()),
        scales=search.scales.at[row].set(jnp.inf),
        scores=jnp.zeros_like(search.scores),
        rows=search.rows.at[place].set(row),
        deviations=search.deviations.at[place].set(search.scores[row]),
    )


@stage
def _begin_data_search(data: _Rows, counts: CallCounts, has_bound: Any, last_affordable: Any) -> _Search:
    is_cleared = has_bound & (-2 * counts.best_log_density < data.threshold**2)
    return _Search(
        point=counts.best_point,
        misfit=jnp.full((), jnp.inf, float),
        step=jnp.zeros_like(counts.best_point),
        fraction=jnp.ones(()),
        scales=jnp.asarray(~data.is_exact, float),  # The first step sets the zeros.
        scores=jnp.zeros(data.is_exact.shape),
        rows=jnp.full(_MOST_CONFLICTS, -1, jnp.int32),
        deviations=jnp.zeros(_MOST_CONFLICTS),
        done=is_cleared | (counts.calls > last_affordable),
    )


def _search(
    integrand: Integrand, stacks: tuple[Stack, ...], counts: CallCounts, call_limit: float
) -> tuple[_Search, Array, CallCounts]:
    rows = _Rows.of(stacks)
    data = (stacks, len(rows.is_exact))
    is_free = _reads_inputs_only(integrand.problem, stacks)
    takes_gradients = integrand.problem.differentiable and integrand.dim > max(_MOST_PROBES, data[1])
    last_affordable = np.float64(math.inf if is_free else call_limit - (integrand.dim + 1))
    has_acceptance = any(isinstance(one, Acceptance) for one in integrand.observations)
    has_bound = np.bool_(integrand.likelihood_is_bounded and not has_acceptance)

    def step(_: Array, search: _Search, counts: CallCounts) -> tuple[_Search, CallCounts, None]:
        if takes_gradients:
            linearised, counts = _by_gradients(integrand.problem, data, search, counts)
        elif is_free:
            problem = integrand.problem.without_functions()
            linearised = _by_differences(_residuals_of_inputs(problem, data, _probes(search)))
        else:
            probed, counts = integrand.map_responses(_residuals, data, _probes(search), counts)
            linearised = _by_differences(probed)
        return _advance_data_search(search, rows, linearised, counts, last_affordable), counts, None

    start = _begin_data_search(rows, counts, has_bound, last_affordable)
    search, counts, _ = repeat(step, unused_key(), start, counts, limit=_MOST_STEPS, name="checking the data")
    return *_with_open_doubt(search, rows), counts


@stage
def _with_open_doubt(search: _Search, data: _Rows) -> tuple[_Search, Array]:
    """A search that was cut short records the row that it could not yet explain. Returns that row too, or -1."""
    is_open = (jnp.max(search.scores) > data.threshold) & (search.rows[-1] < 0)
    row = jnp.where(is_open, jnp.argmax(search.scores), -1).astype(jnp.int32)
    return select(is_open, _without_worst(search), search), row


@stage
def _with_displaced_input(table: ConflictTable, problem: Problem, u: Array, is_sound: Array) -> ConflictTable:
    """For data without values: whether the posterior lies where the prior of one input all but rules it out.

    If the model is right, a draw from the posterior is a draw from the prior, so each of its coordinates is
    standard normal. The best point of a run that failed may lie outside the posterior, so it must be twice as far.
    """
    inputs = problem.inputs
    x = inputs.physical_point(u)
    quantities = []
    values = []
    for name, where in inputs.slices().items():
        if size := where.stop - where.start:
            is_elementwise = x[name].size == size
            label = name if is_elementwise else f"the standard normal of {name}"
            quantities.append(Quantity(label, size, size, is_reading=False))
            values.append(x[name].ravel() if is_elementwise else u[where])
    index = jnp.argmax(jnp.abs(u)).astype(jnp.int32)
    is_first = (jnp.arange(_MOST_CONFLICTS) == 0) & (table.rows[0] < 0)
    found = is_first & (jnp.abs(u[index]) > jnp.where(is_sound, 1, 2) * _threshold(u.size))
    return ConflictTable(
        (*table.quantities, *quantities),
        jnp.where(found, sum(quantity.count for quantity in table.quantities) + index, table.rows),
        jnp.where(found, jax.lax.stop_gradient(jnp.concatenate(values)[index]), table.values),
        jnp.where(found, jnp.abs(u[index]), table.deviations),
        table.unconfirmed_row,
    )
