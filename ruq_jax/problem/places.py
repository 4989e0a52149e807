"""Which of a problem's quantities lie on a field, and what they are for given values of that field."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.inputs.fields import RandomField
from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.variable import Constant, Point

Coordinates = tuple[tuple[float, ...], ...]
"""A tuple for each axis. Unlike an array in a result, it keeps its digits in float32 and has no axis of runs."""


def fields_of(inputs: Inputs) -> dict[str, RandomField]:
    return {name: one for name, one in inputs.variables.items() if isinstance(one, RandomField)}


def fields_with_shape(inputs: Inputs, shape: tuple[int, ...]) -> dict[str, RandomField]:
    """The fields with coordinates on which a quantity of this shape lies. There are none if their places differ."""
    found = {n: one for n, one in fields_of(inputs).items() if one.shape == shape and one.places is not None}
    places: list[Any] = [one.places for one in found.values()]
    return found if all(np.array_equal(one, places[0]) for one in places) else {}


def coordinates_for(inputs: Inputs, shape: tuple[int, ...]) -> Coordinates | None:
    for field in fields_with_shape(inputs, shape).values():
        return tuple(map(tuple, np.asarray(field.places).T.tolist()))
    return None


def as_places(coordinates: Coordinates | None) -> np.ndarray | None:
    return None if coordinates is None else np.array(coordinates).T


def axis_names(count: int) -> list[str]:
    return list("xyz"[:count]) if count <= 3 else [f"x{axis}" for axis in range(count)]


def median_point(inputs: Inputs, gaussian: Mapping[str, Array], constants: Mapping[str, Any]) -> Point:
    """The inputs at their medians, but for these constants and Gaussian values of fields. Nothing is factored."""
    fixed = {
        name: field.marginal.to_physical(gaussian.get(name, jnp.zeros(field.shape)))
        for name, field in fields_of(inputs).items()
    }
    changed = {name: Constant(jnp.asarray(value, float)) for name, value in (fixed | dict(constants)).items()}
    rest = inputs.replace(variables=inputs.variables | changed)
    return rest.prepared().physical_point(jnp.zeros(rest.dim))
