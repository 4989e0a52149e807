"""Dry runs, which find the stages that a run is about to need, so that those compile side by side.

A run calls its stages one after another, and would compile them so. When it first lacks a program, its Python code is
therefore started again as a dry run. There a stage only begins to compile and returns zeros, a loop makes one step,
and a branch is taken only if the real run has entered it. The next branch that the real run enters allows another.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from ruq_jax.compilation.cache import Compilation
from ruq_jax.compilation.runs import BatchTooLarge, Runs, current_runs

T = TypeVar("T")


class Undecided(Exception):
    """Ends a dry run at a choice that the real run has not made yet."""


@dataclasses.dataclass
class _State:
    work: Callable[[], Any]
    runs: Runs
    entered: dict[Hashable, list[bool]] = dataclasses.field(default_factory=dict)
    started: list[Compilation] = dataclasses.field(default_factory=list)
    is_due: bool = True
    is_dry: bool = False


_state: contextvars.ContextVar[_State | None] = contextvars.ContextVar("dry_run", default=None)


def with_dry_runs(work: Callable[[], T]) -> T:
    """``work()``, which must have no effect but its result, and leave all of its control flow to the driver."""
    state = _State(work, current_runs())
    token = _state.set(state)
    try:
        result = work()
        for compilation in state.started:  # Nothing goes on compiling after the call.
            compilation.wait(state.runs.check_stop)
        return result
    finally:
        _state.reset(token)
        for compilation in state.started:
            compilation.cancel()


def is_dry() -> bool:
    state = _state.get()
    return state is not None and state.is_dry


def look_ahead() -> None:
    """Make a dry run, if it may find stages that the last one did not."""
    state = _state.get()
    if state is None or state.is_dry or not state.is_due:
        return
    state.is_due = False
    state.is_dry = True
    try:
        with state.runs.entered(), np.errstate(all="ignore"):
            state.work()
    except BatchTooLarge:
        raise
    except Exception:  # Mostly `Undecided`. Any fault that matters is met again by the real run.
        pass
    finally:
        state.is_dry = False


def start(compilation: Compilation) -> None:
    """Have a stage of the dry run compiled."""
    state = _state.get()
    assert state is not None
    compilation.start()
    state.started.append(compilation)


def _place(branch: Any) -> Any:
    """A branch is made anew in each run, but from the same code."""
    while isinstance(branch, functools.partial):
        branch = branch.func
    with contextlib.suppress(AttributeError):
        return branch.__code__
    return type(branch)


def note_entry(branch: Callable[..., Any], one_by_one: bool) -> None:
    """The real run enters a branch, with its runs in step or one by one. Each way has programs of its own."""
    state = _state.get()
    if state is not None and one_by_one not in (ways := state.entered.setdefault(_place(branch), [])):
        ways.append(one_by_one)
        state.is_due = True


def entered_one_by_one(branch: Callable[..., Any]) -> bool | None:
    """The newest way in which the real run has entered a branch, or None if it has not."""
    state = _state.get()
    ways = state and state.entered.get(_place(branch))
    return ways[-1] if ways else None
