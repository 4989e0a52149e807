"""Noticing that a solver has changed since the calls that a black box remembers.

What its own calls change, such as a counter or the entries that ``params.update(x)`` writes, is the solver's state
and no change of solver. Fingerprints before and after a batch of calls tell the two apart.
"""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from ruq_jax.compilation.identity import Fingerprint, fingerprint, identify_solver
from ruq_jax.solvers.calls import CallNotMade
from ruq_jax.solvers.journal import Journal, Snapshot
from ruq_jax.solvers.spot_check import RecordedCall

_SECONDS_FOR_EVERY_BATCH = 0.002


class MemoryWatch:
    """Makes a black box without a journal forget its calls once the solver has changed.

    A solver with much data takes long to fingerprint. It is watched only where old values could come back: in
    the first batch of each analysis, and in a single call at a known point.
    """

    def __init__(self, function: Any, forget: Callable[[], None]) -> None:
        self._function = function
        self._forget = forget
        self._latest: Fingerprint | None = None
        self._state: set[str] = set()
        self._is_due = True

    def watch_next_batch(self) -> None:
        self._is_due = True

    @contextlib.contextmanager
    def around_calls(self) -> Iterator[None]:
        if not self._is_due:
            yield
            return
        before, seconds_before = self._timed_fingerprint()
        if self._latest is not None and self._latest.changed_in(before) - self._state:
            self._forget()
        try:
            yield
        finally:
            self._latest, seconds_after = self._timed_fingerprint()
            self._state |= before.changed_in(self._latest)
            self._is_due = min(seconds_before, seconds_after) < _SECONDS_FOR_EVERY_BATCH

    def _timed_fingerprint(self) -> tuple[Fingerprint, float]:
        started = time.thread_time()
        return fingerprint(self._function), time.thread_time() - started


class JournalWatch:
    """Raises before a journal answers for, or records the calls of, another solver than the one that wrote it.

    Args:
        function: The solver.
        journal: Its journal, after ``replay``.
        forget: Drops what the black box remembers.
        spot_check: Repeats some of the given calls, and says how they disagree. With None, no call is repeated.
    """

    def __init__(
        self,
        function: Any,
        journal: Journal,
        forget: Callable[[], None],
        spot_check: Callable[[list[RecordedCall]], str] | None,
    ) -> None:
        self._function = function
        self._journal = journal
        self._forget = forget
        self._spot_check = spot_check
        self._latest: Snapshot | None = None

    def watch_next_batch(self) -> None:
        """Every batch is watched, since a wrong call would stay in the file."""

    @contextlib.contextmanager
    def around_calls(self) -> Iterator[None]:
        before = self._snapshot()
        if before != self._latest:
            before = self._checked(before)
        try:
            yield
        finally:
            self._latest = self._snapshot()
            self._journal.leave_out_state(before, self._latest)

    def _snapshot(self) -> Snapshot:
        return Snapshot(identify_solver(self._function), fingerprint(self._function))

    def _checked(self, present: Snapshot) -> Snapshot:
        """The solver as it is after the check, whose calls may change its state."""
        if not self._journal.calls:
            self._forget()  # Failures may be waiting for the first success.
        if not self._journal.calls or self._journal.accepts_any_solver:
            self._journal.adopt(present)
            return present
        self._journal.check_before_calls(present)
        self._repeat_calls()
        after = self._snapshot()
        self._journal.check_after_calls(present, after)
        return after

    def _repeat_calls(self) -> None:
        if self._spot_check is None:
            return
        entries = self._journal.entries()
        own_calls = _successes(entries[self._journal.accepted_calls :])
        calls = own_calls or _successes(entries)
        try:
            finding = self._spot_check(calls) if calls else ""
        except CallNotMade as error:
            # The journal may have been taken to a machine without the program, for its results alone.
            message = f"The journal {self._journal.path} is used unchecked, since no call could be repeated. {error}"
            warnings.warn(message, stacklevel=1)
            return
        message = f"The solver no longer gives the results in the journal {self._journal.path}. {finding}."
        if finding and own_calls:
            raise ValueError(
                f"{message} It has changed, or something that it reads has. Choose another file. If the "
                "difference is only noise, pass spot_check=False."
            )
        if finding:
            warnings.warn(
                f"{message} They are used because of an earlier accept_changed_solver.", stacklevel=1
            )


def _successes(entries: list[Any]) -> list[RecordedCall]:
    return [RecordedCall(x, reply.outputs) for x, reply in entries if reply.outputs is not None]
