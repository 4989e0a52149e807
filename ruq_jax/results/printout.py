"""The printed summary of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ruq_jax.inputs.variable import point_text
from ruq_jax.results.crashes import dependence_message, replaced_points
from ruq_jax.results.elements import shown_elements
from ruq_jax.results.failure_modes import failure_modes
from ruq_jax.results.status import Status
from ruq_jax.results.text import beta_text, interval_text, percent, probability_text, status_name, table

_ROWS_SHOWN = 10
_NOT_SEARCHED = "not searched for; use Auto, or check_modes=True"

OUTSIDE_SHARE = "outside_training"
"""The detail that marks a result from ``surrogate``: the share of Pf where that is not to be trusted."""
TRAINING_COUNT = "training_count"
"""The detail that marks a result of active learning: the calls that it keeps, reused ones included."""
AUDITED_NOTE = (
    "A surrogate was learnt from the calls. The interval includes its error, as far as the audit saw it."
)
SURROGATE_NOTE = "This rests on a surrogate, whose own error is not included."

Printable = Any
"""A ``Result``, which imports this module."""


def printout(result: Printable) -> str:
    """A short report of one run, or the worst rows of many."""
    text = _many(result) if np.ndim(result.log_pf) else _one(result)
    notes = [
        AUDITED_NOTE if TRAINING_COUNT in result.details else None,
        SURROGATE_NOTE if OUTSIDE_SHARE in result.details else None,
        # A result that is not ok has shown its message, which names them.
        *(conflict.message for conflict in result.conflicts if np.all(result.ok)),
        dependence_message(result.details),
    ]
    return "\n".join([text, *filter(None, notes)])


def _one(result: Printable) -> str:
    limits = result.log_interval()
    rows = [("Pf", probability_text(result.log_pf)), ("beta", beta_text(result.log_pf, *limits))]
    if result.interval_kind != "none":
        rows += [("95 % interval", interval_text(*limits)), ("COV", percent(float(result.cov)))]
    if result.observation_count:
        rows.append(("log evidence", f"{float(result.log_evidence):.4f}"))
    gradients = f" and {int(result.gradient_calls):,} gradients" if int(result.gradient_calls) else ""
    rows.append(("model calls", f"{int(result.calls):,}{gradients}"))
    if replaced := replaced_points(result.details):
        rows.append(("crashes ignored", f"{replaced:,}"))
    if int(result.invalid_calls):
        rows.append(
            ("invalid calls", f"{int(result.invalid_calls):,}, as at {point_text(result.invalid_point)}")
        )
        rows.append(("bounds", interval_text(*result.log_interval(0.999))))
    rows += _mode_rows(result.details) + _mode_check_rows(result)
    rows.append(("method", type(result.method).__name__))
    if result.strategy is not None:
        rows.append(("strategy", result.strategy))
    rows.append(("status", status_name(result.status)))
    return table(rows) + ("" if int(result.status) == Status.OK else f"\n{result.message}")


def _mode_rows(details: Mapping[str, Any]) -> list[tuple[str, str]]:
    modes = failure_modes(details)
    rows = [
        (f"failure mode {number}", f"{percent(share)} of Pf, near {point}")
        for number, (share, point) in enumerate(modes, 1)
    ]
    rest = 1 - sum(share for share, _ in modes)
    return rows + [("further modes", f"{percent(rest)} of Pf")] * bool(modes and rest > 0.01)


def skipped_mode_check(result: Printable) -> bool:
    """The details tell, since the settings of a file from before ``check_modes`` get its present default."""
    return hasattr(result.method, "check_modes") and "unchecked_log_pf" not in result.details


def _mode_check_rows(result: Printable) -> list[tuple[str, str]]:
    if skipped_mode_check(result):
        return [("other modes", _NOT_SEARCHED)]
    unchecked = result.details.get("unchecked_log_pf", np.nan)
    if np.isfinite(unchecked) and unchecked != result.log_pf:
        return [("mode check", f"corrected Pf from {probability_text(unchecked)}")]
    return []


def _row_label(result: Printable, index: tuple[Any, ...]) -> str:
    *runs, element = index
    return ",".join([*map(str, runs), str(element) if result.names is None else result.names[element]])


def _hidden_rows(status: np.ndarray, shown: np.ndarray) -> str:
    hidden = np.delete(status.ravel(), shown)
    if not hidden.size:
        return ""
    not_ok = np.count_nonzero(hidden != Status.OK)
    return f"\n... {hidden.size:,} more with no larger Pf" + (
        f", {not_ok:,} of them not ok" if not_ok else ""
    )


def _many(result: Printable) -> str:
    parts = (result.log_pf, *result.log_interval(), result.cov, result.status)
    pf, low, high, cov, status = map(np.asarray, parts)
    rows = [("", "Pf", "beta", "95 % interval", "COV", "status")]
    shown = shown_elements(pf, _ROWS_SHOWN)
    for i in (np.unravel_index(flat, pf.shape) for flat in shown):
        cells = (
            probability_text(pf[i]),
            beta_text(pf[i], low[i], high[i], 3),
            interval_text(low[i], high[i], 3),
            percent(cov[i]),
        )
        rows.append((_row_label(result, i), *cells, status_name(status[i])))
    more = _hidden_rows(status, shown)
    calls = int(np.sum(np.asarray(result.calls), dtype=np.int64))
    trouble = "" if np.all(status == Status.OK) else f"\n{result.message}"
    unchecked = f"\nother modes {_NOT_SEARCHED}" if skipped_mode_check(result) else ""
    return f"{table(rows)}{more}\n{calls:,} model calls by {type(result.method).__name__}{unchecked}{trouble}"
