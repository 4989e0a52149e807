"""The report's section on a surrogate: what it was learnt from, and what its audit found."""

from typing import Any

import numpy as np

from ruq_jax.methods.active_learning.learner import Purpose
from ruq_jax.report.assessment import Assessment, is_learnt
from ruq_jax.report.blocks import Block, Cell, Paragraph, Table, number, warning
from ruq_jax.results.elements import element_text, worst_first
from ruq_jax.results.printout import OUTSIDE_SHARE, SURROGATE_NOTE
from ruq_jax.results.result import Result
from ruq_jax.results.text import percent, probability_text, status_name
from ruq_jax.surrogates.model import Surrogate

TITLE = "Surrogate"
_METHOD = (
    "Gaussian processes learnt the model's responses from its calls, and Pf was sampled on them. In the audit, further "
    "calls at random points then corrected that estimate and measured its error. The intervals include this error, as "
    "far as the audit saw it."
)


def summary(assessment: Assessment) -> str:
    """Whether the conclusion rests on a surrogate, in a sentence."""
    if isinstance(assessment.problem.model, Surrogate):
        return "Yes. Its own error is not in the intervals."
    if is_learnt(assessment.last):
        calls = int(assessment.last.details["audit_calls"])
        return f"Yes, audited by {calls:,} calls of the model. The intervals include the error that they saw."
    return "Only in earlier stages" if any(map(is_learnt, assessment.stages.values())) else "None"


def section(assessment: Assessment) -> list[Block]:
    """Empty if no surrogate was used."""
    model = assessment.problem.model
    if isinstance(model, Surrogate):
        text = "The results are from Gaussian processes that stand in for the model. They were learnt in this run:"
        audit = _audit_table({"training": model.provenance.result})
        return [warning(SURROGATE_NOTE), Paragraph(text, "lead"), audit, *_extrapolation(assessment.last)]
    learnt = {label: stage for label, stage in assessment.stages.items() if is_learnt(stage)}
    return [Paragraph(_METHOD, "lead"), _audit_table(learnt)] if learnt else []


def reused_calls(result: Result) -> int:
    """Those that a run took over from a warm start or a journal."""
    return int(np.sum(np.asarray(result.details["training_purposes"]) == Purpose.REUSED))


def _audit_table(results: dict[str, Result]) -> Table:
    header = ["Stage", "Calls reused", "New calls", "Calls of last audit", "Pf before it", "Pf after it"]
    rows = [[label, *_audit_cells(result)] for label, result in results.items()]
    note = "Reused calls are from an earlier stage or from the journal, which may also answer a new call."
    last = list(results.values())[-1]
    if np.ndim(last.log_pf):
        note += (
            " Each row is for the limit state with the largest Pf, which in the last is "
            f"{element_text(last, int(worst_first(last.log_pf)[0]))}."
        )
    return Table([*header, "Correction", "COV", "Status"], rows, note)


def _audit_cells(result: Result) -> list[str | Cell]:
    details = result.details
    worst = worst_first(result.log_pf)[0]
    columns = (details["surrogate_log_pf"], result.log_pf, result.cov, result.status)
    before, after, cov, status = (np.ravel(column)[worst] for column in columns)
    new_calls = np.sum(np.asarray(details["training_purposes"]) > Purpose.REUSED)
    counts = (reused_calls(result), new_calls, details["audit_calls"])
    is_known = np.isfinite(before) and np.isfinite(after)
    texts = (
        *(f"{int(count):,}" for count in counts),
        probability_text(before, 3),
        probability_text(after, 3),
        f"{100 * np.expm1(after - before):+z.2f} %" if is_known else "",
        percent(float(f"{cov:.2g}")),
    )
    return [*map(number, texts), Cell(status_name(status), "missed" if status else "")]


def _extrapolation(stage: Any) -> list[Block]:
    shares = getattr(stage, "details", {}).get(OUTSIDE_SHARE)
    if shares is None:
        return []
    share = percent(round(float(np.max(shares)), 2))
    return [
        Paragraph(
            f"In the last stage, {share} of Pf lies beyond those calls or where the surrogate is unsure."
        )
    ]
