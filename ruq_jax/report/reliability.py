"""The report's section on β: by stage, by limit state, or over time."""

import functools
import math
from typing import Any

import numpy as np
import scipy

from ruq_jax.plots.maps import has_map, map_height
from ruq_jax.problem.between_places import place_text
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import Block, Cell, Table, number
from ruq_jax.report.conclusion import (
    CURVE_MEANINGS,
    assessed_times,
    beta_range_text,
    coming_period,
    compared,
    conclude,
    decisive_period,
    governing_element,
    objections,
    probability_interval,
)
from ruq_jax.report.figures import draw_map, draw_reliability, picture
from ruq_jax.results.elements import element_labels, element_text, shown_elements, worst_first
from ruq_jax.results.text import percent, probability_text, status_name

_MOST_LIMIT_STATES = 25
_TIMES_SHOWN = 10


def reliability(assessment: Assessment) -> list[Block]:
    maps = [_map(assessment)] if has_map(assessment.last) else []
    whole, assessment = assessment, assessment.at_governing_elements()
    draw = functools.partial(draw_reliability, assessment=assessment)
    if assessment.is_over_time:
        caption = (
            f"{CURVE_MEANINGS[assessment.curve].capitalize()}, with its 95 % interval. Each curve uses all the data "
            "of its stage, whenever they were taken. Triangles mark the times of observations."
        )
        if whole.last.shape:
            index = governing_element(whole.last, whole.target_beta, whole.curve)
            caption += (
                " This figure and the tables are for the limit state that governs each stage. In the last stage that "
                f"is {element_text(whole.last, index)}."
            )
        return [*maps, picture(draw, 3.8, caption), _by_time(assessment), *_stages_over_time(assessment)]
    blocks: list[Block] = [*maps] or [picture(draw, 3.0, "The estimates with their 95 % intervals.")]
    if assessment.problem.shape:
        blocks.append(_by_limit_state(assessment))
    if len(assessment.stages) > 1 or not assessment.problem.shape:
        blocks.append(_by_stage(assessment))
    return blocks


def _map(assessment: Assessment) -> Block:
    shows_time = assessment.is_over_time and assessment.target_beta is not None
    subject = (
        "The first time at which each place's estimate misses the target" if shows_time else "β at each place"
    )
    draw = functools.partial(draw_map, assessment=assessment)
    return picture(draw, map_height(assessment.last.places), f"{subject}, in the last stage.")


def _header(assessment: Assessment, *first: str) -> list[str]:
    target = [] if assessment.target_beta is None else ["Target"]
    return [*first, "Pf", "β", "95 % interval of β", "COV", "Status", *target]


def _rows(assessment: Assessment, stage: Any) -> list[list[Cell]]:
    """The cells under ``_header`` for each limit state or time of one stage."""
    estimates = stage.curve(assessment.curve) if assessment.is_over_time else stage
    columns = (estimates.log_pf, estimates.cov, estimates.status, *probability_interval(estimates))
    rows = [_estimate_cells(*row) for row in zip(*map(np.atleast_1d, columns), strict=True)]
    if assessment.target_beta is not None:
        comparison = compared(estimates, assessment.target_beta)
        is_in_doubt = bool(objections(stage, assessment.problem))
        for index, row in enumerate(rows):
            word = "undecided" if is_in_doubt else comparison.word(index)
            row.append(Cell(word, word))
    return rows


def _estimate_cells(log_pf: Any, cov: Any, status: Any, low: float, high: float) -> list[Cell]:
    beta = -scipy.special.ndtri_exp(float(log_pf))
    if log_pf != -np.inf:
        pf = probability_text(log_pf, 2)
    else:
        pf = f"below {high:.2e}" if 0 < high < 1 else "0" if high == 0 else "unknown"
    texts = (
        pf,
        f"{beta:.2f}" if np.isfinite(beta) else "",
        beta_range_text(low, high),
        percent(float(f"{cov:.2g}")) if np.isfinite(cov) and (low > 0 or high < 1) else "",
    )
    return [*map(number, texts), Cell(status_name(status), "missed" if status else "")]


def _by_stage(assessment: Assessment) -> Table:
    is_vector = bool(assessment.problem.shape)
    rows = []
    for label, result in assessment.stages.items():
        worst = worst_first(result.log_pf)[0]
        name = [element_labels(result)[worst]] if is_vector else []
        rows.append([label, *name, *_rows(assessment, result)[worst]])
    return Table(_header(assessment, "Stage", *["Largest Pf"] * is_vector), rows)


def _by_limit_state(assessment: Assessment) -> Table:
    result = assessment.last
    labels = element_labels(result)
    if result.places is not None:
        labels = [
            f"{label} at {place_text(place)}" for label, place in zip(labels, result.places, strict=True)
        ]
    cells = _rows(assessment, result)
    shown = shown_elements(result.log_pf, _MOST_LIMIT_STATES)
    note = "The last stage."
    if len(shown) < len(labels):
        note += f" These are the {len(shown)} of {len(labels):,} limit states with the largest Pf."
    return Table(_header(assessment, "Limit state"), [[labels[i], *cells[i]] for i in shown], note)


def _by_time(assessment: Assessment) -> Table:
    """Evenly spaced times, those around the decisive one, and the coming period."""
    life = assessment.last
    assessed = np.flatnonzero(assessed_times(life))
    decisive = decisive_period(life, assessment.target_beta, assessment.curve)
    spaced = assessed[:: -math.ceil(len(assessed) / _TIMES_SHOWN)]
    shown = np.union1d([assessed[0], *spaced], assessed[np.abs(assessed - decisive) <= 2])
    coming = coming_period(life)
    if coming is not None:  # If the present period is nearly over, the one after it matters as much.
        shown = np.union1d(shown, assessed[assessed >= coming][:2])
    cells = _rows(assessment, life)
    times = [number(f"{time:g}") for time in life.times]
    note = f"The last stage, at {len(shown)} of {len(assessed):,} times. Pf is {CURVE_MEANINGS[assessment.curve]}."
    if coming is not None:
        times[coming] = Cell(f"{times[coming].text} (coming)", "number marked")
        note += " The coming period is the first that ends after the latest data or known survival."
    header = _header(assessment, assessment.particulars.with_unit(life.time))
    return Table(header, [[times[index], *cells[index]] for index in shown], note)


def _stages_over_time(assessment: Assessment) -> list[Block]:
    rows = []
    for label, life in assessment.stages.items():
        row: list[str | Cell] = [label, number(f"{life.times[-1]:g}")]
        row += [number(_estimate_cells(*_at_end(life.cumulative))[0].text)]
        if assessment.target_beta is not None:
            met_until = conclude(life, assessment.problem, assessment.target_beta, assessment.curve).met_until
            row.append(number("no time" if met_until is None else f"{life.time} = {met_until:g}"))
        rows.append([*row, Cell("ok") if life.ok else Cell("not ok", "missed")])
    target = [] if assessment.target_beta is None else ["Target met up to"]
    return [Table(["Stage", "Last time", "Probability of failure by then", *target, "Status"], rows)]


def _at_end(curve: Any) -> tuple[Any, ...]:
    return curve.log_pf[-1], curve.cov[-1], curve.status[-1], *probability_interval(curve)[:, -1]
