"""The compiled program that does a chunk of runs on the devices, and the choice of its shape."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ruq_jax.compilation import cache, jaxprs, memory, tables
from ruq_jax.compilation.identity import identify
from ruq_jax.compilation.jaxprs import Signature
from ruq_jax.compilation.options import library_settings, options_for

# On a CPU a batch should stay in a core's cache. Beyond 16 runs, waiting for the slowest costs what is gained.
_CPU_CACHE_BYTES = 2**21
_CPU_BATCH_SIZE = 16
_ACCELERATOR_BATCH_SIZE = 2**14
SMALL_DEVICE_BYTES = 2**31  # Batches are sized for this where a device reports no limit.
# A chunk is long enough to hide the cost of starting it, and its results are small enough to copy at no cost.
_CHUNK_RUNS = 1024
_CHUNK_BYTES = 2**20

_WHOLE = PartitionSpec()
_SPLIT = PartitionSpec(None, "runs")

# JAX 0.10 has only the class, which later versions deprecate.
_on_one_device = (
    getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
)

Function = Callable[[Any, Any], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """One traced call of ``function(shared, own)``: what it takes, gives and needs.

    ``function`` takes lists of leaves, as in ``arguments``. ``shared_leaves`` gives the first.
    """

    function: Function
    tables: list[np.ndarray]
    arguments: tuple[Any, Any]
    jaxpr: Any
    results: Any
    working_set: int
    calls_host: bool

    def shared_leaves(self, shared: Any) -> list[Any]:
        return [*self.tables, *jax.tree.leaves(shared)]

    @property
    def result_bytes(self) -> int:
        return sum(map(memory.array_bytes, jax.tree.leaves(self.results)))


_runs = cache.RecentlyUsed(most=64)


def trace(function: Function, signature: Signature) -> Run:
    """The traced run. It is traced again once the function, or a user's function in its settings, has changed."""
    key = (function, signature, tuple(identify(function).values()))
    run = _runs.get(key)
    if run is None:
        run = _trace(function, signature)
        _runs.put(key, run, holds_model=True)
    return run


def _trace(function: Function, signature: Signature) -> Run:
    shared, own = signature.arguments()
    with library_settings():
        traced, results = jaxprs.trace(function, shared, own)
    converted = tables.convert(traced, results)
    count = len(converted.tables)
    return Run(
        function=jax.jit(lambda shared, own: converted.function(shared[:count], shared[count:], own)),
        tables=converted.tables,
        arguments=([*converted.tables, *jax.tree.leaves(shared)], jax.tree.leaves(own)),
        jaxpr=traced.jaxpr,
        results=results,
        working_set=max(memory.working_set(traced.jaxpr), 1),
        calls_host=jaxprs.calls_host(traced.jaxpr),
    )


def default_devices() -> list[Any]:
    """This host's devices, or the one chosen with ``jax.default_device``."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


@dataclasses.dataclass(frozen=True)
class Layout:
    """A chunk has up to ``batches`` of ``batch_size`` runs on each device, and ``threads`` chunks run at once."""

    devices: tuple[Any, ...]
    batch_size: int
    batches: int
    threads: int

    @classmethod
    def one_by_one(cls, device: Any) -> "Layout":
        """For a model on the host, where padding would cost calls. Its own executor is what runs it in parallel."""
        return cls((device,), batch_size=1, batches=1, threads=1)

    @property
    def stride(self) -> int:
        """The runs that start together."""
        return self.batch_size * len(self.devices)

    @property
    def capacity(self) -> int:
        return self.stride * self.batches

    @property
    def slots(self) -> tuple[int, int, int]:
        """The first axes of a chunk's rows."""
        return self.batches, len(self.devices), self.batch_size

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("runs",))

    def sharding(self, spec: PartitionSpec) -> Any:
        alone = len(self.devices) == 1
        return _on_one_device(self.devices[0]) if alone else NamedSharding(self.mesh, spec)


def choose_layout(run: Run, count: int, devices: Sequence[Any], batch_size: int | None = None) -> Layout:
    """Fit ``count`` runs to the devices, by the traced program alone.

    On a CPU the answer does not depend on the count, nor does the program. On an accelerator it is a first guess, for
    ``fit_to_memory``.
    """
    if run.calls_host:
        return Layout.one_by_one(devices[0])
    limit = memory.device_memory(devices[0])
    if limit and run.working_set > memory.MOST_OVERSTATED * limit:
        raise MemoryError(
            f"One run needs about {memory.size_text(run.working_set)}, but the device has "
            f"{memory.size_text(limit)}. It would fit with "
            f"{memory.MOST_UNDERSTATED * run.working_set / limit:,.0f} times fewer samples."
        )
    limit = limit or SMALL_DEVICE_BYTES
    room = max(limit // (memory.MOST_UNDERSTATED * run.working_set), 1)
    if devices[0].platform != "cpu":
        size = batch_size or power_of_two_below(min(room, _largest_batch(count, devices)))
        return _layout(run, devices, size)
    devices = devices[:room]  # They share one memory.
    room //= len(devices)
    if batch_size is None:
        batch_size = power_of_two_below(min(_CPU_CACHE_BYTES // run.working_set, _CPU_BATCH_SIZE, room))
        if batch_size < 8:  # A narrow batch gains nothing, and compiles more slowly.
            batch_size = 1
    else:
        _require_batch_to_fit(batch_size, batch_size * run.working_set, limit // len(devices), room)
    threads = max(min(cache.cores() // len(devices), room // batch_size), 1)
    if threads > 1 and jaxprs.splits_linear_algebra(run.jaxpr, batch_size):
        threads -= 1
    return _layout(run, devices, batch_size, threads)


def fit_to_memory(run: Run, layout: Layout, count: int, is_users_choice: bool) -> Layout:
    """The largest batch that takes at most half of an accelerator's memory, by the compiler's own figure.

    Each size that is tried has to be compiled. A batch size that the user has chosen is only checked.
    """
    limit = memory.device_memory(layout.devices[0])

    def fitting(layout: Layout) -> tuple[int, int]:
        needed = memory.compiled_bytes(_chunk_program(run, layout))
        return needed, layout.batch_size * (limit or SMALL_DEVICE_BYTES) // (2 * needed)

    needed, room = fitting(layout)
    if is_users_choice:
        _require_batch_to_fit(layout.batch_size, needed, limit or needed, room)
        return layout
    size = power_of_two_below(min(room, _largest_batch(count, layout.devices)))
    while size != layout.batch_size:
        layout = _layout(run, layout.devices, size)
        size = power_of_two_below(min(fitting(layout)[1], size))
    return layout


def _largest_batch(count: int, devices: Sequence[Any]) -> int:
    return min(_ACCELERATOR_BATCH_SIZE, 2 * math.ceil(count / len(devices)) - 1)


def _require_batch_to_fit(batch_size: int, needed: int, limit: int, room: int) -> None:
    if batch_size > 1 and needed > limit:
        raise MemoryError(
            f"batch_size={batch_size:,} needs about {memory.size_text(needed)}, but there are "
            f"{memory.size_text(limit)}. Leave it out, or use batch_size={max(memory.round_down(room), 1):,}."
        )


def _layout(run: Run, devices: Sequence[Any], batch_size: int, threads: int = 1) -> Layout:
    row_bytes = run.result_bytes + sum(map(memory.array_bytes, jax.tree.leaves(run.arguments[1])))
    batches = max(min(_CHUNK_RUNS, _CHUNK_BYTES // row_bytes) // batch_size, 1)
    return Layout(tuple(devices), batch_size, batches, threads)


def power_of_two_below(number: int) -> int:
    return 1 << (max(number, 1).bit_length() - 1)


def _batches_on_one_device(run: Run, batch_size: int, used: Array, shared: Any, own: Any) -> Any:
    """Do the first ``used`` batches. As their number is an argument, one program serves chunks of any length."""

    def do_batch(index: Array, results: Any) -> Any:
        batch = jax.tree.map(lambda leaf: leaf[index, 0], own)
        if batch_size == 1:  # Without vmap, a branch that is not taken costs nothing.
            found = run.function(shared, jax.tree.map(lambda leaf: leaf[0], batch))
        else:
            found = jax.vmap(run.function, (None, 0))(shared, batch)
        return jax.tree.map(
            lambda rows, new: jax.lax.dynamic_update_index_in_dim(
                rows, new.reshape(rows.shape[1:]), index, 0
            ),
            results,
            found,
        )

    slots = jax.tree.leaves(own)[0].shape[:3]
    empty = jax.tree.map(lambda leaf: jnp.zeros((*slots, *leaf.shape), leaf.dtype), run.results)
    return jax.tree.leaves(jax.lax.fori_loop(jnp.int32(0), used, do_batch, empty))


def trace_chunk(run: Run, layout: Layout) -> Any:
    """The program of ``(used, shared, own)``, in which ``own`` and the results start with ``layout.slots``.

    It takes and gives lists of leaves. The trees hold a model's functions, and would tie the program to them.
    """
    function: Any = functools.partial(_batches_on_one_device, run, layout.batch_size)
    specs = (_WHOLE, _WHOLE, _SPLIT)
    if len(layout.devices) > 1:
        function = jax.shard_map(
            function, mesh=layout.mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False
        )
    # Batched programs are small, and JAX's usual code generator runs them up to a fifth faster.
    options = options_for(layout.devices[0].platform) if layout.batch_size == 1 else None
    shardings = tuple(map(layout.sharding, specs))
    jitted = jax.jit(function, in_shardings=shardings, keep_unused=True, compiler_options=options)
    shared, own = run.arguments
    own = [jax.ShapeDtypeStruct((*layout.slots, *leaf.shape), leaf.dtype) for leaf in own]
    return jitted.trace(jax.ShapeDtypeStruct((), jnp.int32), shared, own)


_chunk_programs = cache.RecentlyUsed()


def _chunk_program(run: Run, layout: Layout) -> Any:
    program = _chunk_programs.get((run, layout))
    if program is None:
        program = _compile_chunk(run, layout)
        _chunk_programs.put((run, layout), program, holds_model=True)
    return program


def _compile_chunk(run: Run, layout: Layout) -> Any:
    with library_settings():
        traced = trace_chunk(run, layout)
        if len(layout.devices) > 1:  # The cache is for single devices.
            return cache.Compilation.of(traced.lower()).result()
        return cache.compilation_by_text(traced, layout.devices[0]).result()


def take(own: Any, index: np.ndarray) -> Any:
    """Rows of each leaf. A range stands for its numbers, without ever storing them all."""

    def rows(leaf: Any) -> Any:
        return (leaf.start + leaf.step * index).astype(np.uint32) if isinstance(leaf, range) else leaf[index]

    return jax.tree.map(rows, own)


def chunk_worker(run: Run, layout: Layout, shared: Any, own: Any) -> Callable[[range], Any]:
    """A function, for any thread, from up to ``layout.capacity`` rows of ``own`` to their results on the host."""
    program = _chunk_program(run, layout)
    placed = jax.device_put(run.shared_leaves(shared), layout.sharding(_WHOLE))
    use_float64 = jnp.result_type(float) == jnp.float64

    def do_chunk(rows: range) -> Any:
        index = np.minimum(rows.start + np.arange(layout.capacity), rows[-1]).reshape(layout.slots)
        # A thread does not inherit the caller's settings.
        with jax.enable_x64(use_float64), library_settings():
            chosen = jax.device_put(jax.tree.leaves(take(own, index)), layout.sharding(_SPLIT))
            results = program(np.int32(math.ceil(len(rows) / layout.stride)), placed, chosen)
        leaves = [leaf.reshape(layout.capacity, *leaf.shape[3:]) for leaf in jax.device_get(results)]
        return jax.tree.unflatten(jax.tree.structure(run.results), [leaf[: len(rows)] for leaf in leaves])

    return do_chunk


def host_worker(function: Function, device: Any, shared: Any, own: Any) -> Callable[[range], Any]:
    """As ``chunk_worker``, for chunks of one row, with the function called from Python and never traced."""

    def do_row(rows: range) -> Any:
        (index,) = rows
        with jax.default_device(device), library_settings():
            result = function(shared, take(own, np.asarray(index)))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)

    return do_row
