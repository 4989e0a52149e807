"""FORM and SORM on the catalog: the design points, the error of the approximation, and its cost."""

import jax
import numpy as np

import ruq_jax as ruq
from experiments import common

ROWS = [
    ("parabola", ruq.FORM()),
    ("linear_1000", ruq.FORM()),
    ("parallel_planes", ruq.FORM()),
    ("cantilever_bar", ruq.FORM()),
    ("truss", ruq.FORM()),
    ("parabola", ruq.SORM()),
    ("four_branch", ruq.SORM()),
    ("paraboloid_convex", ruq.SORM()),
    ("truss", ruq.SORM()),
]


def main(argv=None):
    options = common.parser(__doc__, runs=100).parse_args(argv)
    rows, runs = (ROWS[:1], 2) if options.quick else (ROWS, options.runs)
    columns = (
        "β of the design points",
        "Runs that find all",
        "Error in Pf",
        "Calls",
        "Gradients",
        "Runs not ok",
    )
    common.header("Problem", "Method", *columns)
    for name, method in rows:
        entry = ruq.catalog.get(name)
        study = ruq.replicate(jax.random.key(0), entry.problem, method, runs=runs)
        summary, counts = study.summary(entry.reference), np.asarray(study.results.details["design_count"])
        betas = np.asarray(study.results.details["design_betas"])[counts.argmax(), : counts.max()]
        common.row(
            name,
            type(method).__name__,
            ", ".join(f"{beta:.7f}" if len(betas) == 1 else f"{beta:.4f}" for beta in betas),
            f"{np.sum(counts == counts.max())} of {runs}",
            common.percent(summary.bias, signed=True),
            f"{summary.calls:,.0f}",
            f"{summary.gradient_calls:,.0f}",
            common.accuracy(summary)[-1],
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
