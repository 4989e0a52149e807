"""Mapping one function over many runs: in chunks, on every core, device and host, in bounded memory."""

import concurrent.futures
import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ruq_jax.compilation import clock, jaxprs, memory
from ruq_jax.compilation.options import is_staging
from ruq_jax.compilation.runs import BatchTooLarge, is_key
from ruq_jax.driver.progress import progress_bar
from ruq_jax.scheduling import hosts, programs, staged
from ruq_jax.scheduling.checkpoints import Checkpoint
from ruq_jax.scheduling.programs import Function, Layout
from ruq_jax.tree import require_count

# Chunks take a twentieth of the time so far, within these seconds: an interrupt is prompt and loses little.
_CHUNK_SECONDS = (0.2, 5.0)
_SECONDS_BETWEEN_LOOKS = 0.1  # A signal that another thread receives does not end a wait.
# Python spends about as long on this many batches as compiling the whole run takes, since both grow with its stages.
_MOST_BATCHES_ON_STAGES = 128
_FEWEST_COUNTED = 32  # A batch is smaller only if its runs take long, and Python's share is then small.


class FirstPass(NamedTuple):
    """A smaller ``function`` that serves most runs, and one that tells from its results which rows it did not."""

    function: Function
    unfinished: Callable[[Any], np.ndarray]


def map_runs(
    function: Function,
    shared: Any,
    own: Any,
    *,
    on_host: bool = False,
    first_pass: FirstPass | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    checkpoint: Checkpoint | None = None,
    unit: str = "runs",
    timings: list[tuple[int, float]] | None = None,
) -> Any:
    """``function(shared, own[i])`` for each i, stacked on the host. Under ``jit`` it is part of that program.

    Args:
        function: Python code that calls stages and the driver. A large study compiles it whole, once for equal
            functions and shapes, so a frozen dataclass suits.
        shared: A pytree that every run gets.
        own: A pytree whose leaves are arrays with a first axis of runs, or ranges.
        on_host: Call the function from Python for each row, and do not trace it.
        first_pass: It is compiled whole in place of the function, which is called from Python for the unfinished rows.
        batch_size: If given, the function is compiled whole, with so many runs under one ``vmap``.
        devices: The devices to use, by default all of this host's.
        progress: Whether to show a bar, by default on long work in a terminal or a notebook.
        checkpoint: Where finished rows are stored and found.
        unit: What messages call the rows.
        timings: Gains the number of rows of each chunk, and the seconds that they took without compiling.
    """
    count = len(jax.tree.leaves(own)[0])
    if batch_size is not None:
        require_count(batch_size, "batch_size")
    devices = _checked_devices(devices)
    if is_staging(shared, own):
        return _as_part_of_a_program(function, shared, own, count, devices, batch_size, _Tables(count, unit))
    own = jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, range) or is_key(leaf) else np.asarray(leaf), own
    )
    job = _Job(function, shared, own, first_pass, devices, _Tables(count, unit), threading.Event(), timings)
    if on_host:
        worker = job.on_host()
    elif batch_size is None and not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        worker = job.on_stages_or_whole(staged.first_batch_size(count, devices[0]))
    else:
        worker = job.whole(batch_size)
    if jax.process_count() > 1:
        hosts.require_agreement(_request_digest(function, shared, own))
    mine = hosts.share(count)
    missing = [mine] if checkpoint is None else checkpoint.restore(mine, job.tables.fill)
    if any(missing):
        with progress_bar(progress, len(mine), len(mine) - sum(map(len, missing)), unit) as advance:
            job.complete(missing, worker, checkpoint, advance)
    if job.tables.results is None:  # A process without a share needs the shapes to receive the others' rows.
        job.complete([range(1)], worker, None, lambda _: None)
    if jax.process_count() > 1:
        hosts.exchange(job.tables.results, count)
    return job.tables.results


def _trace_run(function: Function, shared: Any, own: Any) -> programs.Run:
    return programs.trace(function, jaxprs.Signature.of(shared, jax.tree.map(_first_row, own)))


def _as_part_of_a_program(
    function: Function,
    shared: Any,
    own: Any,
    count: int,
    devices: list[Any],
    batch_size: int | None,
    tables: "_Tables",
) -> Any:
    run = _trace_run(function, shared, own)
    size = min(programs.choose_layout(run, count, devices, batch_size).batch_size, count)
    tables.allocate(run.results)
    rows = jax.tree.leaves(programs.take(own, np.arange(count)))
    one_run = functools.partial(run.function, run.shared_leaves(shared))
    return jax.lax.map(one_run, rows, batch_size=size if size > 1 else None)


class _Worker(NamedTuple):
    """``make(shared, own)`` gives the function that does a chunk of this layout. It may have to compile."""

    layout: Layout
    make: Callable[[Any, Any], Callable[[range], Any]]


@dataclasses.dataclass
class _Job:
    """One call of ``map_runs``, and the three ways to do it."""

    function: Function
    shared: Any
    own: Any
    first_pass: FirstPass | None
    devices: list[Any]
    tables: "_Tables"
    stop: threading.Event
    timings: list[tuple[int, float]] | None

    def on_host(self) -> _Worker:
        device = self.devices[0]
        return _Worker(
            Layout.one_by_one(device), functools.partial(programs.host_worker, self.function, device)
        )

    def on_stages_or_whole(self, batch_size: int) -> _Worker:
        """The choice rests on the sizes alone, and not on a clock, so that the same call always rounds alike."""
        batches = self.tables.count / jax.process_count() / max(batch_size, _FEWEST_COUNTED)
        if batches > _MOST_BATCHES_ON_STAGES:
            return self.whole(None)
        layout = staged.layout_for(self.devices, batch_size)
        return _Worker(
            layout, functools.partial(staged.staged_worker, self.function, layout, self.devices, self.stop)
        )

    def whole(self, batch_size: int | None) -> _Worker:
        """With the method and the model in one program."""
        first_pass, count, device = self.first_pass, self.tables.count, self.devices[0]
        run = _trace_run(self.function if first_pass is None else first_pass.function, self.shared, self.own)
        layout = programs.choose_layout(run, count, self.devices, batch_size)
        self.tables.allocate(run.results)
        if device.platform != "cpu" and not run.calls_host:
            layout = programs.fit_to_memory(run, layout, count, is_users_choice=batch_size is not None)
        make = functools.partial(programs.chunk_worker, run, layout)
        if first_pass is not None:
            make = functools.partial(_finishing_worker, make, first_pass, self.function, device)
        return _Worker(layout, make)

    def complete(
        self,
        missing: list[range],
        worker: _Worker,
        checkpoint: Checkpoint | None,
        advance: Callable[[int], Any],
    ) -> None:
        """Do the missing rows. If their batches prove too large, those that are left go on in smaller ones."""
        do_chunk = worker.make(self.shared, self.own)
        finished: list[range] = []

        def work(rows: range) -> None:
            started = clock.working_seconds()
            chunk = do_chunk(rows)
            if self.timings is not None:
                self.timings.append((len(rows), clock.working_seconds() - started))
            self.tables.fill(rows, chunk)
            if checkpoint is not None:
                checkpoint.store(chunk, rows)
            finished.append(rows)
            advance(len(rows))

        try:
            _work_through(missing, work, worker.layout, self.stop)
            return
        except BatchTooLarge as error:
            smaller = staged.smaller_batch_size(error.fitting)
        self.complete(_without(missing, finished), self.on_stages_or_whole(smaller), checkpoint, advance)


def _without(ranges: list[range], parts: list[range]) -> list[range]:
    """The rows of the ranges that are in none of the parts, each of which lies within one range."""
    starts = sorted([*(rows.start for rows in ranges), *(part.stop for part in parts)])
    stops = sorted([*(rows.stop for rows in ranges), *(part.start for part in parts)])
    return [range(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]


def _finishing_worker(
    make_worker: Callable[..., Any],
    first_pass: FirstPass,
    function: Function,
    device: Any,
    shared: Any,
    own: Any,
) -> Callable[[range], Any]:
    do_chunk = make_worker(shared, own)
    do_row = programs.host_worker(function, device, shared, own)
    use_float64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    lock = threading.Lock()  # Threads would only compile the same stages side by side.

    def do_and_finish(rows: range) -> Any:
        chunk = do_chunk(rows)
        unfinished = np.flatnonzero(first_pass.unfinished(chunk))
        if unfinished.size:
            chunk = jax.tree.map(np.array, chunk)  # The compiled program's arrays are read-only.
        for place in unfinished:
            with lock, jax.enable_x64(use_float64):
                row = do_row(rows[place : place + 1])
            for table, part in zip(jax.tree.leaves(chunk), jax.tree.leaves(row), strict=True):
                table[place] = part[0]
        return chunk

    return do_and_finish


def _request_digest(function: Function, shared: Any, own: Any) -> str:
    """A hash of the call. A problem's structure holds its revision, and so stands for its code."""
    leaves, structure = jax.tree.flatten((shared, own))
    return jaxprs.digest([jaxprs.without_addresses(f"{function} {structure}"), *leaves])


class _Tables:
    """The results of all rows. Unless a trace gives their shapes, the first finished or stored row does."""

    def __init__(self, count: int, unit: str) -> None:
        self.count = count
        self.unit = unit
        self.results: Any = None
        self._lock = threading.Lock()

    def allocate(self, row: Any) -> None:
        """Half of the memory may hold results, since summaries and copies need the rest."""
        if self.results is not None:
            return
        row_bytes = sum(map(memory.array_bytes, jax.tree.leaves(row)))
        limit = memory.host_memory()
        if self.count * row_bytes > limit / 2:
            raise MemoryError(
                f"The results of {self.count:,} {self.unit} would take {memory.size_text(self.count * row_bytes)}, "
                f"and there are {memory.size_text(limit)} of memory. About "
                f"{memory.round_down(limit / 2 / row_bytes):,} {self.unit} would fit; for more, repeat the call "
                "with other keys."
            )
        self.results = jax.tree.map(lambda leaf: np.zeros((self.count, *leaf.shape), leaf.dtype), row)

    def fill(self, rows: range, chunk: Any) -> None:
        with self._lock:
            self.allocate(jax.tree.map(_first_row, chunk))
        for table, part in zip(jax.tree.leaves(self.results), jax.tree.leaves(chunk), strict=True):
            table[rows.start : rows.stop] = part


def _first_row(leaf: Any) -> Any:
    if isinstance(leaf, range):
        return np.uint32(0)
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)


def _checked_devices(devices: Sequence[Any] | None) -> list[Any]:
    if devices is None:
        return programs.default_devices()
    listed = list(devices) if isinstance(devices, Sequence) else []
    local = all(isinstance(one, jax.Device) and one.process_index == jax.process_index() for one in listed)
    if not (local and len({one.platform for one in listed}) == 1 and len(set(listed)) == len(listed)):
        raise ValueError(
            f"devices must list this process's devices of one kind, as jax.local_devices() does, not {devices!r}."
        )
    return listed


class _Chunks:
    """Divides the missing rows into chunks, whose length follows the speed seen so far."""

    def __init__(self, missing: list[range], layout: Layout) -> None:
        self.missing = [rows for rows in missing if rows]
        self.layout = layout
        self.started = time.perf_counter()
        self.done = 0

    def next(self) -> range:
        layout = self.layout
        elapsed = time.perf_counter() - self.started
        by_time = np.clip(elapsed / 20, *_CHUNK_SECONDS) * self.done / layout.threads / max(elapsed, 1e-6)
        # Shorter chunks towards the end let the threads finish together.
        by_rest = sum(map(len, self.missing)) / (2 * layout.threads - 1)
        batches = math.ceil(min(by_time, by_rest) / layout.stride)
        length = layout.stride * min(max(batches, 1), layout.batches)
        rows = self.missing.pop(0)
        if len(rows) > length:
            self.missing.insert(0, rows[length:])
        return rows[:length]


def _work_through(
    missing: list[range], work: Callable[[range], None], layout: Layout, stop: threading.Event
) -> None:
    """Compiled code runs without Python's lock, so threads put every core to work on one CPU device.

    After an error or Ctrl-C, ``stop`` is set until the other threads have ended their chunks or given them up.
    """
    chunks = _Chunks(missing, layout)
    while layout.threads == 1 and chunks.missing:
        work(rows := chunks.next())
        chunks.done += len(rows)
    with concurrent.futures.ThreadPoolExecutor(layout.threads) as pool:
        running: dict[concurrent.futures.Future[None], range] = {}
        try:
            while chunks.missing or running:
                while chunks.missing and len(running) < layout.threads:
                    rows = chunks.next()
                    running[pool.submit(work, rows)] = rows
                for future in concurrent.futures.wait(
                    running, _SECONDS_BETWEEN_LOOKS, "FIRST_COMPLETED"
                ).done:
                    future.result()
                    chunks.done += len(running.pop(future))
        finally:
            stop.set()
            pool.shutdown()
            stop.clear()
