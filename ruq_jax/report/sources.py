"""The source text of a problem's functions, with that of the user's functions and the numbers that they read."""

import ast
import contextlib
import dataclasses
import dis
import functools
import hashlib
import inspect
import linecache
import os
import pathlib
import textwrap
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ruq_jax.compilation.identity import is_library_file
from ruq_jax.report.blocks import Block, Listing, warning

_DEEPEST = 12
_MOST_ITEMS = 200
_LONGEST_ARRAY = 12
_CATALOG = "ruq_jax.catalog."


class Sources:
    """All of the user's code that can be reached from some functions.

    Attributes:
        functions: The functions, by their code.
        numbers: Lines such as ``LIMIT = 50.0``, for the numbers that they read from outside. Text is left out, since
            it may be a password.
    """

    def __init__(self, *roots: Any) -> None:
        self.functions: dict[types.CodeType, types.FunctionType] = {}
        self.numbers: dict[str, None] = {}
        self._seen: dict[int, Any] = {}
        for root in roots:
            self._add("", root, depth=0)

    def _add(self, name: str, value: Any, depth: int) -> None:
        """``name`` is what the user's code calls the value, and is empty within a library's objects."""
        if (text := _numbers_text(value)) is not None:
            if name:
                self.numbers[f"{name} = {text}"] = None
            return
        if depth > _DEEPEST or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if _is_listed(value):
            self.functions.setdefault(value.__code__, value)
        for part_name, part in _parts(name, value):
            self._add(part_name, part, depth + 1)

    @property
    def files(self) -> list[pathlib.Path]:
        """Those that hold the functions, apart from the library's own and a notebook's cells."""
        names = dict.fromkeys(code.co_filename for code in self.functions)
        return [pathlib.Path(name) for name in names if os.path.isfile(name) and not is_library_file(name)]

    def blocks(self, caption: str, shown: str = "") -> list[Block]:
        """One listing, and a warning for each function without source. Code that is within ``shown`` is left out."""
        parts = ["\n".join(list(self.numbers)[:_MOST_ITEMS])]
        if len(self.numbers) > _MOST_ITEMS:
            parts[0] += f"\n# ... and {len(self.numbers) - _MOST_ITEMS:,} more"
        missing: list[Block] = []
        for code, function in self.functions.items():
            place = f"{os.path.basename(code.co_filename)}, line {code.co_firstlineno}"
            text = source_of(function)
            if text is None:
                missing.append(
                    warning(
                        f"The source of {function.__name__} ({place}) cannot be shown. It is in no file, or the file "
                        "has been edited since it was loaded."
                    )
                )
            elif text not in shown:
                parts.append(f"# {place}\n{text}")
        text = "\n\n".join(filter(None, parts))
        return [*missing, *([Listing(caption, text)] if text else [])]


def name_of(function: Any) -> str:
    """A function's name, or the whole text of a lambda."""
    if isinstance(function, functools.partial):
        return name_of(function.func)
    name = str(getattr(function, "__name__", type(function).__name__))
    if name != "<lambda>":
        return name
    function = inspect.unwrap(function)
    return (inspect.isfunction(function) and source_of(function)) or "a lambda"


def _is_listed(function: Any) -> bool:
    """Whether it is a function of the user's or of the catalog."""
    if not inspect.isfunction(function):
        return False
    # The path is that of the module, since the methods of a dataclass have no file.
    module = function.__globals__
    if str(module.get("__name__")).startswith(_CATALOG):
        return True
    paths = (function.__code__.co_filename, module.get("__file__") or "")
    return not any(map(is_library_file, paths))


def _numbers_text(value: Any) -> str | None:
    """A number or an array of numbers as text, and None for anything else. A long array gets a checksum."""
    is_list = isinstance(value, list | tuple) and all(isinstance(one, int | float) for one in value)
    if not (is_list or isinstance(value, int | float | np.number | np.ndarray | jax.Array)):
        return None
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.kind not in "fiubc":
        return None
    if array.size <= _LONGEST_ARRAY:
        return repr(array.tolist())
    digest = hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()
    return f"...  # {array.dtype}{list(array.shape)} from {array.min():.6g} to {array.max():.6g}, SHA-256 {digest[:16]}"


def _parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """What a value refers to, with the names that the user's code has for them."""
    if isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        for _, (key, item) in zip(range(_MOST_ITEMS), items, strict=False):
            yield name and f"{name}[{key!r}]", item
    elif isinstance(value, functools.partial):
        yield "", value.func
        yield f"the first arguments of {name_of(value)}", value.args or None
        yield from value.keywords.items()
    elif inspect.ismethod(value):
        yield from (("", value.__func__), (name or "self", value.__self__))
    elif inspect.isfunction(value):
        is_listed = _is_listed(value)
        yield from ((own * is_listed, item) for own, item in _variables(value, with_globals=is_listed))
    elif not inspect.ismodule(value):
        yield from _members(name, value)


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The attributes of a record, and the attributes and methods of the user's own objects."""
    attributes = getattr(value, "__dict__", {})
    if "__wrapped__" in attributes:  # As under jax.jit.
        yield name, attributes["__wrapped__"]
        return
    kind = value if inspect.isclass(value) else type(value)
    own_classes = [base for base in kind.__mro__ if any(map(_is_listed, vars(base).values()))]
    owner = name or ("self" if own_classes else "")
    for base in own_classes:
        for attribute, member in vars(base).items():
            is_code = callable(member) or isinstance(member, property)
            if (is_code or attribute not in attributes) and (
                attribute == "__call__" or attribute[:2] != "__"
            ):
                yield f"{owner}.{attribute}", member.fget if isinstance(member, property) else member
    is_record = dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace)
    if value is not kind and (own_classes or is_record):
        yield from ((owner and f"{owner}.{attribute}", item) for attribute, item in attributes.items())


def _is_users(module: Any) -> bool:
    path = getattr(module, "__file__", None)
    return path is not None and not is_library_file(path)


def _variables(function: types.FunctionType, with_globals: bool) -> Iterator[tuple[str, Any]]:
    """The values that a function takes from its defaults, its closure and its module."""
    code = function.__code__
    defaults = function.__defaults__ or ()
    yield from zip(code.co_varnames[code.co_argcount - len(defaults) :], defaults, strict=False)
    yield from (function.__kwdefaults__ or {}).items()
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            yield name, cell.cell_contents
    instructions = [one for own in _nested(code) for one in dis.get_instructions(own)] if with_globals else []
    attributes = dict.fromkeys(
        one.argval for one in instructions if one.opname in ("LOAD_ATTR", "LOAD_METHOD")
    )
    for name in (one.argval for one in instructions if one.opname == "LOAD_GLOBAL"):
        value = function.__globals__.get(name)
        if inspect.ismodule(value) and _is_users(value):
            yield from ((f"{name}.{attribute}", vars(value).get(attribute)) for attribute in attributes)
        else:
            yield name, value


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    """The code, and that of every function which it defines."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def source_of(function: types.FunctionType) -> str | None:
    """The text of a function, or None unless its file still holds the code that runs.

    ``inspect.getsource`` would give a lambda's whole line, and the present text of a file that has been edited.
    """
    code = function.__code__
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    tree, compiled = _parsed(text)
    if not any(one.co_firstlineno == code.co_firstlineno and _steps(one) == _steps(code) for one in compiled):
        return None
    nodes = [node for node in ast.walk(tree) if _defines(node, code)]
    if not nodes:
        return None
    node: Any = nodes[-1]  # Of nested lambdas, the walk reaches the innermost last.
    if isinstance(node, ast.Lambda):
        return ast.get_source_segment(text, node)
    return textwrap.dedent("\n".join(text.split("\n")[code.co_firstlineno - 1 : node.end_lineno]))


@functools.lru_cache(maxsize=16)
def _parsed(text: str) -> tuple[ast.Module, list[types.CodeType]]:
    try:
        tree = ast.parse(text)
        return tree, list(_nested(compile(tree, "", "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return ast.parse(""), []


def _steps(code: types.CodeType) -> list[tuple[str, str]]:
    """The instructions, apart from the way in which methods are called, which differs between a file and a notebook."""
    steps = []
    for one in (one for own in _nested(code) for one in dis.get_instructions(own)):
        is_compared = one.opcode not in dis.hasjrel and not isinstance(one.argval, types.CodeType | frozenset)
        if one.opname not in ("PUSH_NULL", "NOP", "EXTENDED_ARG"):
            steps.append((one.opname.replace("LOAD_METHOD", "LOAD_ATTR"), repr(one.argval) * is_compared))
    return steps


def _defines(node: ast.AST, code: types.CodeType) -> bool:
    if isinstance(node, ast.FunctionDef):
        first_line = min(one.lineno for one in (node, *node.decorator_list))  # type: ignore[attr-defined]
        return (node.name, first_line) == (code.co_name, code.co_firstlineno)
    if not isinstance(node, ast.Lambda) or (code.co_name, code.co_firstlineno) != ("<lambda>", node.lineno):
        return False
    # One line may hold several lambdas. This one's body must contain the place of its first instruction.
    instructions = list(dis.get_instructions(code))
    place: Any = instructions[[one.opname for one in instructions].index("RESUME") + 1].positions
    body: Any = node.body
    start = (place.lineno or 0, place.col_offset or 0)
    return (body.lineno, body.col_offset) <= start <= (body.end_lineno, body.end_col_offset)
