"""What a problem's functions compute right now.

JAX and the stages remember a function by its identity, and would miss a change of a global variable, an
attribute or an array that it reads. So every public function first traces the problem at one point, which takes
milliseconds, and marks it with a hash of that trace. A problem with another mark is traced and compiled anew.
"""

import dataclasses
import functools
import secrets
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from ruq_jax.compilation import cache, jaxprs, memory, retracing
from ruq_jax.compilation.identity import is_library_file
from ruq_jax.compilation.options import library_settings
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.places import Coordinates, coordinates_for
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.timed import at_own_times
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.tree import is_traced

_RULES = ("custom_jvp_call", "custom_vjp_call")


@dataclasses.dataclass(frozen=True)
class Revision:
    """What one trace has shown.

    Attributes:
        digest: A hash of the code and of the numbers that it closes over, but not of the problem's own numbers.
        differentiable: Whether JAX can take its gradient. A callback or a ``while_loop`` prevents that.
        has_forward_mode: Whether it can also do so by forward mode, which a ``custom_vjp`` prevents.
        tracers: The values that it reads while a transformation of the user's is tracing them.
        point_bytes: The memory that it needs for one point.
        callbacks: The Python functions that it calls on the host.
        callback_key: Changes with any Python function that it calls back. It means nothing in another process.
        names: The name of each element of g, if the limit state returns a dict.
        coordinates: Along each axis, those of the places to which the elements of g belong, if they do.
    """

    digest: str
    differentiable: bool
    has_forward_mode: bool
    tracers: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)
    point_bytes: int
    callbacks: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)
    callback_key: Hashable = dataclasses.field(repr=False)
    names: tuple[str, ...] | None = None
    coordinates: Coordinates | None = dataclasses.field(default=None, repr=False)


def current(problem: Problem) -> Problem:
    """The problem, marked with the present state of its functions. Its observations read their own times."""
    cache.make_room()  # Under the user's `jit`, the library does not see the compilation that follows.
    problem = at_own_times(problem)
    is_black_box = isinstance(problem.model, BlackBox)
    with library_settings():
        programs, callback_key = retracing.present(functools.partial(_programs, Integrand(problem)))
    traced = programs[0]
    shape = traced.out_avals[0].shape  # of g
    equations = list(jaxprs.equations(traced.jaxpr))
    tracers = tuple(constant for program in programs for constant in program.consts if is_traced(constant))
    callbacks = [
        equation.params["callback"].callback_func
        for equation in equations
        if equation.primitive.name in jaxprs.HOST_CALLS
    ]
    names = problem.replace(shape=shape).limit_state_names()
    revision = Revision(
        digest=secrets.token_hex(8) if tracers else "".join(map(jaxprs.program_digest, programs)),
        differentiable=not is_black_box and (len(programs) > 1 or not _hides_a_derivative(traced)),
        has_forward_mode=all(equation.primitive.name != "custom_vjp_call" for equation in equations),
        tracers=tracers,
        point_bytes=memory.working_set(traced.jaxpr),
        callbacks=(problem.model.function,) if isinstance(problem.model, BlackBox) else tuple(callbacks),
        callback_key=callback_key,
        names=names,
        coordinates=None if names else coordinates_for(problem.inputs, shape),
    )
    if not tracers:
        name = (id(problem.limit_state), id(problem.model), revision.digest)
        cache.admit_model(name, jaxprs.constant_bytes(traced))
    return problem.replace(revision=revision, shape=shape)


def _programs(integrand: Integrand) -> list[ClosedJaxpr]:
    """The trace at one point, and that of its gradient where there is one that the first does not determine."""
    point = jax.ShapeDtypeStruct((integrand.dim,), jnp.result_type(float))
    traced, _ = jaxprs.trace(Integrand.at, integrand, point)
    if integrand.is_black_box or not _hides_a_derivative(traced):
        return [traced]
    gradient = _gradient_program(integrand, point)
    return [traced] if gradient is None else [traced, gradient]


def _hides_a_derivative(traced: ClosedJaxpr) -> bool:
    return any(map(_hides_its_derivative, jaxprs.equations(traced.jaxpr)))


def _hides_its_derivative(equation: Any) -> bool:
    """Whether the step may have no derivative, or one by a rule of the user's that the trace does not show."""
    if equation.primitive.name in _RULES:
        return not is_library_file(jaxprs.source_file(equation.params["call_jaxpr"].jaxpr))
    return equation.primitive.name in ("while", *jaxprs.HOST_CALLS)


def _gradient_program(integrand: Integrand, point: Any) -> Any:
    def total(own: Integrand, u: Any) -> Any:
        return sum(jnp.sum(part) for part in own.at(u)[:3] if part is not None)

    try:
        return jaxprs.trace(lambda own, u: jax.grad(functools.partial(total, own))(u), integrand, point)[0]
    except Exception:  # The function itself has been traced, so only its derivative can be at fault.
        return None
