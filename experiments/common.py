"""What the experiment scripts share: their command line, and tables that print row by row."""

import argparse
import pathlib
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

OUTPUT = pathlib.Path(__file__).parent / "output"
QUICK_RUNS = 4
ERRORS = ("Runs", "Bias, %", "RMSE, %", "Coverage, %")
ACCURACY = (*ERRORS, "Calls", "Not ok")
COMPARED = ("Problem", "Method", *ACCURACY)


def configure(float64: bool = True, cache: bool = True) -> None:
    """The settings of a script's process. With ``cache``, the scripts share their compiled stages."""
    import jax  # Here, since the benchmark's measurements of other tools load this module too.

    import ruq_jax as ruq

    jax.config.update("jax_enable_x64", float64)
    # Each stage is far shorter than the hand-over to another thread.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    warnings.simplefilter("ignore", ruq.EstimateWarning)  # The tables count the runs that are not ok.
    if cache:
        ruq.enable_cache(OUTPUT / "compiled")


def parser(description: str | None, runs: int | None = 500) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--runs", type=int, default=runs, help="independent runs for each row")
    arguments.add_argument("--quick", action="store_true", help="a few small runs, to check the script")
    return arguments


def make_parts(
    description: str | None,
    parts: Sequence[Callable[[argparse.Namespace], None]],
    argv: Sequence[str] | None,
    runs: int,
) -> None:
    """Call the parts that the command line names, or all, with its options. Each makes a table or a figure."""
    by_name = {part.__name__: part for part in parts}
    arguments = parser(description, runs)
    arguments.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; by default all")
    arguments.add_argument("--images", type=pathlib.Path, help="the folder for any figures")
    options = arguments.parse_args(argv)
    if unknown := [name for name in options.parts if name not in by_name]:
        arguments.error(f"there is no part {unknown[0]}; choose among {', '.join(by_name)}")
    if options.quick:
        options.runs = QUICK_RUNS
    if options.quick or not options.images:  # A quick check must not replace the manual's figures.
        options.images = OUTPUT
    for name in options.parts or by_name:
        by_name[name](options)


def first_if_quick(rows: Iterable[Any], options: argparse.Namespace) -> list[Any]:
    return list(rows)[: 1 if options.quick else None]


def save_figure(figure: Any, path: pathlib.Path, dpi: int = 80) -> None:
    import matplotlib.pyplot as plt

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=dpi)
    plt.close(figure)


def row(*cells: Any) -> None:
    """One row of a Markdown table, printed at once because the next may take minutes."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|", flush=True)


def in_percent(share: Any, signed: bool = False, decimals: int = 1) -> str:
    """A share for a column whose title has the unit."""
    return "none" if np.isnan(share) else f"{100 * float(share):{'+' * signed}.{decimals}f}"


def percent(share: Any, signed: bool = False) -> str:
    return f"{100 * float(share):{'+' if signed else ''}.1f} %"


def span(values: Any, style: str) -> str:
    """The least and the largest value, or just one if they look the same."""
    return " to ".join(dict.fromkeys(format(end, style) for end in (np.min(values), np.max(values))))


def not_ok(summary: Any) -> str:
    return ", ".join(f"{count} {name}" for name, count in summary.statuses.items() if name != "ok") or "0"


def errors(summary: Any) -> Sequence[str]:
    """The cells under ``ERRORS`` for a study's summary."""
    decimals = 2 if summary.rmse < 0.1 else 1
    bias, rmse = in_percent(summary.bias, True, decimals), in_percent(summary.rmse, False, decimals)
    return f"{summary.runs:,}", bias, rmse, in_percent(summary.coverage)


def accuracy(summary: Any) -> Sequence[str]:
    """The cells under ``ACCURACY`` for a study's summary."""
    return (*errors(summary), f"{summary.calls:,.0f}", not_ok(summary))


def compared(comparison: Any, pair: tuple[str, str]) -> Sequence[str]:
    """The cells under ``COMPARED`` for one pair of a comparison."""
    return (*pair, *accuracy(comparison[pair].summary(comparison.references[pair[0]])))


def holds(results: Any, reference: Any) -> np.ndarray:
    """Whether each 95 % interval holds the reference."""
    low, high = np.asarray(results.interval())
    return (low <= reference) & (reference <= high)
