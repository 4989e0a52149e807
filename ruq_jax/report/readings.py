"""The report's plots of each measured quantity over time, with its readings."""

import functools
import math
from collections import defaultdict
from typing import Any

import numpy as np

from ruq_jax.inputs.variable import Constant
from ruq_jax.io.dates import is_date, read_date
from ruq_jax.plots.readings import Panel, Reading, draw_readings
from ruq_jax.problem.observations import Bound, Detection, Measurement, NamedStd, Observation, label_of
from ruq_jax.problem.repairs import repairs_among
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import Block, Paragraph
from ruq_jax.report.figures import picture
from ruq_jax.report.predictions import predictions

_MOST_QUANTITIES = 24
_PANELS_A_FIGURE = 6
_TIMES = 48

Numbered = dict[int, Any]
"""The observations of one quantity, by their numbers in the report's table."""


def pictures(assessment: Assessment) -> list[Block]:
    by_quantity: dict[Any, Numbered] = defaultdict(dict)
    for count, one in enumerate(assessment.observations, 1):
        if isinstance(one, Measurement | Bound | Detection):
            by_quantity[one.quantity][count] = one
    quantities = list(by_quantity)[:_MOST_QUANTITIES]
    times = _times(assessment)
    before, after = predictions(assessment, quantities, times)
    panels = [
        _panel(assessment, by_quantity[one], times, before.get(one), after.get(one)) for one in quantities
    ]
    blocks: list[Block] = []
    for start in range(0, len(panels), _PANELS_A_FIGURE):
        own = panels[start : start + _PANELS_A_FIGURE]
        height = 0.7 + 2.2 * math.ceil(len(own) / 2)
        blocks.append(
            picture(functools.partial(draw_readings, panels=own), height, _caption(assessment, own))
        )
    if len(by_quantity) > len(quantities):
        blocks.append(
            Paragraph(f"These are the first {len(quantities)} of {len(by_quantity):,} quantities.", "note")
        )
    return blocks


def _caption(assessment: Assessment, panels: list[Panel]) -> str:
    text = "The readings, with their errors."
    if any(panel.before is not None for panel in panels):
        source = "model" if assessment.without_solver in (None, assessment.problem) else "surrogate"
        text += f" Lines and bands are the {source}'s median and its range."
    text += " Each range is from 5 % to 95 %."
    if any(one.at is not None or np.ndim(getattr(one, "value", 0)) for one in assessment.observations):
        text += " The places of a field, or the elements of a vector, are taken together."
    if any(panel.before is None for panel in panels):
        text += " The solver's responses have no bands, since those would need further calls."
    return text


def _times(assessment: Assessment) -> np.ndarray:
    """Evenly spaced over those of the analysis and of the data, and on both sides of each repair."""
    known = [float(one.time) for one in assessment.observations if one.time is not None]
    variable = assessment.problem.inputs.variables.get(assessment.time_name or "")
    if assessment.is_over_time:
        known += list(assessment.last.times)
    elif isinstance(variable, Constant):
        known.append(float(variable.value))
    first, last = min(known, default=0.0), max(known, default=0.0)
    repairs = np.array([float(one.time) for one in repairs_among(assessment.observations)])
    after_repairs = repairs + (last - first) / (10 * _TIMES)
    return np.unique(np.concatenate([np.linspace(first, last, _TIMES), repairs, after_repairs]))


def _panel(
    assessment: Assessment, observations: Numbered, times: np.ndarray, before: Any, after: Any
) -> Panel:
    """Against the time if the readings have one, else against their dates, and else against their numbers."""
    particulars = assessment.particulars
    first = next(iter(observations.values()))
    name = label_of(first.quantity)
    title = (
        f"the quantity of no. {next(iter(observations))}"
        if name == "a function"
        else particulars.with_unit(name)
    )
    places: list[Any]
    if any(one.time is not None for one in observations.values()):
        places = [times[0] if one.time is None else float(one.time) for one in observations.values()]
        axis = particulars.with_unit(assessment.time_name or "time")
    else:
        dates = list(map(_date, observations.values()))
        places, axis = (dates, "date") if all(dates) else (list(observations), "no. of the observation")
        before, after = (None if band is None else band[:, :1] for band in (before, after))
    found = [one for pair in zip(places, observations.values(), strict=True) for one in _readings(*pair)]
    return Panel(axis, title, found, times, before, after)


def _date(observation: Observation) -> Any:
    """From a column of the file whose title says date or year, or None."""
    columns = observation.file_row.other_columns if observation.file_row else {}
    texts = (
        text for title, text in columns.items() if "date" in title.casefold() or "year" in title.casefold()
    )
    return next((read_date(text) for text in texts if is_date(text)), None)


def _readings(place: Any, observation: Any) -> list[Reading]:
    if isinstance(observation, Detection):
        return [Reading(place, "found" if observation.found else "not found", math.nan, 0.0)]
    std = observation.std
    if isinstance(observation, Bound):
        is_upper = observation.at_most is not None
        kind, values = ("at most", observation.at_most) if is_upper else ("at least", observation.at_least)
    else:
        kind, values = "measured", observation.value
        if std is None and not isinstance(observation.relative_std, NamedStd):
            std = observation.relative_std * np.abs(values)
    stds = np.broadcast_to(0 if std is None or isinstance(std, NamedStd) else std, np.shape(values))  # type: ignore[arg-type]
    return [Reading(place, kind, *pair) for pair in zip(np.ravel(values), np.ravel(stds), strict=True)]  # type: ignore[arg-type]
