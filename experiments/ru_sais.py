"""RU-SAIS with and without its safeguards, beside the paper's Tables 1, 3, 4 and 6."""

import jax
import numpy as np

import ruq_jax as ruq
from experiments import common

# The paper's K, and its single run: Pf, calls, and the COVs of I₁ and I₂. It takes N_G = 50 K and N = 100 K.
PAPER = {
    "bimodal_update": (10, 1.93e-5, 8_000, "2.7 %, 1.1 %"),
    "truss_stage1": (20, 8.02e-3, 13_000, "3.8 %, 3.2 %"),
    "truss_stage2": (20, 1.38e-2, 17_000, "4.0 %, 3.2 %"),
    "corrosion": (15, 1.18e-2, 18_800, "3.4 %, 3.0 %"),
}


def studies(names, runs, published):
    """Each problem afresh, and the truss's second stage also continued from its first."""
    stage1 = None
    for seed, name in enumerate(names):
        method = ruq.RUSAIS.as_published(components=PAPER[name][0]) if published else ruq.RUSAIS()
        problem, key = ruq.catalog.get(name).problem, jax.random.key(seed)
        if not (published and name == "truss_stage2"):  # The paper only continues.
            study = ruq.replicate(key, problem, method, runs=runs, keep_proposals=name == "truss_stage1")
            stage1 = study if name == "truss_stage1" else stage1
            yield name, name, study
        if name == "truss_stage2":
            yield (
                name,
                f"{name}, continued",
                ruq.replicate(key, problem, method, runs=runs, warm_start=stage1),
            )


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=["safeguarded", "published"])
    options = parser.parse_args(argv)
    names, runs = (["bimodal_update"], 4) if options.quick else (list(PAPER), options.runs)
    for variant in [options.only] if options.only else ["safeguarded", "published"]:
        common.header(
            variant, *common.ACCURACY, "Median COVs", "Paper's error", "Paper's calls", "Paper's COVs"
        )
        for name, label, study in studies(names, runs, variant == "published"):
            reference, (_, pf, calls, covs) = ruq.catalog.get(name).reference, PAPER[name]
            ours = ", ".join(map(common.percent, np.median(study.results.details["integral_covs"], axis=0)))
            paper = common.percent(pf / reference - 1, signed=True), f"{calls:,}", covs
            common.row(label, *common.accuracy(study.summary(reference)), ours, *paper)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
