"""Running programs and workers so that neither they nor their children outlive their use.

This file imports nothing of the library, since a worker's watchdog runs it as a script.
"""

import contextlib
import os
import pathlib
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

STDOUT = "stdout.txt"
STDERR = "stderr.txt"

_SECONDS_BETWEEN_CHECKS = 0.1
_SECONDS_BETWEEN_LOOKS_AT_PARENT = 0.5
_HAS_GROUPS = hasattr(os, "killpg")
# Its input ends when the process that started it dies.
_WATCHDOG = "import os, sys; sys.stdin.buffer.read(); os.killpg(int(sys.argv[1]), 9)"


def run_program(
    arguments: Sequence[str], directory: pathlib.Path, should_stop: Callable[[], bool]
) -> int | None:
    """The program's exit status, or None if it was stopped. What it prints goes into the directory.

    The program leads a process group of its own, which also holds the children whose parents have ended.
    """
    with (directory / STDOUT).open("wb") as stdout, (directory / STDERR).open("wb") as stderr:
        program = subprocess.Popen(
            arguments,
            cwd=directory,
            env=os.environ | {"PWD": str(directory)},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )
    try:
        with _ended_if_python_dies(program.pid):
            # Short waits let an exception that another thread has sent arrive.
            while not should_stop():
                with contextlib.suppress(subprocess.TimeoutExpired):
                    return program.wait(_SECONDS_BETWEEN_CHECKS)
            return None
    finally:
        _end(program)


@contextlib.contextmanager
def _ended_if_python_dies(group: int) -> Iterator[None]:
    """A Python that is killed cleans nothing up, and signals to its own group do not reach the program's."""
    if not _HAS_GROUPS:
        yield
        return
    with subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(group)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as watchdog:
        try:
            yield
        finally:
            watchdog.kill()


def _end(program: subprocess.Popen[bytes]) -> None:
    try:
        if program.poll() is None:
            end_descendants(program.pid)
    finally:
        _end_group(program.pid)
        program.kill()
        program.wait()


def end_descendants(pid: int) -> None:
    """Kill all that a process has started, with the process groups that they lead."""
    import psutil

    with contextlib.suppress(psutil.Error):
        for descendant in psutil.Process(pid).children(recursive=True):
            if descendant.pid != os.getpid():  # A watchdog is a child of its worker.
                _end_group(descendant.pid)
                with contextlib.suppress(psutil.Error):
                    descendant.kill()


def _end_group(leader: int) -> None:
    """Kill the group that this process leads or led, if there is one."""
    if _HAS_GROUPS:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


_watchdogs: list[subprocess.Popen[bytes]] = []  # Python warns about a running child that nothing refers to.


def end_with_parent(parent: int) -> None:
    """Have this worker and its programs killed once that process has ended, however it ends.

    The watchdog is a process, since a thread would not run while compiled code holds the interpreter's lock.
    """
    watchdog = subprocess.Popen(
        [sys.executable, "-P", __file__, str(parent), str(os.getpid())],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    _watchdogs.append(watchdog)


def find_process(pid: int) -> Any:
    """A handle for ``is_alive``, which a later process with the same number does not deceive."""
    import psutil

    with contextlib.suppress(psutil.Error):
        return psutil.Process(pid)
    return None


def is_alive(process: Any) -> bool:
    import psutil

    with contextlib.suppress(psutil.Error):
        return process is not None and process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _watch(parent: Any, worker: Any) -> None:
    while is_alive(parent) and is_alive(worker):
        time.sleep(_SECONDS_BETWEEN_LOOKS_AT_PARENT)
    if is_alive(worker):
        worker.suspend()  # Or it might start another program meanwhile.
        end_descendants(worker.pid)
        worker.kill()


if __name__ == "__main__":
    _watch(find_process(int(sys.argv[1])), find_process(int(sys.argv[2])))
