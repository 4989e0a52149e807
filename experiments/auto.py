"""The accuracy and cost of Auto at a target COV of 1 %, on the catalog and on invented problems."""

import warnings

import jax
import numpy as np

import ruq_jax as ruq
from experiments import common, invented

WITHOUT_GRADIENTS = "linear_100_no_gradients"
GROUPS = {
    "catalog": [*ruq.catalog.names(), WITHOUT_GRADIENTS],
    "development": list(invented.DEVELOPMENT),
    "held_out": list(invented.HELD_OUT),
}


def problem_and_reference(name):
    if build := (invented.DEVELOPMENT | invented.HELD_OUT).get(name):
        return build()
    entry = ruq.catalog.get("linear_100" if name == WITHOUT_GRADIENTS else name)
    return entry.problem, entry.reference


def measure(name, runs, max_calls):
    """One row. A vector of limit states gives as many estimates a run, so it gets that many fewer runs."""
    problem, reference = problem_and_reference(name)
    places = np.size(reference)
    method = ruq.Auto(target_cov=0.01, max_calls=max_calls, gradients=name != WITHOUT_GRADIENTS)
    study = ruq.replicate(jax.random.key(0), problem, method, runs=-(-runs // places), progress=False)
    summary, results = study.summary(reference), study.results
    errors = np.exp(np.asarray(results.log_pf, float)) / reference - 1
    calls = (summary.calls + 3 * summary.gradient_calls) / places
    far_off = np.sum(results.ok & (np.abs(errors) > 5 * results.cov * (1 + errors)))
    not_ok = ", ".join(f"{count} {status}" for status, count in summary.statuses.items() if status != "ok")
    rmse = np.sqrt(np.mean(errors**2))
    accuracy = (
        f"{100 * errors.mean():+.2f} %",
        f"{100 * rmse:.2f} %",
        common.percent(np.mean(summary.coverage)),
    )
    common.row(
        name, errors.size, f"{calls:,.0f}", f"{calls * rmse**2:.3g}", *accuracy, far_off, not_ok or "none"
    )


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument(
        "names", nargs="*", default=list(GROUPS), help=f"problems, or groups: {', '.join(GROUPS)}"
    )
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--max-calls", type=int, default=ruq.Auto().max_calls)
    options = parser.parse_args(argv)
    names = [name for given in options.names for name in GROUPS.get(given, [given])]
    common.header(
        "Problem", "Estimates", "Calls", "W", "Bias", "RMSE", "Coverage", "ok, 5 errors off", "Not ok"
    )
    with jax.enable_x64(jax.config.jax_enable_x64 and not options.float32):
        for name in ["hexagon"] if options.quick else names:
            measure(name, 4 if options.quick else options.runs, options.max_calls)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ruq.EstimateWarning)  # The last column counts them.
    main()
