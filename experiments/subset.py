"""Subset simulation with 1,000 samples a level: its bias, and how often its interval holds."""

import jax

import ruq_jax as ruq
from experiments import common

# Cheap problems get a multiple of the runs, which narrows the bias that a row can show.
MULTIPLES = {"parabola": 10, "four_branch": 10, "linear_2": 10, "linear_100": 2, "linear_1000": 1}


def main(argv=None):
    options = common.parser(__doc__).parse_args(argv)
    common.header("Problem", "Runs", *common.ACCURACY, "COV over runs", "Median reported COV")
    for seed, (name, multiple) in enumerate(MULTIPLES.items()):
        entry, runs = ruq.catalog.get(name), 200 if options.quick else multiple * options.runs
        study = ruq.replicate(
            jax.random.key(seed), entry.problem, ruq.SubsetSimulation(check_modes=False), runs=runs
        )
        summary = study.summary(entry.reference)
        covs = map(common.percent, (summary.cov, summary.reported_cov))
        common.row(name, f"{runs:,}", *common.accuracy(summary), *covs)
        if options.quick:
            break


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
