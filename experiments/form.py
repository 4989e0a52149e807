"""FORM and SORM on the catalog: the design points, the error of the approximation, and its cost."""

import numpy as np

import ruq_jax as ruq
from experiments import common, problems

ROWS = [
    ("parabola", ruq.FORM()),
    ("truss", ruq.FORM()),
    ("parabola", ruq.SORM()),
    ("four_branch", ruq.SORM()),
    ("truss", ruq.SORM()),
]


def design_points(options):
    columns = (
        "β of the design points",
        "Runs that find all",
        "Error in Pf, %",
        "Calls",
        "Gradients",
        "Not ok",
    )
    common.header("Problem", "Method", *columns)
    for name, method in common.first_if_quick(ROWS, options):
        study, reference = problems.study_and_reference(name, method, options.runs)
        summary, counts = study.summary(reference), np.asarray(study.results.details["design_count"])
        betas = np.asarray(study.results.details["design_betas"])[counts.argmax(), : counts.max()]
        common.row(
            name,
            type(method).__name__,
            ", ".join(f"{beta:.4f}" for beta in betas),
            f"{np.sum(counts == counts.max())} of {options.runs}",
            common.in_percent(summary.bias, signed=True),
            f"{summary.calls:,.0f}",
            f"{summary.gradient_calls:,.0f}",
            common.not_ok(summary),
        )


def main(argv=None):
    common.make_parts(__doc__, [design_points], argv, runs=100)


if __name__ == "__main__":
    common.configure()
    main()
