"""The integrand 1[g(u) ≤ 0] L(u) φ(u): all that a method sees of a problem.

Evaluating a batch has three parts. Only the middle one contains the model, and is compiled for each problem:

    _batches: choose the columns  →  _model_values, or a black box  →  _recorded: mask and count
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation import jaxprs
from ruq_jax.compilation.options import is_staging
from ruq_jax.compilation.stages import stage
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.counts import CallCounts, Replacements
from ruq_jax.problem.crashes import with_replacements
from ruq_jax.problem.factors import prepared
from ruq_jax.problem.observations import Inequality, LogLikelihood
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.stacks import Readings, Stack, grouped
from ruq_jax.problem.values import Shapes, Values
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.tree import Node
from ruq_kernels.linalg import largest

_DIRECTIONS_OF_A_LIKELIHOOD = 8


class Integrand(Node):
    """A problem as a function on standard normal space. Points are columns: ``(dim, n)``.

    Args:
        problem: The problem, which should come from ``revision.current``.
        earlier_observations: How many of its observations a warm start has seen, or None without a warm start.
    """

    static_fields = ("earlier_groups", "notes_invalid", "batch_size")

    # For a system: what each margin is divided by, and the calls that it took to choose that.
    margin_scales: Array | None = None
    first_counts: CallCounts | None = None

    def __init__(self, problem: Problem, earlier_observations: int | None = None) -> None:
        self.problem = problem.replace(inputs=prepared(problem.inputs), observations=())
        earlier = grouped(problem.observations[: earlier_observations or 0])
        self.observations = (*earlier, *grouped(problem.observations[earlier_observations or 0 :]))
        self.earlier_groups = None if earlier_observations is None else len(earlier)
        self.index: Array | None = None
        self.notes_invalid = True
        self.batch_size: int | None = None

    def element(self, index: Array) -> Self:
        """The integrand for one of a vector of limit states."""
        return self.replace(index=index)

    def with_limit_state(self, limit_state: Callable[[Point], Array]) -> Self:
        """The same model and data, with another limit state."""
        problem = self.problem.replace(limit_state=limit_state)
        shape = jax.eval_shape(problem.limit_state_at, problem.point_shapes()).shape
        return self.replace(problem=problem.replace(shape=shape), margin_scales=None)

    def ignoring_invalid(self) -> Self:
        """The integrand for points that enter no estimate, so that an invalid one changes no status."""
        return self.replace(notes_invalid=False)

    def in_batches_of(self, size: int) -> Self:
        """The integrand whose model is compiled for one batch size, to which the others are cut or padded."""
        return self.replace(batch_size=size)

    @property
    def dim(self) -> int:
        return self.problem.inputs.dim

    @property
    def shapes(self) -> Shapes:
        is_inequality = [isinstance(observation, Inequality) for observation in self.observations]
        has_likelihood = not all(is_inequality)
        return Shapes(
            dim=self.dim,
            elements=self.problem.shape if self.index is None else (),
            has_likelihood=has_likelihood,
            has_inequality=any(is_inequality),
            has_earlier=has_likelihood and self.earlier_groups is not None,
        )

    @property
    def is_black_box(self) -> bool:
        return isinstance(self.problem.model, BlackBox)

    @property
    def data_size(self) -> int:
        """About how many directions the data constrain."""
        return sum(map(_directions, self.observations))

    @property
    def log_peak(self) -> Any:
        """The constant that ``Values.log_likelihood`` leaves out, so that measurements keep that ≤ 0."""
        peaks = [group.log_peak() for group in self.observations if isinstance(group, Readings)]
        return sum(peaks, np.zeros(()))

    @property
    def likelihood_is_bounded(self) -> bool:
        """Whether ``Values.log_likelihood`` is known never to exceed 0."""
        return all(observation.is_bounded for observation in self.observations)

    def data_read_responses(self) -> bool:
        """Whether any observation depends on what the model returns."""
        x = self.problem.point_shapes()
        traced = jax.make_jaxpr(lambda x: [observation.term(x) for observation in self.observations])(x)
        responses = [place for place, name in enumerate(x) if name not in self.problem.inputs.names]
        return any(jaxprs.dependent_outputs(traced.jaxpr, responses))

    def new_counts(self) -> CallCounts:
        if self.first_counts is not None:
            return self.first_counts
        replacements = Replacements.start() if self.problem.on_failure == "ignore" else None
        return CallCounts.start(self.shapes)._replace(replacements=replacements)

    def physical(self, u: Array) -> Point:
        """The inputs' values at one point."""
        return self.problem.inputs.physical_point(u)

    def at(self, u: Array) -> Values:
        """One point, differentiable, uncounted, and with any NaN left in. Methods use ``evaluate``."""
        return self.at_responses(self.problem.with_responses(self.physical(u)))

    def at_responses(self, x: Point) -> Values:
        """The limit state and the data at one point whose responses are known."""
        g = self.problem.limit_state_at(x, self.margin_scales)
        g = g if self.index is None else jnp.atleast_1d(g)[self.index]
        # A limit state can hide a response's NaN, with jnp.where for one, so the responses are checked too.
        responses = [value for name, value in x.items() if name not in self.problem.inputs.names]
        if self.problem.on_failure == "failure":
            g = jnp.where(_has_nan(responses), -jnp.inf, g)
            invalid = _has_nan([g])
        else:
            invalid = _has_nan([g, *responses])
        violations = []
        log_likelihood = earlier = jnp.zeros(())
        for position, observation in enumerate(self.observations):
            term = observation.term(x)
            if isinstance(observation, Inequality):
                violations.append(term)
                invalid |= jnp.isnan(term)
            else:
                log_likelihood += term
                earlier = log_likelihood if position < (self.earlier_groups or 0) else earlier
                invalid |= ~(term < jnp.inf)
        shapes = self.shapes
        return Values(
            g=g,
            log_likelihood=log_likelihood if shapes.has_likelihood else None,
            violation=largest(jnp.stack(violations)) if violations else None,
            earlier_log_likelihood=earlier if shapes.has_earlier else None,
            invalid=invalid,
        )

    def evaluate(
        self,
        points: Array,
        counts: CallCounts,
        *,
        active: Array | None = None,
        log_ratio: Array | None = None,
    ) -> tuple[Values, CallCounts]:
        """Evaluate and count the ``active`` columns.

        Give ``log_ratio``, ln(φ / q) for points drawn from q, wherever it is known: it bounds the probability of
        the invalid points.
        """
        parts, computed = self._map(_values_at_responses, None, points, counts, active)
        if self.problem.on_failure == "ignore":
            parts, counts = self._without_crashes(parts, points, counts, active)
        return _recorded(counts, points, parts, computed, active, log_ratio, self.notes_invalid)

    def _without_crashes(
        self, parts: list[Values], points: Array, counts: CallCounts, active: Array | None
    ) -> tuple[list[Values], CallCounts]:
        count = points.shape[1]

        def evaluate(others: Array, missing: Array) -> tuple[Values, Any]:
            parts, computed = self._map(_values_at_responses, None, others, counts, missing)
            return _joined_values(parts, count), computed

        wanted = _wanted(counts, count, active)
        values, spent = with_replacements(evaluate, points, _joined_values(parts, count), wanted, counts)
        return [values], spent

    def map_responses(
        self,
        function: Callable[[Any, Point], Array],
        data: Any,
        points: Any,
        counts: CallCounts,
        active: Array | None = None,
    ) -> tuple[Array, CallCounts]:
        """``function(data, x)`` at the ``active`` columns, on a last axis, for use outside any estimate."""
        parts, computed = self._map(function, data, points, counts, active)
        return _joined_and_counted(counts, parts, computed, points.shape[1], active)

    def _map(
        self, function: Callable[..., Any], data: Any, points: Array, counts: CallCounts, active: Array | None
    ) -> tuple[list[Any], Array | None]:
        """The function of the model's responses in batches, and which points a black box has computed."""
        model = self._model_only()
        data = model if data is None else data
        size = points.shape[1] if is_staging(points, counts) else self.batch_size or points.shape[1]
        is_whole = active is None and size == points.shape[1]
        batches = [points] if is_whole else _batches(points, active, size)
        if not isinstance(self.problem.model, BlackBox):
            return [_through_model(function, data, model, batch) for batch in batches], None
        inputs = [physical_rows(self.problem.without_functions(), batch) for batch in batches]
        responses, computed = self.problem.model.respond_to_batches(
            inputs, _wanted(counts, points.shape[1], active)
        )
        return [
            _from_responses(function, data, Point(x | y)) for x, y in zip(inputs, responses, strict=True)
        ], computed

    def _model_only(self) -> "Integrand":
        """Without the settings that do not change the model's values, and so should not compile it again."""
        model = object.__new__(type(self))
        vars(model).update(
            {name: getattr(self, name) for name in ("problem", "observations", "earlier_groups", "index")}
        )
        return model.replace(notes_invalid=True, batch_size=None, margin_scales=self.margin_scales)

    def gradients(
        self, points: Array, counts: CallCounts, *, active: Array | None = None
    ) -> tuple[Values, Values, CallCounts]:
        """Values and their gradients, with the coordinate on the axis before the points' axis.

        Each column counts as one call and one gradient. Gradients that are not finite become zero.
        """
        (used,) = [points] if active is None else _batches(points, active, points.shape[1])
        values, slopes = _model_gradients(self._model_only(), used)
        values, counts = _recorded(
            counts, points, [values], None, active, None, self.notes_invalid, gradients=1
        )
        return values, slopes, counts

    def element_gradients(
        self, points: Array, indices: Array, active: Array, counts: CallCounts
    ) -> tuple[Array, Array, CallCounts]:
        """At each column, the limit state with that column's index and its gradient, for use outside any estimate."""
        g, slopes = _element_gradients(self._model_only(), points, indices)
        return g, slopes, _with_gradients(counts, active)

    def load_gradients(
        self, names: tuple[str, ...], points: Array, indices: Array, active: Array, counts: CallCounts
    ) -> tuple[Array, list[Array], CallCounts]:
        """As ``element_gradients``, the gradients by u, and from the same pass those by the named inputs' values."""
        return *_load_gradients(self._model_only(), names, points, indices), _with_gradients(counts, active)


def _has_nan(arrays: list[Array]) -> Array:
    return functools.reduce(jnp.logical_or, [jnp.any(jnp.isnan(array)) for array in arrays])


def _directions(group: Any) -> int:
    if isinstance(group, Stack):
        return math.prod(group.values.shape[1:]) + (group.std_name is not None)
    return _DIRECTIONS_OF_A_LIKELIHOOD if isinstance(group, LogLikelihood) else 1


@stage
def physical_rows(problem: Problem, points: Array) -> Point:
    """The inputs' values at the columns, one point a row."""
    return jax.vmap(problem.inputs.physical_point, in_axes=-1)(jax.lax.stop_gradient(points))


@stage
def _wanted(counts: CallCounts, count: int, active: Array | None) -> Array:
    return counts.wanted(count, active)


@stage
def _batches(points: Array, active: Array | None, size: int) -> list[Array]:
    """Batches of one size. A JAX model runs on every column, so unused places repeat a point that is used."""
    filler = points[:, :1]
    if active is not None:
        filler = points[:, jnp.argmax(active), None]
        points = jnp.where(active[None], points, filler)
    padding = jnp.broadcast_to(filler, (len(points), -points.shape[1] % size))
    return jnp.split(jnp.concatenate([points, padding], axis=1), math.ceil(points.shape[1] / size), axis=1)


def _values_at_responses(integrand: Integrand, x: Point) -> Values:
    return integrand.at_responses(x)


@stage
def _through_model(function: Callable[..., Any], data: Any, integrand: Integrand, points: Array) -> Any:
    def at(u: Array) -> Any:
        return function(data, integrand.problem.with_responses(integrand.physical(u)))

    return jax.lax.stop_gradient(jax.vmap(at, in_axes=-1, out_axes=-1)(jax.lax.stop_gradient(points)))


@stage
def _from_responses(function: Callable[..., Any], data: Any, x: Point) -> Any:
    return jax.lax.stop_gradient(jax.vmap(functools.partial(function, data), out_axes=-1)(x))


@stage
def _model_gradients(integrand: Integrand, points: Array) -> tuple[Values, Values]:
    def differentiable_parts(u: Array) -> tuple[Values, Values]:
        values = integrand.at(u)
        return values._replace(invalid=jnp.zeros(())), values

    shapes = integrand.shapes
    outputs = math.prod(shapes.elements) + 2 * shapes.has_data
    jacobian = (jax.jacfwd if shapes.dim < outputs else jax.jacrev)(differentiable_parts, has_aux=True)
    slopes, values = jax.lax.stop_gradient(jax.vmap(jacobian, -1, -1)(jax.lax.stop_gradient(points)))
    return values, jax.tree.map(lambda slope: jnp.where(jnp.isfinite(slope), slope, 0), slopes)


@stage
def _element_gradients(integrand: Integrand, points: Array, indices: Array) -> tuple[Array, Array]:
    def margin(u: Array, index: Array) -> tuple[Array, Array]:
        values = integrand.element(index).at(u)
        return values.g, jnp.where(values.invalid, jnp.nan, values.g)

    gradient = jax.vmap(jax.grad(margin, has_aux=True), -1, -1)
    slopes, g = jax.lax.stop_gradient(gradient(jax.lax.stop_gradient(points), indices))
    return g, jnp.where(jnp.isfinite(slopes), slopes, 0)


@stage
def _load_gradients(
    integrand: Integrand, names: tuple[str, ...], points: Array, indices: Array
) -> tuple[Array, list[Array]]:
    def margin(u: Array, changes: list[Array], index: Array) -> Array:
        x = integrand.physical(u)
        x = Point(x | {name: x[name] + change for name, change in zip(names, changes, strict=True)})
        return integrand.element(index).at_responses(integrand.problem.with_responses(x)).g

    zeros = [jnp.zeros(integrand.problem.inputs.variables[name].shape) for name in names]
    gradient = jax.vmap(jax.grad(margin, argnums=(0, 1)), (-1, None, -1), -1)
    slopes = jax.lax.stop_gradient(gradient(jax.lax.stop_gradient(points), zeros, indices))
    return jax.tree.map(lambda slope: jnp.where(jnp.isfinite(slope), slope, 0), slopes)


@stage
def _with_gradients(counts: CallCounts, active: Array) -> CallCounts:
    return counts.with_calls(counts.wanted(len(active), active), gradients=1)


def _joined(parts: list[Any], count: int) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1)[..., :count], *parts)


@stage
def _joined_values(parts: list[Values], count: int) -> Values:
    return _joined(parts, count)


@stage
def _joined_and_counted(
    counts: CallCounts, parts: list[Array], computed: Array | None, count: int, active: Array | None
) -> tuple[Array, CallCounts]:
    return _joined(parts, count), counts.with_calls(counts.wanted(count, active), computed)


@stage
def _recorded(
    counts: CallCounts,
    points: Array,
    parts: list[Values],
    computed: Array | None,
    active: Array | None,
    log_ratio: Array | None,
    notes_invalid: bool,
    gradients: int = 0,
) -> tuple[Values, CallCounts]:
    wanted = counts.wanted(points.shape[1], active)
    values = _joined(parts, points.shape[1]).masked(wanted)
    counts = counts.with_calls(wanted, computed, gradients).with_best(jax.lax.stop_gradient(points), values)
    return values, counts.with_invalid(points, values.invalid, wanted, log_ratio) if notes_invalid else counts
