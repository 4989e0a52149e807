"""What a report is made of. All text in these blocks is plain text, which the template escapes."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

MOST_ROWS = 200
FRACTILES = (0.05, 0.5, 0.95)
LONGEST_WORD = 16
"""A longer word in a table may be broken anywhere, and a cell that is no longer stays on one line."""
_PAGE_WIDTH = 98  # In characters of a printed table.
_ROOM_FOR_TEXT = 24


@dataclasses.dataclass(frozen=True)
class Paragraph:
    kind: ClassVar[str] = "paragraph"
    text: str
    style: str = ""


@dataclasses.dataclass(frozen=True)
class Cell:
    """A table's cell with a style, or with a bar whose length is a share from 0 to 1, and the ends of its error bar."""

    text: str
    style: str = ""
    bar: float | None = None
    interval: tuple[float, float] | None = None


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of strings or cells. Without a header, the first column names the rows."""

    kind: ClassVar[str] = "table"
    header: Sequence[str]
    rows: Sequence[Sequence[str | Cell]]
    note: str = ""


@dataclasses.dataclass(frozen=True)
class Picture:
    """A figure as a ``data:`` address."""

    kind: ClassVar[str] = "picture"
    source: str
    caption: str


@dataclasses.dataclass(frozen=True)
class Listing:
    kind: ClassVar[str] = "listing"
    caption: str
    text: str


Block = Paragraph | Table | Picture | Listing
Column = Sequence[str | Cell]
"""A title, followed by the cells under it."""


def warning(text: str) -> Paragraph:
    return Paragraph(text, "warning")


def number(text: str) -> Cell:
    """A cell that is never broken across lines."""
    return Cell(text, "number")


def left_out(count: int, noun: str) -> str:
    """The note under a table that has been cut to ``MOST_ROWS``."""
    return f" These are the first {MOST_ROWS} of {count:,} {noun}." if count > MOST_ROWS else ""


def within_page(key: Column, groups: Sequence[Sequence[Column]], note: str) -> list[Table]:
    """Groups of columns as one table, or if that is too wide for the paper, as several that each start with ``key``."""
    every = [column for group in groups for column in group]
    parts: list[list[Column]] = []
    for group in [every] if _fits([key, *every]) else groups:
        for index, column in enumerate(group):
            if not index or not _fits([*parts[-1], column]):
                parts.append([key])
            parts[-1].append(column)
    tables = [list(zip(*part, strict=True)) for part in parts]
    return [Table(header, rows, note) for header, *rows in tables]


def _fits(columns: Sequence[Column]) -> bool:
    return sum(map(_width, columns)) <= _PAGE_WIDTH


def _width(column: Column) -> int:
    """In characters, with the gap after it. The title may be broken between words, and so may a long text."""
    title, *texts = (cell if isinstance(cell, str) else cell.text for cell in column)
    longest_word = min(max(map(len, title.split()), default=0), LONGEST_WORD)
    return 2 + max(longest_word, min(max(map(len, texts)), _ROOM_FOR_TEXT))


def significant(value: Any, digits: int) -> str:
    """Rounded, and without an exponent up to a million, as in 189900."""
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"


def values_text(values: Any, digits: int = 6) -> str:
    """A number, or an array with its middle left out if it is long."""
    style: Any = {"float_kind": lambda value: f"{value:.{digits}g}"}
    return np.array2string(
        np.asarray(values, float), threshold=12, edgeitems=3, formatter=style, separator=", "
    )


def short_repr(value: Any) -> str:
    """``repr`` with six significant digits and abridged arrays."""
    with np.printoptions(threshold=12, edgeitems=3):
        text = " ".join(repr(value).split())
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda match: f"{float(match[0]):.6g}", text)
