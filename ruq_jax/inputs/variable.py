"""What ``Inputs`` needs from each of its entries, and how entries are named."""

import difflib
import math
import re
from collections.abc import Container, Iterable, Mapping
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.tree import Node


class Variable(Node):
    """A quantity that is a function of ``dim`` independent standard normals."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the physical value."""
        raise NotImplementedError

    @property
    def standard_shape(self) -> tuple[int, ...]:
        """The shape of the standard normals behind the value."""
        return self.shape

    @property
    def dim(self) -> int:
        """The number of standard normals behind the value."""
        return math.prod(self.standard_shape)

    @property
    def may_have_gaps(self) -> bool:
        """Whether the density may all but vanish between two populations, so that ``to_physical`` jumps."""
        return False

    def prepared(self) -> Self:
        """The same variable with all work done that does not depend on the point."""
        return self

    def to_physical(self, u: Array) -> Array:
        """The physical value at the standard normal ``u``."""
        raise NotImplementedError

    def to_standard(self, x: Array) -> Array:
        """The standard normal at the physical value ``x``."""
        raise NotImplementedError


class Constant(Variable):
    """A number among the inputs. It takes no dimension, but has a derivative."""

    def __init__(self, value: Array) -> None:
        self.value = value

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.value)

    @property
    def standard_shape(self) -> tuple[int, ...]:
        return (0,)

    def to_physical(self, u: Array) -> Array:
        return jnp.asarray(self.value, float)

    def to_standard(self, x: Array) -> Array:
        return jnp.zeros(0)


def split_element(name: str) -> tuple[str, int | None]:
    """``"P[2]"`` names element 2 of ``P``, counted from 0."""
    match = re.fullmatch(r"(.+)\[(\d+)\]", name)
    return (match[1], int(match[2])) if match else (name, None)


def name_of(label: str, names: Container[str]) -> str:
    """The name of the variable to which a label such as ``"R"`` or ``"P[2]"`` belongs."""
    return label if label in names else split_element(label)[0]


def unknown_name_message(name: object, known: Iterable[str]) -> str:
    """Say that a name is unknown, and which one was probably meant."""
    names = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    guess = f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
    listing = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return f"There is no quantity named {name!r}.{guess} The names are: {listing}."


class UnknownNameError(KeyError):
    """A function asked a point for a quantity that it does not have."""

    def __str__(self) -> str:
        return str(self.args[0])


class Point(dict[str, Array]):
    """The values at one point, by name, as users' functions receive them."""

    def __missing__(self, name: str) -> Array:
        raise UnknownNameError(unknown_name_message(name, self))

    def __getattr__(self, name: str) -> Array:
        hint = f' Write x["{name}"].' if name in self else ' Take a value by name, as in x["R"].'
        raise AttributeError(f"A point is a dict, and has no attribute {name!r}.{hint}")


def _flatten_point(point: Point) -> tuple[tuple[Array, ...], tuple[str, ...]]:
    return tuple(point.values()), tuple(point)


def _unflatten_point(names: tuple[str, ...], values: Iterable[Array]) -> Point:
    return Point(zip(names, values, strict=True))


# Users' functions may hand a point on to jit, grad or vmap.
jax.tree_util.register_pytree_node(Point, _flatten_point, _unflatten_point)


def placeholders(shapes: Mapping[str, tuple[int, ...]]) -> Point:
    """A point of these shapes for ``jax.eval_shape``."""
    dtype = jnp.result_type(float)
    return Point({name: cast(Array, jax.ShapeDtypeStruct(shape, dtype)) for name, shape in shapes.items()})


def point_text(point: Mapping[str, Any]) -> str:
    """One point's values, abridged where there are many."""
    style: Any = {"float_kind": lambda value: f"{value:.4g}"}
    parts = [
        f"{name} = {np.array2string(np.asarray(value), threshold=6, edgeitems=2, formatter=style)}"
        for name, value in point.items()
    ]
    return ", ".join(parts[:8]) + (", ..." if len(parts) > 8 else "")
