"""A chunk of runs on the stages that all models share, with the Python driver advancing them in step."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ruq_jax.compilation import cache, memory
from ruq_jax.compilation.options import library_settings
from ruq_jax.compilation.runs import Limits, Runs, gather
from ruq_jax.scheduling.programs import SMALL_DEVICE_BYTES, Function, Layout, power_of_two_below, take

_CPU_BATCH_SIZE = 128
_ACCELERATOR_BATCH_SIZE = 1024
# So few runs are done sooner one by one, on the programs that `estimate` uses.
_FEWEST_FOR_BATCHES = 16
_SMALLEST_BATCH = 4
# Beside the arrays of the present stage, a run holds those of the loops and branches around it.
_STAGES_IN_MEMORY = 8
_MOST_BYTES_ON_A_CPU = 2**28
# About a second, which is how long Ctrl-C may have to wait.
_MOST_OPERATIONS_ON_A_CPU = 4e9
_MOST_OPERATIONS_ON_AN_ACCELERATOR = 4e12


def first_batch_size(count: int, device: Any) -> int:
    """It does not grow with the number of runs, so that studies of all sizes share their programs."""
    if count <= _FEWEST_FOR_BATCHES:
        return 1
    return _CPU_BATCH_SIZE if device.platform == "cpu" else _ACCELERATOR_BATCH_SIZE


def smaller_batch_size(fitting: int) -> int:
    """With room to spare, since a later stage may need more, and each size is compiled anew."""
    return power_of_two_below(fitting // 2) if fitting >= 2 * _SMALLEST_BATCH else 1


def layout_for(devices: Sequence[Any], batch_size: int) -> Layout:
    """A thread drives each accelerator, or each core."""
    is_cpu = devices[0].platform == "cpu"
    return Layout((devices[0],), batch_size, batches=1, threads=max(cache.cores() * is_cpu, len(devices)))


def _limits(device: Any, threads: int) -> Limits:
    room = (memory.device_memory(device) or SMALL_DEVICE_BYTES) / 2 / _STAGES_IN_MEMORY
    if device.platform == "cpu":
        return Limits(min(room / threads, _MOST_BYTES_ON_A_CPU), _MOST_OPERATIONS_ON_A_CPU)
    return Limits(room, _MOST_OPERATIONS_ON_AN_ACCELERATOR)


def staged_worker(
    function: Function, layout: Layout, devices: Sequence[Any], stop: threading.Event, shared: Any, own: Any
) -> Callable[[range], Any]:
    """A function, for any thread, from up to ``layout.batch_size`` rows of ``own`` to their results on the host.

    It raises ``BatchTooLarge`` if some stage needs a smaller batch, and ``CancelledError`` soon after ``stop`` is set.
    """
    size = layout.batch_size
    limits = _limits(devices[0], layout.threads)
    use_float64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for thread in range(layout.threads):
        free.put(devices[thread % len(devices)])

    @contextlib.contextmanager
    def on_a_device() -> Iterator[None]:
        device = free.get()
        try:  # A thread does not inherit the caller's settings.
            with jax.enable_x64(use_float64), jax.default_device(device), library_settings():
                yield
        finally:
            free.put(device)

    def do_chunk(rows: range) -> Any:
        found = []

        def do_runs(mapped: Any, row: Any) -> None:
            with Runs(np.arange(size) < len(rows), mapped, limits=limits, stop=stop).entered():
                found.append(_on_host(function(shared, row), len(rows)))

        with on_a_device():
            if size == 1:
                do_runs(None, take(own, np.asarray(rows[0])))
            else:
                index = np.minimum(rows.start + np.arange(size), rows[-1])
                jax.vmap(do_runs)(index, take(own, index))
        return found[0]

    return do_chunk


def _on_host(results: Any, count: int) -> Any:
    """The first ``count`` rows of each leaf, in the working precision."""
    leaves, structure = jax.tree.flatten(results)

    def table(leaf: Any, rows: Any) -> np.ndarray:
        rows = np.asarray(rows, jax.dtypes.canonicalize_dtype(np.asarray(rows).dtype))
        return rows[:count] if rows.ndim > np.ndim(leaf) else np.broadcast_to(rows, (count, *rows.shape))

    return jax.tree.unflatten(structure, list(map(table, leaves, jax.device_get(gather(leaves)))))
