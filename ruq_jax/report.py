"""Results as text."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ruq_jax.status import Status

if TYPE_CHECKING:
    from ruq_jax.result import Result

_ROWS_SHOWN = 10


def table(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as left-aligned columns."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def status_name(code: Any) -> str:
    return Status(int(code)).name.lower().replace("_", " ")


def percent(share: Any) -> str:
    return f"{100 * float(share):.3g} %" if np.isfinite(share) else "unknown"


def point_text(point: Mapping[str, Any]) -> str:
    """One point's values, abridged where there are many."""
    style: Any = {"float_kind": lambda value: f"{value:.4g}"}
    parts = [
        f"{name} = {np.array2string(np.asarray(value), threshold=6, edgeitems=2, formatter=style)}"
        for name, value in point.items()
    ]
    return ", ".join(parts[:8]) + (", ..." if len(parts) > 8 else "")


def report(result: "Result") -> str:
    """A short report of one run, or the first rows of many."""
    return _many(result) if np.ndim(result.log_pf) else _one(result)


def _one(result: "Result") -> str:
    rows = [("Pf", f"{np.exp(float(result.log_pf)):.4e}"), ("beta", f"{float(result.beta):.4f}")]
    if result._interval_kind != "none":
        low, high = map(float, result.interval())
        rows += [("95 % interval", f"{low:.4e} to {high:.4e}"), ("COV", percent(float(result.cov)))]
    if result._observations:
        rows.append(("log evidence", f"{float(result.log_evidence):.4f}"))
    gradients = f" and {int(result.gradient_calls):,} gradients" if int(result.gradient_calls) else ""
    rows.append(("model calls", f"{int(result.calls):,}{gradients}"))
    if int(result.invalid_calls):
        rows.append(
            ("invalid calls", f"{int(result.invalid_calls):,}, as at {point_text(result.invalid_point)}")
        )
        rows.append(("bounds", "{:.4e} to {:.4e}".format(*map(float, result.bounds))))
    rows += _mode_rows(result.details)
    rows += [("method", type(result.method).__name__), ("status", status_name(result.status))]
    return table(rows) + ("" if int(result.status) == Status.OK else f"\n{result.message}")


def _mode_rows(details: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows = []
    for index, share in enumerate(np.asarray(details.get("mode_shares", []))):
        if share >= 0.001:
            points = details.get("mode_points") or details["design_points"]
            point = {name: np.asarray(values)[index] for name, values in points.items()}
            rows.append((f"failure mode {index + 1}", f"{percent(share)} of Pf, near {point_text(point)}"))
    return rows


def _many(result: "Result") -> str:
    parts = (result.pf, result.beta, *result.interval(), result.cov, result.status)
    pf, beta, low, high, cov, status = map(np.asarray, parts)
    rows = [("", "Pf", "beta", "95 % interval", "COV", "status")]
    for i in (np.unravel_index(flat, pf.shape) for flat in range(min(pf.size, _ROWS_SHOWN))):
        cells = (f"{pf[i]:.4e}", f"{beta[i]:.3f}", f"{low[i]:.3e} to {high[i]:.3e}", percent(cov[i]))
        rows.append((",".join(map(str, i)), *cells, status_name(status[i])))
    more = f"\n... {pf.size - _ROWS_SHOWN:,} more" if pf.size > _ROWS_SHOWN else ""
    calls = int(np.sum(np.asarray(result.calls), dtype=np.int64))
    trouble = "" if np.all(status == Status.OK) else f"\n{result.message}"
    return f"{table(rows)}{more}\n{calls:,} model calls by {type(result.method).__name__}{trouble}"
