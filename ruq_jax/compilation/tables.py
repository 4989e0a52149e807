"""The large arrays that a user's function closes over, turned into arguments of its program.

One compiled program then serves every table of the same shape, and holds none of them.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from ruq_jax.compilation import jaxprs
from ruq_jax.tree import is_traced

# Smaller arrays stay in the program, where the compiler can fold them into its steps.
_LARGEST_EMBEDDED_BYTES = 1024

_copies: "weakref.WeakValueDictionary[str, np.ndarray]" = weakref.WeakValueDictionary()


class Converted(NamedTuple):
    """A traced function after closure conversion: ``function(tables, *arguments)`` gives its results."""

    function: Callable[..., Any]
    tables: list[np.ndarray]


def convert(traced: ClosedJaxpr, results: Any) -> Converted:
    """Make arguments of the tables in a trace from ``jax.make_jaxpr``, whose results are shaped as ``results``.

    A table stays in the program if a jitted function reads it from inside a loop or a branch.
    """
    traced = _with_copies(traced)
    tables = {id(table): table for table in _tables(traced)}
    structure = jax.tree.structure(results)

    def with_tables(given: Sequence[Any], *arguments: Any) -> Any:
        replacements = dict(zip(tables, given, strict=True))
        return jax.tree.unflatten(structure, _evaluate(traced, replacements, jax.tree.leaves(arguments)))

    return Converted(with_tables, list(tables.values()))


def _is_plain_array(value: Any) -> bool:
    """Whether NumPy can hold the value, and JAX would take it back with the same type."""
    if not isinstance(value, np.ndarray | jax.Array) or is_traced(value):
        return False
    return isinstance(value.dtype, np.dtype) and jax.dtypes.canonicalize_dtype(value.dtype) == value.dtype


def _copy(value: Any) -> Any:
    """A copy on the host, which all traces with an equal array share."""
    if not _is_plain_array(value):
        return value
    name = jaxprs.digest([value])
    found = _copies.get(name)
    if found is None:
        found = _copies[name] = np.array(value)
    return found


def _with_copies(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The trace with arrays of its own. JAX refers to the user's, which may be changed in place later."""
    done: dict[int, Any] = {}

    def in_program(program: Any) -> Any:
        if not isinstance(program, ClosedJaxpr | Jaxpr):
            return program
        if id(program) not in done:
            jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
            steps = list(map(in_step, jaxpr.eqns))
            if any(new is not old for new, old in zip(steps, jaxpr.eqns, strict=True)):
                jaxpr = jaxpr.replace(eqns=steps)
            elif not getattr(program, "consts", ()):
                return done.setdefault(id(program), program)
            is_closed = isinstance(program, ClosedJaxpr)
            done[id(program)] = ClosedJaxpr(jaxpr, list(map(_copy, program.consts))) if is_closed else jaxpr  # type: ignore[union-attr]
        return done[id(program)]

    def in_step(step: JaxprEqn) -> JaxprEqn:
        if jaxprs.calls_stage_or_kernel(step):
            return step
        changed = {
            name: jax.tree.map(in_program, value)
            for name, value in step.params.items()
            if any(jaxprs_in_params({name: value}))
            and any(in_program(inner) is not inner for inner in jax.tree.leaves(value))
        }
        return step.replace(params=step.params | changed) if changed else step

    return in_program(traced)


def _tables(traced: ClosedJaxpr) -> Iterator[np.ndarray]:
    """The large arrays of the program, and of the jitted functions that it calls directly."""
    for constant in traced.consts:
        if _is_plain_array(constant) and constant.nbytes > _LARGEST_EMBEDDED_BYTES:
            yield constant
    for step in filter(_calls_helper, traced.jaxpr.eqns):
        yield from _tables(step.params["jaxpr"])


def _calls_helper(step: JaxprEqn) -> bool:
    return step.primitive.name == "jit" and not jaxprs.calls_stage_or_kernel(step)


def _calls_helper_with_tables(step: JaxprEqn) -> bool:
    return _calls_helper(step) and next(_tables(step.params["jaxpr"]), None) is not None


def _evaluate(traced: ClosedJaxpr, replacements: dict[int, Any], arguments: Sequence[Any]) -> list[Any]:
    """The program's results with other values for its tables, whose ``id`` is their key in ``replacements``."""
    jaxpr = traced.jaxpr
    constants = [replacements.get(id(constant), constant) for constant in traced.consts]
    if not any(map(_calls_helper_with_tables, jaxpr.eqns)):
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(operands: Sequence[Any]) -> list[Any]:
        return [one.val if isinstance(one, Literal) else values[one] for one in operands]

    for step in jaxpr.eqns:
        if _calls_helper_with_tables(step):
            results = _evaluate(step.params["jaxpr"], replacements, read(step.invars))
        else:
            variables = list(dict.fromkeys(one for one in step.invars if not isinstance(one, Literal)))
            alone = jaxpr.replace(constvars=[], invars=variables, outvars=step.outvars, eqns=[step])
            results = jax.core.eval_jaxpr(alone, [], *read(variables))
        values.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)
