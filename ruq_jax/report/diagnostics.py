"""The report's section on how the runs went."""

import numpy as np

from ruq_jax.inputs.variable import point_text
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import Block, Cell, Table, number, warning
from ruq_jax.report.conclusion import objections
from ruq_jax.results.crashes import replaced_points
from ruq_jax.results.printout import skipped_mode_check
from ruq_jax.results.result import Result
from ruq_jax.results.status import count_statuses
from ruq_jax.results.strategy import Strategy
from ruq_jax.results.text import status_name
from ruq_jax.studies.service_life.result import Lifetime


def diagnostics(assessment: Assessment) -> list[Block]:
    facts = {label: _facts(stage) for label, stage in assessment.stages.items()}
    titles = list(dict.fromkeys(title for own in reversed(facts.values()) for title in own))
    rows = [[label, *(own.get(title, "") for title in titles)] for label, own in facts.items()]
    troubles: list[Block] = [
        warning(f"{label}: {text}")
        for label, stage in assessment.stages.items()
        for text in _troubles(stage, assessment)
    ]
    return [
        Table(["Stage", *titles], rows, "" if troubles else "Every run ended with the status ok."),
        *troubles,
    ]


def _facts(stage: Result | Lifetime) -> dict[str, Cell]:
    details = getattr(stage, "details", {})
    method = type(stage.method).__name__
    if "strategy" in details:
        method += f" ({', '.join(Strategy(int(code)).label for code in np.unique(details['strategy']))})"
    counts = {
        "Histories": getattr(stage, "histories", 0),
        "Model calls": stage.calls,
        "Gradients": getattr(stage, "gradient_calls", 0),
        "Invalid calls": stage.invalid_calls,
        "Crashes ignored": replaced_points(details),
    }
    facts = {"Method": Cell(method)} | {
        title: number(f"{int(count):,}") for title, count in counts.items() if count
    }
    if size := _smallest_effective_size(stage):
        facts["Least effective sample size"] = number(f"{size:,.0f}")
    if stage.observation_count:
        facts["Log evidence"] = number(f"{float(np.min(stage.log_evidence)):.3f}")
    statuses = (
        [curve.status for curve in stage.curves.values()] if isinstance(stage, Lifetime) else stage.status
    )
    names = [status_name(status) for status in count_statuses(statuses) if status]
    return facts | {"Status": Cell(", ".join(names), "missed") if names else Cell("ok")}


def _smallest_effective_size(stage: Result | Lifetime) -> float:
    """Over the limit states or times that have an estimate, and 0 if the method reports none."""
    if isinstance(stage, Lifetime):
        sizes = stage.period.effective_size[stage.period.pf > 0]
    else:
        sizes = np.ravel(stage.details.get("effective_size", 0))
    return float(sizes[sizes > 0].min()) if np.any(sizes > 0) else 0.0


def _troubles(stage: Result | Lifetime, assessment: Assessment) -> list[str]:
    texts = [] if np.all(stage.ok) else stage.message.splitlines()
    if stage.invalid_calls and stage.invalid_point is not None:
        texts.append(f"The model was invalid at {point_text(stage.invalid_point)}, for example.")
    if isinstance(stage, Result) and skipped_mode_check(stage):
        texts.append("Other failure modes were not searched for.")
    return texts + [f"{cause.capitalize()}." for cause in objections(stage, assessment.problem)]
