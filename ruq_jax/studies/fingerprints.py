"""Short texts that stand for a problem, a method and a key, and stay the same from one process to the next."""

import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from ruq_jax import memory
from ruq_jax.problem.black_box import BlackBox
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.version import __version__

_NUMBERS_SHOWN = 6
FUNCTIONS = "the code of the model, of an observation or of an input"


def _as_array(value: Any) -> np.ndarray:
    is_key = hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def digest(parts: Iterable[Any]) -> str:
    """A hash of texts, ranges and arrays."""
    total = hashlib.sha256()
    for part in parts:
        array = _as_array(repr(part) if isinstance(part, range) else part)
        total.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return total.hexdigest()[:16]


def without_addresses(text: str) -> str:
    return re.sub(r"0x[0-9a-fA-F]{6,}", "", text)


def _constants(closed: ClosedJaxpr) -> Iterator[Any]:
    yield from closed.consts
    for program in memory.programs(closed.jaxpr):
        for equation in program.eqns:
            yield from (operand.val for operand in equation.invars if isinstance(operand, Literal))
            for parameter in equation.params.values():
                for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                    yield from inner.consts if isinstance(inner, ClosedJaxpr) else ()


def program_digest(closed: ClosedJaxpr) -> str:
    """A hash of what a function computes, with the numbers that it closes over; comments and names don't count."""
    return digest([without_addresses(str(closed)), *_constants(closed)])


def numbers_text(tree: Any) -> str:
    """A few numbers in full, or a hash of many."""
    arrays = [_as_array(leaf) for leaf in jax.tree.leaves(tree)]
    if sum(array.size for array in arrays) > _NUMBERS_SHOWN:
        return f"numbers with the hash {digest(arrays)}"
    return ", ".join(str(array.tolist()) for array in arrays)


def _setting_text(value: Any) -> str:
    """Settings as they would be typed. A function that JAX does not trace here is known by its source."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [f"{f.name}={_setting_text(getattr(value, f.name))}" for f in dataclasses.fields(value)]
        return f"{type(value).__name__}({', '.join(fields)})"
    if isinstance(value, functools.partial):
        return (
            f"partial({_setting_text(value.func)}, {without_addresses(repr((value.args, value.keywords)))})"
        )
    if not callable(value):
        return without_addresses(repr(value))
    named = value if hasattr(value, "__qualname__") else type(value)
    try:
        return f"{named.__qualname__} with the source hash {digest([inspect.getsource(named)])}"
    except (OSError, TypeError):
        return named.__qualname__


def _problem_facts(problem: Problem) -> Iterator[tuple[str, str]]:
    inputs = problem.inputs
    yield "the list of inputs", ", ".join(inputs.names)
    for name, variable in inputs._variables.items():
        yield f"the input {name!r}", f"{type(variable).__name__}({numbers_text(variable)})"
    yield "the correlation", numbers_text(inputs.correlation) or "none"
    yield "the number of observations", str(len(problem.observations))
    for number, observation in enumerate(problem.observations, 1):
        quantity = observation.quantity if isinstance(observation.quantity, str) else "a function"
        yield (
            f"observation {number}",
            f"{type(observation).__name__}({quantity}: {numbers_text(observation)})",
        )
    limit_state = jax.make_jaxpr(problem._limit_state_at)(problem._point_shapes())
    yield "the limit state", f"code with the hash {program_digest(limit_state)}"
    if isinstance(problem.model, BlackBox):
        yield "the black box", _setting_text(problem.model._fn)
    yield FUNCTIONS, functions_digest(problem)


def functions_digest(problem: Problem) -> str:
    """A hash of all the code between a standard normal point and the integrand, without the problem's leaves."""
    point = jax.ShapeDtypeStruct((problem.inputs.dim,), jnp.result_type(float))
    return program_digest(jax.make_jaxpr(lambda problem, u: Integrand(problem).at(u))(problem, point))


def fingerprint(key: Any, problem: Problem, method: Any, **others: Any) -> dict[str, str]:
    """Everything that decides the results of a study, by the name that a message would give it."""
    settings = {
        f"the setting {f.name}": _setting_text(getattr(method, f.name)) for f in dataclasses.fields(method)
    }
    return {
        "the version of ruq-jax": __version__,
        "the version of JAX": jax.__version__,
        "the precision": str(jnp.result_type(float)),
        "the key": numbers_text(key),
        "the method": type(method).__name__,
        **settings,
        **dict(_problem_facts(problem)),
        **{name: numbers_text(value) or "none" for name, value in others.items()},
    }
