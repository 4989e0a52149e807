"""Score Auto on the catalog, the surveys and the invented problems, and compare two commits.

    python -m experiments.score                         the working tree
    python -m experiments.score --against 5654e59       beside a commit, which is run unless its scores are on record
    python -m experiments.score --commit 5654e59 surveys  that commit alone, on one group

W is the cost times the squared relative RMSE, which does not depend on the budget: a gradient costs three calls.
A commit's scores are kept in ``experiments/scores``, and are measured only once.
"""

import argparse
import collections
import io
import json
import os
import pathlib
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings

import jax
import numpy as np

import ruq_jax as ruq
from experiments import common, invented
from experiments.invented.surveys import FAR_FROM_NORMAL, SURVEYS

ROOT = pathlib.Path(__file__).parents[1]
RECORDS = ROOT / "experiments" / "scores"
WITHOUT_GRADIENTS = "_no_gradients"
WITH_DEFAULTS = "_defaults"
NEAR_NORMAL = ["survey_60", "survey_1000", "field_survey", "specimens", "wires_40"]
CATALOG_SURVEYS = [*NEAR_NORMAL, "product_gauge", "series_60", "bowl_80"]
HIERARCHICAL = ["specimens_unknown_spread", "wires_40_outliers"]
# They are newer than the release that the score is compared with, and too costly for a COV of 1 %.
UNSCORED = [
    "deck",
    "cracked_system",
    "oscillator",
    "hardening_oscillator",
    "yielding_oscillator",
    "bent_plane_500",
    "tilted_valley_100",
]
GROUPS = {
    "catalog": [
        *(name for name in ruq.catalog.names() if name not in (*CATALOG_SURVEYS, *HIERARCHICAL, *UNSCORED)),
        "linear_100" + WITHOUT_GRADIENTS,
    ],
    "development": list(invented.DEVELOPMENT),
    "held_out": list(invented.HELD_OUT),
    "surveys": [*CATALOG_SURVEYS, "survey_60" + WITHOUT_GRADIENTS, *SURVEYS],
    "far_from_normal": [*HIERARCHICAL, *FAR_FROM_NORMAL],
    "short_budget": [name + WITH_DEFAULTS for name in HIERARCHICAL],
}
COLUMNS = (
    "Problem",
    "Estimates",
    "Cost",
    "W",
    "Bias",
    "RMSE",
    "Coverage",
    "ok",
    "ok, 5 errors off",
    "Strategy",
)


def problem_and_reference(name):
    name = name.removesuffix(WITHOUT_GRADIENTS).removesuffix(WITH_DEFAULTS)
    if build := (invented.DEVELOPMENT | invented.HELD_OUT | SURVEYS | FAR_FROM_NORMAL).get(name):
        return build()
    entry = ruq.catalog.get(name)
    return entry.problem, entry.reference


def method_for(name):
    """A COV of 1 % where that is cheap, the defaults on surveys, and the budget that hierarchies need."""
    gradients = not name.endswith(WITHOUT_GRADIENTS)
    if name.endswith(WITH_DEFAULTS):
        return ruq.Auto()
    if name in GROUPS["far_from_normal"]:
        return ruq.Auto(target_cov=0.05, max_calls=2_000_000)
    return ruq.Auto(target_cov=0.02 if name in GROUPS["surveys"] else 0.01, gradients=gradients)


def measure(name, estimates):
    """One problem's scores. A vector of limit states gives many estimates a run, so it gets fewer runs."""
    problem, reference = problem_and_reference(name)
    places = np.size(reference)
    started = time.process_time()
    # Single estimates share their compiled stages between the problems, in every release.
    keys = [jax.random.fold_in(jax.random.key(0), run) for run in range(-(-estimates // places))]
    runs = [ruq.estimate(key, problem, method_for(name)).replace(proposals=None) for key in keys]
    results = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    errors = np.nan_to_num(np.exp(results.log_pf.astype(float)) / reference - 1, nan=-1).ravel()
    costs = np.repeat(results.calls + 3 * results.gradient_calls, places) / places
    low, high = results.interval()
    is_ok = np.ravel(results.ok)
    # The relative error of a product of two means, to first order.
    influences = costs / costs.mean() + errors**2 / np.mean(errors**2)
    return {
        "estimates": errors.size,
        "cost": costs.mean(),
        "w": costs.mean() * np.mean(errors**2),
        "w_error": influences.std() / np.sqrt(errors.size),
        "bias": errors.mean(),
        "rmse": np.sqrt(np.mean(errors**2)),
        "coverage": float(np.mean((low <= reference) & (reference <= high))),
        "ok": is_ok.mean(),
        "far_off": int(np.sum(is_ok & (np.abs(errors) > 5 * np.ravel(results.cov) * (1 + errors)))),
        "strategies": collections.Counter(np.ravel(results.strategy).tolist()),
        "seconds": time.process_time() - started,
    }


def read(record):
    """A record has a line for each problem, so that an interrupted run loses nothing. The last line counts."""
    lines = record.read_text().splitlines() if record.exists() else []
    return {score.pop("name"): score for score in map(json.loads, lines)}


def scores_here(names, estimates, record):
    """The scores of the library that this process has imported."""
    for name in names:
        score = read(record).get(name) if record else None
        if score is None or score["estimates"] < estimates:
            score = measure(name, estimates)
            score = {key: float(f"{it:.4g}") if isinstance(it, float) else it for key, it in score.items()}
            if record:
                with record.open("a") as file:
                    print(json.dumps({"name": name, **score}), file=file)
        yield name, score


def scores_at(commit, names, estimates):
    """The scores of the library as it was at a commit, on today's problems."""
    commit = _git("rev-parse", "--short=7", commit).decode().strip()
    record = RECORDS / f"{commit}.jsonl"
    known = read(record)
    if missing := [name for name in names if known.get(name, {}).get("estimates", 0) < estimates]:
        RECORDS.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory() as folder:
            with tarfile.open(fileobj=io.BytesIO(_git("archive", commit, "ruq_jax", "kernels"))) as archive:
                archive.extractall(folder, filter="data")
            path = os.pathsep.join([folder, os.path.join(folder, "kernels"), str(ROOT)])
            command = ["-m", "experiments.score", "--runs", str(estimates), "--record", str(record), *missing]
            environment = os.environ | {"PYTHONPATH": path}
            subprocess.run(
                [sys.executable, *command], cwd=folder, env=environment, stdout=sys.stderr, check=True
            )
        known = read(record)
    return {name: known[name] for name in names}


def _git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout


def cells(name, score):
    strategies = ", ".join(f"{count} {label}" for label, count in score["strategies"].items())
    return (
        name,
        score["estimates"],
        f"{score['cost']:,.0f}",
        f"{score['w']:.3g}",
        f"{100 * score['bias']:+.2f} %",
        f"{100 * score['rmse']:.2f} %",
        common.percent(score["coverage"]),
        common.percent(score["ok"]),
        score["far_off"],
        strategies,
    )


def print_table(scores, others):
    """With the scores of another commit, each W is also given over that commit's, with its standard error."""
    common.header(*COLUMNS, *(["W ratio"] if others else []))
    log_ratios, variances = [], []
    for name, score in scores:
        ratio = []
        if others:
            log_ratios.append(np.log(score["w"] / others[name]["w"]))
            variances.append(score["w_error"] ** 2 + others[name]["w_error"] ** 2)
            ratio = [f"{np.exp(log_ratios[-1]):.2f} ± {np.exp(log_ratios[-1]) * np.sqrt(variances[-1]):.2f}"]
        common.row(*cells(name, score), *ratio)
    if others:
        error = np.sqrt(np.sum(variances)) / len(variances)
        print(f"\nThe geometric mean of the W ratios is {np.exp(np.mean(log_ratios)):.3f} ± {error:.3f}.")


def main(argv=None):
    parser = common.parser(__doc__, runs=200)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("names", nargs="*", default=list(GROUPS), help=f"problems, or {', '.join(GROUPS)}")
    parser.add_argument("--commit", help="score this commit in place of the working tree")
    parser.add_argument("--against", metavar="COMMIT", help="compare with this commit")
    parser.add_argument(
        "--record", type=pathlib.Path, help="keep the scores in this file, and resume from it"
    )
    parser.add_argument("--float32", action="store_true", help="run the working tree in single precision")
    options = parser.parse_intermixed_args(argv)
    names = [name for given in options.names for name in GROUPS.get(given, [given])]
    names, estimates = (["hexagon"], 4) if options.quick else (names, options.runs)
    others = options.against and scores_at(options.against, names, estimates)
    if options.commit:
        print_table(scores_at(options.commit, names, estimates).items(), others)
        return
    with jax.enable_x64(not options.float32):
        print_table(scores_here(names, estimates, options.record), others)


if __name__ == "__main__":
    # Each stage is far shorter than the hand-over to another thread.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    warnings.simplefilter("ignore", ruq.EstimateWarning)  # A column counts them.
    main()
