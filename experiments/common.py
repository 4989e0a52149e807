"""What the experiment scripts share: their command line, and tables that print row by row."""

import argparse
import pathlib
from collections.abc import Sequence
from typing import Any

OUTPUT = pathlib.Path(__file__).parent / "output"


def parser(description: str | None, runs: int | None = 500) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--runs", type=int, default=runs, help="independent runs for each row")
    arguments.add_argument("--quick", action="store_true", help="a few small runs, to check the script")
    return arguments


def row(*cells: Any) -> None:
    """One row of a Markdown table, printed at once because the next may take minutes."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def percent(share: Any, signed: bool = False) -> str:
    return f"{100 * float(share):{'+' if signed else ''}.1f} %"


def _not_ok(summary: Any) -> str:
    return ", ".join(f"{count} {name}" for name, count in summary.statuses.items() if name != "ok") or "none"


def accuracy(summary: Any) -> Sequence[str]:
    """The cells under ``ACCURACY`` for a study's summary."""
    errors = percent(summary.bias, signed=True), percent(summary.rmse), percent(summary.coverage)
    return (*errors, f"{summary.calls:,.0f}", _not_ok(summary))


ACCURACY = ("Bias", "RMSE", "Coverage", "Calls", "Runs not ok")
COMPARED = ("Problem", "Method", "Runs", "Bias, %", "RMSE, %", "Coverage, %", "Calls", "Runs not ok")


def compared(comparison: Any, pair: tuple[str, str]) -> Sequence[str]:
    """The cells under ``COMPARED`` for one pair of a comparison."""
    measures = comparison.measures(*pair)
    shares = (measures[name].text(100) for name in ("bias", "rmse", "coverage"))
    summary = comparison[pair].summary()
    return (*pair, f"{summary.runs:,}", *shares, f"{summary.calls:,.0f}", _not_ok(summary))
