"""The one driver: the loops and branches from which every method is built.

A method is Python code that calls stages, which are compiled and contain no model, and the integrand, which
evaluates the model. It leaves all control flow to the functions here. Outside JAX's transformations they
are Python loops, so stages are shared between models, a solver is called directly, Ctrl-C works, and a branch that
is not taken is never compiled. Under ``jit``, ``vmap`` and ``grad`` they are ``lax.while_loop`` and
``lax.scan``. The same key gives the same run both ways, up to rounding.
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.options import is_staging, options_for
from ruq_jax.compilation.stages import default_device, stage
from ruq_jax.driver import progress
from ruq_jax.problem.counts import CallCounts
from ruq_jax.results.result import Level
from ruq_jax.tree import in_turn, rare_branch
from ruq_kernels import draws
from ruq_kernels.threefry import from_words

# By then Python has spent about as long on the steps as compiling the loop takes.
_STEPS_BEFORE_COMPILING = 1000
_SECONDS_A_PIECE = 0.2


class LoopState(Protocol):
    @property
    def done(self) -> Array: ...


State = TypeVar("State", bound=LoopState)
Carry = TypeVar("Carry")
Step = Callable[[Array, State, CallCounts], tuple[State, CallCounts, Level | None]]
"""``step(key, state, counts)`` proposes points, evaluates them, and updates the state."""


@stage
def split_key(key: Array, count: int) -> tuple[Array, ...]:
    return tuple(jax.random.split(key, count))


@stage
def fold_key(key: Array, index: Any) -> Array:
    return jax.random.fold_in(key, index)


standard_normals = stage(draws.normal)


@stage
def unused_key() -> Array:
    """For a loop that draws nothing."""
    return from_words(jnp.zeros(2, jnp.uint32))


@stage
def negated(condition: Array) -> Array:
    return ~condition


@stage
def choose(index: Any, options: tuple[Any, ...]) -> Any:
    """``options[index]`` for pytrees of one structure, where the index may be traced."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *options)


def repeat(
    step: Step[State],
    key: Array,
    state: State,
    counts: CallCounts,
    *,
    limit: int,
    name: str,
    are_levels: bool = False,
    keep_history: bool = False,
    estimate: Callable[[State], tuple[Any, Any]] | None = None,
    may_compile: bool = False,
) -> tuple[State, CallCounts, Level | None]:
    """Repeat ``step`` until ``state.done``, at most ``limit`` times.

    Args:
        step: Gets a new key each time.
        key: The source of those keys.
        state: The first state, a pytree of arrays whose shapes never change.
        counts: The model calls so far.
        limit: The most steps.
        name: What the progress line calls this part of the run.
        are_levels: Whether the steps count in ``Result.levels``.
        keep_history: Whether to return the steps' levels, stacked and padded with zeros to ``limit``.
        estimate: Gives the present ln Pf and COV of a state, for the progress line.
        may_compile: Whether a very long loop may go on as one compiled program, with the model in it.
    """
    if is_staging(key, state, counts):
        history = _empty_history(jnp, step, key, state, counts, limit, []) if keep_history else None
        end = _while_loop(step, key, _Loop(jnp.int32(0), state, counts, history), limit, are_levels)
        return end.state, end.counts, end.history
    first = state
    levels = []
    for index in range(limit):
        progress.show(name, counts, estimate if index else None, state)
        if state.done:
            break
        if may_compile and index == _STEPS_BEFORE_COMPILING:
            loop = _Loop(np.int32(index), state, counts, None)
            for loop in _in_compiled_pieces(step, key, loop, limit, are_levels):  # noqa: B020
                progress.show(name, loop.counts, estimate, loop.state)
            return loop.state, loop.counts, None
        if are_levels:
            counts = counts._replace(levels=np.asarray(counts.levels) + np.ones((), counts.levels.dtype))
        state, counts, level = step(fold_key(key, np.int32(index)), state, counts)
        levels += [level] * keep_history
    if not keep_history:
        return state, counts, None
    history = _empty_history(np, step, key, first, counts, limit, levels[:1])
    for index, level in enumerate(levels):
        for rows, row in zip(jax.tree.leaves(history), jax.tree.leaves(level), strict=True):
            rows[index] = row
    return state, counts, history


def _empty_history(
    library: Any,
    step: Step[State],
    key: Array,
    state: State,
    counts: CallCounts,
    limit: int,
    example: list[Any],
) -> Any:
    level = example[0] if example else jax.eval_shape(lambda *inputs: step(*inputs)[2], key, state, counts)
    return jax.tree.map(lambda row: library.zeros((limit, *row.shape), row.dtype), level)


class _Loop(NamedTuple):
    turn: Any
    state: Any
    counts: CallCounts
    history: Any


def _while_loop(step: Step[State], key: Array, start: _Loop, limit: Any, are_levels: bool) -> _Loop:
    """Under ``vmap`` a finished run keeps stepping until the slowest ends. It is then not active."""

    def is_running(loop: _Loop) -> Array:
        return loop.counts.active & (loop.turn < limit) & ~loop.state.done

    def advance(loop: _Loop) -> _Loop:
        before = loop.counts._replace(active=is_running(loop), levels=loop.counts.levels + int(are_levels))
        state, after, level = step(jax.random.fold_in(key, loop.turn), loop.state, before)
        history = loop.history
        if history is not None:
            history = jax.tree.map(lambda rows, row: rows.at[loop.turn].set(row), history, level)
        return _Loop(loop.turn + 1, state, after._replace(active=loop.counts.active), history)

    return jax.lax.while_loop(is_running, advance, start)


def _in_compiled_pieces(
    step: Step[State], key: Array, loop: _Loop, limit: int, are_levels: bool
) -> Iterator[_Loop]:
    """The rest of a loop, in pieces short enough for Ctrl-C. Their length does not change the result."""
    piece = jax.jit(
        lambda loop, end: _while_loop(step, key, loop, end, are_levels),
        compiler_options=options_for(default_device().platform),
    )
    length = 1
    while int(loop.turn) < limit and not loop.state.done:
        started = time.perf_counter()
        loop = jax.block_until_ready(piece(loop, np.int32(min(int(loop.turn) + length, limit))))
        length *= 2 if time.perf_counter() - started < _SECONDS_A_PIECE / 2 else 1
        yield loop


def for_each(count: int, step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry) -> tuple[Carry, Any]:
    """``carry, output = step(carry, index)`` for each index below ``count``; the outputs are stacked."""
    indices = np.arange(count, dtype=np.int32)
    if is_staging(carry):
        return jax.lax.scan(step, carry, indices)
    outputs = []
    for index in indices:
        carry, output = step(carry, index)
        outputs.append(output)
    return carry, jax.tree.map(lambda *rows: np.stack(rows), *outputs)


def rarely(
    condition: Any,
    compute: Callable[[CallCounts], tuple[Carry, CallCounts]],
    otherwise: Carry,
    counts: CallCounts,
) -> tuple[Carry, CallCounts]:
    """``when``, for a large branch that few runs take.

    A batch of runs may leave it out of its program. A run that needs it is then marked as deferred and stops, and
    is repeated on its own.
    """
    if counts.deferred is None:
        return when(condition, compute, otherwise, counts)
    return otherwise, counts._replace(
        deferred=counts.deferred | counts.active & condition, active=counts.active & ~condition
    )


def when(
    condition: Any,
    compute: Callable[[CallCounts], tuple[Carry, CallCounts]],
    otherwise: Carry,
    counts: CallCounts,
) -> tuple[Carry, CallCounts]:
    """``compute(counts)`` if the condition holds, and else ``otherwise`` at no cost in calls."""
    if not is_staging(condition, counts):
        return compute(counts) if condition else (otherwise, counts)

    def taken(is_needed: Array) -> tuple[Carry, CallCounts]:
        # Under vmap this runs if any run needs it, and only those that do may call a solver.
        result, after = compute(counts._replace(active=is_needed))
        return result, after._replace(active=counts.active)

    return rare_branch(counts.active & condition, taken, (otherwise, counts))


def when_alone(
    condition: Any,
    compute: Callable[[CallCounts], tuple[Carry, CallCounts]],
    otherwise: Carry,
    counts: CallCounts,
) -> tuple[Carry, CallCounts]:
    """``when``, for a branch that needs much memory. Under ``vmap`` the runs take it in turn, and share that memory."""
    branch = functools.partial(when, condition, compute, otherwise, counts)
    return in_turn(branch) if is_staging(condition, counts) else branch()


def either(
    condition: Any,
    first: Callable[[CallCounts], tuple[Carry, CallCounts]],
    second: Callable[[CallCounts], tuple[Carry, CallCounts]],
    counts: CallCounts,
    branch: Callable[..., tuple[Carry, CallCounts]] = when,
) -> tuple[Carry, CallCounts]:
    """``first(counts)`` if the condition holds, and else ``second(counts)``. The first should be the cheaper.

    A compiled program always goes through the first, with no call and no step where the condition does not hold.
    That gives ``branch`` the arrays which the second replaces.
    """
    if not is_staging(condition, counts):
        return first(counts) if condition else second(counts)
    result, after = first(counts._replace(active=counts.active & condition))
    return branch(~condition, second, result, after._replace(active=counts.active))


usually = functools.partial(either, branch=rarely)
"""``either``, for a large second branch that few runs take."""
