"""The default method of ruq.conditional against exact values: two normals, and the truss."""

import math

import jax
import numpy as np
from scipy.special import log_ndtr

import ruq_jax as ruq
from experiments import common
from experiments.truss_reference import MEMBERS, exact_log_pf

ACCURACY = ("Draws", "RMSE of ln P", "Bias of P, %", "Coverage, %", "Calls a draw", "Not ok")


def accuracy(study, exact):
    """The cells under ``ACCURACY``, given the exact ln P."""
    errors = study.log_pf - exact
    return (
        f"{len(study):,}",
        f"{np.sqrt(np.mean(errors**2)):.3f}",
        common.in_percent(np.mean(np.expm1(errors)), signed=True),
        common.in_percent(common.holds(study, np.exp(exact)).mean()),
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


def anchored(options):
    """Here a run is a draw. The truss is also solved for ten times as many."""
    key, draws = jax.random.key(0), 40 if options.quick else options.runs
    common.header("Problem", *ACCURACY)
    for correlation in (0.0, 0.6):
        study = ruq.conditional(key, two_normals(correlation), on=["b"], draws=draws)
        exact = two_normals_log_pf(study.values["b"], correlation)
        common.row(f"two normals, correlation {correlation}", *accuracy(study, exact))
    for count in () if options.quick else (draws, 10 * draws):
        study = ruq.conditional(key, ruq.catalog.get("truss_conditional").problem, on=MEMBERS, draws=count)
        common.row("truss_conditional", *accuracy(study, exact_log_pf(study.values)))


def main(argv=None):
    common.make_parts(__doc__, [anchored], argv, runs=1000)


if __name__ == "__main__":
    common.configure()
    main()
