"""The identity of a Python function: hashes of its code and of the values that it reads.

Stored results may answer only for the function that computed them. Its identity has one hash for each part:
its own instructions, its defaults, the variables of its closure and module that it names, and likewise for
the user's functions and objects among those. Comments, docstrings, and the function's name and place do not
count. Installed libraries count by name only, and files that the function opens cannot be seen. An object with
the method ``identity_parts`` names its own parts, as a ``Command`` does for its files.

Journals hold these hashes, so a part must keep its name and its hash in later releases. Further parts may be added.
"""

import argparse
import collections
import contextlib
import dataclasses
import decimal
import dis
import enum
import fractions
import functools
import hashlib
import inspect
import itertools
import math
import os
import pathlib
import re
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

import ruq_kernels

Identity = dict[str, str]
"""The hash of each part, by the name that a message gives it."""

_DEEPEST = 12
_DIFFERENCES_SHOWN = 4
_MOST_PRIMES = 1000
_MOST_ENTRIES = 2048
_MOST_KEYS = 256
_PIECES_OF_AN_ARRAY = 32
_LARGEST_IN_PIECES = 2**20  # elements
_LARGEST_READ = 2**30  # bytes
_WAYS_TO_ANY_ATTRIBUTE = {"vars", "__dict__", "getattr", "asdict", "astuple"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, pathlib.PurePath)
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    str(pathlib.Path(__file__).parents[1]) + os.sep,
    str(pathlib.Path(ruq_kernels.__file__).parent) + os.sep,
)


class Fingerprint(NamedTuple):
    """What a solver reads, in detail. Calls may write into one entry of a dict, while the others are settings.

    Attributes:
        parts: Its identity, but with only those attributes of objects that its code names. The solver may be a
            method of an object that also collects the results.
        entries: For each part that is a dict, a list or an array, the hashes of its entries.
    """

    parts: Identity
    entries: dict[str, Identity]

    @property
    def hashes(self) -> Identity:
        """Those of all parts and all entries."""
        return self.parts | {name: value for one in self.entries.values() for name, value in one.items()}

    def changed_in(self, later: "Fingerprint") -> set[str]:
        """The names of the parts and entries that differ later, or that only one of the two has."""
        return {name for name, _ in self.hashes.items() ^ later.hashes.items()}


def identify(function: Any) -> Identity:
    """The identity of a function or another callable, as it is now."""
    return _Walk().identity_of(function)


def identify_solver(solver: Any) -> Identity:
    """The same, except that an array of over 1 GiB, which may be on disk, counts by its type."""
    return _Walk(largest_read=_LARGEST_READ).identity_of(solver)


def fingerprint(solver: Any) -> Fingerprint:
    """What a solver reads, as it is now."""
    walk = _Walk(largest_read=_LARGEST_READ, only_named=True)
    parts = walk.identity_of(solver)
    entries = {}
    room = _MOST_ENTRIES
    for label, value in walk.containers.items():
        entries[label] = dict(itertools.islice(_entries(label, value, depth=0), room))
        room -= len(entries[label])
    return Fingerprint(parts, entries)


def _entries(label: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
    """The name and hash of each entry of a container, or of the value itself if it is none."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield from _pieces(label, np.asarray(value))
    elif isinstance(value, dict | list | tuple):
        # A long one is more likely a log or a cache than settings.
        if len(value) <= _MOST_KEYS and depth < 3:
            for key, item in list(value.items() if isinstance(value, dict) else enumerate(value)):
                if isinstance(key, _PLAIN):
                    yield from _entries(f"{label}[{key!r}]", item, depth + 1)
    elif isinstance(value, (*_PLAIN, np.generic)):
        yield label, _hash(repr(value))
    elif inspect.isfunction(value):
        yield label, _hash(_code_text(value.__code__))


def _pieces(label: str, array: np.ndarray) -> Iterator[tuple[str, str]]:
    """Each element is in one block and in one stride, and an edit shows if the calls leave either alone."""
    if array.size > _LARGEST_IN_PIECES:
        return
    flat = array.ravel()
    length = max(math.ceil(flat.size / _PIECES_OF_AN_ARRAY), 1)
    for start in range(0, flat.size, length):
        yield f"{label}[{start}:{start + length}]", _hash(flat[start : start + length].tobytes())
    for start in range(length if length > 1 else 0)[:_PIECES_OF_AN_ARRAY]:
        step = min(length, _PIECES_OF_AN_ARRAY)
        yield f"{label}[{start}::{step}]", _hash(flat[start::step].tobytes())


def unchanged(before: Identity, after: Identity) -> Identity:
    """The parts that calls have left alone. The others, such as counters and caches, are the function's state."""
    return {name: value for name, value in before.items() if after.get(name) == value}


def differences(stored: Identity, present: Identity) -> str:
    """The stored parts that differ now, as words for a message; empty if it is the same function."""
    names = [name for name, value in stored.items() if present.get(name) != value]
    more = f", and {len(names) - _DIFFERENCES_SHOWN} more" if len(names) > _DIFFERENCES_SHOWN else ""
    return ", ".join(names[:_DIFFERENCES_SHOWN]) + more


def _hash(content: str | bytes) -> str:
    data = content.encode(errors="replace") if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()[:16]


def is_library_file(path: str) -> bool:
    """Whether a source file belongs to Python, to an installed package, or to ruq-jax."""
    return path.startswith(_LIBRARY_FOLDERS) or "site-packages" in pathlib.PurePath(path).parts


def _is_library(module_name: str | None) -> bool:
    if module_name in sys.builtin_module_names:
        return True
    return is_library_file(getattr(sys.modules.get(module_name or ""), "__file__", None) or "")


@functools.lru_cache(maxsize=1024)
def _instructions(code: types.CodeType) -> tuple[dis.Instruction, ...]:
    """The code's instructions, with those of the functions that it defines."""
    instructions = []
    for instruction in dis.get_instructions(code):
        instructions.append(instruction)
        if isinstance(instruction.argval, types.CodeType):
            instructions += _instructions(instruction.argval)
    return tuple(instructions)


@functools.lru_cache(maxsize=1024)
def _code_text(code: types.CodeType) -> str:
    lines = []
    for instruction in _instructions(code):
        operand = instruction.argval
        if instruction.opname in ("NOP", "EXTENDED_ARG"):
            continue
        if isinstance(operand, frozenset):  # Its order changes from one process to the next.
            operand = sorted(map(repr, operand))
        lines.append(f"{instruction.opname} {'' if isinstance(operand, types.CodeType) else repr(operand)}")
    return "\n".join(lines)


@functools.lru_cache(maxsize=1024)
def _names_read(code: types.CodeType) -> frozenset[str]:
    """The attributes and globals that the code loads, and the words of its strings, as in "{beam.E}".format."""
    names: set[str] = set()
    for instruction in _instructions(code):
        is_load = instruction.opname.startswith("LOAD_") and "FAST" not in instruction.opname
        if is_load and isinstance(instruction.argval, str):
            names.update(re.findall(r"\w+", instruction.argval))
    return frozenset(names)


class _Attribute(NamedTuple):
    owner: str
    name: str
    value: Any
    depth: int


class _Walk:
    """Collects the parts that can be reached from one function."""

    def __init__(self, largest_read: float = math.inf, only_named: bool = False) -> None:
        self.parts: Identity = {}
        self.containers: dict[str, Any] = {}
        self._largest_read = largest_read
        self._only_named = only_named
        self._seen: dict[int, Any] = {}
        self._uses_of_label: collections.Counter[str] = collections.Counter()
        self._names_in_code: set[str] = set()
        # Both are walked last, since the order of the walk decides the hashes that released journals hold.
        self._postponed: list[_Attribute] = []
        self._if_named: list[_Attribute] = []

    def identity_of(self, function: Any) -> Identity:
        self.add("", function, depth=0, is_solver=True)
        while due := self._take_due():
            for owner, attribute, value, depth in due:
                self.add(f"{owner}.{attribute}".lstrip("."), value, depth)
        return {"the version of Python": "{}.{}".format(*sys.version_info), **self.parts}

    def _take_due(self) -> list[_Attribute]:
        """The waiting attributes that count, as far as the code that has been walked shows."""
        reads_any = self._only_named and not self._names_in_code.isdisjoint(_WAYS_TO_ANY_ATTRIBUTE)
        due, waiting = self._postponed, self._if_named
        self._postponed, self._if_named = [], []
        for one in waiting:
            is_read = reads_any or one.name in self._names_in_code or one.name.startswith("__")
            (due if is_read else self._if_named).append(one)
        return due

    def add(self, name: str, value: Any, depth: int, *, is_solver: bool = False) -> None:
        """Record a value as one part, and what it refers to as further parts."""
        plain_label = f"`{name}`" if name else "its code"
        uses = self._uses_of_label[plain_label]  # Two modules may use one name.
        self._uses_of_label[plain_label] += 1
        label = plain_label + ("'" * uses if uses <= _MOST_PRIMES else f"'{uses}")
        self.parts[label] = ""
        try:
            self.parts[label] = _hash(self._text(name, value, depth + 1, is_solver))
        except Exception:  # Some objects refuse to be read, such as an archive that has been closed.
            self.parts[label] = _hash(type(value).__name__)
        if isinstance(value, dict | list | tuple | np.ndarray):
            self.containers[label] = value

    def _text(self, name: str, value: Any, depth: int, is_solver: bool = False) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if hasattr(type(value), "__array__"):
            return self._array_text(name, value, depth)
        if depth > _DEEPEST:
            return type(value).__name__
        if isinstance(value, Mapping):
            return self._text(name, list(value.items()), depth)
        if isinstance(value, list | tuple | set | frozenset):
            items = [self._text(name, item, depth + 1) for item in value]
            return repr(items if isinstance(value, list | tuple) else sorted(items))
        if isinstance(value, functools.partial):
            self.add(f"{name} arguments".strip(), (value.args, value.keywords), depth)
            return self._text(name, value.func, depth + 1, is_solver)
        if inspect.ismethod(value):
            self.add(f"{name} self".strip(), value.__self__, depth, is_solver=is_solver)
            return self._text(name, value.__func__, depth + 1, is_solver)
        if id(value) in self._seen:
            return "seen before"
        self._seen[id(value)] = value
        self._postponed += [_Attribute(name, *item, depth) for item in _contents(value).items()]
        if isinstance(
            value, argparse.Namespace
        ):  # Its other options, such as a seed, may differ between runs.
            self._if_named += [_Attribute(name, *item, depth) for item in sorted(vars(value).items())]
        return self._object_text(name, value, depth, is_solver)

    def _array_text(self, name: str, value: Any, depth: int) -> str:
        try:
            if getattr(value, "nbytes", 0) > self._largest_read:
                return type(value).__name__
            array = np.asarray(value)
        except Exception:  # A sparse array, a traced one or a closed file refuses, each in its own way.
            return type(value).__name__
        if array.dtype == object:
            return self._text(name, array.ravel().tolist(), depth + 1)
        return f"{array.dtype} {array.shape} {_hash(array.tobytes())}"

    def _object_text(self, name: str, value: Any, depth: int, is_solver: bool) -> str:
        attributes = getattr(value, "__dict__", {})
        if inspect.ismodule(value):
            return value.__name__
        if hasattr(type(value), "identity_parts"):
            for part, member in value.identity_parts().items():
                self.add(part, member, depth, is_solver=True)
            return type(value).__name__
        if inspect.isfunction(value) and (is_solver or not _is_library(value.__globals__.get("__name__"))):
            self._add_variables(value, depth)
            return _code_text(value.__code__)
        if "__wrapped__" in attributes and not inspect.isclass(value):
            return self._text(name, attributes["__wrapped__"], depth + 1, is_solver)
        if inspect.isroutine(value):
            return getattr(value, "__qualname__", "")
        kind = value if inspect.isclass(value) else type(value)
        is_record = isinstance(value, types.SimpleNamespace) or dataclasses.is_dataclass(value)
        if not (is_solver or is_record) and _is_library(kind.__module__):
            # A library's object may be a pytree with numbers in it, as a NumPyro distribution is.
            leaves = [leaf for leaf in jax.tree.leaves(value) if leaf is not value]
            return kind.__qualname__ + self._text(name, leaves, depth + 1)
        for attribute, member in _members(value, kind).items():
            if self._only_named:
                self._if_named.append(_Attribute(name, attribute, member, depth))
            else:
                self.add(f"{name}.{attribute}".lstrip("."), member, depth)
        self._postponed += [_Attribute(name, *item, depth) for item in _special_methods(kind).items()]
        return "an object"

    def _add_variables(self, function: types.FunctionType, depth: int) -> None:
        """The defaults, and the variables outside the function that it names."""
        if function.__defaults__ or function.__kwdefaults__:
            self.add("defaults", (function.__defaults__, function.__kwdefaults__), depth)
        code = function.__code__
        self._names_in_code |= _names_read(code)
        variables = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                variables[name] = cell.cell_contents
        attributes = []
        for instruction in _instructions(code):
            if instruction.opname == "LOAD_GLOBAL" and instruction.argval in function.__globals__:
                variables[instruction.argval] = function.__globals__[instruction.argval]
            elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                attributes.append(instruction.argval)
        for name, value in variables.items():
            self._add_variable(name, value, dict.fromkeys(attributes), depth)

    def _add_variable(self, name: str, value: Any, attributes: Mapping[str, None], depth: int) -> None:
        if not inspect.ismodule(value) or _is_library(value.__name__) or depth > _DEEPEST:
            self.add(name, value, depth)
            return
        for attribute in attributes:
            if attribute in vars(value):
                self._add_variable(f"{name}.{attribute}", vars(value)[attribute], attributes, depth + 1)


def _contents(value: Any) -> dict[str, Any]:
    """What an object of Python's own holds, where its type and its attributes do not show that."""
    if isinstance(value, staticmethod | classmethod):
        return {"__func__": value.__func__}
    if isinstance(value, functools.cached_property | functools.partialmethod):
        return {"func": value.func}
    if isinstance(value, re.Pattern):
        return {"pattern": (value.pattern, value.flags)}
    if inspect.isbuiltin(value) and isinstance(value.__self__, re.Pattern | Mapping):  # as in PATTERN.findall
        return {"__self__": value.__self__}
    if isinstance(value, decimal.Decimal | fractions.Fraction | enum.Enum):
        return {"value": str(value)}
    if isinstance(value, collections.deque | bytearray):
        return {"items": list(value)}
    return {}


def _special_methods(kind: type) -> dict[str, Any]:
    """The user's methods such as ``__post_init__`` and ``__getitem__``, which ``_members`` leaves out."""
    return {
        name: member
        for base in reversed(kind.__mro__)
        if not _is_library(base.__module__)
        for name, member in vars(base).items()
        if name.startswith("__") and name not in ("__call__", "__init__")
        if inspect.isfunction(member) or isinstance(member, staticmethod | classmethod)
    }


def _members(value: Any, kind: type) -> dict[str, Any]:
    """The methods and class variables that the user wrote, and the object's own attributes."""
    members = {}
    for base in reversed(kind.__mro__):
        for name, member in () if _is_library(base.__module__) else vars(base).items():
            if isinstance(member, types.MemberDescriptorType):  # a slot
                member = getattr(value, name, None)
            if not name.startswith("__") or name in ("__call__", "__init__"):
                members[name] = member.fget if isinstance(member, property) else member
    return members if value is kind else members | getattr(value, "__dict__", {})
