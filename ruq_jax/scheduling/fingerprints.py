"""What identifies a study from one process to the next: its key, problem and method."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from ruq_jax.compilation.identity import Identity, identify
from ruq_jax.compilation.jaxprs import as_array, digest, program_digest, trace, without_addresses
from ruq_jax.compilation.options import library_settings
from ruq_jax.problem.problem import Problem
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.version import __version__

CODE = "the code of the model, an observation or an input"
_NUMBERS_SHOWN = 6


def numbers_text(tree: Any) -> str:
    """A few numbers in full, or a hash of many."""
    arrays = [as_array(leaf) for leaf in jax.tree.leaves(tree)]
    if sum(array.size for array in arrays) > _NUMBERS_SHOWN:
        return f"numbers with the hash {digest(arrays)}"
    return ", ".join(str(array.tolist()) for array in arrays)


def setting_text(value: Any) -> str:
    """Settings as they would be typed. ``python_identity`` covers the functions among them."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [f"{f.name}={setting_text(getattr(value, f.name))}" for f in dataclasses.fields(value)]
        return f"{type(value).__name__}({', '.join(fields)})"
    return "a function" if callable(value) else without_addresses(repr(value))


def python_identity(functions: Iterable[Any]) -> Identity:
    """The joint identity of code that a problem's revision cannot show: its callbacks, and the user's in a method."""
    parts: Identity = {}
    for function in functions:
        for name, value in identify(function).items():
            while name in parts:  # Two functions may use one name.
                name += "'"
            parts[name] = value
    # Another version of Python matters only where there is code, whose hash then differs as well.
    return {name: value for name, value in parts.items() if not name.startswith("the version of Python")}


def _problem_facts(problem: Problem) -> Iterator[tuple[str, str]]:
    inputs = problem.inputs
    yield "the list of inputs", ", ".join(inputs.names)
    for name, variable in inputs.variables.items():
        yield f"the input {name!r}", f"{type(variable).__name__}({numbers_text(variable)})"
    yield "the correlation", numbers_text(inputs.correlation) or "none"
    if inputs.correlation is not None:
        yield "the type of correlation", inputs.correlation.kind
    if inputs.copulas is not None:
        yield "the copulas", repr(inputs.copulas)
    yield "the number of observations", str(len(problem.observations))
    for number, observation in enumerate(problem.observations, 1):
        quantity = observation.quantity if isinstance(observation.quantity, str) else "a function"
        yield (
            f"observation {number}",
            f"{type(observation).__name__}({quantity}: {numbers_text(observation)})",
        )
    with library_settings():  # The traces that JAX keeps under these settings are known to be up to date.
        limit_state, _ = trace(problem.limit_state_at, problem.point_shapes())
    yield "the limit state", f"code with the hash {program_digest(limit_state)}"
    if problem.revision.names is not None:
        yield "the list of limit states", repr(problem.revision.names)
    if isinstance(problem.model, BlackBox):
        yield "the solver's on_failure", problem.on_failure
    yield CODE, problem.revision.digest


def fingerprint(key: Any, problem: Problem, method: Any, **others: Any) -> dict[str, str]:
    """What decides the results of a study, by the name that a message would give it.

    The problem must come from ``revision.current``.
    """
    settings = {
        f"the setting {f.name}": setting_text(getattr(method, f.name)) for f in dataclasses.fields(method)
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
