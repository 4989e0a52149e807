"""The report's section on the data: each observation with all that its file says, and the plots of the readings."""

from typing import Any

import numpy as np

from ruq_jax.io.rows import folded
from ruq_jax.problem.observations import Bound, Detection, Inequality, Measurement, NamedStd, Observation
from ruq_jax.problem.repairs import Repair
from ruq_jax.report import readings
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import (
    MOST_ROWS,
    Block,
    Paragraph,
    left_out,
    number,
    values_text,
    warning,
    within_page,
)
from ruq_jax.report.sources import name_of

_DIGITS = 10  # A reading is shown as it was typed.


def data(assessment: Assessment) -> list[Block]:
    observations = assessment.observations
    if not observations:
        return [Paragraph("There are no observations.")]
    files = dict.fromkeys(one.file_row.file for one in observations if one.file_row)
    headings = [
        Paragraph(f"{file.path} is headed: {file.heading}", "notes") for file in files if file.heading
    ]
    numbers = ["No.", *map(str, range(1, len(observations[:MOST_ROWS]) + 1))]
    groups = [
        [[title, *cells[:MOST_ROWS]] for title, cells in columns if any(cells)]
        for columns in (_columns(assessment), _file_columns(observations[:MOST_ROWS], len(files) == 1))
    ]
    return [
        *_conflicts(assessment),
        *_other_units(assessment),
        *headings,
        *within_page(numbers, groups, left_out(len(observations), "observations")),
        *readings.pictures(assessment),
    ]


def _columns(assessment: Assessment) -> list[tuple[str, list[Any]]]:
    observations = assessment.observations
    particulars = assessment.particulars
    labels = list(assessment.stages)
    counts = [stage.observation_count for stage in assessment.stages.values()]
    stages = [labels[np.searchsorted(counts, index, "right")] for index in range(len(observations))]
    time = particulars.with_unit(assessment.time_name or "Time")
    return [
        ("First used in", stages if len(labels) > 1 else []),
        (time, ["" if one.time is None else number(values_text(one.time)) for one in observations]),
        ("Quantity", [_name(one.quantity) for one in observations]),
        ("Coordinates", ["" if one.at is None else values_text(one.at, _DIGITS) for one in observations]),
        ("Unmasked entries", ["" if one.unmasked is None else repr(one.unmasked) for one in observations]),
        ("Finding", list(map(_finding, observations))),
        ("Standard deviation", list(map(_error, observations))),
        ("Unit", [_unit_in_file(one) or particulars.unit(one.quantity) for one in observations]),
    ]


def _file_columns(observations: list[Observation], has_one_file: bool) -> list[tuple[str, list[Any]]]:
    rows = [one.file_row.other_columns if one.file_row else {} for one in observations]
    titles = dict.fromkeys(title for row in rows for title in row)
    others = [(title, [row.get(title, "") for row in rows]) for title in titles]
    return [("Row in file", [_row(one, has_one_file) for one in observations]), *others]


def _row(observation: Observation, has_one_file: bool) -> str:
    row = observation.file_row
    if row is None:
        return ""
    return str(row.number) if has_one_file else f"{row.number} of {row.file.path}"


def _unit_in_file(observation: Observation) -> str:
    return observation.file_row.unit if observation.file_row else ""


def _other_units(assessment: Assessment) -> list[Block]:
    """No unit is ever converted, so a quantity that has two may have been misread."""
    spellings: dict[str, dict[str, str]] = {}
    for one in assessment.observations:
        for unit in filter(None, (assessment.particulars.unit(one.quantity), _unit_in_file(one))):
            spellings.setdefault(_name(one.quantity), {}).setdefault(folded(unit), unit)
    return [
        warning(
            f"{name} is given in {' and in '.join(units.values())}. Nothing was converted: check that they agree."
        )
        for name, units in spellings.items()
        if len(units) > 1
    ]


def _conflicts(assessment: Assessment) -> list[Block]:
    blocks: list[Block] = [
        warning(f"{label}: {conflict.message}")
        for label, stage in assessment.stages.items()
        for conflict in stage.conflicts
    ]
    return blocks or [Paragraph("No conflict between the data and the model was found.")]


def _name(quantity: Any) -> str:
    if quantity is None:
        return ""
    return quantity if isinstance(quantity, str) else name_of(quantity)


def _finding(observation: Observation) -> str:
    if isinstance(observation, Repair):
        names = (
            "all variables" if observation.renews is None else ", ".join(observation.renews) or "no variable"
        )
        return f"repaired, with {names} drawn afresh"
    if isinstance(observation, Measurement):
        return f"measured as {values_text(observation.value, _DIGITS)}"
    if isinstance(observation, Bound):
        is_upper = observation.at_most is not None
        return (
            f"at most {values_text(observation.at_most, _DIGITS)}"
            if is_upper
            else f"at least {values_text(observation.at_least, _DIGITS)}"
        )
    if isinstance(observation, Detection):
        outcome = "found" if observation.found else "not found"
        return f"{outcome}, with {_name(observation.pod)} as probability of detection"
    return "is ≤ 0" if isinstance(observation, Inequality) else "is the log likelihood"


def _error(observation: Observation) -> str:
    if not isinstance(observation, Measurement | Bound):
        return ""
    relative = getattr(observation, "relative_std", None)
    std = observation.std if relative is None else relative
    if std is None:
        return "exact"
    text = f"the input {std.name}" if isinstance(std, NamedStd) else values_text(std, _DIGITS)
    return text if relative is None else f"{text} times the value"
