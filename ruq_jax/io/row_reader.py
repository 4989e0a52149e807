"""The observation that one row of a table of measurements stands for."""

import datetime
import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ruq_jax.inputs.variable import split_element, unknown_name_message
from ruq_jax.io.columns import KINDS, Columns
from ruq_jax.io.numerals import Numerals, readings
from ruq_jax.io.outcomes import denies_the_reading, outcome, stated_outcome
from ruq_jax.io.rows import Row, as_text, folded
from ruq_jax.io.sheets import Sheet, other_readings
from ruq_jax.io.times import Times
from ruq_jax.problem.file_rows import DataFile, FileRow
from ruq_jax.problem.observations import Bound, Detection, Measurement
from ruq_jax.problem.places import fields_with_shape
from ruq_jax.problem.problem import Problem

Pod = Callable[[Any], Any]


class RowReader:
    """Turns the rows of one table into observations."""

    def __init__(
        self,
        table: Sheet,
        problem: Problem | None,
        decimal: str | None,
        time: str | None,
        time_zero: datetime.date | None,
        pod: Pod | Mapping[str, Pod] | None,
        at: Sequence[str] = (),
    ) -> None:
        self.columns = Columns(table, time, at)
        self.rows = _data_rows(table, self.columns)
        # The points in dates say nothing about the decimal mark.
        numeric = ["value", "std", "time"] if time_zero is None else ["value", "std"]
        cells = (
            self.columns.cell(row, column)
            for row in self.rows
            for column in numeric + self.columns.coordinates
        )
        self._numerals = Numerals(cells, table.delimiter, decimal)
        self.times = Times((self.columns.cell(row, "time") for row in self.rows), self._numerals, time_zero)
        self._resolve = _as_typed if problem is None else _name_resolver(problem, table.legacy)
        self._pod = pod
        self._has_dates = time_zero is not None
        self._first_places: dict[tuple[str, str], tuple[str, int]] = {}

    def observation(self, row: Row) -> Measurement | Bound | Detection:
        self.columns.check(row)
        name = self.columns.cell(row, "quantity")
        if name == "":
            raise ValueError("the quantity is missing.")
        at = self._coordinates(row)
        quantity = self._resolve(as_text(name), at is not None)
        if at is None:
            self._require_one_place(row, quantity)
        time = self.times.read(self.columns.cell(row, "time"), quantity)
        found = self._detection_outcome(row)
        if found is None:
            return self._reading(row, quantity, time, at)
        return Detection(quantity, pod=_pod_of(quantity, self._pod), found=found, time=time, at=at)

    def file_row(self, row: Row, file: DataFile) -> FileRow:
        """What a report shows beside the row's observation. That includes a date which has become an age."""
        others = self.columns.other_columns(row, also=["time"] if self._has_dates else [])
        return FileRow(file, row.number, self.columns.unit(row), others)

    def _coordinates(self, row: Row) -> Any:
        cells = {column: self.columns.cell(row, column) for column in self.columns.coordinates}
        if all(cell == "" for cell in cells.values()):
            return None
        return [self._numerals.read(cell, column) for column, cell in cells.items()]

    def _detection_outcome(self, row: Row) -> bool | None:
        """Whether something was found, or None if the row gives a measured value or a bound instead."""
        kind, answer, value, std = (self.columns.cell(row, c) for c in ("kind", "outcome", "value", "std"))
        found = outcome(answer)
        if (stated := stated_outcome(kind)) is not None:
            if found not in (None, stated):
                raise ValueError(
                    f"the kind {kind!r} contradicts the outcome {answer!r}. Correct one of them."
                )
            if value != "" or std != "":
                raise ValueError(
                    f"a row of the kind {kind!r} takes no value and no std. Give a measured size in a row of its own."
                )
            return stated
        if found is None and answer != "":
            raise ValueError(
                f"{answer!r} does not say whether something was found. Write yes or no, or rename that column "
                "if it holds something else."
            )
        if "outcome" not in self.columns or kind != "" or value != "":
            return None
        if found is None:
            raise ValueError(
                "it gives no value, and does not say whether something was found. Fill in one of them."
            )
        return found

    def _reading(self, row: Row, quantity: str, time: float | None, at: Any) -> Measurement | Bound:
        typed, spread = (self.columns.cell(row, column) for column in ("kind", "std"))
        if folded(typed) not in KINDS:
            raise ValueError(
                f"the kind {typed!r} is unknown. Write equal, at most, at least, found or not found."
            )
        kind = KINDS[folded(typed)]
        if kind != "at_most" and self._says_nothing_was_found(row):
            raise ValueError(
                "it says that nothing was found, but would be read as a measured size. If the value is a limit of "
                "detection, write 'at most' in a column named kind. Otherwise leave the value and the kind empty, "
                "and write no in a column named found. If that column is about something else, rename it."
            )
        value = self._numerals.read(self.columns.cell(row, "value"), f"value of {quantity}")
        std = None if spread == "" and kind != "equal" else self._numerals.read(spread, f"std of {quantity}")
        if std is not None and std <= 0:
            hint = "" if kind == "equal" else " Leave it empty for an exact bound."
            raise ValueError(f"the std of {quantity} must be positive, but is {std:g}.{hint}")
        if kind == "equal":
            return Measurement(quantity, value=value, std=std, time=time, at=at)
        return Bound(quantity, std=std, time=time, at=at, **{kind: value})

    def _says_nothing_was_found(self, row: Row) -> bool:
        is_answered_no = outcome(self.columns.cell(row, "outcome")) is False
        return is_answered_no or any(map(denies_the_reading, self.columns.other_cells(row)))

    def _require_one_place(self, row: Row, quantity: str) -> None:
        """Rows of one quantity are repeated readings, in which the weakest of several places would average out."""
        for title, place in self.columns.place(row).items():
            first, number = self._first_places.setdefault((quantity, title), (place, row.number))
            if not _is_same_place(first, place):
                raise ValueError(
                    f"the {title} of {quantity} is {place!r}, but {first!r} in row {number}, and both would count as "
                    "readings of one place. Give each place a quantity of its own, such as an element P[0] or P[1] of "
                    f"a vector or a RandomField. If all places share one value, rename the column {title!r}."
                )


def _is_same_place(first: str, second: str) -> bool:
    """Whatever the letter case, the spaces and the way in which a number is written."""
    are_equal_numbers = bool(readings(first).items() & readings(second).items())
    return are_equal_numbers or "".join(first.casefold().split()) == "".join(second.casefold().split())


def _data_rows(table: Sheet, columns: Columns) -> list[Row]:
    header = list(map(folded, table.header.cells))
    rows = [row for row in table.rows if list(map(folded, row.cells)) != header]  # Joined files repeat it.
    rows = [row for row in rows if any(cell != "" for cell in row.cells) or columns.unreadable(row)]
    if not rows:
        raise ValueError(f"There are no measurements below the header in row {table.header.number}.")
    return rows


def _pod_of(quantity: str, pod: Pod | Mapping[str, Pod] | None) -> Pod:
    if pod is None:
        raise ValueError("the outcome of an inspection needs a probability of detection. Give it with pod=.")
    if not isinstance(pod, Mapping):
        return pod
    for name in (quantity, split_element(quantity)[0]):
        if name in pod:
            return pod[name]
    raise ValueError(f"pod has no function for {quantity!r}, only for {', '.join(map(repr, pod))}.")


def _as_typed(typed: str, has_coordinates: bool) -> str:
    return typed


def _name_resolver(problem: Problem, legacy: bool) -> Callable[[str, bool], str]:
    """A function from a name as typed, in a row with or without coordinates, to the problem's own."""
    sizes = {name: math.prod(value.shape) for name, value in problem.point_shapes().items()}

    def matches(typed: str) -> list[str]:
        if typed in sizes:
            return [typed]
        spellings = {typed} | (other_readings(typed) if legacy else set())
        exact = [name for name in sizes if name in spellings]
        return exact or [name for name in sizes if folded(name) in set(map(folded, spellings))]

    @functools.cache
    def resolve(typed: str, has_coordinates: bool) -> str:
        stem = typed
        index = None
        if not matches(typed):
            stem, index = split_element(re.sub(r"\s*\[\s*(\d+)\s*\]$", r"[\1]", typed))
        found = matches(stem)
        if not found:
            raise ValueError("t" + unknown_name_message(stem, sizes)[1:])
        if len(found) > 1:
            raise ValueError(f"{stem!r} could be {' or '.join(map(repr, found))}. Write the name exactly.")
        name = found[0]
        size = sizes[name]
        if has_coordinates:
            if index is not None or size == 1:
                raise ValueError(f"{typed!r} is one number, and takes no coordinates. Leave them empty.")
            return name
        if size > 1 if index is None else index >= size:
            on_field = fields_with_shape(problem.inputs, (size,)) and index is None
            hint = ' Or give its coordinates, and name their columns, as in at=("x", "y") or --at x,y.'
            raise ValueError(
                f"{typed!r} must name one element, from {name}[0] to {name}[{size - 1}].{hint if on_field else ''}"
            )
        return name if index is None else f"{name}[{index}]"

    return resolve
