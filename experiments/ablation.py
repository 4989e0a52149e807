"""What each of Auto's strategies, heuristics and tuned numbers is worth: change it, and compare cost and coverage.

Heuristics and numbers are arguments of one compiled program for each problem. A strategy that is switched off compiles
anew, so it runs in a process of its own, on a problem that takes it. Every variant has the same keys.
"""

import concurrent.futures
import contextlib
import functools
import multiprocessing
from unittest import mock

import jax
import numpy as np

import ruq_jax as ruq
from experiments import common, problems, score
from ruq_jax import tuning

# The problems on which some heuristic matters most.
PROBLEMS = [
    *("parabola", "thin_arch", "hidden_ball", "three_members_6", "corrosion"),
    *("exponential_sum_12", "side_bend_24", "curved_branch_30"),
]
HEURISTICS = {
    "mode search": {"NEGLIGIBLE_SHARE": np.inf},
    "tangent planes, after trying them": {"PLANES_VARIANCE": -1},
    "screening": {"CALLS_WORTH_SAVING": 2**20},
    "weight for points that fail already": {"MOST_FAILED_WEIGHT": 0},
    "covering every known failure": {"WORST_POINT": np.inf},
    "inflation": {"INFLATION": 0},
    "defensive copies": {"DEFENSIVE_WIDTH": 1},
    "limit on their width": {"DEFENSIVE_WIDTH": 1e12},
    "more points for failure than for the posterior": {"FAILURE_SHARE": 0.5},
    "flattened masses while adapting": {"ADAPTING_POWER": 1},
    "flattened final masses": {"FINAL_POWER": 1},
    "least mass of new components": {"LEAST_NEW_MASS": 1e-9},
    "one-point error": {"ONE_POINT_ERROR": 0},
    "probes": {"TOLERATED_WEIGHT": 1e9},
    "wider lines": {"LINE_WIDENING": 0},
}
NUMBERS = [
    *("ADAPTATION_SHARE", "PATIENCE", "FAILED_POINT_WEIGHT", "MOST_FAILED_WEIGHT"),
    *("REACH_GROWTH", "WORST_POINT", "INFLATION", "DEFENSIVE_WIDTH"),
    *("FAILURE_SHARE", "ADAPTING_POWER", "ADAPTING_SHARE", "FINAL_POWER"),
    *("FINAL_DEFENSIVE_SHARE", "FINAL_EXPLORING_SHARE", "ONE_POINT_ERROR", "PILOT_VARIANCE"),
    *("CALLS_WORTH_SAVING", "LINE_WIDENING", "PLANES_VARIANCE", "SEARCH_SPREADS"),
    *("OVERSHOOT", "EXPLAINED", "RETREAT", "UNCOVERED_WEIGHT"),
    *("LEAST_NEW_MASS", "TOLERATED_WEIGHT"),
]
STRATEGIES = {
    "growing reach": ("pass_or_fail_24", {"REACH_GROWTH": 0}),
    "whitening": ("survey_60", {"whitening.can_whiten": False}),
    "the ridge": ("product_gauge", {"whitening._may_follow_ridge": False}),
    "stalling": ("product_gauge", {"STALLED_BELOW": 0}),
    "design points": ("series_60", {"many_modes.is_possible": False}),
    "sequential Monte Carlo": (
        "specimens_unknown_spread",
        {"last_resort.is_needed": np.False_, "SEQUENTIAL_VARIANCE": np.inf, "INFINITE_VARIANCE": np.inf},
    ),
}
NUMBERS_SHOWN = 6
MAX_CALLS = 60_000  # Too few for the rare strategies, whose branches would double the time to compile.


def halved_and_doubled(name):
    """A share stays below one: its odds are halved and doubled."""
    value = getattr(tuning, name)
    is_share = np.all(np.asarray(value) < 1)
    for label, factor in (("halved", 0.5), ("doubled", 2)):
        changed = np.multiply(value, factor) / (1 + is_share * (factor - 1) * np.asarray(value))
        yield f"{name} {label}", {name: type(value)(changed.tolist())}


def scores_of(result, reference):
    """A run's cost, its relative error, whether its interval holds, and whether it is ok."""
    low, high = result.interval()
    holds = (low <= reference) & (reference <= high)
    return result.calls + 3 * result.gradient_calls, result.pf / reference - 1, holds, result.ok


def in_one_program(name, runs, variants):
    """The scores ``(4, runs)`` of each variant, and under "none" those of the library as it is."""
    problem, reference = problems.problem_and_reference(name)
    method = ruq.Auto(max_calls=MAX_CALLS)
    defaults = {number: getattr(tuning, number) for changes in variants.values() for number in changes}

    @jax.jit
    def one_run(key, numbers):
        with mock.patch.multiple(tuning, **numbers):
            return scores_of(ruq.estimate(key, problem, method), reference)

    jax.clear_caches()  # The stages' traces hold the patched numbers.
    keys = list(jax.random.split(jax.random.key(0), runs))
    found = {}
    for variant, changes in ({"none": {}} | variants).items():
        numbers = jax.tree.map(np.float64, defaults | changes)
        found[variant] = np.array([jax.device_get(one_run(key, numbers)) for key in keys], float).T
    jax.clear_caches()
    return found


def _with_patches(name, runs, changes):
    # The cache finds a stage by its name, and so must never hold one with patched numbers.
    common.configure(cache=not changes)
    problem, reference = problems.problem_and_reference(name)
    method = score.method_for(name)
    with contextlib.ExitStack() as patches:
        for target, value in changes.items():
            if "." in target:  # A function that says whether a strategy is open.
                patches.enter_context(mock.patch(f"ruq_jax.methods.auto.{target}", return_value=value))
            else:
                patches.enter_context(mock.patch.object(tuning, target, value))
        keys = jax.random.split(jax.random.key(0), runs)
        return np.array([scores_of(ruq.estimate(key, problem, method), reference) for key in keys], float).T


def in_new_process(name, runs, changes):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_with_patches, name, runs, changes).result()


def mean_change(log_ratios):
    """The mean change in cost in per cent, with its standard error, from log ratios ``(problems, runs)``."""
    mean, runs = log_ratios.mean(), log_ratios.shape[1]
    error = np.sqrt(np.sum(log_ratios.var(axis=1) / runs)) / len(log_ratios)
    return f"{100 * np.expm1(mean):+.1f} ± {100 * error * np.exp(mean):.1f}"


def heuristics_and_numbers(options):
    names = common.first_if_quick(PROBLEMS, options)
    variants = HEURISTICS | {
        label: changes for name in NUMBERS for label, changes in halved_and_doubled(name)
    }
    by_problem = [in_one_program(name, options.runs, variants) for name in names]
    # Each has the shape (4, problems, runs).
    scores = {
        variant: np.stack([found[variant] for found in by_problem], axis=1) for variant in by_problem[0]
    }
    log_ratios = {variant: np.log(found[0] / scores["none"][0]) for variant, found in scores.items()}
    common.header("Switched off", "Runs", "Cost, %", "Most, %", "Coverage, %", "ok, 10 % off", "Not ok")
    for variant in ["none", *HEURISTICS]:
        _, errors, holds, ok = scores[variant]
        changes = np.expm1(log_ratios[variant].mean(axis=1))
        most = f"{100 * changes.max():+.0f} on {names[changes.argmax()]}" if changes.max() > 0 else ""
        verdicts = common.in_percent(holds.mean()), np.sum((ok > 0) & (np.abs(errors) > 0.1)), np.sum(ok == 0)
        common.row(variant, ok.size, mean_change(log_ratios[variant]), most, *verdicts)
    common.header("Number", "Cost if halved, %", "Cost if doubled, %")
    both = {name: [log_ratios[label] for label, _ in halved_and_doubled(name)] for name in NUMBERS}
    largest = {name: max(abs(np.expm1(ratios.mean())) for ratios in both[name]) for name in NUMBERS}
    for name in sorted(NUMBERS, key=largest.get, reverse=True)[:NUMBERS_SHOWN]:
        common.row(f"`{name}`", *map(mean_change, both[name]))


def strategies(options):
    common.header("Switched off", "Problem", "Runs", "Cost, %", "Not ok", "Not ok with it")
    unchanged = functools.cache(lambda name: in_new_process(name, options.runs, {}))
    for variant, (name, changes) in common.first_if_quick(STRATEGIES.items(), options):
        own, base = in_new_process(name, options.runs, changes), unchanged(name)
        change = mean_change(np.log(own[:1] / base[:1]))
        common.row(variant, name, options.runs, change, np.sum(own[3] == 0), np.sum(base[3] == 0))


def main(argv=None):
    common.make_parts(__doc__, [strategies, heuristics_and_numbers], argv, runs=16)


if __name__ == "__main__":
    common.configure(cache=False)
    main()
