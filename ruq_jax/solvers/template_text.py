"""Which braces of a template open a tag of Jinja2's, and which belong to the program's own language.

Tcl writes a matrix as ``{{1 2} {3 4}}`` and a format as ``{%d}``, and a shell counts with ``${#a[@]}``. Jinja2 would
refuse the first two, and drop everything from the third to the next ``#}``.
"""

import re
import warnings
from collections.abc import Iterator

from jinja2 import TemplateSyntaxError

_STRING = r""""(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'"""
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_KEYWORDS = (
    "for|if|elif|else|set|macro|call|filter|with|block|raw|print|include|import|from|extends|autoescape"
)

_OPENING = re.compile(r"\{[{%#]")
_RAW_BLOCK = re.compile(r"\{%[-+]?\s*raw\s*-?%\}.*?\{%[-+]?\s*endraw\s*[-+]?%\}", re.DOTALL)
# After a space any word counts, so that a misspelt statement is reported.
_STATEMENT = re.compile(
    rf"\{{%[-+]?(?=\s+[a-z]|(?:end)?(?:{_KEYWORDS})\b)(?:{_STRING}|[^%]|%(?!\}}))*+(?:%\}})?"
)
_LIST_OF_NUMBERS = re.compile(rf"\s*(?:{_NUMBER}(?:[\s,]+{_NUMBER})+\s*)?")
_BRACE_OR_STRING = re.compile(rf"[{{}}]|{_STRING}")
_LITERAL_BRACE = '{{ "{" }}'


def for_jinja(source: str, name: str) -> str:
    """The template with the program's own braces escaped, and with ``{{-load}}`` as a negative number."""
    pieces = []
    position = 0
    while opening := _OPENING.search(source, position):
        start = opening.start()
        pieces.append(source[position:start])
        end = _end_of_tag(source, start)
        if end is None:
            pieces.append(_LITERAL_BRACE)
        elif source.startswith("{{-", start):
            pieces.append(_with_its_sign(source[start:end], source.count("\n", 0, start) + 1, name))
        else:
            pieces.append(source[start:end])
        position = start + 1 if end is None else end
    return "".join([*pieces, source[position:]])


def _end_of_tag(source: str, start: int) -> int | None:
    """Where the tag that opens here ends, or None if this brace is the program's."""
    if source.startswith("{{", start):
        return _end_of_placeholder(source, start)
    if source.startswith("{#", start):
        return _end_of_comment(source, start)
    statement = _RAW_BLOCK.match(source, start) or _STATEMENT.match(source, start)
    return statement.end() if statement else None


def _end_of_placeholder(source: str, start: int) -> int | None:
    closings = _closing_braces(source, start + 2)
    inner, outer = next(closings, None), next(closings, None)
    if inner is None or outer is None:
        return start + 2  # A brace is missing, which Jinja2 reports.
    content = re.sub(_STRING, "text", source[start + 2 : inner])
    is_nested_list = outer > inner + 1 or ("{" in content and ":" not in content)
    return None if is_nested_list or _LIST_OF_NUMBERS.fullmatch(content) else outer + 1


def _closing_braces(source: str, position: int) -> Iterator[int]:
    """The places of the braces that close those which are open at this position, from the inside out."""
    depth = 0
    for token in _BRACE_OR_STRING.finditer(source, position):
        if token[0] == "}" and depth == 0:
            yield token.start()
        else:
            depth += {"{": 1, "}": -1}.get(token[0], 0)


def _end_of_comment(source: str, start: int) -> int | None:
    """A brace that is closed before the next ``#}`` opens no comment."""
    end = source.find("#}", start + 2)
    if end < 0 or source[start - 1 : start] == "$":
        return None
    return None if any(_closing_braces(source[:end], start + 2)) else end + 2


def _with_its_sign(placeholder: str, line: int, name: str) -> str:
    """To Jinja2, the minus in ``{{-`` only removes the white space before the placeholder."""
    cure = "Write {{ -x }} for a negative number, and {{- x -}} to remove the white space around it."
    is_attached = not placeholder[3:4].isspace()
    strips_after = placeholder.endswith("-}}")
    if is_attached and strips_after:
        raise TemplateSyntaxError(f"The first minus in {placeholder} may or may not be a sign. {cure}", line)
    if not is_attached and not strips_after:
        message = f"Line {line} of the template {name}: The minus in {placeholder} is not taken as a sign."
        warnings.warn(f"{message} {cure}", stacklevel=1)
    return "{{ " + placeholder[2:] if is_attached else placeholder
