"""Observations from a table of measurements."""

import datetime
import functools
import itertools
import os
import pathlib
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ruq_jax.io.columns import is_header
from ruq_jax.io.dates import as_time_zero
from ruq_jax.io.row_reader import Pod, RowReader
from ruq_jax.io.rows import Cell, as_text, folded
from ruq_jax.io.sheets import Sheet, read_sheet
from ruq_jax.problem.file_rows import DataFile
from ruq_jax.problem.observations import TIME_ZERO_ADVICE, Bound, Detection, Measurement
from ruq_jax.problem.problem import Problem

_FAULTS_SHOWN = 10
_ONLY_STAGE = "1"

Stages = dict[str, list[Measurement | Bound | Detection]]


def read_measurements(
    path: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time: str | None = None,
    time_zero: str | datetime.date | int | None = None,
    pod: Pod | Mapping[str, Pod] | None = None,
    at: str | Sequence[str] | None = None,
) -> list[Measurement | Bound | Detection]:
    """The observations in a CSV, TSV or xlsx table with the columns quantity, value and std, in stage order.

    A column ``kind`` may say equal, at most, at least, found or not found, and a column ``found`` yes or no.
    Other columns, such as the date and the inspector, stay with the observations, and ``save_report`` lists them.
    Anything wrong or ambiguous raises a ``ValueError`` with the row and the cause.

    Args:
        path: The file.
        problem: If given, names are checked against its quantities, whatever their letter case and spaces.
        decimal: The decimal mark, ``"."`` or ``","``, where the file leaves it in doubt.
        encoding: The encoding of a text file, such as ``"cp1252"``, where that is in doubt.
        sheet: The name of the sheet, in a workbook.
        time: The title of the column that holds each observation's time. No column is read as times
            unless it is named here.
        time_zero: The date at which the analysis has the time 0, such as ``"1990-07-01"`` or ``1990``. The times
            are then dates or calendar years, and become ages in years.
        pod: The probability of detection, for rows that say whether something was found: a function of the
            size, or a dict of such functions by quantity.
        at: The titles of the columns that hold each reading's coordinates on a field, such as ``("x", "y")``. They
            are left empty in a row whose quantity is one number.

    Example:
        >>> with open("inspections.csv", "w") as file:
        ...     print("quantity,value,std", "R,4.6,0.5", sep="\\n", file=file)
        >>> ruq.read_measurements("inspections.csv")
        [Measurement('R', value=4.6, std=0.5)]
    """
    stages = read_stages(
        path,
        problem,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        time=time,
        time_zero=time_zero,
        pod=pod,
        at=at,
    )
    return [observation for stage in stages.values() for observation in stage]


def read_stages(
    path: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time: str | None = None,
    time_zero: str | datetime.date | int | None = None,
    pod: Pod | Mapping[str, Pod] | None = None,
    at: str | Sequence[str] | None = None,
) -> Stages:
    """As ``read_measurements``, but by the label in the column ``stage``; without one, all are in stage "1".

    Stages that are numbered or dated year first are sorted, and others stay as they first appear.

    Args:
        path: The file.
        problem: If given, names are checked against its quantities, whatever their letter case and spaces.
        decimal: The decimal mark, ``"."`` or ``","``, where the file leaves it in doubt.
        encoding: The encoding of a text file, such as ``"cp1252"``, where that is in doubt.
        sheet: The name of the sheet, in a workbook.
        time: The title of the column that holds each observation's time. No column is read as times
            unless it is named here.
        time_zero: The date at which the analysis has the time 0, such as ``"1990-07-01"`` or ``1990``. The times
            are then dates or calendar years, and become ages in years.
        pod: The probability of detection, for rows that say whether something was found: a function of the
            size, or a dict of such functions by quantity.
        at: The titles of the columns that hold each reading's coordinates on a field, such as ``("x", "y")``. They
            are left empty in a row whose quantity is one number.

    Example:
        >>> with open("inspections.csv", "w") as file:
        ...     print("stage,quantity,value,std", "2024,R,4.2,0.5", "2019,R,4.6,0.5", sep="\\n", file=file)
        >>> list(ruq.read_stages("inspections.csv"))
        ['2019', '2024']
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    if not (problem is None or isinstance(problem, Problem)):
        raise TypeError(f"problem must be a ruq.Problem, not a {type(problem).__name__}.")
    if not (time is None or isinstance(time, str)):
        raise TypeError(f'time must be the title of a column, such as "year", not {time!r}.')
    if not (pod is None or all(map(callable, pod.values() if isinstance(pod, Mapping) else [pod]))):
        raise TypeError(f"pod must be a function of the size, or a dict of such functions, not {pod!r}.")
    if time_zero is not None and time is None:
        raise ValueError('time_zero needs the title of the column of dates as well, as in time="date".')
    titles = [at] if isinstance(at, str) else () if at is None else at
    if not isinstance(titles, Sequence) or not all(isinstance(title, str) for title in titles):
        raise TypeError(f'at must hold the titles of columns, such as ("x", "y"), not {at!r}.')
    zero = None if time_zero is None else as_time_zero(time_zero)
    options = _options_text(decimal=decimal, encoding=encoding, sheet=sheet, time=time, time_zero=zero, at=at)
    try:
        table = _table(pathlib.Path(path), encoding, sheet, has_detections=pod is not None)
        reader = RowReader(table, problem, decimal, time, zero, pod, titles)
        stages = _stages(reader, DataFile(os.fspath(path), table.sha256, options, _heading(table)))
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    if hidden := [row.number for row in table.rows if row.hidden]:
        warnings.warn(
            f"{os.fspath(path)}: These rows are hidden, and were read like the others: {_ranges(hidden)}. "
            "Delete those that should not count.",
            stacklevel=2,
        )
    if reader.times.may_be_dates:
        warnings.warn(
            f"{os.fspath(path)}: The times look like dates such as 20190512, but were read as plain numbers. "
            + TIME_ZERO_ADVICE,
            stacklevel=2,
        )
    return stages


def _table(path: pathlib.Path, encoding: str | None, sheet: str | None, has_detections: bool) -> Sheet:
    table = read_sheet(path, functools.partial(is_header, has_detections=has_detections), encoding, sheet)
    if table is None and not has_detections:
        # The rows of a table of detections then say that the probability of detection is missing.
        return _table(path, encoding, sheet, has_detections=True)
    if table is None:
        raise ValueError(
            "No header was found. One row must name the columns quantity, value and std, or quantity and found."
        )
    return table


def _options_text(**options: Any) -> str:
    """Those that were given, as they would be typed."""
    plain = {
        name: str(value) if isinstance(value, datetime.date) else value for name, value in options.items()
    }
    return ", ".join(f"{name}={value!r}" for name, value in plain.items() if value is not None)


def _heading(table: Sheet) -> str:
    lines = (" ".join(as_text(cell) for cell in row.cells if cell != "") for row in table.above)
    return "\n".join(lines)


def _ranges(numbers: list[int]) -> str:
    """Ascending numbers as in "3, 7 to 12"."""
    parts: list[str] = []
    for _, pairs in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 3 else map(str, run)
    return ", ".join(parts)


def _stages(reader: RowReader, file: DataFile) -> Stages:
    columns = reader.columns
    stages: Stages = {}
    labels: dict[str, str] = {}
    faults = []
    for row in reader.rows:
        try:
            observation = reader.observation(row).replace(
                source=f"{file.path}: Row {row.number}", file_row=reader.file_row(row, file)
            )
            label = _label(columns.cell(row, "stage")) if "stage" in columns else _ONLY_STAGE
            stages.setdefault(labels.setdefault("".join(label.casefold().split()), label), []).append(
                observation
            )
        except ValueError as error:
            faults.append(f"Row {row.number}: {error}")
            if len(faults) > _FAULTS_SHOWN:
                faults[-1] = "More rows are wrong."
                break
    if faults:
        raise ValueError("\n".join(faults))
    return {label: stages[label] for label in _in_order(stages)}


def _label(cell: Cell) -> str:
    if cell == "":
        raise ValueError("the stage is missing. Fill it in on every row.")
    whole = re.fullmatch(r"0*(\d+)([.,]0+)?", as_text(cell))
    return whole[1] if whole else " ".join(as_text(cell).split())


def _in_order(stages: Iterable[str]) -> list[str]:
    labels = list(stages)
    if all(re.fullmatch(r"-?\d+([.,]\d+)?", label) for label in labels):
        return sorted(labels, key=lambda label: float(label.replace(",", ".")))
    dated = all(re.match(r"\d{4}[-/.]\d", label) for label in labels)
    patterns = {re.sub(r"\d+", "0", folded(label)) for label in labels}
    if dated or (len(patterns) == 1 and all(len(re.findall(r"\d+", label)) == 1 for label in labels)):
        return sorted(labels, key=lambda label: [int(number) for number in re.findall(r"\d+", label)])
    return labels
