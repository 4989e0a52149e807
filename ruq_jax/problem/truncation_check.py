"""A warning for readings that are more precise than a truncated field can follow.

The terms that are left out vary from place to place. Without them, a few readings seem to fix the field around them,
and β comes out too high.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.options import is_staging, library_settings
from ruq_jax.inputs.variable import split_element
from ruq_jax.problem.observations import Observation
from ruq_jax.problem.places import fields_of, median_point
from ruq_jax.problem.stacks import Stack, grouped
from ruq_jax.solvers.black_box import BlackBox

_LARGEST_SHARE = 0.1  # Of a reading's variance. It would raise the standard deviation by 5 %.


def warn_of_truncated_fields(problem: Any, observations: Sequence[Observation]) -> None:
    truncated = {name: one for name, one in fields_of(problem.inputs).items() if one.dim < one.shape[0]}
    if not truncated or is_staging(problem.inputs, list(observations)):
        return
    stacks = [one for one in grouped(observations) if isinstance(one, Stack) and one.stds is not None]
    for name, field in truncated.items():
        share = _largest_share(problem, name, stacks)
        if share > _LARGEST_SHARE:
            warnings.warn(
                f"The {field.terms} terms of the field {name!r} leave out {share:.2g} times the variance of a "
                "reading's own error. The readings then seem to tell more than they do, and beta can be far too high. "
                "Leave out terms=, which makes the field exact, and use larger cells if that needs too much memory.",
                stacklevel=3,
            )


def _largest_share(problem: Any, name: str, stacks: list[Stack]) -> float:
    """A model without gradients hides which places its responses read, so then only readings of the field count."""
    if not isinstance(problem.model, BlackBox):
        try:
            return _left_out(problem, name, stacks, calls_model=True)
        except (ValueError, NotImplementedError):  # JAX cannot differentiate a callback or a while_loop.
            pass
    direct = [one for one in stacks if _stem(one.quantity) == name and one.std_name is None]
    return _left_out(problem, name, direct, calls_model=False)


def _stem(quantity: Any) -> str | None:
    quantity = getattr(quantity, "quantity", quantity)
    return split_element(quantity)[0] if isinstance(quantity, str) else None


def _left_out(problem: Any, name: str, stacks: list[Stack], calls_model: bool) -> float:
    """The largest variance that is left out of a reading, over that of its error."""
    if not stacks:
        return 0.0
    field = problem.inputs.variables[name]

    def residuals(gaussian: Array) -> Array:
        x = median_point(problem.inputs, {name: gaussian}, {})
        x = problem.with_responses(x) if calls_model else x
        return jnp.concatenate([stack.excess(x).ravel() for stack in stacks])

    def shares() -> Array:
        return field.left_out_variance(jnp.nan_to_num(jax.jacrev(residuals)(jnp.zeros(field.shape))))

    with library_settings():
        found = jax.jit(shares)()
    return 0.0 if is_staging(found) else float(np.max(found))
