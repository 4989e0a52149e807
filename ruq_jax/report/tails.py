"""The report's section on exceedance curves."""

import math
from collections.abc import Mapping
from typing import Any

from ruq_jax.plots import tails
from ruq_jax.problem.problem import Problem
from ruq_jax.report.blocks import Block, Paragraph, Table, number, warning
from ruq_jax.report.conclusion import Conclusion
from ruq_jax.report.figures import picture
from ruq_jax.studies.tails.curve import HEADER, Exceedance, decade_rows, doubts, label, spent


def split_curves(results: Any, problem: Any) -> tuple[dict[str, Exceedance], Any]:
    """The exceedance curves among a report's results, and the rest, which is None if there is nothing else."""
    if isinstance(results, Exceedance):
        results = {"with the data" if results.observation_count else "prior": results}
    if not isinstance(results, Mapping) or not any(isinstance(one, Exceedance) for one in results.values()):
        return {}, results
    curves = {str(name): one for name, one in results.items() if isinstance(one, Exceedance)}
    for name, curve in curves.items():
        if isinstance(problem, Problem) and not _belongs(curve, problem):
            raise ValueError(
                f"The curve {name!r} is from a problem with other variables or more observations."
            )
    return curves, {name: one for name, one in results.items() if not isinstance(one, Exceedance)} or None


def _belongs(curve: Exceedance, problem: Problem) -> bool:
    return curve.input_names == tuple(problem.inputs.names) and curve.observation_count <= len(
        problem.observations
    )


def conclusion(curves: Mapping[str, Exceedance]) -> Conclusion:
    """The top of a page that holds only curves."""
    reasons = tuple(f"{name}: {text}" for name, curve in curves.items() for text in doubts(curve))
    headline = "This report gives exceedance curves, and draws no conclusion."
    return Conclusion(math.nan, "undecided" if reasons else "none", headline, reasons)


def section(curves: Mapping[str, Exceedance]) -> list[Block]:
    """A figure for each quantity, since they may differ in their units, and a table for each curve."""
    blocks: list[Block] = []
    for quantity in dict.fromkeys(map(label, curves.values())):
        own = {name: curve for name, curve in curves.items() if label(curve) == quantity}
        blocks.append(_figure(own, quantity))
        for name, curve in own.items():
            blocks += [Paragraph(f"{quantity}, {name}:", "lead"), *map(warning, doubts(curve)), _table(curve)]
    return blocks


def _figure(curves: Mapping[str, Exceedance], quantity: str) -> Block:
    caption = f"The probability that {quantity} exceeds each level, with its 95 % interval."
    return picture(lambda figure: tails.exceedance(curves, ax=figure.subplots()), 3.6, caption)


def _table(curve: Exceedance) -> Table:
    note = (
        f"Observations used: {curve.observation_count:,}. It took {spent(curve)}. To repeat it: "
        f"down_to={curve.down_to!r}, target_cov={curve.target_cov!r}, max_calls={curve.max_calls}, "
        f"key data {curve.key_data.tolist()}."
    )
    return Table(HEADER, [list(map(number, row)) for row in decade_rows(curve)], note)
