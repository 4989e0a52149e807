"""Short errors, with the line and the fix, for users' functions that JAX cannot trace."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.gaps import require_no_gaps
from ruq_jax.inputs.variable import UnknownNameError

_USE_BLACK_BOX = " If it cannot be written in JAX, move that work into a model made with ruq.BlackBox."
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "contextlib", "ruq_jax", "ruq_kernels")
_CONVERSION_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@contextmanager
def explaining(role: str, *, offer_black_box: bool = True) -> Iterator[None]:
    """Around a call of the user's ``role``. Errors that have nothing to do with tracing pass unchanged."""
    try:
        yield
    except UnknownNameError as error:
        raise UnknownNameError(f"In the {role}: {error}{_user_line(error.__traceback__)}") from None
    except Exception as error:
        if fault := _tracing_fault(error):
            advice = _USE_BLACK_BOX if offer_black_box else ""
            raise TypeError(f"The {role} {fault}{advice}{_user_line(error.__traceback__)}") from None
        if (
            isinstance(error, TypeError)
            and "positional argument" in str(error)
            and not _user_line(error.__traceback__)
        ):
            raise TypeError(
                f'The {role} must take one argument, a dict by name, as in lambda x: x["R"] - x["S"].'
            ) from None
        raise


def as_numbers(returned: Any, demand: str) -> Array:
    """What a user's function returned, as an array; ``demand`` begins the error if it is none."""
    require_no_gaps(returned, "What a model, a limit state or an observation's function returns")
    try:
        return jnp.asarray(returned)
    except (TypeError, ValueError):
        ragged = " of parts with different shapes" if isinstance(returned, list | tuple) else ""
        raise TypeError(f"{demand} or an array, not a {type(returned).__name__}{ragged}.") from None


def _tracing_fault(error: BaseException) -> str | None:
    text = str(error)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "branches on a random value, with if, while, and, or, min() or max(). "
            "Use jnp.where, jnp.minimum or jnp.maximum."
        )
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return "selects elements by a random condition. Use jnp.where(condition, values, 0)."
    if "arrays are immutable" in text or ("setting an array element" in text and error.__cause__):
        return "assigns to an element of an array. Use a JAX array, and write a = a.at[i].set(value)."
    if isinstance(error, _CONVERSION_ERRORS):
        return "passes a random value to NumPy, SciPy, math, float() or int(). Use jax.numpy, as in jnp.sqrt."
    if "Tracer" in text and not isinstance(error, jax.errors.UnexpectedTracerError):
        return f"needs plain numbers, but JAX calls it with placeholders ({text.splitlines()[0][:120]})."
    return None


def _user_line(trace: TracebackType | None) -> str:
    """The last line of the user's own code in a traceback."""
    own = [
        (frame, line)
        for frame, line in traceback.walk_tb(trace)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
    ]
    if not own:
        return ""
    last = traceback.StackSummary.extract(iter(own[-1:]))[0]
    return f"\n  {last.filename}, line {last.lineno}: {last.line}".rstrip(": ")
