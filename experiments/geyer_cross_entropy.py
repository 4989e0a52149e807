"""Tables 1 to 3 and Figures 3, 4, 6, 7 and 9 of Geyer, Papaioannou and Straub (2019), beside ours."""

import functools
import itertools

import jax
import numpy as np

import ruq_jax as ruq
from experiments import common

EXAMPLES = ("parabola", "four_branch", "linear_2", "linear_convex")
METHODS = {
    "CE, Gaussian": lambda n, **options: ruq.CrossEntropy(
        family=ruq.Gaussian(**options), samples=n, check_modes=False
    ),
    "CE, mixture": lambda n, **options: ruq.CrossEntropy(
        family=ruq.GaussianMixture(**options), samples=n, check_modes=False
    ),
    "SIS, mixture": lambda n, **options: ruq.SIS(
        move=ruq.GaussianMixture(**options), samples=n, check_modes=False
    ),
}

# For each method and number of samples the paper's mean estimate times 1,000, its COV and its levels.
TABLE_1 = {
    "CE, Gaussian": {250: (2.99, 0.40, 3.20), 1000: (3.01, 0.11, 3.02), 4000: (3.01, 0.05, 3)},
    "CE, mixture": {250: (1.53, 0.72, 4.85), 1000: (2.94, 0.10, 3.17), 4000: (3.02, 0.04, 3.06)},
    "SIS, mixture": {250: (1.67, 0.59, 4.08), 1000: (2.93, 0.12, 3.98), 4000: (3.00, 0.05, 4)},
}
TABLE_3 = {
    "CE, Gaussian": {1000: (4.83, 0.13, 3), 4000: (4.90, 0.07, 3), 16000: (4.90, 0.03, 3)},
    "CE, mixture": {1000: (4.19, 0.26, 4), 4000: (4.74, 0.14, 4), 16000: (4.85, 0.04, 4)},
    "SIS, mixture": {1000: (4.64, 0.12, 3.96), 4000: (4.83, 0.05, 4), 16000: (4.88, 0.02, 4)},
}
# Each table with the paper's reference times 1,000.
PUBLISHED = {"parabola": (TABLE_1, 3.01), "linear_convex": (TABLE_3, 4.90)}
SIZES = (250, 1000, 4000)
TABLE_2 = {
    None: (2.94, 0.10, 3.17),
    2: (2.77, 0.19, 4.00),
    3: (2.70, 0.35, 4.07),
    5: (2.44, 0.43, 4.11),
    10: (1.77, 1.03, 4.24),
}
# The mean and COV at 1,000 samples a level, from the tables and the text of sections 6.2 and 6.3.
AT_1000 = {
    "parabola": [(3.01e-3, 0.11), (2.94e-3, 0.10), (2.93e-3, 0.12)],
    "four_branch": [(2.17e-3, 0.21), (1.45e-3, 0.30), (1.82e-3, 0.16)],
    "linear_2": [(1.52e-4, 1.53), (0.64e-5, 1.44), (1.60e-4, 0.54)],
}
_COLUMNS = ("Runs", "Mean × 10³", "Levels", "Coverage, %", "Not ok")


@functools.cache
def _chosen_limit_state(names):
    branches = [ruq.catalog.get(name).problem.limit_state for name in names]
    return lambda x: jax.lax.switch(x["example"].astype(int), branches, x)


def one_of(names, name, dim):
    """A catalog problem in standard normals. A constant picks it among ``names``, which so share a compile."""
    normals = ruq.Normal(mean=np.zeros(dim), std=np.ones(dim))
    return ruq.Problem(ruq.Inputs({"u": normals, "example": names.index(name)}), _chosen_limit_state(names))


@functools.cache
def example(name, method, runs):
    """The summary of a study. Its RMSE is the paper's Eq. 52 over the reference."""
    entry = ruq.catalog.get(name)
    problem = one_of(EXAMPLES, name, 2) if name in EXAMPLES else entry.problem
    return ruq.replicate(jax.random.key(0), problem, method, runs=runs).summary(entry.reference)


def published_error(mean, cov, reference):
    return np.hypot(mean - reference, mean * cov) / reference


def _cells(ours, size, mean, levels):
    """The cells under ``_COLUMNS``, with the paper's mean and levels."""
    beside = f"{1e3 * ours.mean:.2f} ({mean:.2f})", f"{ours.calls / size:.2f} ({levels:.2f})"
    return ours.runs, *beside, common.in_percent(ours.coverage), common.not_ok(ours)


def errors(options):
    """Tables 1 and 3, at the least and the most samples. Figure 9 also has a size between them."""
    common.header("Problem", "Method", "Samples", "Error", *_COLUMNS)
    for name, label in common.first_if_quick(itertools.product(PUBLISHED, METHODS), options):
        table, reference = PUBLISHED[name]
        for size, (mean, cov, levels) in common.first_if_quick(list(table[label].items())[::2], options):
            ours = example(name, METHODS[label](size), options.runs)
            error = f"{ours.rmse:.3f} ({published_error(mean, cov, reference):.3f})"
            common.row(name, label, size, error, *_cells(ours, size, mean, levels))


def components(options):
    """Table 2."""
    common.header("Components", "COV", *_COLUMNS)
    for count, (mean, cov, levels) in common.first_if_quick(TABLE_2.items(), options):
        ours = example("parabola", METHODS["CE, mixture"](1000, components=count), options.runs)
        common.row(count or "DBSCAN", f"{ours.cov:.3f} ({cov:.2f})", *_cells(ours, 1000, mean, levels))


def safeguards(options):
    """Three examples at 1,000 samples a level: our plain fit with the paper's, and our default."""
    plain_columns = "Plain bias, %", "Plain COV", "Plain coverage, %", "Plain, not ok"
    common.header("Problem", "Method", "Runs", *plain_columns, "Bias, %", "COV", "Coverage, %")
    for name, (number, label) in common.first_if_quick(
        itertools.product(AT_1000, enumerate(METHODS)), options
    ):
        mean, cov = AT_1000[name][number]
        bias = mean / ruq.catalog.get(name).reference - 1
        plain, ours = (
            example(name, METHODS[label](1000, safeguarded=on), options.runs) for on in (False, True)
        )
        common.row(
            name,
            label,
            options.runs,
            f"{100 * plain.bias:+.1f} ({100 * bias:+.1f})",
            f"{plain.cov:.2f} ({cov:.2f})",
            f"{100 * plain.coverage:.0f}",
            common.not_ok(plain),
            f"{100 * ours.bias:+.1f}",
            f"{ours.cov:.2f}",
            f"{100 * ours.coverage:.0f}",
        )


def _panels(count):
    import matplotlib.pyplot as plt

    return plt.subplots(1, count, figsize=(3.2 * max(count, 3), 3.2), layout="constrained")


def _save(figure, path):
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    common.save_figure(figure, path)


def _mean_and_cov(curves, reference, axis, published, path):
    """Draw the mean and the COV of each curve ``{position: Summary}``, with the paper's points."""
    figure, (left, right) = _panels(2)
    for label, curve in curves.items():
        (line,) = left.semilogx(list(curve), [m.mean / reference for m in curve.values()], "o-", label=label)
        right.loglog(list(curve), [m.cov for m in curve.values()], "o-")
        if label in published:
            position, mean, cov = published[label]
            left.plot(position, mean / reference, "x", color=line.get_color(), markersize=9)
            right.plot(position, cov, "x", color=line.get_color(), markersize=9)
    left.plot([], [], "kx", label="paper")
    left.axhline(1, color="gray", linestyle="--", linewidth=1)
    left.set(xlabel=axis, ylabel="mean estimate / reference")
    right.set(xlabel=axis, ylabel="COV")
    for panel in (left, right):
        panel.set_xticks(list(curve), map(str, curve))
        panel.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    _save(figure, path)


def figures_3_4(options):
    sizes = common.first_if_quick(SIZES, options)
    curves = {
        label: {size: example("four_branch", METHODS[label](size), options.runs) for size in sizes}
        for label in common.first_if_quick(METHODS, options)
    }
    published = {label: (1000, *pair) for label, pair in zip(METHODS, AT_1000["four_branch"], strict=True)}
    reference = ruq.catalog.get("four_branch").reference
    _mean_and_cov(curves, reference, "Samples a level", published, options.images / "geyer-series.png")


def figures_6_7(options):
    """From ten variables the paper's mixtures have one component, so one Gaussian stands for them."""
    methods = {
        "CE, plain Gaussian": METHODS["CE, Gaussian"](8000, safeguarded=False),
        "CE, Gaussian": METHODS["CE, Gaussian"](8000),
        "SIS, Gaussian": ruq.SIS(move=ruq.Gaussian(), samples=8000, check_modes=False),
        "SIS, conditional": ruq.SIS(move=ruq.ConditionalSampling(), samples=8000, check_modes=False),
    }
    dims, runs = common.first_if_quick((2, 10, 20, 50), options), min(options.runs, 10)
    curves = {
        label: {dim: example(f"linear_{dim}", methods[label], runs) for dim in dims}
        for label in common.first_if_quick(methods, options)
    }
    published = {"CE, plain Gaussian": (2, 2.26e-4, 0.10), "SIS, Gaussian": (2, 2.28e-4, 0.04)}
    reference = ruq.catalog.get("linear_2").reference
    _mean_and_cov(curves, reference, "Variables", published, options.images / "geyer-dimensions.png")


def figure_9(options):
    figure, panels = _panels(len(EXAMPLES))
    for panel, name in common.first_if_quick(zip(panels, EXAMPLES, strict=True), options):
        table, reference = PUBLISHED.get(name, (None, None))
        for label in common.first_if_quick(METHODS, options):
            sizes = list(table[label] if table else SIZES)
            ours = [example(name, METHODS[label](size), options.runs) for size in sizes]
            (line,) = panel.loglog([m.calls for m in ours], [m.rmse for m in ours], "o-", label=label)
            if table:
                means, covs, levels = np.array(list(table[label].values())).T
                panel.loglog(
                    levels * sizes, published_error(means, covs, reference), "x:", color=line.get_color()
                )
        panel.set(title=name, xlabel="Model calls")
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
    panels[0].plot([], [], "kx:", label="paper")
    panels[0].set(ylabel="Error (Eq. 52) / reference")
    _save(figure, options.images / "geyer-errors.png")


def main(argv=None):
    parts = [errors, components, safeguards, figures_3_4, figures_6_7, figure_9]
    common.make_parts(__doc__, parts, argv, runs=200)


if __name__ == "__main__":
    common.configure()
    main()
