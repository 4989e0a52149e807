"""The error, the coverage and the cost of Auto, on groups of problems or on single ones."""

import collections

import numpy as np

import ruq_jax as ruq
from experiments import common, invented, problems
from experiments.invented.surveys import FAR_FROM_NORMAL, SURVEYS

WITHOUT_GRADIENTS = "_no_gradients"
WITH_DEFAULTS = "_defaults"
HIERARCHICAL = ["specimens_unknown_spread", "wires_40_outliers"]
GROUPS = {
    "catalog": [
        *("parabola", "four_branch", "linear_2", "cantilever_bar"),
        *("paraboloid_convex", "paraboloid_concave", "parallel_planes"),
        *("linear_100", "linear_100" + WITHOUT_GRADIENTS, "linear_1000", "two_sided_300"),
        *("bimodal_update", "truss", "truss_stage2", "corrosion"),
    ],
    "held_out": list(invented.HELD_OUT),
    "development": list(invented.DEVELOPMENT),
    "hard": ["small_far_mode", "far_corner", "pass_or_fail", "thin_arch", "side_bend_24", "cubic_ridge_5"],
    "surveys": ["survey_60", "product_gauge", "series_60"],
    "more_surveys": [
        *("survey_1000", "field_survey", "specimens", "wires_40", "bowl_80"),
        *("gauges_200", "chain_120", "beam_on_springs"),
    ],
    "variants": [*SURVEYS, *FAR_FROM_NORMAL],
    "far_from_normal": [*HIERARCHICAL, *(name + WITH_DEFAULTS for name in HIERARCHICAL)],
}


def problem_of(name):
    """The name of the problem, without an ending that chooses settings."""
    return name.removesuffix(WITHOUT_GRADIENTS).removesuffix(WITH_DEFAULTS)


def method_for(name):
    """A COV of 1 % where that is cheap, the default on surveys, and the budget that hierarchies need."""
    if name.endswith(WITH_DEFAULTS):
        return ruq.Auto()
    if name in (*HIERARCHICAL, *FAR_FROM_NORMAL):
        return ruq.Auto(target_cov=0.05, max_calls=2_000_000)
    is_survey = problem_of(name) in (*GROUPS["surveys"], *GROUPS["more_surveys"], *SURVEYS)
    return ruq.Auto(target_cov=0.02 if is_survey else 0.01, gradients=not name.endswith(WITHOUT_GRADIENTS))


def print_row(name, runs):
    study, reference = problems.study_and_reference(problem_of(name), method_for(name), runs)
    summary, results = study.summary(reference), study.results
    cost = summary.calls + 3 * summary.gradient_calls
    far_off = np.sum(results.ok & (np.abs(results.pf - reference) > 5 * results.cov * results.pf))
    ((strategy, _),) = collections.Counter(np.ravel(results.strategy).tolist()).most_common(1)
    common.row(name, *common.errors(summary), f"{cost:,.0f}", common.not_ok(summary), far_off, strategy)


def main(argv=None):
    parser = common.parser(__doc__, runs=200)
    parser.add_argument("names", nargs="+", help=f"problems, or any of {', '.join(GROUPS)}")
    options = parser.parse_args(argv)
    names = [name for given in options.names for name in GROUPS.get(given, [given])]
    common.header("Problem", *common.ERRORS, "Cost", "Not ok", "Far off", "Usual strategy")
    for name in common.first_if_quick(names, options):
        print_row(name, common.QUICK_RUNS if options.quick else options.runs)


if __name__ == "__main__":
    common.configure()
    main()
