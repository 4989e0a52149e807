"""A program's input files as Jinja2 templates. Jinja2 loads on first use, since few commands need it."""

import functools
import hashlib
import pathlib
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from ruq_jax.solvers.template_values import as_template_value

# Input files come in any encoding. This pair carries their bytes through unchanged.
_ENCODING = ("utf-8", "surrogateescape")
_SYNTAX_HINT = "Powers are written a**b, and text between {% raw %} and {% endraw %} is left as it is."


class Template(NamedTuple):
    """One input file.

    Attributes:
        name: The file's name, without its folder.
        source: Its text when it was read.
        escaped: That text as Jinja2 gets it, with the program's own braces escaped.
        placeholders: The names that it takes from the inputs.
        path: Where it was read from.
    """

    name: str
    source: str
    escaped: str
    placeholders: tuple[str, ...]
    path: pathlib.Path

    @classmethod
    def read(cls, path: pathlib.Path) -> Self:
        """Read a template, and raise if its syntax or the name of a filter is wrong, or its meaning unclear."""
        import jinja2

        from ruq_jax.solvers.template_text import for_jinja

        source = path.read_bytes().decode(*_ENCODING)
        try:
            escaped = for_jinja(source, str(path))
            _, placeholders = _compiled(escaped)
        except jinja2.TemplateSyntaxError as error:
            message = str(error.message)
            if message.startswith(("unexpected", "expected")):
                message += f". {_SYNTAX_HINT}"
            raise ValueError(f"Line {error.lineno} of the template {path}: {message}") from None
        return cls(path.name, source, escaped, placeholders, path)

    @property
    def digest(self) -> str:
        """The SHA-256 of the file as it was read."""
        return hashlib.sha256(self.source.encode(*_ENCODING)).hexdigest()

    def render(self, x: Mapping[str, Any]) -> bytes:
        """The file for these inputs."""
        template, _ = _compiled(self.escaped)
        values = {name: as_template_value(value) for name, value in x.items()}
        return template.render(values).encode(*_ENCODING)


@functools.lru_cache(maxsize=32)
def _compiled(escaped: str) -> tuple[Any, tuple[str, ...]]:
    """Jinja2's template, and the names that it takes from the inputs."""
    from jinja2 import meta

    from ruq_jax.solvers.template_expressions import assigned_names, environment, parse

    settings = environment("\r\n" if "\r\n" in escaped else "\n")
    tree = parse(escaped, settings)
    # Jinja2 also reports a variable that the template itself sets within an `if`.
    placeholders = meta.find_undeclared_variables(tree) - assigned_names(tree)
    return settings.from_string(tree), tuple(sorted(placeholders))
