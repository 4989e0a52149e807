"""Check the accuracy of every batched method on this machine's GPU, and then time studies there.

A row passes if its bias is within four standard errors plus 0.2 %, which is the references' own error, and if Auto's
intervals cover as often as they claim, to four standard errors. The exit status is 1 if a row fails.
"""

import math
import os
import sys
import time
from collections.abc import Sequence
from typing import Any

import jax

import ruq_jax as ruq
from experiments import common
from experiments.benchmark import compare, devices, timing
from experiments.benchmark.methods import CASES

_REFERENCE_ERROR = 0.002
# The estimates of these are ratios, or products over adaptive levels, with a bias of the order of their squared COV.
_SLIGHTLY_BIASED = ("BUS", "RUSAIS", "SIS", "SubsetSimulation")


def measure(method: str, problem: str, float64: bool, runs: int) -> dict[str, Any]:
    with jax.enable_x64(float64):
        entry = ruq.catalog.get(problem)
        start = time.perf_counter()
        study = ruq.replicate(
            jax.random.key(0), entry.problem, getattr(ruq, method)(), runs=runs, progress=False
        )
        summary = study.summary(entry.reference)
    figures = {name: float(getattr(summary, name)) for name in ("bias", "rmse", "coverage")}
    return {**figures, "cells": common.accuracy(summary), "seconds": time.perf_counter() - start}


def passes(method: str, runs: int, bias: float, rmse: float, coverage: float) -> bool:
    spread = math.sqrt(max(rmse**2 - bias**2, 0))
    allowed = 4 * spread / math.sqrt(runs) + _REFERENCE_ERROR + spread**2 * (method in _SLIGHTLY_BIASED)
    covers = method != "Auto" or coverage >= 0.95 - 4 * math.sqrt(0.95 * 0.05 / runs)
    return abs(bias) <= allowed and covers


def check_row(case: tuple[str, str, str], runs: int, cores: Sequence[int] | None) -> tuple[str, ...]:
    """The cells of one row, of which the last is the verdict. An error fails its own row, and the others go on."""
    method, problem, precision = case
    settings = {"method": method, "problem": problem, "float64": precision == "float64", "runs": runs}
    try:
        found = timing.measure((measure, settings), cores)
    except RuntimeError as error:
        print(error, file=sys.stderr)
        return (*case, *[""] * (len(common.ACCURACY) + 1), "FAILS")
    is_good = passes(method, runs, found["bias"], found["rmse"], found["coverage"])
    return (*case, *found["cells"], f"{found['seconds']:.1f}", "passes" if is_good else "FAILS")


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__, runs=400)
    parser.add_argument("--allow-cpu", action="store_true", help="go on if JAX finds no GPU")
    parser.add_argument("--no-benchmark", action="store_true", help="only check the accuracy")
    parser.add_argument(
        "--methods", nargs="+", choices=dict(CASES), default=dict(CASES), help="check only these"
    )
    parser.add_argument("--workers", type=int, default=1, help="rows checked at once, each on one core")
    options = parser.parse_args(argv)
    # Each measurement has its own process, since one that has used a GPU keeps most of its memory.
    cores = None if options.quick else timing.cores()
    device = timing.measure((timing.device, {}), cores)
    if device["platform"] == "cpu" and not (options.allow_cpu or options.quick):
        raise SystemExit('JAX finds no GPU. Install ".[cuda13]" or ".[cuda12]", or pass --allow-cpu.')
    print(f"Accuracy on {device['kind']}, {options.runs} runs a row")
    common.header("Method", "Problem", "Precision", *common.ACCURACY, "Seconds, with compiling", "Verdict")
    pairs = [pair for pair in CASES if pair[0] in (["MonteCarlo"] if options.quick else options.methods)]
    cases = [(*pair, precision) for pair in pairs for precision in compare.PRECISIONS]
    if options.workers > 1:
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The rows share the device's memory.
        rows = timing.side_by_side(lambda case, on: check_row(case, options.runs, on), cases, options.workers)
    else:
        rows = (check_row(case, options.runs, cores) for case in cases)
    failures = 0
    for cells in rows:
        failures += cells[-1] != "passes"
        common.row(*cells)
    if not (options.no_benchmark or options.quick):
        print()
        devices.main([])
    if failures:
        raise SystemExit(f"{failures} rows of the accuracy table fail.")


if __name__ == "__main__":
    main()
