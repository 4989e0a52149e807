"""Whether the target reliability is met, in words that never claim more than the estimates show."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy

from ruq_jax.problem.problem import Problem
from ruq_jax.results.crashes import dependence_message
from ruq_jax.results.elements import element_labels, element_of, element_text, worst_first
from ruq_jax.results.printout import OUTSIDE_SHARE, skipped_mode_check
from ruq_jax.results.result import Result
from ruq_jax.results.status import Status, count_statuses
from ruq_jax.results.target import Comparison, compare
from ruq_jax.results.text import status_name
from ruq_jax.studies.service_life.result import Curve, Lifetime, renewal_doubt, times_text
from ruq_jax.surrogates.model import Surrogate

CURVE_MEANINGS = {
    "hazard": "the probability of failure in one period, given survival until then",
    "cumulative": "the probability of failure by each time",
    "period": "the probability that the first failure comes in a period",
}
_NAMES_LISTED = 6
_EACH_ON_ITS_OWN = (
    "Each limit state is compared on its own. The probability that any of them fails may be larger."
)
_TREAT_AS_MISSED = "Until that is settled, treat the target as not met."


@dataclasses.dataclass(frozen=True)
class Conclusion:
    """The answer for the last stage of an assessment.

    Attributes:
        target_beta: The reliability index to keep.
        verdict: ``"met"``, ``"missed"`` or ``"undecided"``, for all limit states and times together.
        headline: The verdict as a sentence.
        reasons: What it rests on, and what limits it.
        met_until: Over time, the last time up to which the target is shown to be met without a gap.
    """

    target_beta: float
    verdict: str
    headline: str
    reasons: tuple[str, ...]
    met_until: float | None = None

    def __str__(self) -> str:
        return "\n".join([self.headline, *self.reasons])


def conclude(result: Result | Lifetime, problem: Problem, target_beta: float, curve: str) -> Conclusion:
    """The conclusion of one run. ``curve`` names the curve of a ``Lifetime`` to which the target applies."""
    if isinstance(result, Lifetime):
        found = _over_time(result, target_beta, curve)
    else:
        found = _at_one_time(result, target_beta)
    causes = objections(result, problem)
    if not causes:
        return found
    reasons = (
        *(explanation for explanations in causes.values() for explanation in explanations),
        _TREAT_AS_MISSED,
    )
    headline = f"No conclusion on the target β = {target_beta:g}: {' and '.join(causes)}."
    return Conclusion(target_beta, "undecided", headline, reasons)


def objections(result: Result | Lifetime, problem: Problem) -> dict[str, list[str]]:
    """Doubts that no interval covers: each in a few words, and then in full."""
    details = getattr(result, "details", {})
    causes = {}
    if result.conflicts:
        causes["the data conflict with the model"] = [conflict.message for conflict in result.conflicts]
    if message := dependence_message(details):
        causes["the solver's crashes depend on the state"] = [message]
    if OUTSIDE_SHARE in details or isinstance(problem.model, Surrogate):
        causes["the estimate rests on a surrogate"] = [
            "The interval leaves out the surrogate's own error. Confirm the estimate on the model itself, for "
            "example with ActiveLearning, whose interval includes that error."
        ]
    return causes


def compared(estimates: Result | Curve, target_beta: float) -> Comparison:
    return compare(estimates.status, lambda level: probability_interval(estimates, level), target_beta)


def probability_interval(estimates: Result | Curve, level: float = 0.95) -> np.ndarray:
    """Both ends on a first axis, in float64 whatever the precision of the run."""
    if isinstance(estimates, Curve):
        return np.array(estimates.interval(level))
    return np.exp(np.asarray(estimates.log_interval(level), np.float64))


def beta_range_text(low: float, high: float, decimals: int = 2) -> str:
    """The range of β for an interval of Pf, rounded outwards."""
    lowest, highest = -scipy.special.ndtri([high, low]) * 10**decimals
    if not np.isfinite(lowest):
        return (
            f"below {math.ceil(highest) / 10**decimals:.{decimals}f}" if np.isfinite(highest) else "unknown"
        )
    start = f"{math.floor(lowest) / 10**decimals:.{decimals}f}"
    if not np.isfinite(highest):
        return f"above {start}"
    return f"{start} to {math.ceil(highest) / 10**decimals:.{decimals}f}"


def assessed_times(life: Lifetime) -> np.ndarray:
    """For each time, whether it comes after the known survival."""
    if life.survived is None:
        return np.ones(len(life.times), bool)
    return np.arange(len(life.times)) > np.argmin(np.abs(life.times - life.survived))


def present_time(life: Lifetime) -> float | None:
    """The latest time of an observation or of known survival, or None if there is neither."""
    return max([*life.observation_times, *([] if life.survived is None else [life.survived])], default=None)


def coming_period(life: Lifetime) -> int | None:
    """The first period that ends after the present time, or None if that is unknown or there is none."""
    present = present_time(life)
    if present is None:
        return None
    coming = np.flatnonzero(
        assessed_times(life) & (life.times > present) & ~np.isclose(life.times, present, rtol=1e-9)
    )
    return int(coming[0]) if coming.size else None


def decisive_period(life: Lifetime, target_beta: float | None, curve: str) -> int:
    """The first period in which the target is not shown to be met, or else the one with the largest Pf."""
    own = life.curve(curve)
    assessed = np.flatnonzero(assessed_times(life))
    unmet = [] if target_beta is None else assessed[~compared(own, target_beta).met[assessed]]
    # Of equal probabilities, such as several that are only bounded, the latest is taken.
    return int(unmet[0] if len(unmet) else assessed[::-1][worst_first(own.log_pf[assessed][::-1])[0]])


def governing_element(life: Lifetime, target_beta: float | None, curve: str) -> int:
    """The limit state with the largest Pf among those for which the target is first not shown to be met."""
    own = life.curve(curve)
    assessed = assessed_times(life)
    unmet = np.zeros(own.log_pf.shape, bool) if target_beta is None else ~compared(own, target_beta).met
    for period in np.flatnonzero(assessed & unmet.any(axis=1))[:1]:
        candidates = np.flatnonzero(unmet[period])
        return int(candidates[worst_first(own.log_pf[period, candidates])[0]])
    return int(worst_first(np.max(own.log_pf[assessed], axis=0))[0])


def _verdict(comparison: Comparison) -> str:
    return "missed" if comparison.missed.any() else "met" if comparison.met.all() else "undecided"


def beta_sentence(log_pf: Any, low: float, high: float) -> str:
    beta = -scipy.special.ndtri_exp(float(log_pf))
    limits = beta_range_text(low, high, 3)
    if not np.isfinite(beta):
        return f"β is {limits}."
    return f"β = {beta:.3f}, with " + (
        "no interval." if limits == "unknown" else f"a 95 % interval of {limits}."
    )


def _at_one_time(result: Result, target_beta: float) -> Conclusion:
    comparison = compared(result, target_beta)
    verdict = _verdict(comparison)
    words = "not shown to be met" if verdict == "undecided" else verdict
    headline = f"The target β = {target_beta:g} is {words}"
    if np.ndim(result.log_pf):
        scope, reasons = _limit_state_findings(result, comparison)
        headline += scope
    else:
        reasons = [beta_sentence(result.log_pf, *probability_interval(result))]
    statuses = np.atleast_1d(result.status)
    reasons += [_status_sentence(status, status.message) for status in count_statuses(statuses) if status]
    if result.interval_kind == "none":
        reasons.append(
            f"{type(result.method).__name__} is an approximation whose error is unknown. Confirm it with a sampling "
            "method, such as Auto."
        )
    elif np.any(~comparison.met & ~comparison.missed & (statuses == Status.OK)):
        reasons.append("The interval includes the target. A lower target_cov or more samples may settle it.")
    if skipped_mode_check(result):
        reasons.append(
            "Other failure modes were not searched for, so Pf may be too low. Use Auto, or check_modes=True."
        )
    if verdict == "undecided":
        reasons.append(_TREAT_AS_MISSED)
    return Conclusion(target_beta, verdict, f"{headline}.", tuple(reasons))


def _limit_state_findings(result: Result, comparison: Comparison) -> tuple[str, list[str]]:
    """The end of the headline for a vector of limit states, and the first reasons."""
    labels = [label if result.names else f"element {label}" for label in element_labels(result)]
    ranking = worst_first(result.log_pf)

    def listed(flags: np.ndarray) -> str:
        names = [labels[index] for index in ranking if flags[index]]
        more = f" and {len(names) - _NAMES_LISTED:,} more" if len(names) > _NAMES_LISTED else ""
        return ", ".join(names[:_NAMES_LISTED]) + more

    undecided = ~comparison.met & ~comparison.missed
    worst = element_of(result, ranking[0])
    reasons = [
        f"The largest Pf is that of {element_text(result, ranking[0])}: "
        f"{beta_sentence(worst.log_pf, *probability_interval(worst))}"
    ]
    if comparison.missed.any() and undecided.any():
        reasons.append(f"It is undecided for {listed(undecided)}.")
    reasons.append(_EACH_ON_ITS_OWN)
    if comparison.met.all():
        return " for every limit state", reasons
    return f" for {listed(comparison.missed if comparison.missed.any() else undecided)}", reasons


def _status_sentence(status: Status, message: str, where: str = "") -> str:
    return f'The status{where} is not ok, but "{status_name(status)}". {message}'


def _over_time(life: Lifetime, target_beta: float, name: str) -> Conclusion:
    assessed = assessed_times(life)
    met, missed = (
        flags.reshape(len(assessed), -1)[assessed] for flags in compared(life.curve(name), target_beta)
    )
    comparison = Comparison(met.all(axis=1), missed.any(axis=1))
    times = life.times[assessed]
    kept = int(np.argmin(np.append(comparison.met, False)))
    met_until = float(times[kept - 1]) if kept else None
    index = governing_element(life, target_beta, name) if life.shape else None
    governing = life if index is None else life[index]
    curve = governing.curve(name)
    period = decisive_period(governing, target_beta, name)
    low, high = probability_interval(curve)[:, period]
    where = f"{life.time} = {life.times[period]:g}" + (
        "" if index is None else f", for {element_text(life, index)}"
    )
    reasons = [
        f"{'At its lowest, at' if comparison.met.all() else 'At'} {where}, "
        + beta_sentence(curve.log_pf[period], low, high)
    ]
    undecided = ~comparison.met & ~comparison.missed
    if comparison.missed.any():
        reasons.append(f"The target is missed at {life.time} = {times_text(times, comparison.missed)}.")
    if undecided.any():
        reasons.append(
            f"It is undecided at {life.time} = {times_text(times, undecided)}; treat it as not met there."
        )
    reasons.append(f"The target is applied to {CURVE_MEANINGS[name]}.{_period_sentence(life, name)}")
    if life.shape:
        reasons.append(
            f"By the last time, {missed.any(axis=0).sum():,} of {life.shape[0]:,} limit states miss it."
        )
        reasons.append(_EACH_ON_ITS_OWN)
    if doubt := renewal_doubt(life.renewed, life.reference_period, life.times):
        reasons.append(doubt)
    if life.survived is not None:
        reasons.append(f"The structure is taken to have survived up to {life.time} = {life.survived:g}.")
    if not life.ok:
        reasons.append("Not every status is ok. " + " ".join(life.message.splitlines()))
    headline = _time_headline(life.time, times, comparison, kept, target_beta)
    return Conclusion(target_beta, _verdict(comparison), headline, tuple(reasons), met_until)


def _time_headline(
    time: str, times: np.ndarray, comparison: Comparison, kept: int, target_beta: float
) -> str:
    """``kept`` counts the times, from the first on, at which the target is met."""
    start = f"The target β = {target_beta:g} is"
    if kept == len(times):
        return f"{start} met up to {time} = {times[-1]:g}, the last time assessed."
    then = "missed" if comparison.missed[kept] else "not shown to be met"
    if not kept:
        return f"{start} {then} at {time} = {times[0]:g}, the first time assessed."
    return f"{start} met up to {time} = {times[kept - 1]:g}, and {then} at {time} = {times[kept]:g}."


def _period_sentence(life: Lifetime, name: str) -> str:
    """A probability for one period grows with its length, so the target must be one for that length."""
    steps = np.diff(life.times)
    if name == "cumulative" or not steps.size:
        return ""
    if np.allclose(steps, steps[0]):
        return f" A period has a length of {steps[0]:g}."
    return f" The periods have lengths from {steps.min():g} to {steps.max():g}, so one target may not suit them all."
