"""From the words on the command line to a problem and a method."""

import ast
import dataclasses
import difflib
import importlib.util
import os
import pathlib
import re
import sys
from collections.abc import Iterable
from typing import Any

from ruq_jax import catalog
from ruq_jax.catalog.entry import Entry
from ruq_jax.compilation.identity import is_library_file
from ruq_jax.driver.method import Method
from ruq_jax.problem.problem import Problem
from ruq_jax.solvers.workers import send_by_value
from ruq_jax.storage.encoding import METHODS, PARTS, listed_class

_METHOD_FORM = 'Write a method as a name, or as in "CrossEntropy(samples=2000, family=GaussianMixture())".'


@dataclasses.dataclass(frozen=True)
class Loaded:
    """A problem, and for one from a Python file, that file's text, all that it defines, and its neighbours.

    ``imported`` holds the user's other Python files that were first imported as it ran.
    """

    entry: Entry
    path: pathlib.Path | None = None
    source: bytes = b""
    defined: dict[str, Any] = dataclasses.field(default_factory=dict)
    imported: tuple[pathlib.Path, ...] = ()

    def definition(self, name: str, option: str) -> Any:
        """What the file defines under the name that an option gives."""
        if self.path is None:
            raise ValueError(
                f"{option} names something in the problem's Python file, and a catalog problem has none."
            )
        if name not in self.defined:
            raise ValueError(f"{option} names `{name}`, which {self.path} does not define.")
        return self.defined[name]


def load_problem(text: str) -> Loaded:
    """A catalog entry, or the problem in a Python file with the ``reference`` beside it, if there is one."""
    match = re.fullmatch(r"(.+\.py)(?::(\w+))?", text)
    if match is None:
        if pathlib.Path(text).exists() and text not in catalog.names():
            raise ValueError(f"{text} is not a Python file. Give a FILE.py that defines `problem`.")
        return Loaded(catalog.get(text))
    path = pathlib.Path(match[1]).expanduser()
    name = match[2]
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    source = path.read_bytes()
    earlier_modules = set(sys.modules)
    defined = _execute(path, source)
    problems = [key for key, value in defined.items() if isinstance(value, Problem | Entry)]
    name = name or (problems[0] if len(problems) == 1 and "problem" not in defined else "problem")
    if name not in defined:
        others = f" Choose among {', '.join(problems)}, as in {path}:{problems[0]}." if problems else ""
        raise ValueError(
            f"{path} does not define `{name}`.{others or ' Set problem = ruq.Problem(...) in it.'}"
        )
    found = defined[name]() if callable(defined[name]) else defined[name]
    imported = _users_files(sys.modules.keys() - earlier_modules)
    if isinstance(found, Entry):
        return Loaded(found, path, source, defined, imported)
    if not isinstance(found, Problem):
        raise TypeError(f"`{name}` in {path} must be a ruq.Problem, not a {type(found).__name__}.")
    entry = Entry(found, defined.get("reference") if name == "problem" else None)
    return Loaded(entry, path, source, defined, imported)


def _users_files(modules: Iterable[str]) -> tuple[pathlib.Path, ...]:
    files = (getattr(sys.modules[name], "__file__", None) or "" for name in sorted(modules))
    return tuple(pathlib.Path(file) for file in files if os.path.isfile(file) and not is_library_file(file))


def _execute(path: pathlib.Path, source: bytes) -> dict[str, Any]:
    """Import the file under its own name, where that is free, and let it find its neighbours."""
    name = path.stem if path.stem not in sys.modules and "." not in path.stem else "_ruq_problem"
    specification = importlib.util.spec_from_file_location(name, path.resolve())
    assert specification is not None
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    sys.path.insert(0, str(path.resolve().parent))
    send_by_value(name)
    try:
        # Compiled from the source: cached bytecode would miss an edit made within the same second.
        exec(compile(source, str(path.resolve()), "exec"), vars(module))
    except SystemExit:
        raise ValueError(
            f'{path} exits when imported. Put its script under if __name__ == "__main__":'
        ) from None
    return vars(module)


def parse_method(text: str) -> Method:
    """Settings written as in Python, but never run as Python. Names may have any case, and hyphens."""
    name, parenthesis, rest = text.strip().partition("(")
    try:
        tree = ast.parse(name.replace("-", "_") + parenthesis + rest, mode="eval")
    except SyntaxError:
        raise ValueError(f"Cannot read the method {text!r}. {_METHOD_FORM}") from None
    return _settings(tree.body, METHODS, "method")


def _settings(node: ast.expr, names: Iterable[str], kind: str) -> Any:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name, _, constructor = ast.unparse(call.func).partition(".")
    chosen = listed_class(_closest(name, names, kind))
    if call.args or any(keyword.arg is None for keyword in call.keywords):
        raise ValueError(f"Give the settings of {chosen.__name__} by name. {_METHOD_FORM}")
    if constructor and not (constructor[0] != "_" and isinstance(vars(chosen).get(constructor), classmethod)):
        raise ValueError(f"{chosen.__name__} has no constructor {constructor!r}.")
    types = {field.name: str(field.type) for field in dataclasses.fields(chosen)}
    settings = {}
    for keyword in call.keywords:
        setting = _closest(str(keyword.arg), types, f"setting of {chosen.__name__}")
        value = _value(keyword.value)
        is_count = "int" in types[setting] and isinstance(value, float) and value.is_integer()
        settings[setting] = int(value) if is_count else value  # As in samples=1e6.
    return (getattr(chosen, constructor) if constructor else chosen)(**settings)


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Name) and node.id.lower() in ("true", "false", "none"):
        return ast.literal_eval(node.id.capitalize())
    if isinstance(node, ast.Call | ast.Name):
        return _settings(node, PARTS, "family or proposal")
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"Give a plain value such as 1e6, not {ast.unparse(node)}.") from None


def _closest(word: str, names: Iterable[str], kind: str) -> str:
    """The name that the word spells, whatever its case and underscores."""
    known = {name.replace("_", "").lower(): name for name in names}
    plain = word.replace("_", "").lower()
    if plain in known:
        return known[plain]
    near = [name for name in known if name.startswith(plain)] or difflib.get_close_matches(plain, known, 1)
    guess = f" Did you mean {known[near[0]]}?" if near else ""
    raise ValueError(f"There is no {kind} called {word!r}.{guess} Choose from {', '.join(known.values())}.")
