"""One call of a user's solver, from which no failure escapes."""

import contextlib
import contextvars
import math
import pathlib
import tempfile
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ruq_jax.gaps import as_masked, has_gaps
from ruq_jax.inputs.variable import unknown_name_message
from ruq_jax.solvers.timeouts import Overrun, call_within

Shapes = dict[str, tuple[int, ...]]

_LONGEST_ERROR = 3000  # characters
_SECONDS_TO_REPORT = 10


class CallNotMade(RuntimeError):
    """The solver did not get to run, so the failure says nothing about the point."""


class Reply(NamedTuple):
    """One task's outputs by name, or the text of its error. ``lost`` blames the set-up, not the solver."""

    outputs: dict[str, np.ndarray] | None = None
    error: str | None = None
    lost: bool = False

    def without_nan(self) -> "Reply":
        """The reply for one point, as an error if an output is NaN."""
        undefined = [name for name, value in (self.outputs or {}).items() if np.isnan(value).any()]
        return Reply(error=f"NaN in {', '.join(undefined)}") if undefined else self

    @property
    def has_failed(self) -> bool:
        return self.without_nan().error is not None


class Task(NamedTuple):
    """One call of the solver.

    Attributes:
        function: The solver.
        x: Its argument.
        shapes: What it must return.
        timeout: The seconds that each attempt may take.
        retries: How many more attempts may follow one that fails.
        is_command: Whether the solver is a ``Command``, which heeds the timeout and checks its outputs itself.
        x64: Whether ``jax_enable_x64`` is on where the analysis runs.
        batch: On an executor, the name under which ``cancel`` stops it.
    """

    function: Callable[[Any], Any]
    x: dict[str, Any]
    shapes: Shapes
    timeout: float | None
    retries: int = 0
    is_command: bool = False
    x64: bool = False
    batch: str | None = None

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """Passes float64 on to another thread or process. A solver that switches it on for itself keeps it."""
        return (
            jax.enable_x64(True)
            if self.x64 and not jax.config.jax_enable_x64  # type: ignore[attr-defined]
            else contextlib.nullcontext()
        )

    @property
    def seconds_allowed(self) -> float:
        """When to interrupt the solver. A ``Command`` gets time to end its program and say what that printed."""
        return math.inf if self.timeout is None else self.timeout + self.is_command * _SECONDS_TO_REPORT


class RunningCall(NamedTuple):
    """What a ``Command`` needs to know of the task that it serves. Outside a ``BlackBox`` there is none."""

    task: Task | None = None
    started: float = 0.0

    @property
    def timeout(self) -> float:
        return self.task.timeout if self.task and self.task.timeout else math.inf

    def is_cancelled(self) -> bool:
        return bool(self.task and self.task.batch and _cancellation(self.task.batch).exists())

    def should_stop(self) -> bool:
        return time.monotonic() - self.started > self.timeout or self.is_cancelled()

    def checked(self, returned: Any) -> Any:
        """Raise for wrong outputs while the files that they came from still exist."""
        if self.task and self.task.is_command:
            reply = Reply(_checked_outputs(returned, self.task.shapes)).without_nan()
            if reply.error:
                raise ValueError(reply.error)
        return returned


_running: contextvars.ContextVar[RunningCall] = contextvars.ContextVar("running call")


def running_call() -> RunningCall:
    return _running.get(RunningCall())


def cancel(batch: str) -> None:
    """Stop a batch's programs on this machine. Executors cannot reach a running call, but any process sees a file."""
    _cancellation(batch).touch()


def _cancellation(batch: str) -> pathlib.Path:
    return pathlib.Path(tempfile.gettempdir(), f"ruq-cancelled-{batch}")


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")[:_LONGEST_ERROR]


def _checked_outputs(returned: Any, shapes: Shapes) -> dict[str, np.ndarray]:
    if not isinstance(returned, Mapping):
        raise TypeError(
            f"The function must return a dict with {', '.join(shapes)}, not {type(returned).__name__}."
        )
    outputs = {}
    for name, shape in shapes.items():
        if name not in returned:
            raise ValueError(
                f"The function must return {name!r}. {unknown_name_message(name, map(str, returned))}"
            )
        value = returned[name]
        if has_gaps(value):
            value = as_masked(value).filled(np.nan)  # The call has failed, as it has with NaN.
        if np.iscomplexobj(value):
            raise ValueError(f"{name!r} is complex.")
        value = np.array(value, float)
        if value.squeeze().shape != tuple(length for length in shape if length != 1):
            raise ValueError(
                f"{name!r} has the shape {value.shape}, not {shape}. For vectors, outputs={{name: length}}."
            )
        outputs[name] = value.reshape(shape)
    return outputs


def attempt(task: Task) -> Reply:
    """Call the solver once, without interrupting it."""
    call = RunningCall(task, time.monotonic())
    token = _running.set(call)
    try:
        if call.is_cancelled():
            raise CallNotMade("The call was cancelled.")
        with task.precision():
            return Reply(_checked_outputs(task.function(task.x), task.shapes))
    except CallNotMade as error:
        return Reply(error=str(error)[:_LONGEST_ERROR], lost=True)
    except (KeyboardInterrupt, Overrun):
        raise
    except BaseException as error:  # Solvers also call sys.exit.
        missing = isinstance(error, KeyError) and error.args and error.args[0] not in tuple(task.x)
        return Reply(error=describe(error) + (f" (the inputs are {', '.join(task.x)})" if missing else ""))
    finally:
        _running.reset(token)


def perform(task: Task) -> Reply:
    """Run a task, with its retries, where it is to run. Timing it here leaves out its wait in an executor's queue."""
    for _ in range(task.retries):
        reply = _timed_attempt(task)
        if not reply.has_failed:
            return reply
    return _timed_attempt(task)


def _timed_attempt(task: Task) -> Reply:
    if task.timeout is None:
        return attempt(task)
    try:
        return call_within(task.seconds_allowed, lambda: attempt(task))
    except Overrun:
        return timed_out(task)


def timed_out(task: Task) -> Reply:
    return Reply(error=f"TimeoutError: no result after {task.timeout:g} s")
