"""What ``lifetime`` refuses before it samples."""

from typing import Any

import jax
import numpy as np

from ruq_jax.gaps import require_no_gaps
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.variable import Constant, unknown_name_message
from ruq_jax.problem.observations import TIME_ZERO_ADVICE
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.repairs import repairs_among
from ruq_jax.studies.service_life.steps import index_of
from ruq_jax.studies.service_life.timeline import Timeline
from ruq_jax.surrogates.model import Surrogate

_MOST_REFERENCE_PERIODS = 20_000
_FIRST_CALENDAR_YEAR = 1800
_LAST_CALENDAR_YEAR = 2300
_GREATEST_AGE = 200


def checked_times(times: Any) -> np.ndarray:
    require_no_gaps(times, "times")
    try:
        given = np.asarray(times)
    except ValueError:
        given = np.array(None)
    if given.dtype.kind not in "fiu" or given.ndim != 1 or not given.size:
        raise TypeError(f"times must be a list of numbers, such as range(1, 51), not {times!r}.")
    grid = given.astype(np.float64)
    if not np.all(np.isfinite(grid)):
        raise ValueError(f"times must be finite, but holds {grid[~np.isfinite(grid)][0]}.")
    for position in np.flatnonzero(np.diff(grid) <= 0):
        before, after = grid[position : position + 2]
        fault = f"{after:g} is repeated" if before == after else f"{after:g} comes after {before:g}"
        raise ValueError(f"times must increase, but {fault}.")
    if np.any(np.diff(grid.astype(jax.numpy.result_type(float))) <= 0):
        raise ValueError(
            "times differ by too little for float32. Count from a later start, or enable float64."
        )
    return grid


def check_names(problem: Problem, time: str, renewed: tuple[str, ...]) -> None:
    variables = problem.inputs.variables
    if time not in variables:
        raise ValueError(
            f'lifetime needs the time among the inputs, as in {{"{time}": 0.0}}, or its name as time=. '
            + unknown_name_message(time, problem.inputs.names)
        )
    kinds = (Constant, Marginal) if isinstance(problem.model, Surrogate) else (Constant,)
    if not isinstance(variables[time], kinds) or variables[time].shape:
        raise ValueError(
            f'The time {time!r} must be one constant number among the inputs, as in {{"{time}": 0.0}}.'
        )
    if isinstance(problem.model, Surrogate) and time in problem.model.constants:
        raise ValueError(
            f"The surrogate was trained at one value of {time!r}, so it cannot follow the model over time. "
            "If the solver does not read the time, list what it does read in BlackBox(inputs=...)."
        )
    for name in renewed:
        if name not in variables:
            raise ValueError(f"Cannot renew {name!r}. {unknown_name_message(name, problem.inputs.names)}")
        if name == time or not variables[name].dim:
            raise ValueError(f"Cannot renew {name!r}, which has no randomness of its own.")


def check_correlation(timeline: Timeline) -> None:
    _require_uncorrelated(timeline, timeline.renewed, "renewed")
    for names in timeline.replaced:
        _require_uncorrelated(timeline, names, "renewed by a repair")


def _require_uncorrelated(timeline: Timeline, names: tuple[str, ...], how: str) -> None:
    """Variables that are drawn afresh must be independent of those that are not."""
    inputs = timeline.inputs
    if pair := inputs.copula_across(timeline.belongs_to(names)):
        raise ValueError(
            f"{pair[0]!r} and {pair[1]!r} have a copula, but only one of them is {how}. Renew both, or write the "
            "renewed one as a function of the other."
        )
    if inputs.correlation_factor is None:
        return
    coordinates = inputs.correlated_coordinates()
    is_renewed = timeline.belongs_to(names)[coordinates]
    crosses = (is_renewed[:, None] != is_renewed) & (np.abs(np.asarray(inputs.correlation_factor)) > 1e-6)
    for pair in np.argwhere(crosses):
        first, second = (inputs.labels[index] for index in coordinates[pair])
        raise ValueError(
            f"{first!r} and {second!r} are correlated, but only one of them is {how}. Renew both, or write the "
            "renewed one as a function of the other."
        )


def check_repairs(problem: Problem, times: np.ndarray) -> None:
    repairs = repairs_among(problem.observations)
    if repairs and (times[0] < 0 or _are_calendar_years(times)):
        raise ValueError(
            f"A repair starts the age again, so times must be ages, but they run from {times[0]:g} to "
            f"{times[-1]:g}. Count them from the start of the life."
        )
    for repair in (one for one in repairs if one.time <= 0):
        raise ValueError(f"{repair.description} must come after time 0, when the life begins.")


def past_periods(survived: Any, times: np.ndarray) -> int:
    """How many periods are known to have been survived."""
    if survived is None:
        return 0
    require_no_gaps(survived, "survived")
    if np.ndim(survived) or np.asarray(survived).dtype.kind not in "fiu":
        raise TypeError(f"survived must be a time, such as 30, not {survived!r}.")
    period = index_of(float(survived), times)
    if period is None:
        raise ValueError(
            f"survived must be one of times, but is {survived:g}. Include the past in times, since the structure "
            "has survived each of its periods."
        )
    if period == len(times) - 1:
        raise ValueError(f"survived is {survived:g}, the last of times, so no time is left to assess.")
    return period + 1


def checked_reference_period(period: Any, times: np.ndarray, renewed: tuple[str, ...]) -> float | None:
    if period is None:
        return None
    require_no_gaps(period, "reference_period")
    if np.ndim(period) or np.asarray(period).dtype.kind not in "fiu":
        raise TypeError(
            f"reference_period must be one length of time, such as 1, not {period!r}. If the loads are maxima over "
            "different periods, bring them to one with ruq.Maximum."
        )
    if not 0 < period < np.inf:
        raise ValueError(f"reference_period must be positive and finite, but is {period:g}.")
    if not renewed:
        raise ValueError("reference_period is that of the renewed variables. Name them with renewed=.")
    if times[0] < 0 or times[-1] == 0 or _are_calendar_years(times):
        raise ValueError(
            f"With a reference period the loads act from time 0 on, so times must be ages, but they run from "
            f"{times[0]:g} to {times[-1]:g}. Count them from the start of the life, and include an early one."
        )
    if times[-1] > _MOST_REFERENCE_PERIODS * period:
        raise ValueError(
            f"The times span {times[-1] / period:,.0f} reference periods, and lifetime can follow "
            f"{_MOST_REFERENCE_PERIODS:,}. Check that both have one unit, or lengthen the period with ruq.Maximum."
        )
    return float(period)


def check_time_origin(problem: Problem, times: np.ndarray) -> None:
    """Refuse calendar years or dates among ages, and the reverse.

    A clean inspection at an age of 2,010 years would otherwise prove any structure safe.
    """
    span = f"times run from {times[0]:g} to {times[-1]:g}"
    # Times in days or cycles can be as large as a year's number, so only a far larger date stands out from them.
    may_be_years = times[-1] <= _FIRST_CALENDAR_YEAR / 3 or _are_calendar_years(times)
    latest = max((3 if may_be_years else 100) * times[-1], _FIRST_CALENDAR_YEAR)
    for observation in problem.observations:
        if observation.time is None:
            continue
        time = float(observation.time)
        if time >= latest:
            raise ValueError(
                f"{observation.description} has the time {time:.10g}, which looks like a calendar year or a date, "
                f"but {span}. Count both from the same time zero, as by subtracting the year of construction. "
                + TIME_ZERO_ADVICE
            )
        if time <= _GREATEST_AGE and _are_calendar_years(times):
            raise ValueError(
                f"{observation.description} has the time {time:g}, which looks like an age, but {span}, which look "
                "like calendar years. Count both from the same time zero. If they already do, add an early time to "
                "times."
            )


def _are_calendar_years(times: np.ndarray) -> bool:
    return bool(times[0] >= _FIRST_CALENDAR_YEAR and times[-1] <= _LAST_CALENDAR_YEAR)
