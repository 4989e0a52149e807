"""Observations at coordinates, turned into observations of the field's places.

A reading between places sees the interpolated quantity, and a part of the field that the places do not resolve. That
part joins the reading's error: its variance is that of the kriging residual, times the square of the quantity's slope
with the Gaussian field.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.options import library_settings
from ruq_jax.inputs import kriging
from ruq_jax.inputs.explaining import explaining
from ruq_jax.inputs.fields import RandomField
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.observations import (
    Bound,
    Detection,
    Inequality,
    Observation,
    Quantity,
    label_of,
    read_quantity,
)
from ruq_jax.problem.places import fields_of, fields_with_shape, median_point
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.tree import is_traced

_SHIFTS = np.arange(-4.0, 5.0)  # Of a whole Gaussian field, between which the slopes are taken.


@dataclasses.dataclass(frozen=True)
class Interpolated:
    """A quantity at ``points``, as weighted sums of its elements. Tuples make it compare by value."""

    quantity: Quantity
    points: tuple[tuple[float, ...], ...]
    indices: tuple[tuple[int, ...], ...]
    weights: tuple[tuple[float, ...], ...]
    shape: tuple[int, ...]

    def __call__(self, x: Point) -> Array:
        values = read_quantity(self.quantity, x)[np.array(self.indices)]
        return jnp.sum(values * np.array(self.weights), axis=-1).reshape(self.shape)

    @property
    def label(self) -> str:
        where = place_text(self.points[0]) if len(self.points) == 1 else "its points"
        return f"{label_of(self.quantity)} at {where}"


def place_text(point: Sequence[float]) -> str:
    return f"({', '.join(f'{value:.10g}' for value in point)})"


class _Located(NamedTuple):
    """An observation as it was given, with a row of ``points`` for each value, and the fields that it may read."""

    given: Any
    points: np.ndarray
    fields: dict[str, RandomField]


def with_coordinates_resolved(problem: Any, observations: Sequence[Observation]) -> tuple[Observation, ...]:
    """The observations without ``at``. Earlier ones are resolved again, since a new reading may share their cell."""
    if all(one.at is None for one in observations):
        return tuple(observations)
    shapes = problem.point_shapes()
    fields_for = functools.cache(functools.partial(_fields_for, problem, shapes))
    located = {}
    for position, observation in enumerate(observations):
        given = observation.as_given or observation
        if given.at is not None:
            located[position] = _locate(given, fields_for(given.quantity))
    variances = _residual_variances(located)
    shifted = functools.cache(functools.partial(_under_shifts, problem))
    resolved = {
        position: _resolved(problem, one, variances[position], shifted) for position, one in located.items()
    }
    return tuple(resolved.get(position, one) for position, one in enumerate(observations))


def _fields_for(problem: Any, shapes: Point, quantity: Quantity) -> dict[str, RandomField]:
    own = fields_of(problem.inputs).get(quantity) if isinstance(quantity, str) else None
    if own is not None:
        return {} if own.places is None else {str(quantity): own}
    with explaining("observation"):
        shape = jax.eval_shape(functools.partial(read_quantity, quantity), shapes).shape
    return fields_with_shape(problem.inputs, shape)


def _value_shape(observation: Any) -> tuple[int, ...] | None:
    """That of the values as they were given, or None if the observation has none."""
    if observation.unmasked is not None:
        return observation.unmasked.shape
    return None if isinstance(observation, Detection | Inequality) else np.shape(observation._reading()[0])


def _locate(given: Observation, fields: dict[str, RandomField]) -> _Located:
    if not fields:
        raise ValueError(
            f"{given.description} has coordinates, so it must read a RandomField that was made with places=, or a "
            "quantity with one element for each of its places. Fields with that many places must share them."
        )
    if is_traced(given.at, [field.length for field in fields.values()]):
        raise TypeError(
            "Coordinates and the field's length must be known numbers here. Call observe outside jit."
        )
    places = np.asarray(next(iter(fields.values())).places)
    points = _points_for_values(given, places.shape[1])
    for row in np.flatnonzero(~kriging.is_on_surface(places, points)):
        which = f" in row {row} of at, counted from 0," if len(np.unique(points, axis=0)) > 1 else ""
        subject = given.description if len(points) == 1 else f"A reading of {label_of(given.quantity)}"
        raise ValueError(
            f"{subject}: the point {place_text(points[row])}{which} is off the surface, whose places lie between "
            f"{place_text(places.min(axis=0))} and {place_text(places.max(axis=0))}. Check its unit and its origin, "
            "and the order of the coordinates."
        )
    return _Located(given, points if given.unmasked is None else points[list(given.unmasked.indices)], fields)


def _points_for_values(given: Observation, axes: int) -> np.ndarray:
    at = np.asarray(given.at)
    points = at.reshape(-1, 1) if axes == 1 and at.ndim < 2 else np.atleast_2d(at)
    if points.shape[1] != axes:
        raise ValueError(
            f"{given.description} has {points.shape[1]} coordinates for a point, but the field's places have {axes}."
        )
    shape = _value_shape(given)
    if shape is None:
        return points
    if len(points) > 1 and shape[-1:] != (len(points),):
        raise ValueError(
            f"The readings of {label_of(given.quantity)} have {len(points)} points, but values of shape {shape}. "
            "Give one value for each point."
        )
    return np.broadcast_to(points, (*(shape or (1,)), axes)).reshape(-1, axes)


def _residual_variances(located: dict[int, _Located]) -> dict[int, dict[str, np.ndarray]]:
    """For each observation and each of its fields. All the readings of a field are taken together."""
    readers = defaultdict(list)
    for position, one in located.items():
        for name in one.fields:
            readers[name].append(position)
    found: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
    for name, positions in readers.items():
        points = [located[position].points for position in positions]
        variances = kriging.residual_variances(located[positions[0]].fields[name], np.concatenate(points))
        parts = np.split(variances, np.cumsum(list(map(len, points)))[:-1])
        for position, part in zip(positions, parts, strict=True):
            found[position][name] = part
    return found


def _under_shifts(problem: Any, quantity: Quantity, name: str, time: tuple[str, float] | None) -> Any:
    """The quantity ``(shifts, places)`` with the whole of one field shifted, and all else at its median."""
    field = problem.inputs.variables[name]

    def at(shift: Array) -> Array:
        x = median_point(problem.inputs, {name: jnp.full(field.shape, shift)}, dict([time] if time else []))
        return read_quantity(quantity, x if quantity == name else problem.with_responses(x))

    with library_settings():
        values = jax.jit(jax.vmap(at))(_SHIFTS)
    return values if is_traced(values) else np.asarray(values, np.float64)


def _slopes(under_shifts: Any, kriged: kriging.Kriged, values: Any) -> Any:
    """At each point, the slope where the quantity has the value that was read, and else the steepest."""
    library: Any = jnp if is_traced(under_shifts, values) else np
    curves = library.sum(under_shifts[:, kriged.indices] * kriged.weights, axis=-1)
    slopes = library.nan_to_num(library.abs(library.diff(curves, axis=0)))
    steepest = library.max(slopes, axis=0)
    if values is None:
        return library.max(slopes[len(slopes) // 2 - 1 : len(slopes) // 2 + 1], axis=0)
    is_around = (curves[1:] - library.ravel(values)) * (curves[:-1] - library.ravel(values)) <= 0
    return library.where(library.any(is_around, axis=0), library.max(slopes * is_around, axis=0), steepest)


def _resolved(problem: Any, located: _Located, variances: dict[str, np.ndarray], shifted: Any) -> Observation:
    given, points, fields = located
    values = None if isinstance(given, Detection | Inequality) else given._reading()[0]
    shape = (len(points),) if values is None else np.shape(values)
    # The field with the shortest correlation is the one that a poor interpolation would cost most.
    kriged = kriging.krige(fields[max(fields, key=lambda name: np.sum(variances[name]))], points)
    if kriged.is_place.all():
        kriged = kriged._replace(indices=kriged.indices[:, :1], weights=kriged.weights[:, :1])
    rows: Any = (tuple(map(tuple, table.tolist())) for table in (points, kriged.indices, kriged.weights))
    quantity = Interpolated(given.quantity, *rows, shape=shape)  # type: ignore[misc]
    observation = given.replace(quantity=quantity, at=None, unmasked=None, as_given=given)
    if kriged.is_place.all():
        return observation
    _require_interpolation(problem, given)
    is_timed = given.time is not None and given.quantity not in fields
    time = (problem.time_input(given), float(given.time)) if is_timed else None
    variance = sum(
        _slopes(shifted(given.quantity, name, time), kriged, values) ** 2 * variances[name] for name in fields
    )
    return _with_further_error(observation, variance.reshape(shape))  # type: ignore[union-attr]


def _require_interpolation(problem: Any, given: Observation) -> None:
    cause = None
    if given.std_name is not None:
        cause = "its std is the name of an input"
    if isinstance(problem.model, BlackBox) and given.quantity not in problem.inputs.names:
        cause = "it reads a BlackBox"
    if cause:
        raise ValueError(
            f"{given.description} lies between places, and {cause}, so the error of interpolating cannot be added "
            "to its own. Add its point to the field's places."
        )


def _with_further_error(observation: Any, variance: Any) -> Observation:
    if isinstance(observation, Detection):
        return observation.replace(size_std=variance**0.5)
    if isinstance(observation, Inequality):
        bound = Bound(observation.quantity, at_most=np.zeros(variance.shape))
        observation = bound.replace(
            time=observation.time, source=observation.source, as_given=observation.as_given
        )
    own = observation._reading()[1]
    # An exact bound at a place stays all but exact beside those between places.
    std = (variance + (1e-6 * variance.max() if own is None else own**2)) ** 0.5
    if own is None and not is_traced(std) and not std.any():
        return observation
    return (
        observation.replace(std=std)
        if isinstance(observation, Bound)
        else observation.replace(std=std, relative_std=None)
    )
