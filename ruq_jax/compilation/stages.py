"""``@stage``: a pure function that is compiled on its own, and shared by all calls with the same shapes.

Arrays and random keys among a stage's arguments are data. Everything else, such as numbers and frozen settings,
is fixed at compile time. Inside ``jit`` a stage becomes part of the surrounding program. Outside, its compiled
program is found in one of two ways:

- A stage of the library that receives nothing of the user's is known by its name, so a later process can load it
  from disk without tracing it.
- Any other stage is traced, and known by its program, in which large arrays have become arguments. The trace is
  repeated whenever the user's code changes: problems carry a revision for that, and other functions are judged
  by their identity.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from ruq_jax.compilation import cache, jaxprs, retracing, tables
from ruq_jax.compilation.identity import identify
from ruq_jax.compilation.options import is_staging, library_settings, options_for
from ruq_kernels.threefry import from_words

P = ParamSpec("P")
T = TypeVar("T")

_PLAIN = (type(None), bool, int, float, str, enum.Enum, np.dtype)
_programs = cache.RecentlyUsed()
_nested_traces = cache.RecentlyUsed()


class _KeyData(NamedTuple):
    """A random key as plain words, since programs with typed keys cannot be written to disk."""

    words: Any


class _Call(NamedTuple):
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


def _split(function: Callable[..., Any], arguments: Any, keywords: Any) -> tuple[_Call, list[Any]]:
    leaves, structure = jax.tree.flatten((arguments, keywords))
    arrays = []
    fixed = []
    for position, leaf in enumerate(leaves):
        if hasattr(leaf, "dtype") and hasattr(leaf, "shape"):
            arrays.append(leaf)
        else:
            fixed.append((position, type(leaf), leaf))
    call = _Call(function, structure, tuple(fixed))
    user_code = [part for part in (function, *(value for *_, value in fixed)) if not _is_plain(part)]
    if user_code:
        call = call._replace(user_code=tuple(identify(user_code).values()))
    return call, arrays


def _is_plain(value: Any) -> bool:
    """Whether a value holds no code of the user's, so that its text says all about it."""
    if isinstance(value, _PLAIN):
        return True
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    named = value if hasattr(value, "__qualname__") else type(value)
    module = getattr(named, "__module__", None) or ""  # A function made by `eval` may have none.
    if not module.startswith(("ruq_jax.", "ruq_kernels.")) or "<" in named.__qualname__:
        return named in (tuple, list, dict, type(None))
    if dataclasses.is_dataclass(value) and named is not value:
        return all(_is_plain(getattr(value, field.name)) for field in dataclasses.fields(value))
    return named is value


def _nodes(structure: Any) -> Iterator[Any]:
    """The class and the static data of each node of a tree."""
    yield structure.node_data()
    for child in structure.children():
        yield from _nodes(child)


def _has_user_code(call: _Call) -> bool:
    return bool(call.user_code) or not _is_plain(list(_nodes(call.structure)))


def _name(call: _Call, types: Any) -> str:
    """A text that stands for a call without user code in any process."""
    leaves = [(call.function,), *call.fixed]
    modules = [getattr(leaf[-1], "__module__", "") for leaf in leaves]
    return jaxprs.without_addresses(
        repr((leaves, modules, str(call.structure), list(_nodes(call.structure)), types))
    )


def _converted(call: _Call, function: Callable[..., Any], arrays: list[Any]) -> tables.Converted:
    """``function(*arrays)`` with its tables as arguments."""
    shapes = []

    def trace() -> list[Any]:
        program, results = jaxprs.trace(function, *arrays)
        shapes.append(results)
        return [program]

    # A problem's functions have been brought up to date with its revision.
    (program,) = retracing.present(trace).programs if call.user_code else trace()
    converted = tables.convert(program, shapes[-1])
    converted.function.__name__ = call.function.__name__
    return converted


def _compiled(call: _Call, arrays: list[Any], name: str | None, device: Any) -> tuple[Any, Any]:
    """The program of the call's arrays, and the structure of its results. A call with user code has no name."""
    if name is not None and (stored := cache.load(name, device)):
        return stored
    structures = []

    def flat(*inputs: Any) -> list[Any]:
        results = call.apply(list(map(_as_key, inputs)))
        leaves, structure = jax.tree.flatten(jax.tree.map(_as_words, results))
        structures.append(structure)
        return leaves

    flat.__name__ = call.function.__name__
    jit = functools.partial(jax.jit, keep_unused=True, compiler_options=options_for(device.platform))
    if name is not None:
        program = cache.compile_program(jit(flat).trace(*arrays).lower())
        cache.store(name, device, program, structures[-1])
        return program, structures[-1]
    converted = _converted(call, flat, arrays)
    program = cache.compile_once(jit(converted.function).trace(converted.tables, *arrays), device)
    return functools.partial(program, jax.device_put(converted.tables)), structures[-1]


def _as_words(leaf: Any) -> Any:
    return leaf if isinstance(leaf.dtype, np.dtype) else _KeyData(jax.random.key_data(leaf))


def _as_key(leaf: Any) -> Any:
    if not isinstance(leaf, _KeyData):
        return leaf
    return from_words(leaf.words)


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def _movable(array: Any, device: Any) -> Any:
    """A compiled program refuses an array that is committed to another device, so that goes through the host."""
    if isinstance(array, _KeyData):
        return _KeyData(_movable(array.words, device))
    if isinstance(array, np.ndarray):
        # JAX remembers by its identity how it has converted an array, even once the precision has changed.
        return array.view()
    return np.asarray(array) if getattr(array, "committed", False) and array.devices() != {device} else array


def _run_alone(call: _Call, arrays: list[Any]) -> Any:
    device = default_device()
    arrays = [_movable(_as_words(array), device) for array in arrays]
    types = tuple(
        None
        if isinstance(array, _KeyData)
        else (array.shape, array.dtype, getattr(array, "weak_type", False))
        for array in arrays
    )
    key = (call, types, jax.config.jax_enable_x64, device)  # type: ignore[attr-defined]
    found = _programs.get(key)
    if found is None:
        name = None if _has_user_code(call) else _name(call, types)
        found = _compiled(call, arrays, name, device)
        _programs.put(key, found, holds_model=name is None)
    program, structure = found
    results = jax.tree.unflatten(structure, program(*arrays))
    return jax.tree.map(_as_key, results, is_leaf=lambda node: isinstance(node, _KeyData))


_jitted = jax.jit(_Call.apply, static_argnums=0)


def _run_nested(call: _Call, arrays: list[Any]) -> Any:
    """The call as a part of the surrounding program, to which it passes its tables on."""
    if jax.config.jax_disable_jit or not _has_user_code(call):  # type: ignore[attr-defined]
        return _jitted(call, arrays)
    key = (call, tuple(map(jax.typeof, arrays)), jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    found = _nested_traces.get(key)
    if found is None:
        converted = _converted(call, lambda *inputs: call.apply(list(inputs)), arrays)
        found = functools.partial(jax.jit(converted.function), converted.tables)
        _nested_traces.put(key, found, holds_model=True)
    return found(*arrays)


def traced(function: Callable[P, T]) -> Callable[P, T]:
    """The function under plain ``jit``, with the arguments of a stage. Its code may close over traced values."""

    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with library_settings():
            return _run_nested(*_split(function, arguments, keywords))

    return call


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """Make a pure function a stage. Random keys among its arguments must be single keys from ``fast_key``."""

    @functools.wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        call, arrays = _split(function, arguments, keywords)
        with library_settings():
            if is_staging(arrays) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                return _run_nested(call, arrays)
            return _run_alone(call, arrays)

    return run
