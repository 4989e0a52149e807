"""Where a solver's calls run: in this process, on the library's workers, or on the user's executor."""

import contextlib
import queue
import secrets
import warnings
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from ruq_jax.solvers.calls import Reply, Task, cancel, describe, perform
from ruq_jax.solvers.workers import CRASHED, Pickled, Workers
from ruq_jax.tree import require_count

_MOST_PENDING = 4096  # Tasks handed to an executor at a time.
_SECONDS_BETWEEN_LOOKS = 0.2


class Runner:
    """Runs the calls of one function, so that a crash costs only the call that caused it."""

    def __init__(self, function: Callable[[Any], Any], executor: Any, workers: int | None) -> None:
        if workers is not None:
            require_count(workers, "workers")
            if executor is not None:
                raise ValueError("Give either workers= or executor=, not both.")
        is_dask = hasattr(executor, "get_executor")
        self._dask_client = executor if is_dask else None
        if is_dask:
            executor = executor.get_executor(pure=False)
        if not (executor is None or isinstance(executor, futures.Executor)):
            raise TypeError(
                f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}. "
                "For a number of processes, use workers=."
            )
        self._executor: Any = executor
        self._workers = None if workers is None else Workers(workers)
        self.function = function
        self._is_sent = is_dask or workers is not None or isinstance(executor, futures.ProcessPoolExecutor)
        if self._is_sent:
            Pickled(function)  # It raises now if the function cannot be sent.

    def function_to_call(self) -> Callable[[Any], Any]:
        """What the next tasks call. It is pickled anew, so that workers get the present values of its variables."""
        return Pickled(self.function) if self._is_sent else self.function

    @property
    def is_parallel(self) -> bool:
        return self._executor is not None or self._workers is not None

    def replies(self, tasks: Sequence[Task]) -> Generator[tuple[int, Reply], None, None]:
        """Each task's index and reply, as it finishes. Closing this early stops the calls that are left."""
        for start in range(0, len(tasks), _MOST_PENDING):
            some = dict(enumerate(tasks[start : start + _MOST_PENDING], start))
            if self._workers is not None:
                yield from self._workers.replies(some.items())
            elif self._executor is None:
                yield from ((index, perform(task)) for index, task in some.items())
            else:
                yield from self._on_executor(some)

    def _on_executor(self, tasks: dict[int, Task]) -> Iterator[tuple[int, Reply]]:
        """Executors blame a dead worker on every call that it had, so those calls run again, each alone."""
        suspects = {}
        is_broken = False
        for index, outcome in self._submit(tasks):
            is_broken |= isinstance(outcome, BrokenProcessPool)
            if isinstance(outcome, BrokenProcessPool) or _is_killed(outcome):
                suspects[index] = tasks[index]
            else:
                yield index, _as_reply(outcome)
        if is_broken:
            self._workers = _replacement(self._executor)
            yield from self._workers.replies(suspects.items())
            return
        for index, task in suspects.items():
            yield index, self._alone(task)

    def _alone(self, task: Task) -> Reply:
        for _ in range(1 + task.retries):
            ((_, outcome),) = self._submit({0: task})
            if not _is_killed(outcome):
                return _as_reply(outcome)
        return Reply(error=f"{CRASHED}.")

    def _submit(self, tasks: dict[int, Task]) -> Iterator[tuple[int, Reply | BaseException]]:
        pending = {}
        batch = secrets.token_hex(8)
        try:
            for index, task in tasks.items():
                try:
                    pending[self._executor.submit(perform, task._replace(batch=batch))] = index
                except Exception as error:
                    yield index, error
            for future in _as_completed(pending):
                try:
                    outcome: Reply | BaseException = future.result()
                except (Exception, futures.CancelledError) as error:
                    outcome = error
                yield pending[future], outcome
        except BaseException:
            for future in pending:
                future.cancel()
            self._cancel_running(batch)
            raise

    def _cancel_running(self, batch: str) -> None:
        with contextlib.suppress(Exception):  # It must not hide why the analysis stops.
            if self._dask_client is None:
                cancel(batch)
            else:
                self._dask_client.run(cancel, batch, on_error="ignore")


def _as_completed(pending: Collection[futures.Future[Reply]]) -> Iterator[futures.Future[Reply]]:
    """In short waits, since a Ctrl-C that another thread receives does not end a wait."""
    finished: queue.SimpleQueue[futures.Future[Reply]] = queue.SimpleQueue()
    for future in pending:
        future.add_done_callback(finished.put)
    left = len(pending)
    while left:
        try:
            future = finished.get(timeout=_SECONDS_BETWEEN_LOOKS)
        except queue.Empty:
            continue
        left -= 1
        yield future


def _is_killed(outcome: Reply | BaseException) -> bool:
    """Dask raises ``KilledWorker`` once a task has been on more dying workers than its ``allowed-failures``."""
    return type(outcome).__name__ == "KilledWorker"


def _as_reply(outcome: Reply | BaseException) -> Reply:
    if isinstance(outcome, Reply):
        return outcome
    return Reply(error=f"The executor failed. {describe(outcome)}", lost=True)


def _replacement(pool: Any) -> Workers:
    """Workers like those of a ``ProcessPoolExecutor``, which stays broken and has no public way to describe itself."""
    warnings.warn(
        "A worker of the process pool died, which breaks the pool for good. The calls go on in new processes. "
        "BlackBox(workers=N) avoids this.",
        RuntimeWarning,
        stacklevel=1,
    )
    return Workers(pool._max_workers, pool._initializer, pool._initargs)
