"""Reading a traced program (a jaxpr): its steps, what depends on what, and a hash of what it computes."""

import functools
import hashlib
import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

import ruq_kernels
from ruq_jax.compilation.memory import array_bytes
from ruq_jax.tree import is_traced

HOST_CALLS = frozenset({"pure_callback", "io_callback"})

_LINEAR_ALGEBRA = {
    "cholesky",
    "eig",
    "eigh",
    "geqrf",
    "householder_product",
    "lu",
    "qr",
    "svd",
    "triangular_solve",
}
_SELECTIONS = {"dynamic_slice", "gather", "slice"}
_STEPS_OF_A_WHILE_LOOP = 8
_COMPILATION_FOLDER = os.path.dirname(__file__)
_KERNELS_FOLDER = os.path.dirname(ruq_kernels.__file__)
OWN_FOLDERS = (os.path.dirname(_COMPILATION_FOLDER) + os.sep, _KERNELS_FOLDER + os.sep)


class Signature(NamedTuple):
    """All that a trace depends on, and none of the values: the key for caches of what a trace has shown."""

    structure: Any
    types: tuple[tuple[tuple[int, ...], Any, bool], ...]
    precision: Hashable

    @classmethod
    def of(cls, *arguments: Any) -> "Signature":
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
        return cls(structure, types, jnp.result_type(float))

    def arguments(self) -> tuple[Any, ...]:
        shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in self.types]
        return jax.tree.unflatten(self.structure, shapes)


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, Any]:
    """A new trace of the call, and the shapes of its results.

    JAX gets a new function, for which it has no earlier trace. It gets only the leaves of the arguments, since its
    caches would keep their trees alive, and with them the user's functions and arrays.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def of_leaves(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    return jax.make_jaxpr(of_leaves, return_shape=True)(*leaves)


def equations(jaxpr: Jaxpr, skipping: Callable[[JaxprEqn], bool] | None = None) -> Iterator[JaxprEqn]:
    """The steps of the program and of each program that it calls, once. A skipped step is not entered either."""
    seen = {id(jaxpr)}
    waiting = [jaxpr]
    while waiting:
        for equation in waiting.pop().eqns:
            if skipping is not None and skipping(equation):
                continue
            yield equation
            for inner in jaxprs_in_params(equation.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


def constants(traced: ClosedJaxpr) -> Iterator[Any]:
    """The arrays that the program closes over, and those of each program that it calls."""
    yield from traced.consts
    operands = list(traced.jaxpr.outvars)
    for equation in equations(traced.jaxpr):
        operands += equation.invars
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, ClosedJaxpr):
                    yield from inner.consts
                    operands += inner.jaxpr.outvars
    yield from (one.val for one in operands if isinstance(one, Literal) and np.ndim(one.val))


def constant_bytes(traced: ClosedJaxpr) -> int:
    return sum(map(array_bytes, constants(traced)))


def source_file(jaxpr: Jaxpr) -> str:
    """The file of the traced function, or an empty text if it has none."""
    return jaxpr.debug_info.func_filename or ""


def calls_stage_or_kernel(equation: JaxprEqn) -> bool:
    """Whether the step calls a program that the library has traced itself, and so needs no second look."""
    if equation.primitive.name != "jit":
        return False
    return os.path.dirname(source_file(equation.params["jaxpr"].jaxpr)) in (
        _COMPILATION_FOLDER,
        _KERNELS_FOLDER,
    )


def calls_host(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name in HOST_CALLS for equation in equations(jaxpr))


def has_effects(jaxpr: Jaxpr) -> bool:
    """Whether the program does more than compute: it calls Python, or prints."""
    return bool(jaxpr.effects) or calls_host(jaxpr)


def has_loop(jaxpr: Jaxpr) -> bool:
    """Whether it has a loop of unknown length."""
    return any(equation.primitive.name == "while" for equation in equations(jaxpr))


def operations(jaxpr: Jaxpr) -> int:
    """A rough count of the program's operations on single numbers: for each step, the size of its largest array."""

    @functools.cache
    def count(program: Jaxpr) -> int:
        return sum(map(of_step, program.eqns))

    def of_step(step: JaxprEqn) -> int:
        if inner := list(jaxprs_in_params(step.params)):
            repeats = (
                _STEPS_OF_A_WHILE_LOOP if step.primitive.name == "while" else step.params.get("length", 1)
            )
            return repeats * sum(map(count, inner))
        arrays = step.outvars if step.primitive.name in _SELECTIONS else (*step.invars, *step.outvars)
        return max((getattr(array.aval, "size", 1) for array in arrays), default=1)

    return count(jaxpr)


def splits_linear_algebra(jaxpr: Jaxpr, batch_size: int) -> bool:
    """Whether jaxlib may spread a stack of matrices over XLA's threads, for that many runs under ``vmap``.

    It then blocks one of those threads until the others are done, so such a program on every core can hang for ever.
    """
    steps = [equation for equation in equations(jaxpr) if equation.primitive.name in _LINEAR_ALGEBRA]
    operands: list[Any] = [operand.aval for step in steps for operand in step.invars]
    stacks = [operand for operand in operands if operand.ndim >= 2]
    stacks = [stack for stack in stacks if batch_size > 1 or stack.size > stack.shape[-1] * stack.shape[-2]]
    return any(10 * batch_size * stack.size * min(stack.shape[-2:]) >= 200_000 for stack in stacks)


def with_tracers_as_arguments(traced: ClosedJaxpr) -> tuple[ClosedJaxpr, list[Any]]:
    """The program with the traced values that it closes over as its last arguments, and those values."""
    tracers = [constant for constant in traced.consts if is_traced(constant)]
    if not tracers:
        return traced, []
    count = len(traced.in_avals)

    def converted(*arguments: Any) -> list[Any]:
        given = iter(arguments[count:])
        constants = [next(given) if is_traced(constant) else constant for constant in traced.consts]
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *arguments[:count])

    types = [*traced.in_avals, *map(jax.typeof, tracers)]
    shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type) for kind in types]
    return jax.make_jaxpr(converted)(*shapes), tracers


def dependent_outputs(jaxpr: Jaxpr, inputs: Iterable[int]) -> list[bool]:
    """For each output, whether it may depend on the inputs at these positions. An empty array carries nothing."""
    reached = {id(jaxpr.invars[position]) for position in inputs}
    for equation in jaxpr.eqns:
        if any(id(operand) in reached for operand in equation.invars):
            reached.update(id(result) for result in equation.outvars if getattr(result.aval, "size", 1))
    return [id(output) in reached for output in jaxpr.outvars]


def as_array(value: Any) -> np.ndarray:
    """An array or a random key, on the host."""
    is_key = hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def digest(parts: Iterable[Any]) -> str:
    """A hash of texts, ranges and arrays."""
    total = hashlib.sha256()
    for part in parts:
        array = as_array(repr(part) if isinstance(part, range) else part)
        total.update(f"{array.dtype}{array.shape}".encode())
        total.update(array.tobytes())
    return total.hexdigest()[:16]


def without_addresses(text: str) -> str:
    return re.sub(r"0x[0-9a-fA-F]{6,}", "", text)


def program_digest(traced: ClosedJaxpr) -> str:
    """A hash of what a jaxpr computes, with the numbers that it closes over. Comments and names do not count."""
    known: dict[int, str] = {}

    def lines(program: Jaxpr) -> Iterator[str]:
        places: dict[Any, int] = {}

        def operand(variable: Any) -> str:
            if isinstance(variable, Literal):
                return digest([variable.val])
            return f"{places.setdefault(variable, len(places))} {variable.aval}"

        yield from map(operand, [*program.constvars, *program.invars])
        for equation in program.eqns:
            yield equation.primitive.name
            yield from map(operand, [*equation.invars, *equation.outvars])
            yield from (
                f"{name}={text(one)}" for name, one in sorted(equation.params.items()) if name != "name"
            )
        yield from map(operand, program.outvars)

    def text(value: Any) -> str:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            if id(value) not in known:
                code = "\n".join(lines(value.jaxpr if isinstance(value, ClosedJaxpr) else value))
                numbers = ["traced" if is_traced(one) else one for one in getattr(value, "consts", ())]
                known[id(value)] = digest([code.encode(), *numbers])
            return known[id(value)]
        if isinstance(value, tuple | list):
            return f"({', '.join(map(text, value))})"
        if isinstance(value, np.ndarray | jax.Array):
            return digest([value])
        is_code = (callable(value) and not isinstance(value, type)) or hasattr(value, "call_wrapped")
        return "a function" if is_code else without_addresses(repr(value))

    return text(traced)
