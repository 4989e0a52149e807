"""What each of Auto's mechanisms is worth: switch it off, and compare the cost and the coverage.

The tuning numbers are arguments of one compiled program for each problem, so a variant costs no compiling.
Every variant runs with the same keys.
"""

import json
import warnings
from unittest import mock

import jax
import numpy as np

import ruq_jax as ruq
from experiments import common, score
from ruq_jax import tuning

PROBLEMS = [
    "four_branch",
    "bimodal_update",
    "parallel_planes",
    "small_far_mode",
    "misleading_slope",
    "sharp_twin_peaks",
    "thin_arch",
    "hidden_ball",
    "pass_or_fail",
    "two_scales_10",
    "overtaking_mode",
    "rippled_40",
]
SWITCHED_OFF = {
    "weight for points that fail already": {"MOST_FAILED_WEIGHT": 0},
    "known posterior": {"KNOWN_POSTERIOR": np.inf},
    "growing reach": {"REACH_GROWTH": 0},
    "covering every known failure": {"WORST_POINT": np.inf},
    "stalling": {"STALLED_BELOW": 0},
    "soft responsibilities": {"SOFTENING": 0},
    "inflation": {"INFLATION": 0},
    "defensive components": {"DEFENSIVE_WIDTH": 1},
    "limit on defensive width": {"DEFENSIVE_WIDTH": 1e12},
    "unequal shares": {"FAILURE_SHARE": 0.5, "DISPERSED_SHARE": 0.5},
    "flattened masses while adapting": {"ADAPTING_POWER": 1},
    "flattened final masses": {"FINAL_POWER": 1},
    "more replicates after a poor fit": {"PER_UNEVEN_STRATUM": 4},
    "one-point error": {"ONE_POINT_ERROR": 0},
    "subspace extras": {"GRADIENT_MEMORY": 0, "CONVINCING_GRADIENTS": np.inf, "TILT_VARIANCE": 0},
    "new components from the mode search": {"NEGLIGIBLE_SHARE": np.inf},
    "shaping new components": {"NEW_NARROWING": 0, "LEAST_NEW_MASS": 1e-9},
    "tangent planes, after trying them": {"PLANES_VARIANCE": -1},
    "wider lines": {"LINE_WIDENING": 0},
    "probes": {"TOLERATED_WEIGHT": 1e9},
    "screening": {"MOST_MISSED_SHARE": -1},
    "refusing a polynomial that misses a part": {"MOST_MISSED_SHARE": np.inf},
}
MAX_CALLS = 60_000


def measure(name, runs, variants, target_cov):
    """For each variant: each run's cost, relative error, whether its interval holds, and whether it is ok."""
    problem, reference = score.problem_and_reference(name)
    defaults = {number: float(getattr(tuning, number)) for changes in variants.values() for number in changes}

    @jax.jit
    def one_run(key, numbers):
        with mock.patch.multiple(tuning, **numbers):
            result = ruq.estimate(key, problem, ruq.Auto(target_cov=target_cov, max_calls=MAX_CALLS))
        low, high = result.interval()
        holds = (low <= reference) & (reference <= high)
        return result.calls + 3 * result.gradient_calls, result.pf / reference - 1, holds, result.ok

    jax.clear_caches()  # The stages' traces hold the patched numbers.
    keys = list(jax.random.split(jax.random.key(0), runs))
    found = {}
    for variant, changes in ({"none": {}} | variants).items():
        numbers = {number: np.float64(value) for number, value in (defaults | changes).items()}
        found[variant] = np.array([jax.device_get(one_run(key, numbers)) for key in keys], float).T
    jax.clear_caches()
    return found


def summarise(variant, by_problem):
    """The mean change of ln cost over the problems, with the standard error of its paired differences."""
    own = np.array([found[variant] for found in by_problem.values()])
    base = np.array([found["none"] for found in by_problem.values()])
    changes = np.log(own[:, 0] / base[:, 0])
    error = np.sqrt(np.sum(changes.var(axis=1) / changes.shape[1])) / len(changes)
    worst = np.argmax(changes.mean(axis=1))
    return (
        f"{100 * changes.mean():+.1f} ± {100 * error:.1f} %",
        f"{100 * np.expm1(changes[worst].mean()):+.0f} % on {list(by_problem)[worst]}"
        if changes.any()
        else "",
        common.percent(own[:, 2].mean()),
        common.percent(own[:, 2].mean(axis=1).min()),
        int(np.sum((own[:, 3] > 0) & (np.abs(own[:, 1]) > 0.1))),
        int(np.sum(own[:, 3] == 0)),
    )


def main(argv=None):
    parser = common.parser(__doc__, runs=40)
    parser.add_argument("names", nargs="*", default=PROBLEMS)
    parser.add_argument("--variants", type=json.loads, default=SWITCHED_OFF, help="other variants, as JSON")
    parser.add_argument("--target-cov", type=float, default=0.02)
    options = parser.parse_args(argv)
    names, runs = (options.names[:1], 2) if options.quick else (options.names, options.runs)
    by_problem = {name: measure(name, runs, options.variants, options.target_cov) for name in names}
    common.header("Switched off", "Calls", "Most", "Coverage", "Least", "ok, 10 % off", "Not ok")
    for variant in ["none", *options.variants]:
        common.row(variant, *summarise(variant, by_problem))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ruq.EstimateWarning)
    main()
