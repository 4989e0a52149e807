"""The report's sections on the inputs and the data."""

from typing import Any

import numpy as np

from ruq_jax.inputs.joint import Dependent
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.variable import Constant, Variable
from ruq_jax.problem.observations import Bound, Detection, Inequality, Measurement, NamedStd, Observation
from ruq_jax.problem.repairs import Repair
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import Block, Cell, Paragraph, Table, number, short_repr, values_text, warning

_MOST_ROWS = 200
_PROBABILITIES = np.array([0.05, 0.5, 0.95])


def inputs(assessment: Assessment) -> list[Block]:
    given = assessment.problem.inputs
    life = assessment.last if assessment.is_over_time else None
    rows: list[list[str | Cell]] = []
    for name in given.names[:_MOST_ROWS]:
        variable = given.variables[name]
        description = _description(variable)
        if life is not None and name == life.time:
            description = (
                f"the time, in {len(life.times):,} steps from {life.times[0]:g} to {life.times[-1]:g}"
            )
        elif life is not None and name in life.renewed:
            length = "" if life.reference_period is None else f" of length {life.reference_period:g}"
            description += f", drawn afresh for each period{length}"
        rows.append([name, description, *_quantiles(variable)])
    note = "The distributions are those before any data." + _left_out(len(given.names), "inputs")
    blocks: list[Block] = [Table(["Name", "Distribution or value", "5 %", "Median", "95 %"], rows, note)]
    if given.correlation is not None:
        pairs = [[*pair, values_text(value)] for pair, value in given.correlation.values.items()]
        header = ["Variable", "Variable", f"{given.correlation.kind.capitalize()} correlation"]
        blocks.append(Table(header, pairs[:_MOST_ROWS], _left_out(len(pairs), "pairs")))
    return blocks


def _left_out(count: int, noun: str) -> str:
    return f" These are the first {_MOST_ROWS} of {count:,} {noun}." if count > _MOST_ROWS else ""


def _description(variable: Variable) -> str:
    if isinstance(variable, Constant):
        return values_text(variable.value)
    text = "a function of the inputs before it" if isinstance(variable, Dependent) else short_repr(variable)
    return text + (
        f", {variable.shape[0]:,} elements"
        if isinstance(variable, Marginal) and len(variable.shape) == 1
        else ""
    )


def _quantiles(variable: Variable) -> list[Cell]:
    if not isinstance(variable, Marginal) or variable.shape:
        return [Cell("")] * len(_PROBABILITIES)
    return [number(f"{value:.4g}") for value in np.asarray(variable.quantile(_PROBABILITIES))]


def data(assessment: Assessment) -> list[Block]:
    observations = [one.as_given or one for one in assessment.problem.observations]
    if not observations:
        return [Paragraph("There are no observations.")]
    labels = list(assessment.stages)
    counts = [stage.observation_count for stage in assessment.stages.values()]
    columns: dict[str, list[Any]] = {
        "First used in": [
            labels[np.searchsorted(counts, index, "right")] for index in range(len(observations))
        ],
        "Time": ["" if one.time is None else number(values_text(one.time)) for one in observations],
        "Quantity": [_name(one.quantity) for one in observations],
        "Coordinates": ["" if one.at is None else values_text(one.at) for one in observations],
        "Unmasked entries": ["" if one.unmasked is None else repr(one.unmasked) for one in observations],
        "Finding": list(map(_finding, observations)),
        "Standard deviation": list(map(_error, observations)),
    }
    columns = {title: cells[:_MOST_ROWS] for title, cells in columns.items() if any(cells)}
    table = Table(
        list(columns), list(zip(*columns.values(), strict=True)), _left_out(len(observations), "observations")
    )
    return [*_conflicts(assessment), table]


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
    if isinstance(quantity, str):
        return quantity
    name = getattr(quantity, "__name__", "<lambda>")
    return "a function" if name == "<lambda>" else f"the function {name}"


def _finding(observation: Observation) -> str:
    if isinstance(observation, Repair):
        names = (
            "all variables" if observation.renews is None else ", ".join(observation.renews) or "no variable"
        )
        return f"repaired, with {names} drawn afresh"
    if isinstance(observation, Measurement):
        return f"measured as {values_text(observation.value)}"
    if isinstance(observation, Bound):
        is_upper = observation.at_most is not None
        return (
            f"at most {values_text(observation.at_most)}"
            if is_upper
            else f"at least {values_text(observation.at_least)}"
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
    text = f"the input {std.name}" if isinstance(std, NamedStd) else values_text(std)
    return text if relative is None else f"{text} times the value"
