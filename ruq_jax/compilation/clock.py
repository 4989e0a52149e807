"""A clock for each thread that stops while the thread traces a stage or waits for the compiler."""

import contextlib
import threading
import time
from collections.abc import Iterator


class _Stopped(threading.local):
    seconds = 0.0


_stopped = _Stopped()


def working_seconds() -> float:
    """Only differences mean anything."""
    return time.perf_counter() - _stopped.seconds


@contextlib.contextmanager
def stopped() -> Iterator[None]:
    before = working_seconds()
    try:
        yield
    finally:
        _stopped.seconds += working_seconds() - before
