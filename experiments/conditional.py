"""The default method of ruq.conditional against exact values: two normals, and the truss."""

import math
import resource

import jax
import numpy as np
from scipy.special import log_ndtr

import ruq_jax as ruq
from experiments.common import header, parser, percent, row
from experiments.truss_reference import MEMBERS, exact_log_pf

PINNED = {"E1": [2.1e11, 1.8e11, 2.4e11], "A1": [2e-3, 1.8e-3, 2.2e-3], "E2": 2.1e11, "A2": 1e-3}
PINNED_PF = (1.1222e-6, 7.029e-3, 6.418e-11)
ACCURACY = ("Draws", "RMSE of ln P", "Bias of P", "Coverage", "Calls a draw", "Draws not ok")


def accuracy(study, exact):
    """The cells under ``ACCURACY``, given the exact ln P."""
    errors, (low, high) = study.log_pf - exact, study.interval()
    covered = (low <= np.exp(exact)) & (np.exp(exact) <= high)
    bias, rmse = percent(np.mean(np.expm1(errors)), signed=True), f"{np.sqrt(np.mean(errors**2)):.3f}"
    return (
        f"{len(study):,}",
        rmse,
        bias,
        percent(covered.mean()),
        f"{study.calls / len(study):,.0f}",
        np.sum(~study.ok),
    )


def _margin(x):
    return 3.5 * math.sqrt(2) - x["a"] - x["b"]


def two_normals(correlation):
    normal = ruq.Normal(mean=0, std=1)
    return ruq.Problem(ruq.Inputs({"a": normal, "b": normal}, correlation={("a", "b"): correlation}), _margin)


def two_normals_log_pf(b, correlation):
    return log_ndtr(((1 + correlation) * b - 3.5 * math.sqrt(2)) / math.sqrt(1 - correlation**2))


def main(argv=None):
    arguments = parser(__doc__, runs=1000)
    arguments.add_argument("--many", type=int, default=10_000, help="draws of the largest truss study")
    options = arguments.parse_args(argv)
    key, draws = jax.random.key(0), 40 if options.quick else options.runs
    header("Problem", *ACCURACY)
    for correlation in (0.0, 0.6):
        study = ruq.conditional(key, two_normals(correlation), on=["b"], draws=draws)
        row(
            f"two normals, correlation {correlation}",
            *accuracy(study, two_normals_log_pf(study.values["b"], correlation)),
        )
    if options.quick:
        return
    truss = ruq.catalog.get("truss_conditional")
    studies = [
        ruq.conditional(key, truss.problem, on=MEMBERS, draws=count) for count in (draws, options.many)
    ]
    for study in studies:
        row("truss_conditional", *accuracy(study, exact_log_pf(study.values)))
    header("Quantity", "Estimate", "Standard error", "Reference")
    for study in studies:
        row(
            f"mean of P, {len(study):,} draws",
            f"{study.mean:.3e}",
            f"{study.mean_error:.1e}",
            f"{truss.reference:.3e}",
        )
    pinned = ruq.conditional(key, truss.problem, draws=PINNED)
    for e1, a1, pf, cov, reference in zip(
        PINNED["E1"], PINNED["A1"], pinned.pf, pinned.cov, PINNED_PF, strict=True
    ):
        row(f"P at E1 = {e1:.1e}, A1 = {a1:.1e}", f"{pf:.3e}", f"{pf * cov:.1e}", f"{reference:.3e}")
    print(f"\nPeak memory of this process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
