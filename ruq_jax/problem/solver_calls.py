"""Calling a user's solver, here or on an executor's workers, so that no failure of it escapes."""

import ctypes
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from ruq_jax.inputs.variable import unknown_name_message

Shapes = dict[str, tuple[int, ...]]

_LONGEST_ERROR = 2000  # characters
_MOST_PENDING = 4096  # tasks handed to an executor at a time


class Reply(NamedTuple):
    """One task's outputs by name, or the text of its error. ``lost`` blames the executor, not the solver."""

    outputs: dict[str, np.ndarray] | None = None
    error: str | None = None
    lost: bool = False


class Task(NamedTuple):
    """One call of the solver, with the shapes that it must return."""

    function: Callable[[Any], Any]
    x: dict[str, Any]
    shapes: Shapes
    timeout: float | None


def _describe(error: BaseException) -> str:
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
        if np.iscomplexobj(value):
            raise ValueError(f"{name!r} is complex.")
        value = (
            np.ma.filled(value.astype(float), np.nan)
            if np.ma.isMaskedArray(value)
            else np.array(value, float)
        )
        if value.squeeze().shape != tuple(length for length in shape if length != 1):
            raise ValueError(
                f"{name!r} has the shape {value.shape}, not {shape}. For vectors, outputs={{name: length}}."
            )
        outputs[name] = value.reshape(shape)
    return outputs


def _attempt(task: Task) -> Reply:
    try:
        return Reply(_checked_outputs(task.function(task.x), task.shapes))
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # Solvers also call sys.exit.
        missing = isinstance(error, KeyError) and error.args and error.args[0] not in tuple(task.x)
        return Reply(error=_describe(error) + (f" (the inputs are {', '.join(task.x)})" if missing else ""))


def perform(task: Task) -> Reply:
    """Run a task where it is to run. Timing it here leaves out its wait in an executor's queue."""
    if task.timeout is None:
        return _attempt(task)
    replies: list[Reply] = []
    thread = threading.Thread(target=lambda: replies.append(_attempt(task)), daemon=True)
    thread.start()
    thread.join(task.timeout)
    if not thread.is_alive():
        if not replies:
            raise KeyboardInterrupt  # Nothing else ends an attempt without a reply.
        return replies[0]
    # A thread cannot be killed. This ends it as soon as it next runs Python code.
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
    )
    return Reply(error=f"TimeoutError: no result after {task.timeout:g} s")


def replies(tasks: Sequence[Task], executor: futures.Executor | None) -> Iterator[tuple[int, Reply]]:
    """Each task's index and reply, as it finishes."""
    if executor is None:
        yield from enumerate(map(perform, tasks))
        return
    for start in range(0, len(tasks), _MOST_PENDING):
        pending: dict[futures.Future[Reply], int] = {}
        try:
            for index in range(start, min(start + _MOST_PENDING, len(tasks))):
                try:
                    pending[executor.submit(perform, tasks[index])] = index
                except Exception as error:
                    yield index, _lost(error)
            for future in futures.as_completed(pending):
                try:
                    reply = future.result()
                except (Exception, futures.CancelledError) as error:
                    reply = _lost(error)
                yield pending[future], reply
        finally:
            for future in pending:
                future.cancel()


def _lost(error: BaseException) -> Reply:
    return Reply(error=f"The executor failed. {_describe(error)}", lost=True)
