"""The report's section on the variables after the data."""

import functools
import math

import numpy as np

from ruq_jax.plots.runs import BeforeAndAfter, draw_before_and_after
from ruq_jax.plots.summary import in_turn
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import FRACTILES, Block, Cell, Paragraph, Table, number, significant, warning
from ruq_jax.report.figures import picture
from ruq_jax.results.result import Result

TITLE = "The variables after the data"
_VARIABLES_LISTED = 20
_VARIABLES_DRAWN = 4
_FEWEST_POINTS = 100  # Five of them lie beyond each outer fractile.


def section(assessment: Assessment, influential: list[str]) -> list[Block]:
    """Empty without data. Of many variables, the ``influential`` ones and the most changed are shown."""
    if assessment.posterior is None:
        return [Paragraph(_why_not(assessment))] if assessment.observations else []
    if not assessment.posterior.values:
        return [Paragraph("Every variable is drawn afresh or changes with time, so none is listed.")]
    samples = BeforeAndAfter.of(assessment.posterior, assessment.problem)
    chosen = in_turn([name for name in influential if name in samples.after], samples.most_changed())
    labels = {name: assessment.particulars.with_unit(name) for name in chosen[:_VARIABLES_DRAWN]}
    draw = functools.partial(draw_before_and_after, samples=samples, labels=labels)
    caption = "The most influential variables, and those that the data changed most."
    size = float(1 / np.sum(samples.weights**2))
    doubts = [warning("These numbers rest on few samples, and the fractiles are rough.")] * (
        size < _FEWEST_POINTS
    )
    return [*doubts, _table(assessment, samples, chosen, size), picture(draw, 2.2, caption)]


def _why_not(assessment: Assessment) -> str:
    last = assessment.last
    if isinstance(last, Result) and last.posterior_samples is None:
        return "The result holds no samples of the posterior. Make it with a sampling method and keep_samples=True."
    return "The result holds no usable samples of the posterior."


def _table(assessment: Assessment, samples: BeforeAndAfter, chosen: list[str], size: float) -> Table:
    shown = sorted(chosen[:_VARIABLES_LISTED], key=list(samples.before).index)
    rows = [[assessment.particulars.with_unit(name), *_cells(samples, name)] for name in shown]
    note = (
        f"From weighted samples with an effective size of {size:,.0f}. Each mean is then uncertain by about "
        f"{1 / math.sqrt(size):.2f} standard deviations, or by more if the method uses Markov chains."
    )
    life = assessment.last
    if assessment.is_over_time and life.survived is not None and not life.shape:
        note += f" Survival up to {life.time} = {life.survived:g} counts among the data."
    if assessment.has_repairs:
        note += " A replaced variable is given as it is after the last repair."
    if len(shown) < len(chosen):
        note += f" These are the {len(shown)} most influential or most changed of {len(chosen):,}."
    header = [
        "Variable",
        "Before: median (5 % to 95 %)",
        "Mean",
        "Standard deviation",
        "5 %",
        "Median",
        "95 %",
    ]
    return Table(header, rows, note)  # type: ignore[arg-type]


def _cells(samples: BeforeAndAfter, name: str) -> list[Cell]:
    values, weights = samples.after[name], samples.weights
    mean = np.average(values, weights=weights)
    std = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    fractiles = np.quantile(values, FRACTILES, weights=weights, method="inverted_cdf")
    low, median, high = (significant(value, 3) for value in np.quantile(samples.before[name], FRACTILES))
    mean_text, *others = (_rounded(value, std) for value in (mean, *fractiles))
    return list(map(number, [f"{median} ({low} to {high})", mean_text, _rounded(std, std), *others]))


def _rounded(value: float, std: float) -> str:
    """To the second digit of the standard deviation, beyond which the samples say nothing."""
    if not (value and std and np.isfinite(value) and np.isfinite(std)):
        return significant(value, 6)
    decimals = 1 - math.floor(math.log10(std))
    digits = min(max(math.floor(math.log10(abs(value))) + 1 + decimals, 2), 15)
    # The alternate form keeps the zeros at the end of the decimals.
    return f"{value:#.{digits}g}" if decimals > 0 else significant(value, digits)
