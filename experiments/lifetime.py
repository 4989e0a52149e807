"""The accuracy of ``lifetime`` over 50 years, against quadrature."""

import jax
import numpy as np

import ruq_jax as ruq
from experiments import common
from experiments.service_life import CASES, YEARS

REPAIRS = (
    *("replaced_joint", "recoated_beam", "relined_wall", "repaired_coating"),
    *("precise_readings", "fatigue_precise"),
)
_REFERENCE_FLOOR = 1e-14  # Below this the quadrature is itself in doubt.


def _judged(curves, exact):
    """Of one curve over the runs: the worst RMSE, the coverage, and the number of upper bounds that failed."""
    is_bound = np.array([curve.negligible for curve in curves])
    holds = np.array([common.holds(curve, exact) for curve in curves])
    highs = np.array([curve.interval()[1] for curve in curves])
    errors = np.array([curve.pf for curve in curves]) / np.maximum(exact, 1e-300) - 1
    rmse = np.sqrt(np.mean(errors[:, ~is_bound.any(axis=0)] ** 2, axis=0))
    return (
        rmse.max(),
        holds[~is_bound].mean(),
        np.sum(is_bound & (exact > np.maximum(highs, _REFERENCE_FLOOR))),
    )


def _print_table(names, options):
    shares = ("Worst RMSE, %", "Coverage of cumulative, %", "Coverage of period, %")
    common.header("Case", "Runs", "Most histories", *shares, "Not ok", "Bounds that failed")
    keys = [jax.random.key(run) for run in range(options.runs)]
    for name in common.first_if_quick(names, options):
        case = CASES[name]()
        lives = [ruq.lifetime(key, case.problem, YEARS, **case.options) for key in keys]
        references = case.references()
        judged = [
            _judged([life.curve(curve) for life in lives], references[curve])
            for curve in ("cumulative", "period", "hazard")
        ]
        rmse, coverage, failed_bounds = zip(*judged, strict=True)
        common.row(
            name,
            len(lives),
            f"{max(life.histories for life in lives):,}",
            *map(common.in_percent, (max(rmse), *coverage[:2])),
            sum(not life.ok for life in lives),
            sum(failed_bounds),
        )


def wear(options):
    with jax.enable_x64(False):
        _print_table([name for name in CASES if name not in REPAIRS], options)


def repairs(options):
    _print_table(REPAIRS, options)


def main(argv=None):
    common.make_parts(__doc__, [wear, repairs], argv, runs=20)


if __name__ == "__main__":
    common.configure()
    main()
