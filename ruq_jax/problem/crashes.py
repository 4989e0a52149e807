"""What ``BlackBox(on_failure="ignore")`` does with a failed call: it takes the values of a point close by.

The replacement of u is one step of the preconditioned Crank-Nicolson proposal,

    v = √(1 - σ²) u + σ z,    z ~ N(0, I),    σ = 0.001.

The method goes on with u and its weight, but with the values at v. If u is standard normal, so is v. So where
crashes do not depend on the point, the integral ∫ f(v(u)) φ(u) du equals ∫ f(u) φ(u) du for every f, and every
estimator of the one is an estimator of the other. No sum or count needs a correction, no chain a special rule, and
a Sobol' net keeps all its points. Leaving the points out would need another correction in each method.

Where crashes are merely more frequent in some region, the error is confined to a layer about σ thick around the
limit state. Where a region always crashes, the replacements do too, and the point stays invalid.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.options import is_staging
from ruq_jax.compilation.stages import stage
from ruq_jax.problem.counts import CallCounts, Replacements
from ruq_jax.problem.values import Values
from ruq_jax.tree import select

# Small against any failure region, yet it changes the sixth digit of an input with a COV of 1 %.
_STEP = 1e-3
# At a crash rate of 5 %, one point in 64 million stays invalid by chance.
MOST_REPLACEMENTS = 5

Evaluate = Callable[[Array, Array], tuple[Values, Array]]
"""``evaluate(points, active)`` gives the values, unmasked, and which of the points cost a call."""


class _ReplacementState(NamedTuple):
    """``missing`` marks the points that are still to be replaced, and ``calls`` counts the calls for that."""

    values: Values
    missing: Array
    attempts: Array
    calls: Array


def with_replacements(
    evaluate: Evaluate, points: Array, values: Values, wanted: Array, counts: CallCounts
) -> tuple[Values, CallCounts]:
    """The values with those of the invalid points replaced, as far as that succeeds."""

    def replace(state: _ReplacementState) -> _ReplacementState:
        return _take_replacements(state, *evaluate(close_by(points, state.attempts), state.missing))

    state = _before_replacing(values, wanted, counts)
    if is_staging(points, counts):
        state = jax.lax.while_loop(lambda state: jnp.any(state.missing), replace, state)
    else:
        while np.any(np.asarray(state.missing)):
            state = replace(state)
    return state.values, _counted(counts, values.invalid, state, wanted)


@stage
def _before_replacing(values: Values, wanted: Array, counts: CallCounts) -> _ReplacementState:
    # Once a point has stayed invalid, the run ends with bounds, and more replacements would be wasted calls.
    missing = wanted & values.invalid & (counts.invalid_calls == 0)
    return _ReplacementState(values, missing, jnp.zeros((), jnp.uint32), jnp.zeros((), int))


@stage
def close_by(points: Any, attempt: Any) -> Array:
    """z is drawn from the bits of u, so that a resumed run asks for the same points and finds them in its journal."""

    def step(u: Array) -> Array:
        words = jax.lax.bitcast_convert_type(u, jnp.uint32).ravel()
        seed = jnp.sum(words * (2 * jnp.arange(words.size, dtype=jnp.uint32) + 1), dtype=jnp.uint32)
        key = jax.random.wrap_key_data(jnp.stack([seed, attempt]), impl="threefry2x32")
        return math.sqrt(1 - _STEP**2) * u + _STEP * jax.random.normal(key, u.shape, u.dtype)

    return jax.vmap(step, in_axes=1, out_axes=1)(jax.lax.stop_gradient(points))


@stage
def _take_replacements(state: _ReplacementState, values: Values, computed: Array) -> _ReplacementState:
    attempts = state.attempts + 1
    return _ReplacementState(
        values=select(state.missing, values, state.values),
        missing=state.missing & values.invalid & (attempts < MOST_REPLACEMENTS),
        attempts=attempts,
        calls=state.calls + jnp.sum(state.missing & computed, dtype=int),
    )


@stage
def _counted(counts: CallCounts, crashed: Array, state: _ReplacementState, wanted: Array) -> CallCounts:
    values = state.values
    has_values = wanted & ~values.invalid
    failed = jnp.any((values.g <= 0).reshape(-1, wanted.size), axis=0)
    table: Any = [
        [jnp.sum(has_values & row & column, dtype=int) for column in (~failed, failed)]
        for row in (~crashed, crashed)
    ]
    before = counts.replacements
    assert before is not None
    return counts._replace(
        replacements=Replacements(before.calls + state.calls, before.table + jnp.array(table))
    )
