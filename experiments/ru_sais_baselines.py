"""The subset and Monte Carlo rows of the RU-SAIS paper's Tables 1, 3, 4 and 6, at about the paper's calls.

A row gets as many of the runs as fit its share of --calls, and is left out if not one does. With --calls inf
every row gets all runs, which takes about 1.6e12 calls.
"""

import jax

import ruq_jax as ruq
from experiments import common

# The paper's single runs, as (Pf, calls), and the samples a level with which BUS spends about those calls.
MONTE_CARLO = {
    "bimodal_update": (1.94e-5, 1_560_000_000),
    "truss_stage1": (8.00e-3, 222_000),
    "truss_stage2": (1.43e-2, 13_200_000),
    "corrosion": (1.23e-2, 1_620_000_000),
}
SUBSET = {
    "bimodal_update": (3.63e-5, 208_000, 30_000),
    "truss_stage1": (8.01e-3, 37_900, 10_000),
    "truss_stage2": (1.07e-2, 136_000, 27_000),
    "corrosion": (9.58e-3, 293_000, 36_000),
}
RELATIVE_COST = {"bimodal_update": 1, "truss_stage1": 15, "truss_stage2": 15, "corrosion": 3}


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--calls", type=float, default=2e8, help="for each row, in calls of bimodal_update")
    options = parser.parse_args(argv)
    rows = [
        (name, ruq.BUS(samples=samples, check_modes=False), pf, calls)
        for name, (pf, calls, samples) in SUBSET.items()
    ]
    rows += [(name, ruq.MonteCarlo(samples=calls), pf, calls) for name, (pf, calls) in MONTE_CARLO.items()]
    if options.quick:
        rows, options.runs = (
            [("bimodal_update", ruq.BUS(check_modes=False), *SUBSET["bimodal_update"][:2])],
            8,
        )
    common.header("Problem", "Method", "Runs", *common.ACCURACY, "Paper's error", "Paper's calls")
    for seed, (name, method, pf, calls) in enumerate(rows):
        entry, runs = (
            ruq.catalog.get(name),
            int(min(options.runs, options.calls / RELATIVE_COST[name] / calls)),
        )
        cells = ["not run"] + [""] * (len(common.ACCURACY) - 1)
        if runs:
            problem = entry.problem if isinstance(method, ruq.BUS) else ruq.as_inequality(entry.problem)
            study = ruq.replicate(jax.random.key(seed), problem, method, runs=runs)
            cells = common.accuracy(study.summary(entry.reference))
        paper = common.percent(pf / entry.reference - 1, signed=True), f"{calls:,}"
        common.row(name, type(method).__name__, runs, *cells, *paper)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
