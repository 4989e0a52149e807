"""Which column of a table of measurements is which, and whether its rows keep to them."""

import re
from collections.abc import Sequence

from ruq_jax.io.numerals import readings
from ruq_jax.io.outcomes import holds_outcomes, is_outcome_title, outcome, stated_outcome
from ruq_jax.io.rows import Cell, Row, as_text, folded
from ruq_jax.io.sheets import Sheet

# A column's own name comes first, and wins over the others.
_NAMES = {
    "quantity": ("quantity", "variable", "parameter", "name"),
    "value": ("value", "measuredvalue", "measured", "measurement"),
    "std": ("std", "stddev", "stdev", "sd", "standarddeviation", "sigma", "σ"),
    "stage": ("stage",),
    "kind": ("kind",),
}
NUMERIC = ("value", "std", "time")
KINDS = {
    **dict.fromkeys(("", "equal", "equals", "equalto", "equality", "eq", "=", "=="), "equal"),
    **dict.fromkeys(("atmost", "max", "maximum", "lessthan", "<", "<=", "≤"), "at_most"),
    **dict.fromkeys(("atleast", "min", "minimum", "greaterthan", "morethan", ">", ">=", "≥"), "at_least"),
}
_PLACE = re.compile(
    "(measuring|measurement|test|inspection|grid)?"
    "(location|loc|place|position|pos|point|spot|site|station|chainage|section|member|element|component|joint|weld"
    "|node|span|zone|cml|tml|x|y|z|easting|northing|coordinate)s?"
    "(id|no|nr|number|name|coord|coordinate)?"
)
_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")


def _title(cell: Cell) -> str:
    return _UNIT.sub("", folded(cell)).replace(".", "").strip("#:*?")


def _positions(cells: list[Cell]) -> dict[str, list[int]]:
    titles = list(map(_title, cells))
    found = {}
    for column, names in _NAMES.items():
        accepted = names[:1] if names[0] in titles else names
        found[column] = [index for index, title in enumerate(titles) if title in accepted]
    return {column: indices for column, indices in found.items() if indices}


def is_header(cells: list[Cell], has_detections: bool = False) -> bool:
    """A table of detections alone needs no values."""
    found = _positions(cells).keys()
    if len(found & {"quantity", "value", "std"}) >= 2:
        return True
    has_outcomes = "kind" in found or any(is_outcome_title(_title(cell)) for cell in cells)
    return has_detections and "quantity" in found and has_outcomes


def _outcome_positions(sheet: Sheet, positions: dict[str, list[int]]) -> list[int]:
    """The columns, other than the kind, that say whether something was found."""
    titles = _other_titles(sheet.header, positions)
    found = [
        index
        for index, title in titles.items()
        if holds_outcomes(title, [row.cells[index] for row in sheet.rows if index < len(row.cells)])
    ]
    for index in found:
        if stated_outcome(titles[index]) is False:
            raise ValueError(
                f"Row {sheet.header.number}: the column {sheet.header.cells[index]!r} asks the opposite of found. "
                "Name it found, and write yes where something was found."
            )
    if found or positions.keys() & {"value", "std", "kind"}:
        return found
    return [index for index, title in titles.items() if is_outcome_title(title)]


def _other_titles(header: Row, positions: dict[str, list[int]]) -> dict[int, str]:
    """The folded titles of the columns that are not among ``positions``."""
    used = {index for indices in positions.values() for index in indices}
    return {index: _title(cell) for index, cell in enumerate(header.cells) if index not in used}


def _named_positions(header: Row, title: str) -> list[int]:
    """The columns with a title that the user has named, if need be without the unit."""
    for form in (folded, _title):
        if found := [
            index for index, cell in enumerate(header.cells) if cell != "" and form(cell) == form(title)
        ]:
            return found
    raise ValueError(_no_column(header, title))


def _no_column(header: Row, title: str) -> str:
    titles = ", ".join(repr(cell) for cell in header.cells if cell != "")
    return f"Row {header.number}: the header has no column {title!r}, only {titles}."


class Columns:
    """The columns that a sheet's header names. ``time`` and ``at`` are the titles of any times and coordinates."""

    def __init__(self, sheet: Sheet, time: str | None = None, at: Sequence[str] = ()) -> None:
        self._sheet = sheet
        header = sheet.header
        for fault in header.unreadable.values():
            if "formula" in fault:  # It may be the title of the column kind.
                raise ValueError(f"Row {header.number}: {fault}")
        positions = _positions(header.cells)
        if time is not None:
            positions["time"] = _named_positions(header, time)
        self.coordinates = [f"coordinate {title}" for title in at]
        for column, title in zip(self.coordinates, at, strict=True):
            indices = _named_positions(header, title)
            if any(set(indices) & set(taken) for taken in positions.values()):
                raise ValueError(f"Row {header.number}: the column {title!r} is named for two purposes.")
            positions[column] = indices
        if outcomes := _outcome_positions(sheet, positions):
            positions["outcome"] = outcomes
        for column, indices in positions.items():
            if len(indices) > 1:
                titles = " and ".join(repr(header.cells[index]) for index in indices)
                raise ValueError(f"Row {header.number}: {titles} could each be the {column}. Rename one.")
        self._index = {column: index for column, (index,) in positions.items()}
        others = _other_titles(header, positions)
        self._places = [index for index, title in others.items() if _PLACE.fullmatch(title)]
        self._unit_index = next(
            (index for index, title in others.items() if title in ("unit", "units")), None
        )
        for column in self._required():
            if column not in self:
                raise ValueError(_no_column(header, column))
        self._check_units()
        for row in sheet.above:
            is_reading = all(_is_number(self.cell(row, column)) for column in ("value", "std"))
            is_detection = (
                stated_outcome(self.cell(row, "kind")) is not None
                or outcome(self.cell(row, "outcome")) is not None
            )
            if self.cell(row, "quantity") and (is_reading or is_detection):
                raise ValueError(
                    f"Row {row.number}: this measurement stands above the header. Move it below."
                )

    def __contains__(self, column: str) -> bool:
        return column in self._index

    def _required(self) -> list[str]:
        """Bounds need no std, and detections no value either."""
        kinds = {self.cell(row, "kind") for row in self._sheet.rows}
        if "outcome" in self or any(stated_outcome(kind) is not None for kind in kinds):
            return ["quantity"]
        return ["quantity", "value"] if "kind" in self else ["quantity", "value", "std"]

    def other_cells(self, row: Row) -> list[Cell]:
        """The row's cells in the columns that are not read."""
        return [cell for index, cell in enumerate(row.cells) if index not in self._index.values()]

    def other_columns(self, row: Row, also: Sequence[str] = ()) -> dict[str, str]:
        """By title, the text of the row's cells in the columns that are not read, and in those named in ``also``."""
        header = self._sheet.header.cells
        left_out = {index for column, index in self._index.items() if column not in also} | {self._unit_index}
        texts = {}
        for index in range(max(len(header), len(row.cells))):
            title = as_text(header[index]) if index < len(header) else ""
            if not title or title in texts:
                title = f"{title} (column {index + 1})".lstrip()
            if index in row.unreadable:
                texts[title] = "(unreadable)"
            elif index not in left_out:
                texts[title] = as_text(row.cells[index]) if index < len(row.cells) else ""
        return texts

    def unit(self, row: Row) -> str:
        """That in a column named unit, or else in the title of the values, as in "value (mm)"."""
        index = self._unit_index
        own = as_text(row.cells[index]) if index is not None and index < len(row.cells) else ""
        return own or "".join(_UNIT.findall(as_text(self.cell(self._sheet.header, "value")))).strip()

    def place(self, row: Row) -> dict[str, str]:
        """What the row says about where it was measured, by the column's title."""
        return {
            as_text(self._sheet.header.cells[index]): as_text(row.cells[index])
            for index in self._places
            if index < len(row.cells) and row.cells[index] != ""
        }

    def cell(self, row: Row, column: str) -> Cell:
        index = self._index.get(column, len(row.cells))
        return row.cells[index] if index < len(row.cells) else ""

    def _check_units(self) -> None:
        header = self._sheet.header
        titles = [str(self.cell(header, column)) for column in ("value", "std")]
        of_value, of_std = ("".join(_UNIT.findall(title)).strip() for title in titles)
        if of_std and of_std != of_value and (of_value or "%" in of_std or "rel" in of_std.lower()):
            raise ValueError(
                f"Row {header.number}: {titles[0]!r} and {titles[1]!r} must be in the same unit."
            )

    def unreadable(self, row: Row) -> list[str]:
        """Why cells of the row cannot be read. Those in columns that are not used do no harm."""
        return [row.unreadable[index] for index in self._index.values() if index in row.unreadable]

    def check(self, row: Row) -> None:
        """Refuse a row that would be misread if its other cells were ignored."""
        for fault in self.unreadable(row):
            raise ValueError(fault)
        header = self._sheet.header.cells
        delimiter = self._sheet.delimiter
        named = max(index for index, cell in enumerate(header) if cell != "") + 1
        surplus = [cell for cell in row.cells[named:] if cell != ""]
        # A number split at its comma may push out nothing but an empty last cell.
        too_long = len(row.cells) > len(header) and (surplus or self._may_be_split(row, named))
        if delimiter in (",", " ") and (too_long or any(map(_is_number, surplus))):
            raise ValueError(
                f"it has {len(row.cells)} cells, but the header names {named}. Put quotation marks around "
                f"any number or text that contains {delimiter!r}, or save the file with semicolons."
            )
        if delimiter == " " and len(row.cells) < named:
            raise ValueError("a cell is missing, and spaces do not show which. Save the file with commas.")
        if "kind" not in self:
            for cell in row.cells:
                if folded(cell) in ("atmost", "atleast", "<", "<=", "≤", ">", ">=", "≥"):
                    raise ValueError(f"it says {cell!r}, but no column is named kind. Name that column so.")

    def _may_be_split(self, row: Row, named: int) -> bool:
        last_is_optional = (
            named - 1 not in (self._index.get("std"), self._index.get("value")) or "kind" in self
        )
        pairs = [
            row.cells[self._index[c] : self._index[c] + 2] for c in (*NUMERIC, *self.coordinates) if c in self
        ]
        return last_is_optional and any(re.fullmatch(r"[+-]?\d+,\d.*", ",".join(map(str, p))) for p in pairs)


def _is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(readings(cell))
