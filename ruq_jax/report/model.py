"""The report's section on the inputs."""

import numpy as np

from ruq_jax.inputs.joint import Dependent
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.variable import Constant, Variable
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import (
    FRACTILES,
    MOST_ROWS,
    Block,
    Cell,
    Table,
    left_out,
    number,
    short_repr,
    significant,
    values_text,
)
from ruq_jax.report.sources import name_of


def inputs(assessment: Assessment) -> list[Block]:
    given = assessment.problem.inputs
    life = assessment.last if assessment.is_over_time else None
    rows: list[list[str | Cell]] = []
    for name in given.names[:MOST_ROWS]:
        variable = given.variables[name]
        description = _description(variable)
        if life is not None and name == life.time:
            description = (
                f"the time, in {len(life.times):,} steps from {life.times[0]:g} to {life.times[-1]:g}"
            )
        elif life is not None and name in life.renewed:
            length = "" if life.reference_period is None else f" of length {life.reference_period:g}"
            description += f", drawn afresh for each period{length}"
        elif name in assessment.renewed:
            description += ", for the reference period"
        rows.append([assessment.particulars.with_unit(name), description, *_quantiles(variable)])
    note = "The distributions are those before any data." + left_out(len(given.names), "inputs")
    if not assessment.particulars.units:
        note += " No units were stated."
    blocks: list[Block] = [Table(["Name", "Distribution or value", "5 %", "Median", "95 %"], rows, note)]
    if lines := given.describe_dependence():
        note = "Its parameters are taken as known." + left_out(len(lines), "pairs")
        blocks.append(Table(["Dependence"], [[line] for line in lines[:MOST_ROWS]], note))
    return blocks


def _description(variable: Variable) -> str:
    if isinstance(variable, Constant):
        return values_text(variable.value)
    if isinstance(variable, Dependent):
        return f"a function of the inputs before it: {name_of(variable.function)}"
    text = short_repr(variable)
    return text + (
        f", {variable.shape[0]:,} elements"
        if isinstance(variable, Marginal) and len(variable.shape) == 1
        else ""
    )


def _quantiles(variable: Variable) -> list[Cell]:
    if not isinstance(variable, Marginal) or variable.shape:
        return [Cell("")] * len(FRACTILES)
    return [number(significant(value, 4)) for value in np.asarray(variable.quantile(np.array(FRACTILES)))]
