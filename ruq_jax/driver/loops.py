"""The one driver: the loops and branches from which every method is built.

A method is Python code that calls stages, which are compiled and contain no model, and the integrand, which
evaluates the model. It leaves all control flow to the functions here. Outside ``jit`` they are Python loops, over one
run or a batch of runs in step. Stages are then shared between models, a solver is called directly, Ctrl-C works, and
a branch that is not taken is never compiled. Under ``jit`` they are ``lax.while_loop`` and ``lax.scan``. The same key
gives the same run every way, up to rounding.
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation import dry_run
from ruq_jax.compilation.options import is_staging, options_for
from ruq_jax.compilation.runs import current_runs, default_device
from ruq_jax.compilation.stages import stage
from ruq_jax.driver import progress
from ruq_jax.problem.counts import CallCounts
from ruq_jax.results.result import Level
from ruq_jax.tree import in_turn, rare_branch
from ruq_kernels import draws
from ruq_kernels.threefry import fast_key, from_words, users_key

# By then Python has spent about as long on the steps as compiling the loop takes.
_STEPS_BEFORE_COMPILING = 1000
_SECONDS_A_PIECE = 0.2
# Filling the rows of a batch takes about as long as driving this share of its runs one by one.
_RUNS_FOR_EACH_ALONE = 24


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


@stage
def run_key(key_data: Any) -> Array:
    """The key that a run draws from, for the data of the user's."""
    return fast_key(users_key(key_data))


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
        history = _empty_history(step, key, state, counts, limit) if keep_history else None
        end = _while_loop(step, key, _Loop(jnp.int32(0), state, counts, history), limit, are_levels)
        return end.state, end.counts, end.history
    return _python_loop(
        step, key, state, counts, _Options(limit, name, are_levels, keep_history, estimate, may_compile)
    )


class _Options(NamedTuple):
    limit: int
    name: str
    are_levels: bool
    keep_history: bool
    estimate: Callable[[Any], tuple[Any, Any]] | None
    may_compile: bool


def _python_loop(
    step: Step[State], key: Array, state: State, counts: CallCounts, options: _Options
) -> tuple[State, CallCounts, Level | None]:
    """In a batch, a run that is done keeps its state and is not active, until the slowest is done too."""
    limit, name, are_levels, keep_history, estimate, may_compile = options
    runs = current_runs()
    is_dry = dry_run.is_dry()
    may_compile = may_compile and runs.mapped is None and not runs.is_transformed
    state, counts = runs.spread((state, counts))
    levels = []
    for index in range(min(limit, 1) if is_dry else limit):
        if not is_dry:
            progress.show(name, counts, estimate if index else None, state)
        running = runs.active if is_dry else runs.active & ~runs.where(state.done)
        if not running.any():
            break
        if may_compile and index == _STEPS_BEFORE_COMPILING:
            loop = _Loop(np.int32(index), state, counts, None)
            for loop in _in_compiled_pieces(step, key, loop, limit, are_levels):  # noqa: B020
                progress.show(name, loop.counts, estimate, loop.state)
            return loop.state, loop.counts, None
        with runs.only(running):
            before = counts._replace(levels=_plus_one(counts.levels)) if are_levels else counts
            *after, level = step(fold_key(key, np.int32(index)), state, before)
        state, counts = runs.select(running, tuple(after), (state, counts))
        if keep_history:
            levels.append(runs.select(running, level, _zeros_like(level)))
    if not keep_history:
        return state, counts, None
    unused = _zeros_like(levels[0] if levels else _level_shapes(step, key, state, counts))
    return state, counts, runs.stack(levels + [unused] * (limit - len(levels)))


@stage
def _plus_one(count: Array) -> Array:
    return count + 1


def _level_shapes(step: Step[State], key: Array, state: State, counts: CallCounts) -> Any:
    return jax.eval_shape(lambda *inputs: step(*inputs)[2], key, state, counts)


def _zeros_like(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), tree)


def _empty_history(step: Step[State], key: Array, state: State, counts: CallCounts, limit: int) -> Any:
    level = _level_shapes(step, key, state, counts)
    return jax.tree.map(lambda row: jnp.zeros((limit, *row.shape), row.dtype), level)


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
    runs = current_runs()
    carry = runs.spread(carry)
    outputs = []
    for index in indices[:1] if dry_run.is_dry() else indices:
        carry, output = step(carry, index)
        outputs.append(output)
    return carry, runs.stack(outputs * (count // len(outputs)))


Branch = Callable[[CallCounts], tuple[Carry, CallCounts]]


def _for_some(
    rows: np.ndarray,
    branch: Branch[Carry],
    counts: CallCounts,
    otherwise: tuple[Carry, CallCounts] | None,
    is_large: bool = False,
) -> Any:
    """``branch(counts)`` for these runs, and ``otherwise`` for the rest, if that is given.

    A stage's results have a row for every run of the batch. On a CPU that costs a large branch which few of them take
    more than their work does, and may not fit in memory, so those go one by one.
    """
    runs = current_runs()
    one_by_one = (
        is_large
        and _RUNS_FOR_EACH_ALONE * rows.sum() <= runs.active.sum()
        and default_device().platform == "cpu"
    )
    if dry_run.is_dry():
        way = dry_run.entered_one_by_one(branch)
        rows, one_by_one = runs.active & (way is not None), bool(way)
    elif rows.any():
        dry_run.note_entry(branch, bool(one_by_one))
    if not rows.any():
        return otherwise
    if not one_by_one:
        with runs.only(rows):
            found = tuple(branch(counts))
        return found if otherwise is None else runs.select(rows, found, otherwise)
    merged: Any = otherwise
    for alone in map(runs.alone, np.flatnonzero(rows).tolist()[: 1 if dry_run.is_dry() else None]):
        with alone.entered():
            found = tuple(branch(counts))
        merged = found if merged is None else runs.select(alone.active, found, merged)
    return merged


def _large_when(
    condition: Any, compute: Branch[Carry], otherwise: Carry, counts: CallCounts
) -> tuple[Carry, CallCounts]:
    return _for_some(current_runs().where(condition), compute, counts, (otherwise, counts), is_large=True)


def rarely(
    condition: Any,
    compute: Branch[Carry],
    otherwise: Carry,
    counts: CallCounts,
) -> tuple[Carry, CallCounts]:
    """``when``, for a large branch that few runs take.

    A study that is compiled whole may leave it out of its program. A run that needs it is then marked as deferred and
    stops, and is repeated on its own.
    """
    if not is_staging(condition, counts):
        return _large_when(condition, compute, otherwise, counts)
    if counts.deferred is None:
        return when(condition, compute, otherwise, counts)
    return otherwise, counts._replace(
        deferred=counts.deferred | counts.active & condition, active=counts.active & ~condition
    )


def when(
    condition: Any,
    compute: Branch[Carry],
    otherwise: Carry,
    counts: CallCounts,
) -> tuple[Carry, CallCounts]:
    """``compute(counts)`` if the condition holds, and else ``otherwise`` at no cost in calls."""
    if not is_staging(condition, counts):
        return _for_some(current_runs().where(condition), compute, counts, (otherwise, counts))

    def taken(is_needed: Array) -> tuple[Carry, CallCounts]:
        # Under vmap this runs if any run needs it, and only those that do may call a solver.
        result, after = compute(counts._replace(active=is_needed))
        return result, after._replace(active=counts.active)

    return rare_branch(counts.active & condition, taken, (otherwise, counts))


def when_alone(
    condition: Any,
    compute: Branch[Carry],
    otherwise: Carry,
    counts: CallCounts,
) -> tuple[Carry, CallCounts]:
    """``when``, for a branch that needs much memory. Under ``vmap`` the runs take it in turn, and share that memory."""
    if not is_staging(condition, counts):
        return _large_when(condition, compute, otherwise, counts)
    return in_turn(functools.partial(when, condition, compute, otherwise, counts))


def either(
    condition: Any,
    first: Branch[Carry],
    second: Branch[Carry],
    counts: CallCounts,
    branch: Callable[..., tuple[Carry, CallCounts]] = when,
) -> tuple[Carry, CallCounts]:
    """``first(counts)`` if the condition holds, and else ``second(counts)``. The first should be the cheaper.

    A compiled program always goes through the first, with no call and no step where the condition does not hold.
    That gives ``branch`` the arrays which the second replaces.
    """
    if not is_staging(condition, counts):
        runs = current_runs()
        holds = runs.where(condition)
        found = _for_some(holds, first, counts, None)
        found = _for_some(runs.active & ~holds, second, counts, found, is_large=branch is rarely)
        if found is None:
            raise dry_run.Undecided
        return found
    result, after = first(counts._replace(active=counts.active & condition))
    return branch(~condition, second, result, after._replace(active=counts.active))


usually = functools.partial(either, branch=rarely)
"""``either``, for a large second branch that few runs take."""
