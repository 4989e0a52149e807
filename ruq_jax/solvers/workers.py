"""Worker processes that outlive a solver's crash, and how a function is sent to other processes."""

import functools
import math
import os
import pickle
import re
import sys
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

import cloudpickle
import jax

from ruq_jax.solvers.calls import Reply, Task, attempt, describe, timed_out
from ruq_jax.solvers.processes import end_descendants, end_with_parent, find_process, is_alive

CRASHED = "The call ended its worker process"
_SECONDS_TO_REPLACE = 300


class Pickled:
    """A function as bytes, which each worker unpacks once, so that the function keeps its state between calls.

    The functions of a script, and of the file that ``ruq run`` was given, travel by value. A worker then need
    not run that file, whose name may be no module's.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        try:
            self._bytes = cloudpickle.dumps(function)
        except Exception as error:
            try:  # A worker that imports the function makes its locks and open files anew.
                self._bytes = pickle.dumps(function)
            except Exception:
                raise TypeError(
                    f"This function cannot be sent to another process ({error}). Define it with def, at the "
                    "top of a module, and open files and connections inside it."
                ) from None

    def __call__(self, x: Any) -> Any:
        return self.load()(x)

    def load(self) -> Callable[[Any], Any]:
        return _unpickled(self._bytes, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@functools.lru_cache(maxsize=4)
def _unpickled(content: bytes, x64: bool) -> Any:
    """``x64`` is part of the key, since JAX's arrays are unpacked in the precision that is set."""
    return pickle.loads(content)


def _initialize(parent: int, initializer: Callable[..., Any] | None, initargs: Any) -> None:
    end_with_parent(parent)
    if initializer is not None:
        initializer(*initargs)


def _load(task: Task) -> int:
    """Make a worker ready for the task's function, and return its process number."""
    if isinstance(task.function, Pickled):
        with task.precision():
            task.function.load()
    return os.getpid()


def _attempt_in(pid: int, task: Task) -> Reply | None:
    """The reply, or None if loky has replaced that process, as it does with one whose memory has grown."""
    return attempt(task) if os.getpid() == pid else None


class _Running(NamedTuple):
    """A task on its worker. It has a ``pid`` once that process has started and loaded the function."""

    number: int
    task: Task
    worker: Any
    pid: int | None
    deadline: float


class Workers:
    """``count`` processes, each a loky executor of its own with one call at a time.

    A dead process breaks its whole executor. With one call in each, the call that caused a crash or overran is
    known, and no other is lost.
    """

    def __init__(self, count: int, initializer: Callable[..., Any] | None = None, initargs: Any = ()) -> None:
        self.count = count
        self._start = {"initializer": _initialize, "initargs": (os.getpid(), initializer, initargs)}
        self._idle: list[Any] = []
        self._loaded: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        self._processes: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def replies(self, tasks: Iterable[tuple[int, Task]]) -> Iterator[tuple[int, Reply]]:
        """Each task's index and reply, as it finishes. Leaving early kills the calls that are running."""
        waiting = deque(tasks)
        running: dict[futures.Future[Any], _Running] = {}
        try:
            while waiting or running:
                while waiting and len(running) < self.count:
                    index, task = waiting.popleft()
                    self._begin(running, index, task, self._idle.pop() if self._idle else self._new_worker())
                nearest = min(call.deadline for call in running.values())
                futures.wait(running, min(max(nearest - time.monotonic(), 0), 1), futures.FIRST_COMPLETED)
                for future, call in list(running.items()):
                    if future.done() or time.monotonic() >= call.deadline:
                        del running[future]
                        reply = self._finish(running, future, call)
                        if reply is not None and call.task.retries and reply.has_failed:
                            waiting.appendleft(
                                (call.number, call.task._replace(retries=call.task.retries - 1))
                            )
                        elif reply is not None:
                            yield call.number, reply
        finally:
            for call in running.values():
                self._kill(call.worker)

    def _kill(self, worker: Any) -> None:
        """End a worker in the middle of a call. Loky alone would miss a program whose parent has ended."""
        if is_alive(self._processes.get(worker)):
            end_descendants(self._processes[worker].pid)
        worker.shutdown(kill_workers=True)

    def _new_worker(self) -> Any:
        import loky

        # On a GPU, every process that starts JAX reserves most of the device's memory.
        return loky.ProcessPoolExecutor(1, env={"JAX_PLATFORMS": "cpu"}, **self._start)

    def _begin(self, running: dict[Any, _Running], index: int, task: Task, worker: Any) -> None:
        """Starting Python and importing the solver is a step of its own, which the timeout leaves out.

        With a timeout that step is never skipped, since loky may be replacing the process after its last call.
        """
        is_ready = task.timeout is None and self._loaded.get(worker) is task.function
        process = self._processes.get(worker) if is_ready else None
        self._submit(running, index, task, worker, None if process is None else process.pid)

    def _submit(
        self, running: dict[Any, _Running], index: int, task: Task, worker: Any, pid: int | None
    ) -> None:
        """Call the function in that process or, without one, load it."""
        try:
            future = worker.submit(_load, task) if pid is None else worker.submit(_attempt_in, pid, task)
        except futures.BrokenExecutor:  # It died while it was idle, so no call is to blame.
            self._submit(running, index, task, self._new_worker(), None)
            return
        seconds = math.inf if pid is None else task.seconds_allowed
        running[future] = _Running(index, task, worker, pid, time.monotonic() + seconds)

    def _finish(self, running: dict[Any, _Running], future: Any, call: _Running) -> Reply | None:
        """The reply of a call that has ended, or None if it is yet to be made."""
        if not future.done():
            if call.worker in self._processes and not is_alive(self._processes[call.worker]):
                # The time has gone into starting its replacement, which will decline the call.
                del self._processes[call.worker]
                running[future] = call._replace(deadline=time.monotonic() + _SECONDS_TO_REPLACE)
                return None
            self._kill(call.worker)
            return timed_out(call.task)
        error = future.exception()
        if error is None and call.pid is None:
            self._loaded[call.worker] = call.task.function
            self._processes[call.worker] = find_process(future.result())
            self._submit(running, call.number, call.task, call.worker, future.result())
            return None
        if error is None and future.result() is None:
            self._submit(running, call.number, call.task, call.worker, None)
            return None
        if error is None:
            self._idle.append(call.worker)
            return future.result()
        call.worker.shutdown(kill_workers=True)
        if isinstance(error, KeyboardInterrupt):
            raise error
        if call.pid is None:
            return Reply(error=f"A worker could not load the function. {describe(error)}", lost=True)
        return Reply(error=_crash_text(error))


def _crash_text(error: BaseException) -> str:
    exit_code = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
    return CRASHED + (f" with {exit_code[1]}." if exit_code else ".")


def send_by_value(module_name: str) -> None:
    """Let the functions of this module reach workers, Dask's too, without the module being imported there."""
    cloudpickle.register_pickle_by_value(sys.modules[module_name])
