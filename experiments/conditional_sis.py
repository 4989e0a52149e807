"""Ehre, Papaioannou and Straub's Figure 2: the density of ln P for the truss, and the calls that it takes.

The deflection is taken in closed form, which equals the stiffness solve and is faster.
"""

import jax
import numpy as np

import ruq_jax as ruq
from experiments import common
from experiments.conditional import ACCURACY, accuracy
from experiments.truss_reference import MEMBERS, deflection, exact_log_pf, mean_load_deflection

# The paper gives neither. Its datum is the true deflection plus 2ε, and here ε is one standard deviation.
TRUE_MEMBERS = {"E1": 2.05e11, "A1": 1.95e-3, "E2": 2.1e11, "A2": 1e-3}
NOISE = 0.003


def _model(x):
    return {"deflection": deflection(x)}


def problems():
    truss = ruq.catalog.get("truss_conditional").problem
    prior = ruq.Problem(truss.inputs, truss.limit_state, _model)
    datum = mean_load_deflection(TRUE_MEMBERS) + 2 * NOISE
    return {
        "prior": prior,
        "posterior": prior.observe(ruq.Measurement(mean_load_deflection, value=datum, std=NOISE)),
    }


def methods(sis):
    return {
        "SIS from scratch": sis,
        "SIS-I, nearest": ruq.InitializedSIS(method=sis),
        "SIS-I, nearest, bridged": ruq.InitializedSIS(method=sis, bridge=True),
        "SIS-I, single point": ruq.InitializedSIS(method=sis, search="single_point"),
        "SIS-I, single point, bridged": ruq.InitializedSIS(method=sis, search="single_point", bridge=True),
    }


def plot(studies, path):
    import matplotlib.pyplot as plt
    from scipy.stats import gaussian_kde

    figure, axes = plt.subplots(2, len(studies), figsize=(9, 5.6), squeeze=False, layout="constrained")
    for (densities, calls), (case, by_method) in zip(axes.T, studies.items(), strict=True):
        exact = exact_log_pf(next(iter(by_method.values())).values)
        grid = np.linspace(exact.min() - 1, min(exact.max() + 1, 0), 200)
        densities.fill_between(grid, gaussian_kde(exact)(grid), color="0.88", label="exact at the same draws")
        for name, study in by_method.items():
            densities.plot(grid, gaussian_kde(study.log_pf)(grid), linewidth=1, label=name)
            calls.plot(
                np.cumsum(study.draw_calls[study.details.get("order", slice(None))]) / 1e6, linewidth=1.3
            )
        densities.set(title=case, xlabel="ln P", ylabel="density")
        calls.set(xlabel="draws solved", ylabel="model calls so far, millions")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    common.save_figure(figure, path, dpi=90)


def figure_2(options):
    """Here a run is a draw."""
    cases, ways, draws = problems(), methods(ruq.SIS(check_modes=False)), options.runs
    if options.quick:
        quick = ruq.InitializedSIS(method=ruq.SIS(samples=500, move=ruq.ConditionalSampling()), bridge=True)
        cases, ways, draws = {"prior": cases["prior"]}, {"SIS-I": quick}, 12
    common.header("Draws from", "Method", *ACCURACY, "Saving at equal error, %")
    studies = {case: {} for case in cases}
    for case, problem in cases.items():
        works = []
        for name, method in ways.items():
            study = studies[case][name] = ruq.conditional(
                jax.random.key(0), problem, method, on=MEMBERS, draws=draws
            )
            exact = exact_log_pf(study.values)
            # Every method's squared error falls in inverse proportion to its calls, so their product is the work.
            works.append(study.calls * np.mean((study.log_pf - exact) ** 2))
            saving = common.in_percent(1 - works[-1] / works[0]) if len(works) > 1 else ""
            common.row(case, name, *accuracy(study, exact), saving)
    plot(studies, options.images / "conditional_sis.png")


def main(argv=None):
    common.make_parts(__doc__, [figure_2], argv, runs=500)


if __name__ == "__main__":
    common.configure()
    main()
