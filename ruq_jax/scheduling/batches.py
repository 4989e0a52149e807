"""Mapping one function over many runs: in chunks, on every core, device and host, in bounded memory."""

import concurrent.futures
import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ruq_jax.compilation import jaxprs, memory
from ruq_jax.compilation.options import is_staging
from ruq_jax.driver.method import Method
from ruq_jax.driver.progress import progress_bar
from ruq_jax.problem.problem import Problem
from ruq_jax.scheduling import hosts, programs
from ruq_jax.scheduling.checkpoints import Checkpoint
from ruq_jax.scheduling.programs import Function, Layout
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.tree import require_count

# Chunks take a twentieth of the time so far, within these seconds: an interrupt is prompt and loses little.
_CHUNK_SECONDS = (0.2, 5.0)


def needs_host(problem: Problem, method: Method) -> bool:
    """Whether runs of this method on this problem go through the Python driver, one after another."""
    return isinstance(problem.model, BlackBox) or method.runs_on_host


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
) -> Any:
    """``function(shared, own[i])`` for each i, stacked on the host. Under ``jit`` it is part of that program.

    Args:
        function: It is compiled once for equal functions and shapes, so a frozen dataclass suits.
        shared: A pytree that every run gets.
        own: A pytree whose leaves are arrays with a first axis of runs, or ranges.
        on_host: Call the function from Python for each row, and do not trace it.
        first_pass: It is compiled in place of the function, which is called from Python for the unfinished rows.
        batch_size: The runs under one ``vmap``, by default chosen from the memory that a run needs.
        devices: The devices to use, by default all of this host's.
        progress: Whether to show a bar, by default on long work in a terminal or a notebook.
        checkpoint: Where finished rows are stored and found.
        unit: What messages call the rows.
    """
    count = len(jax.tree.leaves(own)[0])
    if batch_size is not None:
        require_count(batch_size, "batch_size")
    devices = _checked_devices(devices)
    is_traced = is_staging(shared, own)
    tables = _Tables(count, unit)
    if on_host and not is_traced:
        layout = Layout.one_by_one(devices[0])
        make_worker = functools.partial(programs.host_worker, function, devices[0])
    else:
        first_pass = None if is_traced else first_pass
        compiled = function if first_pass is None else first_pass.function
        run = programs.trace(compiled, jaxprs.Signature.of(shared, jax.tree.map(_first_row, own)))
        layout = programs.choose_layout(run, count, devices, batch_size)
        tables.allocate(run.results)
        if devices[0].platform != "cpu" and not (is_traced or run.calls_host):
            layout = programs.fit_to_memory(run, layout, count, is_users_choice=batch_size is not None)
        make_worker = functools.partial(programs.chunk_worker, run, layout)
        if first_pass is not None:
            make_worker = functools.partial(_finishing_worker, make_worker, first_pass, function, devices[0])
    if is_traced:
        size = min(layout.batch_size, count)
        rows = jax.tree.leaves(programs.take(own, np.arange(count)))
        one_run = functools.partial(run.function, run.shared_leaves(shared))
        return jax.lax.map(one_run, rows, batch_size=size if size > 1 else None)

    own = jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, range) or _is_key(leaf) else np.asarray(leaf), own
    )
    if jax.process_count() > 1:
        hosts.require_agreement(_request_digest(function, shared, own))
    mine = hosts.share(count)
    missing = [mine] if checkpoint is None else checkpoint.restore(mine, tables.fill)
    if any(missing):
        do_chunk = make_worker(shared, own)

        def work(rows: range) -> None:
            chunk = do_chunk(rows)
            tables.fill(rows, chunk)
            if checkpoint is not None:
                checkpoint.store(chunk, rows)

        with progress_bar(progress, len(mine), len(mine) - sum(map(len, missing)), unit) as advance:
            _work_through(missing, work, layout, advance)
    if tables.results is None:  # A process without a share needs the shapes to receive the others' rows.
        tables.fill(range(1), make_worker(shared, own)(range(1)))
    if jax.process_count() > 1:
        hosts.exchange(tables.results, count)
    return tables.results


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

    def allocate(self, row: Any) -> None:
        """Half of the memory may hold results, since summaries and copies need the rest."""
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
        if self.results is None:
            self.allocate(jax.tree.map(_first_row, chunk))
        for table, part in zip(jax.tree.leaves(self.results), jax.tree.leaves(chunk), strict=True):
            table[rows.start : rows.stop] = part


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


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
    missing: list[range], work: Callable[[range], None], layout: Layout, advance: Callable[[int], Any]
) -> None:
    """Compiled code runs without Python's lock, so threads put every core to work on one CPU device."""
    chunks = _Chunks(missing, layout)

    def count(rows: range) -> None:
        chunks.done += len(rows)
        advance(len(rows))

    while layout.threads == 1 and chunks.missing:
        work(rows := chunks.next())
        count(rows)
    with concurrent.futures.ThreadPoolExecutor(layout.threads) as pool:
        running: dict[concurrent.futures.Future[None], range] = {}
        while chunks.missing or running:
            while chunks.missing and len(running) < layout.threads:
                rows = chunks.next()
                running[pool.submit(work, rows)] = rows
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                future.result()
                count(running.pop(future))
