"""What each of Auto's strategies, heuristics and tuned numbers is worth: change it, and compare cost and coverage.

    heuristics   each switched off
    numbers      each halved and doubled
    sizes        the same, for the numbers that fix the shapes of arrays
    strategies   each switched off, on problems that take it

Heuristics and numbers are arguments of one compiled program for each problem. The rest compile anew, so each runs in a
process of its own, on the problems that it bears on. Every variant has the same keys.
"""

import concurrent.futures
import contextlib
import json
import multiprocessing
import warnings
from unittest import mock

import jax
import numpy as np

import ruq_jax as ruq
from experiments import common, score
from ruq_jax import tuning

PROBLEMS = [
    *("parabola", "hexagon", "far_corner", "misleading_slope", "thin_arch", "hidden_ball", "pass_or_fail"),
    *("sharp_twin_peaks", "three_members_6", "corrosion"),
    *("cliff_8", "cubic_branch_9", "cubic_ridge_5", "exponential_sum_12", "side_bend_24", "curved_branch_30"),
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
SIZES = {
    "POINTS_PER_VARIABLE": ["far_corner"],
    "LARGEST_BATCH": ["truss"],
    "COMPONENTS": ["three_members_6"],
    "POOLED_BATCHES": ["three_members_6"],
    "EFFECTIVE_SHARE": ["three_members_6"],
    "PER_STRATUM": ["three_members_6"],
    "SCREENED_PER_CALL": ["truss"],
    "GRADIENTS_PER_LEVEL": ["curved_branch_30"],
    "SEARCH_POINTS": ["curved_branch_30"],
    "POINTS_PER_DIRECTION": ["three_planes_200" + score.WITHOUT_GRADIENTS],
}
_NEVER = np.False_
# These few runs are costly, or their changes are no halving and doubling.
STRATEGIES = {
    "tangent planes": ({"tangent_planes.budget_for": None}, ["side_bend_24"]),
    "whitening": ({"whitening.can_whiten": False}, ["survey_60"]),
    "the ridge": ({"whitening._may_follow_ridge": False}, ["product_gauge"]),
    "design points": ({"many_modes.is_possible": False}, ["series_60"]),
    "sequential Monte Carlo": (
        {"last_resort.is_needed": _NEVER, "SEQUENTIAL_VARIANCE": np.inf, "INFINITE_VARIANCE": np.inf},
        ["specimens_unknown_spread"],
    ),
    "stalling": ({"STALLED_BELOW": 0}, ["product_gauge"]),
    "growing reach": ({"REACH_GROWTH": 0}, ["pass_or_fail_24"]),
    "slabs before the root, but for one": (
        {"SLAB_GROWTH": (1.0, 60.0), "SLAB_SHARES": (1 / 2, 7 / 16, 1 / 16)},
        ["side_bend_24"],
    ),
    "unequal shares of the slabs": ({"SLAB_SHARES": (1 / 6,) * 6}, ["side_bend_24"]),
    "`SEQUENTIAL_CORRELATION` doubled": ({"SEQUENTIAL_CORRELATION": 0.2}, ["specimens_unknown_spread"]),
}
MAX_CALLS = 60_000  # Too few for the rare strategies, whose branches would double the time to compile.


def halved_and_doubled(name):
    """A share stays below one: its odds are halved and doubled."""
    value = getattr(tuning, name)
    is_share = np.all(np.asarray(value) < 1)
    for label, factor in (("halved", 0.5), ("doubled", 2)):
        changed = np.multiply(value, factor) / (1 + is_share * (factor - 1) * np.asarray(value))
        yield f"`{name}` {label}", {name: type(value)(changed.tolist())}


def scores_of(result, reference):
    """A run's cost, its relative error, whether its interval holds, and whether it is ok."""
    low, high = result.interval()
    holds = (low <= reference) & (reference <= high)
    return result.calls + 3 * result.gradient_calls, result.pf / reference - 1, holds, result.ok


def in_one_program(name, runs, variants):
    """The scores ``(4, runs)`` of each variant, and under "none" those of the library as it is."""
    problem, reference = score.problem_and_reference(name)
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
    _configure()
    problem, reference = score.problem_and_reference(name)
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


def summarise(own, base):
    """The mean change of ln cost over the problems, with the standard error of its paired differences."""
    names = list(own)
    own, base = (np.array([found[name] for name in names]) for found in (own, base))
    changes = np.log(own[:, 0] / base[:, 0])
    error = np.sqrt(np.sum(changes.var(axis=1) / changes.shape[1])) / len(changes)
    worst = np.argmax(changes.mean(axis=1))
    return (
        f"{100 * np.expm1(changes.mean()):+.1f} ± {100 * error * np.exp(changes.mean()):.1f} %",
        f"{100 * np.expm1(changes[worst].mean()):+.0f} % on {names[worst]}" if changes.any() else "",
        common.percent(own[:, 2].mean()),
        int(np.sum((own[:, 3] > 0) & (np.abs(own[:, 1]) > 0.1))),
        int(np.sum(own[:, 3] == 0)),
    )


def print_header():
    common.header("Change", "Calls", "Most", "Coverage", "ok, 10 % off", "Not ok")


def compare_in_one_program(variants, names, runs):
    found = {name: in_one_program(name, runs, variants) for name in names}
    print_header()
    for variant in ["none", *variants]:
        own, base = ({name: found[name][which] for name in names} for which in (variant, "none"))
        common.row(variant, *summarise(own, base))


def compare_in_new_processes(variants, runs):
    """``variants`` has each one's changes and problems."""
    print_header()
    base = {}
    for variant, (changes, names) in variants.items():
        base |= {name: in_new_process(name, runs, {}) for name in names if name not in base}
        common.row(variant, *summarise({name: in_new_process(name, runs, changes) for name in names}, base))


def main(argv=None):
    tables = ["heuristics", "numbers", "sizes", "strategies"]
    parser = common.parser(__doc__, runs=16)
    parser.add_argument("tables", nargs="*", default=tables, help=", ".join(tables))
    parser.add_argument("--problems", nargs="+", default=PROBLEMS, help="for heuristics and numbers")
    parser.add_argument("--variants", type=json.loads, default=HEURISTICS, help="other heuristics, as JSON")
    options = parser.parse_args(argv)
    if unknown := set(options.tables) - set(tables):
        parser.error(f"There is no table {unknown.pop()}.")
    traced = options.variants if "heuristics" in options.tables else {}
    if "numbers" in options.tables:
        traced = traced | {label: changes for name in NUMBERS for label, changes in halved_and_doubled(name)}
    if options.quick:
        compare_in_one_program(traced, options.problems[:1], 2)
        return
    if traced:
        compare_in_one_program(traced, options.problems, options.runs)
    if "sizes" in options.tables:
        each = {
            label: (changes, names)
            for name, names in SIZES.items()
            for label, changes in halved_and_doubled(name)
        }
        compare_in_new_processes(each, 2 * options.runs)
    if "strategies" in options.tables:
        compare_in_new_processes(STRATEGIES, max(options.runs // 2, 2))


def _configure():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    warnings.simplefilter("ignore", ruq.EstimateWarning)


if __name__ == "__main__":
    _configure()
    main()
