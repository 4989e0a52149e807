"""The cells and rows that text files and workbooks have in common."""

import re
import types
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
"""A table for ``str.translate`` that removes the characters which editors do not show."""

Cell = str | float


def as_text(cell: Cell) -> str:
    """The cell as a text file would hold it."""
    return unicodedata.normalize("NFC", cell) if isinstance(cell, str) else f"{cell:.15g}"


def folded(cell: Cell) -> str:
    """The text without letter case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", str(cell)).casefold())


class Row(NamedTuple):
    """A row that is not empty.

    Attributes:
        number: The row's number as an editor or a spreadsheet shows it.
        cells: Its content.
        hidden: Whether the spreadsheet hides the row, by hand or with a filter.
        unreadable: By column, why a cell that reads as empty is not.
    """

    number: int
    cells: list[Cell]
    hidden: bool = False
    unreadable: Mapping[int, str] = types.MappingProxyType({})
