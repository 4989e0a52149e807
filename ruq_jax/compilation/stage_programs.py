"""The compiled programs of a stage, for one run and for a batch of runs. Each is found in one of two ways:

- A stage of the library that receives nothing of the user's is known by its name, so a later process can load it
  from disk without tracing it.
- Any other stage is traced, and known by its program, in which large arrays have become arguments. The trace is
  repeated whenever the user's code changes: problems carry a revision for that, and other functions are judged
  by their identity.
"""

import functools
import operator
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var, jaxpr_as_fun

from ruq_jax.compilation import cache, clock, dry_run, jaxprs, memory, over_rows, tables
from ruq_jax.compilation.calls import Call, has_user_code, name_of, trace_call
from ruq_jax.compilation.options import options_for
from ruq_jax.compilation.runs import BatchTooLarge, Runs, current_runs, default_device, is_key
from ruq_jax.tree import Node, frozen
from ruq_kernels.threefry import from_words

# Operations of one run. Below these, optimised machine code would save less time in a stage than calling it takes.
_LIGHT_ALONE = 300_000
_LIGHT_IN_A_BATCH = 10_000
_SMALL_BYTES = 1024

_stages = cache.RecentlyUsed()
_tracing = threading.RLock()  # The threads of a study need the same stages at the same time.
_exclusive = threading.RLock()


class _Type(NamedTuple):
    """Of an array in one run. A random key counts as its words, since programs with keys cannot be written to disk."""

    shape: tuple[int, ...]
    dtype: Any
    is_weak: bool = False
    is_key: bool = False

    @classmethod
    def of(cls, array: Any) -> "_Type":
        if is_key(array):
            return cls((*array.shape, 2), np.dtype(np.uint32), False, True)
        return cls(array.shape, array.dtype, getattr(array, "weak_type", False))

    def abstract(self, *rows: int) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(self.dtype)
        return jax.ShapeDtypeStruct((*rows, *self.shape), dtype, weak_type=self.is_weak)


class _Trace(NamedTuple):
    """A stage for one run, on lists of arrays.

    Attributes:
        function: It takes the ``tables``, the call's arrays and the ``closed_over`` values.
        tables: The large arrays that the user's code reads.
        closed_over: The values that it reads while a transformation is tracing them.
        jaxpr: The trace, of the call's arrays alone.
        structure: That of the results.
        results: The type of each of their leaves.
    """

    function: Callable[..., list[Any]]
    tables: list[Any]
    closed_over: list[Any]
    jaxpr: Jaxpr
    structure: Any
    results: list[_Type]


class _Interface(NamedTuple):
    """How to call a program. It is stored on disk beside it.

    Attributes:
        structure: As in the trace, as are the ``results``.
        used: The arguments that the program takes.
        with_rows: The results that it gives first, with a row for each run of a batch.
        shared: Those that it gives after them, without rows.
        passed_on: For each other result, the argument that it equals.
        memory: What it needs for each run, in bytes. ``operations`` likewise.
        is_exclusive: Whether two threads must not run such programs at once.
    """

    structure: Any
    results: list[_Type]
    used: list[int]
    with_rows: list[int]
    shared: list[int]
    passed_on: dict[int, int]
    memory: int
    operations: int
    is_exclusive: bool


class _Program(NamedTuple):
    compilation: cache.Compilation
    interface: _Interface
    tables: list[Any]


def _are_in_nodes(structure: Any, is_inside: bool = False) -> Iterator[bool]:
    """For each leaf of a tree, whether it is part of a ``Node``, such as a problem."""
    data = structure.node_data()
    if data is None:
        yield is_inside
    for child in structure.children():
        yield from _are_in_nodes(child, is_inside or issubclass(data[0], Node))


class _Stage:
    """A call with arrays of certain types, on one device."""

    def __init__(self, call: Call, types: tuple[_Type, ...], device: Any) -> None:
        self.call = call
        self.types = types
        self.device = device
        self.name = None if has_user_code(call) else name_of(call, types)
        self.programs: dict[tuple[int, tuple[bool, ...]], _Program] = {}
        self.closed_over = [] if self.name else self.trace.closed_over
        fixed = {position for position, *_ in call.fixed}
        in_nodes = [flag for place, flag in enumerate(_are_in_nodes(call.structure)) if place not in fixed]
        # A run's small arrays, such as its counts, are at first the same for all runs. With rows from the start they
        # need no second program. A problem's own arrays get none, so that all that follows from them stays shared.
        self.gets_rows = [
            not in_node and memory.array_bytes(kind) <= _SMALL_BYTES
            for kind, in_node in zip(types, in_nodes, strict=True)
        ] + [False] * len(self.closed_over)

    @functools.cached_property
    def trace(self) -> _Trace:
        found: list[Any] = []

        def flat(*inputs: Any) -> list[Any]:
            arrays = [from_words(x) if kind.is_key else x for x, kind in zip(inputs, self.types, strict=True)]
            leaves, structure = jax.tree.flatten(self.call.apply(arrays))
            found[:] = structure, list(map(_Type.of, leaves))
            return [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves]

        traced, shapes = trace_call(self.call, flat, [kind.abstract() for kind in self.types])
        if self.name:
            return _Trace(lambda _, *arrays: jaxpr_as_fun(traced)(*arrays), [], [], traced.jaxpr, *found)
        traced, closed_over = jaxprs.with_tracers_as_arguments(traced)
        converted = tables.convert(traced, shapes)
        return _Trace(converted.function, converted.tables, frozen(closed_over), traced.jaxpr, *found)

    def program(self, size: int, has_rows: tuple[bool, ...]) -> _Program:
        """For a batch of this size, or with the size 0 for one run. It may not have been compiled yet."""
        if (size, has_rows) not in self.programs:
            with clock.stopped():
                dry_run.look_ahead()
            with clock.stopped(), _tracing:
                if (size, has_rows) not in self.programs:
                    self.programs[size, has_rows] = self._loaded(size, has_rows) or self._lowered(
                        size, has_rows
                    )
        return self.programs[size, has_rows]

    def _loaded(self, size: int, has_rows: tuple[bool, ...]) -> _Program | None:
        stored = cache.load(f"{self.name} {size} {has_rows}", self.device) if self.name else None
        return _Program(cache.Compilation.finished(stored[0]), stored[1], []) if stored else None

    def _lowered(self, size: int, has_rows: tuple[bool, ...]) -> _Program:
        trace = self.trace
        types = [*self.types, *map(_Type.of, self.closed_over)]
        operations = jaxprs.operations(trace.jaxpr)
        # The user's loops may take any number of steps.
        is_known = bool(self.name) or not jaxprs.has_loop(trace.jaxpr)
        is_light = is_known and operations <= (_LIGHT_IN_A_BATCH if size else _LIGHT_ALONE)
        if size:
            is_at_once = (is_light or self.device.platform != "cpu") and not jaxprs.has_effects(trace.jaxpr)
            interface = _batch_interface(trace, types, has_rows, size if is_at_once else 1, operations)
            function = _for_batch(trace, types, has_rows, interface, is_at_once)
            arguments = [jax.ShapeDtypeStruct((size + 1,), np.uint32)]
            arguments += [types[place].abstract(*[size] * has_rows[place]) for place in interface.used]
        else:
            interface = _single_interface(trace, len(types), operations)
            function = lambda tables, *arrays: trace.function(tables, *arrays)  # noqa: E731
            arguments = [kind.abstract() for kind in types]
        function.__name__ = self.call.function.__name__
        traced = jax.jit(function, keep_unused=True).trace(trace.tables, *arguments)
        options = options_for(self.device.platform, is_light)
        if self.name:
            name = f"{self.name} {size} {has_rows}"
            compilation = cache.Compilation.of(traced.lower(), options, name, self.device, interface)
            del self.trace  # A library stage seldom needs a second program.
        else:
            compilation = cache.compilation_by_text(traced, self.device, options)
        return _Program(compilation, interface, jax.device_put(trace.tables))


def _is_exclusive(jaxpr: Jaxpr, batch_size: int) -> bool:
    return jaxprs.calls_host(jaxpr) or jaxprs.splits_linear_algebra(jaxpr, batch_size)


def _single_interface(trace: _Trace, count: int, operations: int) -> _Interface:
    everything = list(range(len(trace.results)))
    is_exclusive = _is_exclusive(trace.jaxpr, 1)
    return _Interface(
        trace.structure, trace.results, list(range(count)), [], everything, {}, 0, operations, is_exclusive
    )


def _batch_interface(
    trace: _Trace, types: list[_Type], has_rows: tuple[bool, ...], at_once: int, operations: int
) -> _Interface:
    """A state passes through most stages almost unchanged, and copying it for all runs would be their main cost."""
    jaxpr = trace.jaxpr
    places = {variable: place for place, variable in enumerate(jaxpr.invars)}
    passed_on = {
        i: places[out] for i, out in enumerate(jaxpr.outvars) if isinstance(out, Var) and out in places
    }
    read = {id(operand) for equation in jaxpr.eqns for operand in equation.invars}
    used = [place for variable, place in places.items() if id(variable) in read]
    varies = jaxprs.dependent_outputs(jaxpr, np.flatnonzero(has_rows))
    is_shared = [in_node and not varies[i] for i, in_node in enumerate(_are_in_nodes(trace.structure))]
    computed = [i for i in range(len(trace.results)) if i not in passed_on]
    with_rows = [i for i in computed if not is_shared[i]]
    rows = [
        *(kind for kind, flag in zip(types, has_rows, strict=True) if flag),
        *(trace.results[i] for i in with_rows),
    ]
    return _Interface(
        structure=trace.structure,
        results=trace.results,
        used=used,
        with_rows=with_rows,
        shared=[i for i in computed if is_shared[i]],
        passed_on=passed_on,
        memory=sum(map(memory.array_bytes, rows)) + (memory.working_set(jaxpr) if at_once > 1 else 0),
        operations=operations,
        is_exclusive=_is_exclusive(jaxpr, at_once),
    )


def _for_batch(
    trace: _Trace, types: list[_Type], has_rows: tuple[bool, ...], interface: _Interface, is_at_once: bool
) -> Callable[..., list[Any]]:
    flags = [has_rows[place] for place in interface.used]

    def for_batch(tables: list[Any], rows: Any, *arguments: Any) -> list[Any]:
        def results(wanted: list[int], *used: Any) -> list[Any]:
            given = dict(zip(interface.used, used, strict=True))
            found = trace.function(tables, *(given.get(i, _zeros(kind)) for i, kind in enumerate(types)))
            return [found[i] for i in wanted]

        each = functools.partial(results, interface.with_rows)
        if is_at_once:
            found = over_rows.at_once(each, flags)(rows, *arguments)
        else:
            found = over_rows.in_turn(each, flags, [trace.results[i] for i in interface.with_rows])(
                rows, *arguments
            )
        if interface.shared:
            found += over_rows.once(functools.partial(results, interface.shared), flags)(rows, *arguments)
        return found

    return for_batch


def _zeros(kind: _Type, *rows: int) -> np.ndarray:
    """They take no memory."""
    return np.broadcast_to(np.zeros((), kind.dtype), (*rows, *kind.shape))


def _movable(array: Any, device: Any) -> Any:
    """A compiled program refuses an array that is committed to another device, so that goes through the host."""
    if is_key(array):
        array = jax.random.key_data(array)
    if isinstance(array, np.ndarray):
        # JAX remembers by its identity how it has converted an array, even once the precision has changed.
        return array.view()
    return np.asarray(array) if getattr(array, "committed", False) and array.devices() != {device} else array


def _stage_of(call: Call, arrays: list[Any]) -> _Stage:
    device = default_device()
    types = tuple(map(_Type.of, arrays))
    key = (call, types, jax.config.jax_enable_x64, device)  # type: ignore[attr-defined]
    found = _stages.get(key)
    if found is None:
        with clock.stopped(), _tracing:
            found = _stages.get(key) or _Stage(call, types, device)
            _stages.put(key, found, holds_model=found.name is None)
    return found


def _require_room(interface: _Interface, runs: Runs) -> None:
    if runs.limits is not None:
        fitting = min(
            runs.limits.memory / max(interface.memory, 1),
            runs.limits.operations / max(interface.operations, 1),
        )
        if fitting < len(runs.active):
            raise BatchTooLarge(int(fitting))


def _with_rows(array: Any, size: int) -> np.ndarray:
    return np.broadcast_to(array, (size, *array.shape))


def _computed(program: _Program, arguments: list[Any], runs: Runs) -> list[Any]:
    compiled = program.compilation.result(runs.check_stop)
    if not program.interface.is_exclusive:
        return compiled(program.tables, *arguments)
    with _exclusive:
        return jax.block_until_ready(compiled(program.tables, *arguments))


def run_compiled(call: Call, arrays: list[Any]) -> Any:
    """The call's results, for the current runs. Arguments that are the same for all of them are worked on once."""
    runs = current_runs()
    runs.check_stop()
    stage = _stage_of(call, arrays)
    arrays = [*arrays, *stage.closed_over]
    values = runs.values(arrays)
    is_mapped = (
        [value.ndim > array.ndim for value, array in zip(values, arrays, strict=True)]
        if runs.is_batch
        else []
    )
    size = len(runs.active) * any(is_mapped)
    has_rows = tuple(map(operator.or_, is_mapped, stage.gets_rows)) if size else ()
    program = stage.program(size, has_rows)
    interface = program.interface
    if size:
        _require_room(interface, runs)
    if dry_run.is_dry():
        dry_run.start(program.compilation)
        found = [_zeros(interface.results[i], size) for i in interface.with_rows]
        found += [_zeros(interface.results[i]) for i in interface.shared]
    else:
        arguments = [over_rows.active_rows(runs.active)] if size else []
        for place in interface.used:
            value = _movable(values[place], stage.device)
            arguments.append(
                _with_rows(value, size) if size and has_rows[place] > is_mapped[place] else value
            )
        found = _computed(program, arguments, runs)
    return _as_tree(interface, found, arrays, runs)


def _as_tree(interface: _Interface, found: list[Any], arrays: list[Any], runs: Runs) -> Any:
    places = [*interface.with_rows, *interface.shared]
    found = [from_words(x) if interface.results[i].is_key else x for i, x in zip(places, found, strict=True)]
    count = len(interface.with_rows)
    leaves = dict(zip(places, [*runs.scatter(found[:count]), *found[count:]], strict=True))
    leaves |= {i: arrays[place] for i, place in interface.passed_on.items()}
    return interface.structure.unflatten([leaves[i] for i in range(len(leaves))])
