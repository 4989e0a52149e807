"""The ordinary problem "does the first failure lie in this window of times?", with all the data at their times.

``Auto`` solves it like any other. Its model is the whole timeline, and its responses are the window's margins and
what each observation reads.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.jaxprs import dependent_outputs
from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.marginals.closed_form import Normal
from ruq_jax.inputs.variable import Point, split_element
from ruq_jax.problem.equivalent import Acceptance
from ruq_jax.problem.observations import (
    Inequality,
    Measurement,
    NamedStd,
    Observation,
    Quantity,
    label_of,
    read_quantity,
)
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.readings import Unmasked
from ruq_jax.problem.systems import series
from ruq_jax.results.conflicts import Conflict
from ruq_jax.studies.service_life.steps import snapped
from ruq_jax.studies.service_life.timeline import NOT_OBSERVED, Timeline
from ruq_jax.tree import Node

# These names share a point with the user's, which are unlikely to have angle brackets.
_COORDINATES = "<coordinates>"
_MARGINS = "<margins>"


@dataclasses.dataclass(frozen=True)
class _CutSetMargin:
    """A limit state that compares by value, so that runs share their compiled stages."""

    index: int

    def __call__(self, x: Point) -> Array:
        return x[_MARGINS][self.index]


class _Dependence(NamedTuple):
    """The quantities that may depend on the time, on a renewed variable, and on the model's responses."""

    on_time: set[Quantity]
    on_renewed: set[Quantity]
    on_model: set[Quantity]


class _Reader(Node):
    """One quantity that like observations read, at the observation times in the positions ``rows``."""

    static_fields = ("quantity", "shape")

    def __init__(
        self, quantity: Quantity, shape: tuple[int, ...] | None, rows: np.ndarray, unmasked: Unmasked | None
    ) -> None:
        self.quantity = quantity
        self.shape = shape
        self.rows = rows
        self.unmasked = unmasked

    def read(self, x: Point) -> Array:
        """The quantity, in the shape of one observation's values if those have any."""
        value = read_quantity(self.quantity, x)
        if self.unmasked is not None:
            value = self.unmasked.select(value)
        if self.shape is None:
            return value
        return jnp.broadcast_to(value.reshape(()) if value.size == 1 else value, self.shape)


class WindowProblem(Problem):
    """A problem whose numbers, the window included, are all leaves, so that one compiled model serves every window.

    Its coordinates are the timeline's lasting ones, followed by one draw of the renewed ones.
    """

    static_fields = (*Problem.static_fields, "steady_inputs", "data_read_model")  # type: ignore[assignment]

    def __init__(self, timeline: Timeline, observations: Sequence[Observation]) -> None:
        observations = [Inequality(one.term) if isinstance(one, Acceptance) else one for one in observations]
        observed = [quantity for one in observations for quantity in one.quantities]
        depends = _dependence(timeline, list(dict.fromkeys([*timeline.inputs.names, *observed])))
        changing = depends.on_time | depends.on_renewed
        _require_times(observations, changing)
        times = [_time_of(one, timeline.steps.times) for one in observations]
        self.timeline, slots = timeline.with_observed_draws(
            {
                time
                for one, time in zip(observations, times, strict=True)
                if depends.on_renewed & {*one.quantities}
            }
        )
        self.observation_times = np.unique(times)
        self.observation_slots = np.array(
            [slots.get(time, NOT_OBSERVED) for time in self.observation_times], np.int32
        )
        self.readers, stacked = _stacked(observations, np.searchsorted(self.observation_times, times))
        self.steady_inputs = tuple(name for name in timeline.inputs.names if name not in changing)
        self.data_read_model = bool(depends.on_model)
        self.window = np.array([0, timeline.steps.period_count - 1], np.int32)
        dim = self.timeline.lasting_dim + self.timeline.renewed_dim
        self.inputs = Inputs({_COORDINATES: Normal(mean=np.zeros(dim), std=1.0)})
        margins = [_CutSetMargin(index) for index in range(timeline.cut_set_count)]
        # As a system, the cut sets are put on one scale, and the search follows each of them.
        self.limit_state = series(*margins) if len(margins) > 1 else margins[0]
        self.model = None
        self.observations = stacked
        self.revision = None
        self.time = None
        self.step = None
        self.shape = ()

    def for_window(self, periods: range) -> Self:
        return self.replace(window=np.array([periods[0], periods[-1]], np.int32))

    @property
    def has_readings(self) -> bool:
        return any(map(_has_known_error, self.observations))

    def with_wider_errors(self, factor: float) -> Self:
        """With the standard deviation of each measurement multiplied, where that is a number."""

        def widened(one: Any) -> Observation:
            field = "std" if one.std is not None else "relative_std"
            return one.replace(**{field: getattr(one, field) * factor})

        observations = (widened(one) if _has_known_error(one) else one for one in self.observations)
        return self.replace(observations=tuple(observations))

    def for_step(self, step: int) -> Self:
        """The problem whose limit state is the vector of ``Timeline.step_margins``."""
        return self.replace(step=np.int32(step), limit_state=_all_margins)

    def for_element(self, index: int) -> Self:
        integrand = self.timeline.integrand.element(np.int32(index))  # type: ignore[arg-type]
        return self.replace(timeline=self.timeline.replace(integrand=integrand))

    def without_functions(self) -> Any:
        return Problem(self.inputs, _first_coordinate).without_functions()

    def with_responses(self, x: Point) -> Point:
        u, v = jnp.split(x[_COORDINATES], [self.timeline.lasting_dim])
        if self.step is None:
            margins = self.timeline.window_margins(u, v, self.window[0], self.window[1])
        else:
            margins = self.timeline.step_margins(u, v, self.step)
        return Point(x | self.observed_point(u) | {_MARGINS: margins})

    def observed_point(self, u: Array) -> Point:
        """All that the observations read, from the lasting coordinates, beside margins that are safe."""
        timeline = self.timeline
        point = Point({_MARGINS: jnp.ones(timeline.cut_set_count)})
        if not self.readers:
            return point
        lasting = timeline.lasting_values(u)
        unused = jnp.zeros(timeline.renewed_dim)
        values_at = timeline.evaluate if self.data_read_model else timeline.point

        def readings(when: tuple[Array, Array]) -> list[Array]:
            time, slot = when
            x = values_at(lasting, u, timeline.draw_of_step(u, unused, slot), time)
            # An observation's function can hide a response's NaN.
            is_invalid = timeline.has_nan_response(x)
            return [jnp.where(is_invalid, jnp.nan, reader.read(x)) for reader in self.readers]

        found = jax.lax.map(readings, (self.observation_times, self.observation_slots))
        for number, (reader, values) in enumerate(zip(self.readers, found, strict=True)):
            point[_reader_name(number)] = values[reader.rows]
        return point

    def in_user_terms(self, conflict: Conflict) -> Conflict:
        """A conflict of this problem, under the user's name for the quantity and with its time."""
        name, element = split_element(conflict.quantity)
        if name == _COORDINATES:
            label = self.timeline.labels[element or 0]
            return conflict._replace(quantity=f"the standard normal of {label}")
        reader = self.readers[[_reader_name(number) for number in range(len(self.readers))].index(name)]
        row = (element or 0) // int(np.prod(reader.shape or (), dtype=int))
        label = label_of(reader.quantity)
        if split_element(label)[0] not in self.steady_inputs:
            label += f" at {self.timeline.time} = {self.observation_times[reader.rows[row]]:g}"
        return conflict._replace(quantity=label)


def _has_known_error(observation: Observation) -> bool:
    return isinstance(observation, Measurement) and observation.std_name is None


def _all_margins(x: Point) -> Array:
    return x[_MARGINS]


def _first_coordinate(x: Point) -> Array:
    return x[_COORDINATES][0]


def _reader_name(number: int) -> str:
    return f"<observations {number}>"


def _time_of(observation: Observation, times: np.ndarray) -> float:
    """An observation without a time reads something that does not change, so any time serves."""
    if observation.time is None:
        return float(times[0])
    return snapped(float(observation.time), times)


def _dependence(timeline: Timeline, quantities: list[Quantity]) -> _Dependence:
    def readings(time: Array, v: Array, offset: Array, u: Array) -> list[Array]:
        inputs = timeline.point(timeline.lasting_values(u), u, v, time)
        x = timeline.problem.with_responses(inputs)
        # Whatever reads a response depends on the offset.
        x = Point({name: value if name in inputs else value + offset for name, value in x.items()})
        return [read_quantity(quantity, x) for quantity in quantities]

    shapes = [(), (timeline.renewed_dim,), (), (timeline.lasting_dim,)]
    program = jax.make_jaxpr(readings)(*(jax.ShapeDtypeStruct(one, jnp.result_type(float)) for one in shapes))

    def depending_on(position: int) -> set[Quantity]:
        flags = dependent_outputs(program.jaxpr, [position])
        return {quantity for quantity, flag in zip(quantities, flags, strict=True) if flag}

    return _Dependence(on_time=depending_on(0), on_renewed=depending_on(1), on_model=depending_on(2))


def _require_times(observations: Sequence[Observation], changing: set[Quantity]) -> None:
    for observation in observations:
        if observation.time is None and changing & {*observation.quantities}:
            raise ValueError(
                f"{observation.description} reads a quantity that can change over time, but has no time. Give it "
                "time=. For a measurement file, fill in the row's time, and name the column of times, "
                'as in read_measurements(path, time="year").'
            )


def _stacked(
    observations: Sequence[Observation], rows: np.ndarray
) -> tuple[tuple[_Reader, ...], tuple[Observation, ...]]:
    """Like observations as one of a vector over their times, so that a thousand compile as fast as one."""
    groups: dict[tuple[Hashable, Any], list[tuple[Observation, int]]] = defaultdict(list)
    for observation, row in zip(observations, rows, strict=True):
        untimed = observation.replace(time=None)
        leaves, structure = jax.tree.flatten(untimed)
        shape = np.broadcast_shapes(*map(np.shape, leaves)) if leaves else None
        groups[structure, shape].append((untimed, row))
    readers: list[_Reader] = []

    def name_for(
        quantity: Quantity, shape: tuple[int, ...] | None, rows: Sequence[int], unmasked: Unmasked | None
    ) -> str:
        readers.append(_Reader(quantity, shape, np.array(rows, np.int32), unmasked))
        return _reader_name(len(readers) - 1)

    stacks = []
    for (_, shape), members in groups.items():
        alike, own_rows = zip(*members, strict=True)
        stack = jax.tree.map(functools.partial(_stack_leaves, shape), *alike)
        changes: dict[str, Any] = {"quantity": name_for(stack.quantity, shape, own_rows, stack.unmasked)}
        for field, value in vars(stack).items():
            if isinstance(value, NamedStd):
                changes[field] = NamedStd(name_for(value.name, shape, own_rows, stack.unmasked))
        stacks.append(stack.replace(**changes, unmasked=None))  # The readers leave the masked entries out.
    return tuple(readers), tuple(stacks)


def _stack_leaves(shape: Any, *leaves: Any) -> np.ndarray:
    return np.stack([np.broadcast_to(leaf, shape) for leaf in leaves])
