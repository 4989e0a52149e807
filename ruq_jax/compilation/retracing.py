"""Tracing the user's functions as they are now.

JAX remembers the trace of each jitted function, loop body and branch, with the values that it read then. So a
program that has such parts is traced a second time, in a context in which JAX remembers nothing. If the two
traces differ, JAX's caches are out of date, and are cleared.
"""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

from ruq_jax.compilation import cache, jaxprs

_BYTES_OF_A_TRACE = 2**19
_DEEPEST = 12
_CALLS = ("jit", "custom_jvp_call", "custom_vjp_call", "custom_linear_solve")
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep

_context = jax.make_user_context()


class Present(NamedTuple):
    """Traces that are up to date, and a key that changes with the Python functions which they call back."""

    programs: Sequence[ClosedJaxpr]
    callbacks: Hashable


def present(trace: Callable[[], Sequence[ClosedJaxpr]]) -> Present:
    """The programs from ``trace()``, which must give JAX a new function to trace on each call."""
    programs = trace()
    if any(_may_be_remembered(program.jaxpr) for program in programs):
        with _context(object()):
            again = trace()
        if _digests(programs) != _digests(again) or _callback_key(programs, again) is None:
            cache.clear_caches_of_jax()
            programs = trace()
        # JAX keeps the second trace, although nothing can find it again.
        cache.count_unused(sum(_BYTES_OF_A_TRACE + jaxprs.constant_bytes(program) for program in again))
    else:
        again = trace() if _callbacks(programs) else programs
    key = _callback_key(programs, again)
    return Present(programs, object() if key is None else key)


def _may_be_remembered(jaxpr: Jaxpr) -> bool:
    """Whether the program has a loop or a branch that is not the library's, or calls a function of the user's."""
    for step in jaxprs.equations(jaxpr, skipping=jaxprs.calls_stage_or_kernel):
        # JAX's own loops count too, since those of `odeint` and `jnp.piecewise` run the user's functions.
        harmless = (*jaxprs.OWN_FOLDERS, _JAX_FOLDER) if step.primitive.name in _CALLS else jaxprs.OWN_FOLDERS
        if not all(jaxprs.source_file(inner).startswith(harmless) for inner in jaxprs_in_params(step.params)):
            return True
    return False


def _digests(programs: Sequence[ClosedJaxpr]) -> list[str]:
    return list(map(jaxprs.program_digest, programs))


def _callbacks(programs: Sequence[ClosedJaxpr]) -> list[Any]:
    steps = (step for program in programs for step in jaxprs.equations(program.jaxpr))
    return [step.params["callback"] for step in steps if "callback" in step.params]


@dataclasses.dataclass(frozen=True)
class _Object:
    """Equal only for one object, which it keeps alive so that no other gets its address."""

    address: int
    value: Any = dataclasses.field(compare=False)


def _callback_key(programs: Sequence[ClosedJaxpr], again: Sequence[ClosedJaxpr]) -> Hashable | None:
    """What the callbacks of two traces have in common, or None if they may differ."""
    parts = tuple(_common_parts(_callbacks(programs), _callbacks(again), depth=0))
    return None if any(part is None for part in parts) else parts


def _common_parts(one: Any, other: Any, depth: int) -> Iterator[Any]:
    """An object that both traces share stands for itself, since a call reads its present state.

    One that each trace has made anew, such as a lambda inside the model, is described by what it is made of.
    """
    members, others = _members(one), _members(other)
    if one is other:
        yield _Object(id(one), one)
    elif type(one) is not type(other) or depth > _DEEPEST:
        yield None
    elif members is not None and others is not None and len(members) == len(others):
        yield type(one), len(members)
        for pair in zip(members, others, strict=True):
            yield from _common_parts(*pair, depth + 1)
    elif isinstance(one, np.ndarray | jax.Array) and not isinstance(one, jax.core.Tracer):
        yield jaxprs.digest([one]) if jaxprs.digest([one]) == jaxprs.digest([other]) else None
    else:
        yield (type(one), one) if members is None and isinstance(one, Hashable) and one == other else None


def _members(value: Any) -> Sequence[Any] | None:
    if inspect.isfunction(value):
        closure = list(map(_contents, value.__closure__ or ()))
        return value.__code__, value.__globals__, value.__defaults__, value.__kwdefaults__, closure
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if inspect.ismethod(value):
        return value.__func__, value.__self__
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        return list(value.items())
    return value if isinstance(value, tuple | list) else None


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value.
        return None
