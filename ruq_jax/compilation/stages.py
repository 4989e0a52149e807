"""``@stage``: a pure function that is compiled on its own, and shared by all calls with the same shapes.

Arrays and random keys among a stage's arguments are data. Everything else, such as numbers and frozen settings,
is fixed at compile time. Inside ``jit`` a stage becomes part of the surrounding program. Outside, it has a program
for one run and another for a batch of runs; see ``stage_programs``.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from ruq_jax.compilation import cache, tables
from ruq_jax.compilation.calls import Call, has_user_code, split, trace_call
from ruq_jax.compilation.options import is_staging, library_settings
from ruq_jax.compilation.stage_programs import run_compiled

P = ParamSpec("P")
T = TypeVar("T")

_nested_traces = cache.RecentlyUsed()
_jitted = jax.jit(Call.apply, static_argnums=0)


def _run_nested(call: Call, arrays: list[Any]) -> Any:
    """The call as a part of the surrounding program, to which it passes its tables on."""
    if jax.config.jax_disable_jit or not has_user_code(call):  # type: ignore[attr-defined]
        return _jitted(call, arrays)
    key = (call, tuple(map(jax.typeof, arrays)), jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    found = _nested_traces.get(key)
    if found is None:
        converted = tables.convert(*trace_call(call, lambda *inputs: call.apply(list(inputs)), arrays))
        converted.function.__name__ = call.function.__name__
        found = functools.partial(jax.jit(converted.function), converted.tables)
        _nested_traces.put(key, found, holds_model=True)
    return found(*arrays)


def traced(function: Callable[P, T]) -> Callable[P, T]:
    """The function under plain ``jit``, with the arguments of a stage. Its code may close over traced values."""

    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with library_settings():
            return _run_nested(*split(function, arguments, keywords))

    return call


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """Make a pure function a stage. Random keys among its arguments must be single keys from ``fast_key``."""

    @functools.wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        call, arrays = split(function, arguments, keywords)
        with library_settings():
            if is_staging(arrays) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                return _run_nested(call, arrays)
            return run_compiled(call, arrays)

    return run
