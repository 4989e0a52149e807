"""The table under the conclusion: what the results are for, and what they rest on."""

from typing import Any

import numpy as np

from ruq_jax.report import functions, surrogate
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import Table
from ruq_jax.report.conclusion import beta_sentence, coming_period, present_time, probability_interval
from ruq_jax.studies.service_life.result import Lifetime


def basis(assessment: Assessment) -> Table:
    rows = {
        "Reference period": _period_over_time(assessment)
        if assessment.is_over_time
        else _stated_period(assessment),
        "Coming period": _coming_period(assessment),
        "Model": functions.model_text(assessment.problem),
        "Surrogate": surrogate.summary(assessment),
        "Data": _data(assessment),
    }
    return Table([], [row for row in rows.items() if row[1]])


def _stated_period(assessment: Assessment) -> str:
    years = assessment.particulars.reference_period
    if years is None:
        return "Not stated. The probabilities hold for the period whose extremes the loads' distributions describe."
    loads = f" The distributions of {', '.join(assessment.renewed)} are for that period." * bool(
        assessment.renewed
    )
    return f"{years:g} year{'s' * (years != 1)}, as stated by the author.{loads}"


def _period_over_time(assessment: Assessment) -> str:
    life = assessment.last
    unit = assessment.particulars.unit(life.time)

    def length(value: float) -> str:
        return f"{value:g} [{unit}]" if unit else f"{value:g}"

    steps = np.diff(life.times)
    if assessment.curve == "cumulative":
        text = f"The whole time up to each {life.time}."
    elif steps.size and np.allclose(steps, steps[0]):
        text = f"One step of {life.time}, of length {length(steps[0])}."
    else:
        text = f"From one assessed {life.time} to the next."
    if not life.renewed:
        return text
    each = "step" if life.reference_period is None else f"period of length {length(life.reference_period)}"
    return f"{text} Drawn afresh for each {each}: {', '.join(life.renewed)}."


def _coming_period(assessment: Assessment) -> str:
    if not isinstance(assessment.last, Lifetime):
        return ""
    life = assessment.at_governing_elements().last
    index = coming_period(life)
    if present_time(life) is None:
        return "Not known, since neither a reading nor a known survival gives the present time."
    if index is None:
        return "It lies after the last time assessed."
    curve = life.curve(assessment.curve)
    low, high = probability_interval(curve)[:, index]
    where = ", for the governing limit state" * bool(assessment.last.shape)
    doubt = "" if curve.ok[index] else " Its status is not ok."
    return f"Up to {life.time} = {life.times[index]:g}{where}, {beta_sentence(curve.log_pf[index], low, high)}{doubt}"


def _data(assessment: Assessment) -> str:
    observations: list[Any] = assessment.observations
    if not observations:
        return "None"
    text = f"{len(observations):,} observation{'s' * (len(observations) > 1)}"
    if times := [float(one.time) for one in observations if one.time is not None]:
        text += f", the latest at {assessment.time_name or 'time'} = {max(times):g}"
    files = dict.fromkeys(one.file_row.file.path for one in observations if one.file_row)
    return text + f" (read from {', '.join(files)})" * bool(files)
