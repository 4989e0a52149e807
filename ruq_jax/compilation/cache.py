"""Compiled programs, kept in memory and, after ``enable_cache``, on disk.

An entry on disk is one file: a checksum and the pickled program. It is written whole or not at all, so any
number of processes may share a directory, and a file that cannot be used is simply compiled again. Its name
depends on the library's source, the versions of Python and JAX, JAX's settings, ``XLA_FLAGS``, the processor and
the device. A program that calls back to Python or prints, or that spans several devices, is not stored.
"""

import concurrent.futures
import contextlib
import functools
import gc
import hashlib
import os
import pathlib
import pickle
import platform
import re
import threading
import time
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jaxlib

import ruq_kernels
from ruq_jax.atomic import replacing
from ruq_jax.compilation import clock, jaxprs

_MOST_IN_MEMORY = 1024
_MOST_BYTES_ON_DISK = 10**9
_MOST_BYTES_OF_EARLIER_MODELS = 10**7
_MOST_UNUSED_BYTES = 2**27
_NEGLIGIBLE_BYTES = 10**4
_MOST_MAPPINGS = 0.75
_SECONDS_BETWEEN_COUNTS = 1.0
_SECONDS_BETWEEN_CHECKS = 0.1

_directory: pathlib.Path | None = None
_tables: "weakref.WeakSet[RecentlyUsed]" = weakref.WeakSet()
_bytes_by_model: dict[Hashable, int] = {}
_unused_bytes = 0
_last_count_of_mappings = 0.0


class RecentlyUsed:
    """A table that forgets the entries which have gone unused the longest."""

    def __init__(self, most: int = _MOST_IN_MEMORY) -> None:
        self._most = most
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()
        self._holding_models: set[Hashable] = set()
        self._lock = threading.Lock()
        _tables.add(self)

    def get(self, key: Hashable) -> Any:
        with self._lock:
            found = self._entries.get(key)
            if found is not None:
                self._entries.move_to_end(key)
            return found

    def put(self, key: Hashable, value: Any, *, holds_model: bool = False) -> None:
        """``holds_model`` says that the entry keeps functions of the user's alive, and with them their arrays."""
        with self._lock:
            self._entries[key] = value
            if holds_model:
                self._holding_models.add(key)
            if len(self._entries) > self._most:
                self._holding_models.discard(self._entries.popitem(last=False)[0])

    def forget_models(self) -> None:
        with self._lock:
            while self._holding_models:
                self._entries.pop(self._holding_models.pop(), None)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self._holding_models.clear()


_by_program_text = RecentlyUsed()


def clear_caches_of_jax() -> None:
    global _unused_bytes
    _unused_bytes = 0
    jax.clear_caches()


def count_unused(size: int) -> None:
    """Note bytes that JAX's caches keep in vain. Clearing them costs time, so it waits until there are many."""
    global _unused_bytes
    _unused_bytes += size
    if _unused_bytes > _MOST_UNUSED_BYTES:
        clear_caches_of_jax()


def admit_model(name: Hashable, array_bytes: int) -> None:
    """Note the arrays of a model that is about to run, and release those of earlier models if they take much.

    The earlier models' compiled programs stay, since they hold no large arrays. Such a model is only traced again.
    """
    if name in _bytes_by_model or array_bytes < _NEGLIGIBLE_BYTES:
        return
    if sum(_bytes_by_model.values()) > _MOST_BYTES_OF_EARLIER_MODELS:
        count_unused(sum(_bytes_by_model.values()))  # JAX's own caches may still refer to some.
        _bytes_by_model.clear()
        for table in list(_tables):
            table.forget_models()
    _bytes_by_model[name] = array_bytes


def _share_of_mappings() -> float:
    """How much of Linux's limit on memory mappings this process uses, and 0 on other systems."""
    try:
        limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def make_room(most_share: float = _MOST_MAPPINGS) -> None:
    """Forget all programs before their kernels use up the memory mappings, at which the compiler aborts."""
    global _last_count_of_mappings
    if time.monotonic() - _last_count_of_mappings < _SECONDS_BETWEEN_COUNTS:
        return
    _last_count_of_mappings = time.monotonic()
    if _share_of_mappings() > most_share:
        for table in list(_tables):
            table.clear()
        clear_caches_of_jax()
        gc.collect()


def enable_cache(directory: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that later scripts and notebooks start in a few seconds.

    A method's stages contain no model, so they serve every problem with the same shapes. A damaged, full or
    unwritable cache only costs time. It holds machine code, so never choose a directory that others can write to.

    Args:
        directory: Where to keep them. The default is that of the ``ruq`` command, ``$XDG_CACHE_HOME/ruq-jax``
            or ``~/.cache/ruq-jax``.

    Example:
        >>> ruq.enable_cache("compiled")
    """
    global _directory
    if not (directory is None or isinstance(directory, str | os.PathLike)):
        raise TypeError(f"enable_cache takes the path of a directory, not {directory!r}.")
    _directory = None
    with contextlib.suppress(OSError, RuntimeError):  # There may be no home directory.
        if directory is None:
            directory = pathlib.Path(
                os.environ.get("XDG_CACHE_HOME") or pathlib.Path.home() / ".cache", "ruq-jax"
            )
        path = pathlib.Path(directory).expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        _directory = path
        _remove_oldest(path)


def disable_cache() -> None:
    global _directory
    _directory = None


def _remove_oldest(directory: pathlib.Path) -> None:
    files = [(path.stat(), path) for path in directory.glob("*.ruq-program")]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES_ON_DISK:
            path.unlink()


@functools.cache
def _installation() -> str:
    """Changes with the library's code, JAX and the processor. Nodes of a cluster may share a home directory."""
    total = hashlib.sha256()
    for package in (pathlib.Path(__file__).parents[1], pathlib.Path(ruq_kernels.__file__).parent):
        for path in sorted(package.rglob("*.py")):
            total.update(path.read_bytes())
    processor = [platform.machine(), platform.python_version()]
    with contextlib.suppress(OSError):
        processor += re.findall(r"(?:flags|Features)\s*:.*", pathlib.Path("/proc/cpuinfo").read_text())[:1]
    return repr((total.hexdigest(), jax.__version__, jaxlib.__version__, processor))


def _path(name: str, device: Any) -> pathlib.Path | None:
    if _directory is None:
        return None
    settings = sorted((option, repr(value)) for option, value in jax.config.values.items())
    facts = (_installation(), device.device_kind, device.client.platform_version, device.id, settings)
    text = repr((name, facts, os.environ.get("XLA_FLAGS")))
    return _directory / f"{hashlib.sha256(text.encode()).hexdigest()[:40]}.ruq-program"


@functools.cache
def _prepare_linear_algebra(device: Any) -> None:
    """JAX binds LAPACK's routines when it first lowers one. A loaded program would call them unbound, and crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), "float32")
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=(_platform(device),))


def _platform(device: Any) -> str:
    return "cuda" if device.platform == "gpu" else device.platform


def load(name: str, device: Any) -> tuple[Any, Any] | None:
    """The program stored under this name and the notes beside it, if they can be read."""
    path = _path(name, device)
    if path is None:
        return None
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        content = path.read_bytes()
        checksum = content[:32]
        payload = content[32:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        (code, inputs, outputs), notes = pickle.loads(payload)
        _prepare_linear_algebra(device)
        make_room()
        program = deserialize_and_load(code, inputs, outputs, device.client, [device])
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # The files that were used last are kept the longest.
    return program if _types_survive_pickling() else functools.partial(_with_ordinary_types, program), notes


@functools.cache
def _types_survive_pickling() -> bool:
    example = jax.typeof(0.0)
    return pickle.loads(pickle.dumps(example)) == example


def _with_ordinary_types(program: Any, *arguments: Any) -> Any:
    """The results of a program from disk, as new arrays on the same memory.

    The program gives them the types that were pickled with it. In JAX 0.12.1 those print like the ordinary types but
    are not equal to them, so that differentiating at such an array raises "Expected cotangent type".
    """
    return jax.tree.map(lambda array: array.addressable_data(0), program(*arguments))


def _store(path: pathlib.Path, program: Any, notes: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):
        payload = pickle.dumps((serialize(program), notes))
        with replacing(path) as file:
            file.write(hashlib.sha256(payload).digest() + payload)


def cores() -> int:
    """The number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _compilers() -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(cores(), "ruq-compiler")


class Compilation:
    """A program that is compiled on another thread, so that several can be at once, and Ctrl-C is heeded."""

    def __init__(self, work: Callable[[], Any] | None, program: Any = None) -> None:
        self._work = work
        self._program = program
        self._future: concurrent.futures.Future[None] | None = None
        self._lock = threading.Lock()

    @classmethod
    def finished(cls, program: Any) -> "Compilation":
        return cls(None, program)

    @classmethod
    def of(
        cls,
        lowered: Any,
        options: dict[str, Any] | None = None,
        name: str | None = None,
        device: Any = None,
        notes: Any = None,
    ) -> "Compilation":
        """With a name, the program and the notes go into the cache on disk."""
        # A program that came out of JAX's own cache loses its machine code when it is serialised again.
        path = None if name is None or jax.config.values["jax_compilation_cache_dir"] else _path(name, device)

        def work() -> Any:
            program = lowered.compile(options)
            if path is not None:
                _store(path, program, notes)
            return program

        return cls(work)

    def _compile(self) -> None:
        assert self._work is not None
        self._program = self._work()
        self._work = None

    def start(self) -> None:
        """Put it in the compilers' queue, unless it is there or compiled."""
        with self._lock:
            if (self._future is None or self._future.done()) and self._work is not None:
                make_room()
                self._future = _compilers().submit(self._compile)

    def cancel(self) -> None:
        """Take it out of the queue. Whoever needs it later starts it again."""
        if self._future is not None:
            self._future.cancel()

    def wait(self, check: Callable[[], None]) -> None:
        """Until it has left the compilers, for whatever reason. ``check`` may raise to end the wait."""
        while self._future is not None and not self._future.done():
            check()
            with clock.stopped():
                concurrent.futures.wait([self._future], _SECONDS_BETWEEN_CHECKS)

    def result(self, check: Callable[[], None] = lambda: None) -> Any:
        while self._program is None:
            self.start()
            self.wait(check)
            with contextlib.suppress(concurrent.futures.CancelledError):
                assert self._future is not None
                self._future.result()
        return self._program


def compilation_by_text(traced: Any, device: Any, options: dict[str, Any] | None = None) -> Compilation:
    """That of a traced program for one device, which an equal program in memory or on disk may have finished.

    Trace it with ``keep_unused=True``. Otherwise its text does not say which of the arguments it reads.
    """
    lowered = traced.lower()
    # The text does not say which Python function a callback calls, nor what `jax.debug.print` prints.
    if jaxprs.has_effects(traced.jaxpr.jaxpr):
        return Compilation.of(lowered, options)
    # JAX is free to keep the values of constants out of the text.
    constants = jaxprs.digest(jaxprs.constants(traced.jaxpr))
    text = f"{lowered.as_text()} {lowered.in_tree} {lowered.out_tree} {constants}"
    name = hashlib.sha256(text.encode()).hexdigest()
    compilation = _by_program_text.get((name, device))
    if compilation is None:
        stored = load(name, device)
        compilation = (
            Compilation.finished(stored[0]) if stored else Compilation.of(lowered, options, name, device)
        )
        _by_program_text.put((name, device), compilation)
    return compilation
