"""The runs that the Python driver is advancing: one alone, or a batch of them in step.

A batch runs the method's Python code once, under ``jax.vmap`` but not under ``jit``. Its values are then known, and
each has a row for every run. A stage takes the rows out of the transformation with ``gather``, calls a program that
is compiled for rows, and puts its results back with ``scatter``. The driver marks as active those runs that have not
yet left the present loop, and that take the present branch.
"""

import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import batching

from ruq_jax.tree import frozen, is_traced
from ruq_kernels.threefry import from_words


class Limits(NamedTuple):
    """The most that one stage may take for a whole batch: bytes of memory, and operations on single numbers."""

    memory: float
    operations: float


class BatchTooLarge(Exception):
    """A stage exceeds the limits. It would keep them with ``fitting`` runs."""

    def __init__(self, fitting: int) -> None:
        super().__init__(fitting)
        self.fitting = fitting


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def is_key(leaf: Any) -> bool:
    return not isinstance(getattr(leaf, "dtype", np.dtype(bool)), np.dtype)


def _batching_rule(values: Any, axes: Any, *, function: Callable[..., Any]) -> Any:
    rows = [jnp.moveaxis(value, axis, 0) if axis else value for value, axis in zip(values, axes, strict=True)]
    results, axis = function(rows)
    return results, [axis] * len(results)


_on_rows = Primitive("on_rows")
_on_rows.multiple_results = True
batching.primitive_batchers[_on_rows] = _batching_rule


def gather(values: Sequence[Any]) -> list[Any]:
    """The rows of all runs for each value that ``vmap`` maps. The others stay as they are."""
    mapped = [value for value in values if isinstance(value, jax.core.Tracer)]
    rows = iter(_on_rows.bind(*mapped, function=lambda rows: (rows, None)) if mapped else ())
    return [next(rows) if isinstance(value, jax.core.Tracer) else value for value in values]


@dataclasses.dataclass(frozen=True)
class Runs:
    """One run, or a batch. The methods serve both, so that the driver need not tell them apart.

    Attributes:
        active: For each run, whether it takes part in the present step.
        mapped: Any value that the batch's ``vmap`` maps, or None for one run.
        is_transformed: Whether the user's functions may read values that a transformation is tracing.
        limits: Those of a stage, if the batch can be made smaller.
        row: If given, only this run of the batch is active, and stages take its row as if it were alone.
        stop: Once it is set, the next stage raises ``CancelledError``.
    """

    active: np.ndarray = dataclasses.field(default_factory=lambda: np.ones(1, bool))
    mapped: Any = None
    is_transformed: bool = False
    limits: Limits | None = None
    row: int | None = None
    stop: threading.Event | None = None

    @property
    def is_batch(self) -> bool:
        return self.mapped is not None and self.row is None

    def values(self, arrays: Sequence[Any]) -> list[Any]:
        """The arrays as a stage takes them: with the rows of all runs, or of the one that is taken alone."""
        rows = list(arrays) if self.mapped is None else gather(arrays)
        if self.row is None:
            return rows
        return [
            _row_of(all_rows, self.row) if np.ndim(all_rows) > np.ndim(one) else all_rows
            for all_rows, one in zip(rows, arrays, strict=True)
        ]

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Let stages and loops in this block serve these runs, unless JAX starts to trace something within it."""
        token = _current.set((self, get_opaque_trace_state()))
        try:
            yield
        finally:
            _current.reset(token)

    def only(self, rows: np.ndarray) -> contextlib.AbstractContextManager[None]:
        """A block in which only these runs are active."""
        return dataclasses.replace(self, active=rows).entered() if self.is_batch else contextlib.nullcontext()

    def alone(self, row: int) -> "Runs":
        return dataclasses.replace(self, active=np.arange(len(self.active)) == row, row=row)

    def check_stop(self) -> None:
        if self.stop is not None and self.stop.is_set():
            raise concurrent.futures.CancelledError

    def where(self, condition: Any) -> np.ndarray:
        """The active runs for which the condition holds. This waits for the device."""
        return self.active & np.asarray(gather([condition])[0], bool)

    def scatter(self, rows: list[Any]) -> list[Any]:
        """The inverse of ``gather``."""
        return _on_rows.bind(self.mapped, function=lambda _: (rows, 0)) if rows else []

    def select(self, rows: np.ndarray, new: Any, old: Any) -> Any:
        """The tree ``new`` for these runs, and ``old`` for the other active ones."""
        if np.array_equal(rows, self.active):
            return new
        structure = jax.tree.structure(new)
        pairs: list[tuple[Any, ...]] = []
        jax.tree.map(lambda *pair: pairs.append(pair), new, old)
        merged = iter(self._combined(_where, rows, [pair for pair in pairs if pair[0] is not pair[1]]))
        return jax.tree.unflatten(structure, [one if one is other else next(merged) for one, other in pairs])

    def spread(self, tree: Any) -> Any:
        """The tree with a row for each run in every array, so that a loop's first step compiles as the others do."""
        if not self.is_batch:
            return tree
        leaves, structure = jax.tree.flatten(tree)
        is_shared = [hasattr(leaf, "dtype") and not isinstance(leaf, jax.core.Tracer) for leaf in leaves]
        shared = [(leaf,) for leaf, flag in zip(leaves, is_shared, strict=True) if flag]
        rows = iter(self._combined(_itself, self.active, shared))
        return jax.tree.unflatten(
            structure, [next(rows) if flag else one for one, flag in zip(leaves, is_shared, strict=True)]
        )

    def stack(self, trees: Sequence[Any]) -> Any:
        """The trees' leaves along a new first axis."""
        if not self.is_batch:
            return jax.tree.map(lambda *leaves: np.stack(self.values(leaves)), *trees)
        groups = list(zip(*map(jax.tree.leaves, trees), strict=True))
        return jax.tree.unflatten(jax.tree.structure(trees[0]), self._combined(_stacked, self.active, groups))

    def _combined(
        self, function: Callable[..., Any], rows: np.ndarray, groups: list[tuple[Any, ...]]
    ) -> list[Any]:
        """``function(library, rows, *arrays)`` for each group of leaves. On a CPU, NumPy does it without compiling."""
        if not groups:
            return []
        leaves = [jax.random.key_data(leaf) if is_key(leaf) else leaf for group in groups for leaf in group]
        ranks = tuple(map(np.ndim, leaves))
        combine = _on_device if default_device().platform != "cpu" else functools.partial(_in_groups, np)
        results = self.scatter(combine(function, len(groups[0]), ranks, rows, gather(leaves)))
        return [
            from_words(one) if is_key(group[0]) else one for one, group in zip(results, groups, strict=True)
        ]


def _row_of(rows: Any, row: int) -> Any:
    """NumPy takes it without compiling. The ellipsis keeps a number an array."""
    if is_key(rows):
        return from_words(np.asarray(jax.random.key_data(rows))[row])
    return np.asarray(rows)[row, ...]


def _in_groups(
    library: Any,
    function: Callable[..., Any],
    size: int,
    ranks: tuple[int, ...],
    rows: Any,
    leaves: list[Any],
) -> list[Any]:
    def with_rows(leaf: Any, rank: int) -> Any:
        array = library.asarray(leaf)
        array = library.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))
        return array if array.ndim > rank else library.broadcast_to(array, (len(rows), *array.shape))

    arrays = list(map(with_rows, leaves, ranks))
    return [function(library, rows, *arrays[start : start + size]) for start in range(0, len(arrays), size)]


_on_device = jax.jit(functools.partial(_in_groups, jnp), static_argnums=(0, 1, 2))


def _where(library: Any, rows: Any, new: Any, old: Any) -> Any:
    return library.where(rows.reshape(-1, *[1] * (new.ndim - 1)), new, old)


def _itself(library: Any, rows: Any, array: Any) -> Any:
    return array


def _stacked(library: Any, rows: Any, *arrays: Any) -> Any:
    return library.stack(arrays, axis=1)


ALONE = Runs()
_current: contextvars.ContextVar[tuple[Runs, Any] | None] = contextvars.ContextVar("runs", default=None)


def entered_runs() -> Runs | None:
    """The runs whose block this is, if there are any."""
    found = _current.get()
    return found[0] if found is not None and found[1] == get_opaque_trace_state() else None


def current_runs() -> Runs:
    return entered_runs() or ALONE


def runs_under_transformation(*trees: Any) -> Runs | None:
    """The runs that the caller's ``grad`` or ``vmap`` asks for with these values, if their numbers are known.

    They are not under ``jit``, nor inside a loop of JAX's, nor where two ``vmap`` both map some of them.
    """
    if is_traced(jnp.negative(0)):
        return None
    tracers = list(filter(is_traced, jax.tree.leaves(frozen(trees))))
    try:
        values = gather(tracers)
    except NotImplementedError:  # Some other transformation traces them.
        return None
    mapped = [
        (len(rows), tracer) for rows, tracer in zip(values, tracers, strict=True) if rows.ndim > tracer.ndim
    ]
    if is_traced(values) or any(size == 0 for size, _ in mapped):
        return None
    size, tracer = mapped[0] if mapped else (1, None)
    return Runs(np.ones(size, bool), tracer, is_transformed=True)
