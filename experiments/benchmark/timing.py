"""Clocks, and measurements in fresh processes that are confined to chosen cores."""

import argparse
import concurrent.futures
import importlib
import json
import os
import pathlib
import platform
import queue
import re
import resource
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from typing import Any

from experiments import common

Job = tuple[Callable[..., dict[str, Any]], dict[str, Any]]


def parser(description: str | None, runs: int) -> argparse.ArgumentParser:
    arguments = common.parser(description, runs)
    arguments.add_argument("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    return arguments


def seconds(work: Callable[[], Any], cpu_time: bool) -> tuple[float, Any]:
    clock = time.process_time if cpu_time else time.perf_counter
    start = clock()
    found = work()
    return clock() - start, found


def typical(times: Sequence[float], cpu_time: bool) -> float:
    """The median; on a busy machine the least, as neighbours that share the caches inflate CPU time too."""
    return float(min(times) if cpu_time else statistics.median(times))


def typical_seconds(work: Callable[[], Any], cpu_time: bool, repeats: int = 5) -> float:
    return typical([seconds(work, cpu_time)[0] for _ in range(repeats)], cpu_time)


def peak_megabytes() -> float:
    """The most main memory that this process has held."""
    status = pathlib.Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss also remembers the parent's peak.
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0]


def confined(command: Sequence[str], on: Sequence[int], **variables: str) -> str:
    """The output of a Python command on those cores, without the caller's compilation cache."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **variables}

    def launch() -> subprocess.CompletedProcess[str]:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, on)  # This binds only the calling thread, and its children.
        root = pathlib.Path(__file__).parents[2]
        return subprocess.run(
            [sys.executable, *command], env=environment, cwd=root, capture_output=True, text=True
        )

    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        finished = thread.submit(launch).result()
    if finished.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{finished.stdout}{finished.stderr}")
    return finished.stdout


def measure(job: Job, on: Sequence[int] | None) -> dict[str, Any]:
    """``function(**settings)`` in a process of its own on those cores; with None, in this one."""
    function, settings = job
    if on is None:
        return _call(function, settings)
    module = sys.modules[function.__module__].__spec__.name
    printed = confined(["-m", __spec__.name, module, function.__name__, json.dumps(settings)], on)
    return json.loads(printed.splitlines()[-1])


def side_by_side(work: Callable[[Any, list[int]], Any], items: Sequence[Any], workers: int) -> Iterator[Any]:
    """``work(item, [core])`` for each item, in order; never two at once on one core."""
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in cores()[:workers]:
        free.put(core)

    def on_a_free_core(item: Any) -> Any:
        core = free.get()
        try:
            return work(item, [core])
        finally:
            free.put(core)

    with concurrent.futures.ThreadPoolExecutor(free.qsize()) as pool:
        yield from pool.map(on_a_free_core, items)


def _call(function: Callable[..., dict[str, Any]], settings: dict[str, Any]) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Runs that are not ok are counted in the tables.
        return {**function(**settings), "megabytes": peak_megabytes()}


def device() -> dict[str, Any]:
    import jax

    return {"platform": jax.default_backend(), "kind": jax.local_devices()[0].device_kind}


def describe_machine(quick: bool) -> int:
    """Print the hardware and the versions, and return how many measurements may run at once."""
    # Asked in a child, because a process that has looked at a GPU holds most of its memory.
    found = measure((device, {}), None if quick else cores())
    details = pathlib.Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", details.read_text()) if details.exists() else []
    processor = f"{names[0] if names else platform.processor()}, {len(cores())} cores"
    print(f"{processor}; JAX {version('jax')} on {found['kind']}; Python {platform.python_version()}")
    return 2 if found["platform"] == "cpu" else 1


if __name__ == "__main__":
    print(
        json.dumps(_call(getattr(importlib.import_module(sys.argv[1]), sys.argv[2]), json.loads(sys.argv[3])))
    )
