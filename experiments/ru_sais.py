"""RU-SAIS with and without its safeguards, beside the paper's Tables 1, 3, 4 and 6."""

import jax

import ruq_jax as ruq
from experiments import common

# The paper's K, and the Pf and the calls of its single run. It takes N_G = 50 K and N = 100 K.
PAPER = {
    "bimodal_update": (10, 1.93e-5, 8_000),
    "truss_stage1": (20, 8.02e-3, 13_000),
    "truss_stage2": (20, 1.38e-2, 17_000),
    "corrosion": (15, 1.18e-2, 18_800),
}


def studies(names, runs, published):
    """Each problem afresh, and the truss's second stage also continued from its first."""
    stage1 = None
    for seed, name in enumerate(names):
        as_published = ruq.RUSAIS.as_published(components=PAPER[name][0])
        method = as_published if published else ruq.RUSAIS(check_modes=False)
        problem, key = ruq.catalog.get(name).problem, jax.random.key(seed)
        if not (published and name == "truss_stage2"):  # The paper only continues.
            study = ruq.replicate(key, problem, method, runs=runs, keep_proposals=name == "truss_stage1")
            stage1 = study if name == "truss_stage1" else stage1
            yield name, name, study
        if name == "truss_stage2":
            continued = ruq.replicate(key, problem, method, runs=runs, warm_start=stage1)
            yield name, f"{name}, continued", continued


def examples(options):
    common.header(*common.COMPARED, "Paper's error, %", "Paper's calls")
    for variant in ("safeguarded", "published"):
        for name, label, study in studies(
            common.first_if_quick(PAPER, options), options.runs, variant == "published"
        ):
            reference, (_, pf, calls) = ruq.catalog.get(name).reference, PAPER[name]
            paper = common.in_percent(pf / reference - 1, signed=True), f"{calls:,}"
            common.row(label, variant, *common.accuracy(study.summary(reference)), *paper)


def main(argv=None):
    common.make_parts(__doc__, [examples], argv, runs=100)


if __name__ == "__main__":
    common.configure()
    main()
