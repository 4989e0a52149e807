"""A call of a stage, divided into its arrays and all that is fixed at compile time."""

import dataclasses
import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from ruq_jax.compilation import jaxprs, retracing
from ruq_jax.compilation.identity import identify
from ruq_jax.compilation.options import library_settings

_PLAIN = (type(None), bool, int, float, str, enum.Enum, np.dtype)


class Call(NamedTuple):
    """All of a call but its arrays. ``fixed`` has each other leaf's position, type and value."""

    function: Callable[..., Any]
    structure: Any
    fixed: tuple[tuple[int, type, Any], ...]
    user_code: tuple[str, ...] = ()

    def apply(self, arrays: list[Any]) -> Any:
        leaves = list(arrays)
        for position, _, value in self.fixed:
            leaves.insert(position, value)
        arguments, keywords = jax.tree.unflatten(self.structure, leaves)
        with library_settings():
            return jax.tree.map(_strongly_typed, self.function(*arguments, **keywords))


def _strongly_typed(leaf: Any) -> Any:
    """A weakly typed result would make the next stage compile a second time."""
    kind = jax.typeof(leaf)
    is_weak = kind.weak_type or isinstance(leaf, bool)
    return jax.lax.convert_element_type(leaf, kind.dtype) if is_weak else leaf


def split(function: Callable[..., Any], arguments: Any, keywords: Any) -> tuple[Call, list[Any]]:
    leaves, structure = jax.tree.flatten((arguments, keywords))
    arrays = []
    fixed = []
    for position, leaf in enumerate(leaves):
        if hasattr(leaf, "dtype") and hasattr(leaf, "shape"):
            arrays.append(leaf)
        else:
            fixed.append((position, type(leaf), leaf))
    call = Call(function, structure, tuple(fixed))
    user_code = [part for part in (function, *(value for *_, value in fixed)) if not is_plain(part)]
    if user_code:
        call = call._replace(user_code=tuple(identify(user_code).values()))
    return call, arrays


def is_plain(value: Any) -> bool:
    """Whether a value holds no code of the user's, so that its text says all about it."""
    if isinstance(value, _PLAIN):
        return True
    if isinstance(value, tuple | list):
        return all(map(is_plain, value))
    named = value if hasattr(value, "__qualname__") else type(value)
    module = getattr(named, "__module__", None) or ""  # A function made by `eval` may have none.
    if not module.startswith(("ruq_jax.", "ruq_kernels.")) or "<" in named.__qualname__:
        return named in (tuple, list, dict, type(None))
    if dataclasses.is_dataclass(value) and named is not value:
        return all(is_plain(getattr(value, field.name)) for field in dataclasses.fields(value))
    return named is value


def _nodes(structure: Any) -> Iterator[Any]:
    """The class and the static data of each node of a tree."""
    yield structure.node_data()
    for child in structure.children():
        yield from _nodes(child)


def has_user_code(call: Call) -> bool:
    return bool(call.user_code) or not is_plain(list(_nodes(call.structure)))


def name_of(call: Call, types: Any) -> str:
    """A text that stands for a call without user code in any process."""
    leaves = [(call.function,), *call.fixed]
    modules = [getattr(leaf[-1], "__module__", "") for leaf in leaves]
    return jaxprs.without_addresses(
        repr((leaves, modules, str(call.structure), list(_nodes(call.structure)), types))
    )


def trace_call(call: Call, function: Callable[..., Any], arrays: list[Any]) -> tuple[ClosedJaxpr, Any]:
    """The trace of ``function(*arrays)``, which makes this call, and the shapes of its results."""
    shapes = []

    def trace() -> list[Any]:
        program, results = jaxprs.trace(function, *arrays)
        shapes.append(results)
        return [program]

    # A problem's functions have been brought up to date with its revision.
    (program,) = retracing.present(trace).programs if call.user_code else trace()
    return program, shapes[-1]
