"""Tables 1 to 3 and Figures 3, 4, 6, 7 and 9 of Geyer, Papaioannou and Straub (2019), beside ours."""

import functools
import pathlib
import warnings
from typing import NamedTuple

import jax
import numpy as np

import ruq_jax as ruq
from experiments.common import OUTPUT, header, parser, percent, row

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
SIZES = (250, 500, 1000, 2000, 4000, 8000, 16000)

# For each method and size the paper's mean estimate times 1,000, its COV, its levels and its components.
TABLE_1 = {
    "CE, Gaussian": [
        (2.99, 0.40, 3.20, 1),
        (3.01, 0.18, 3.09, 1),
        (3.01, 0.11, 3.02, 1),
        (3.00, 0.07, 3, 1),
        (3.01, 0.05, 3, 1),
    ],
    "CE, mixture": [
        (1.53, 0.72, 4.85, 2.55),
        (2.67, 0.33, 3.51, 2.30),
        (2.94, 0.10, 3.17, 2.19),
        (3.00, 0.04, 3.08, 2.12),
        (3.02, 0.04, 3.06, 2.03),
    ],
    "SIS, mixture": [
        (1.67, 0.59, 4.08, 3.09),
        (2.66, 0.21, 3.98, 2.39),
        (2.93, 0.12, 3.98, 2.29),
        (2.98, 0.07, 4, 2.17),
        (3.00, 0.05, 4, 2.15),
    ],
}
TABLE_3 = {
    "CE, Gaussian": [
        (4.83, 0.13, 3, 1),
        (4.89, 0.10, 3, 1),
        (4.90, 0.07, 3, 1),
        (4.89, 0.04, 3, 1),
        (4.90, 0.03, 3, 1),
    ],
    "CE, mixture": [
        (4.19, 0.26, 4, 3.49),
        (4.52, 0.16, 4, 3.54),
        (4.74, 0.14, 4, 4.29),
        (4.80, 0.05, 4, 4.74),
        (4.85, 0.04, 4, 5.21),
    ],
    "SIS, mixture": [
        (4.64, 0.12, 3.96, 2.96),
        (4.76, 0.08, 3.98, 2.61),
        (4.83, 0.05, 4, 2.52),
        (4.87, 0.03, 4, 2.47),
        (4.88, 0.02, 4, 2.42),
    ],
}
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
    "linear_convex": [(4.83e-3, 0.13), (4.19e-3, 0.26), (4.64e-3, 0.12)],
}


class Measured(NamedTuple):
    """A study's statistics. ``error`` is Eq. 52 over the reference."""

    mean: float
    cov: float
    error: float
    coverage: float
    calls: float
    components: float
    not_ok: str


@functools.cache
def _chosen_limit_state(names):
    branches = [ruq.catalog.get(name).problem.limit_state for name in names]
    return lambda x: jax.lax.switch(x["example"].astype(int), branches, x)


def one_of(names, name, dim):
    """A catalog problem in standard normals. A constant picks it among ``names``, which so share a compile."""
    normals = ruq.Normal(mean=np.zeros(dim), std=np.ones(dim))
    return ruq.Problem(ruq.Inputs({"u": normals, "example": names.index(name)}), _chosen_limit_state(names))


def measure(problem, reference, method, runs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ruq.EstimateWarning)  # The tables count these runs.
        study = ruq.replicate(jax.random.key(0), problem, method, runs=runs)
    summary = study.summary(reference)
    not_ok = ", ".join(f"{count} {name}" for name, count in summary.statuses.items() if name != "ok")
    components = float(np.mean(study.results.details.get("components", np.nan)))
    statistics = summary.mean, summary.cov, summary.rmse, summary.coverage, summary.calls
    return Measured(*map(float, statistics), components, not_ok or "none")


@functools.cache
def example(name, method, runs):
    entry = ruq.catalog.get(name)
    problem = one_of(EXAMPLES, name, 2) if name in EXAMPLES else entry.problem
    return measure(problem, entry.reference, method, runs)


def published_error(mean, cov, reference):
    return np.hypot(mean - reference, mean * cov) / reference


def size_table(name, published, reference, sizes, runs):
    header("Method", "Samples", "Mean × 10³", "Error", "Ratio", "Levels", "Components", "Coverage", "Not ok")
    for label, rows in published.items():
        for size, (mean, cov, levels, components) in zip(sizes, rows, strict=False):
            ours, error = example(name, METHODS[label](size), runs), published_error(mean, cov, reference)
            cells = f"{1e3 * ours.mean:.2f} ({mean:.2f})", f"{ours.error:.3f} ({error:.3f})"
            counts = f"{ours.calls / size:.2f} ({levels:.2f})", f"{ours.components:.1f} ({components:.1f})"
            row(
                label, size, *cells, f"{ours.error / error:.2f}", *counts, percent(ours.coverage), ours.not_ok
            )


def table_1(runs):
    size_table("parabola", TABLE_1, 3.01, SIZES[:5], runs)


def table_3(runs):
    size_table("linear_convex", TABLE_3, 4.90, SIZES[2:], runs)


def table_2(runs):
    header("Components", "Mean × 10³", "COV", "Levels", "Coverage", "Not ok")
    for components, (mean, cov, levels) in TABLE_2.items():
        ours = example("parabola", METHODS["CE, mixture"](1000, components=components), runs)
        cells = f"{1e3 * ours.mean:.2f} ({mean:.2f})", f"{ours.cov:.3f} ({cov:.2f})"
        counted = f"{ours.calls / 1000:.2f} ({levels:.2f})"
        row(components or "DBSCAN", *cells, counted, percent(ours.coverage), ours.not_ok)


def safeguards(runs):
    """The four examples at 1,000 samples a level: the paper, our plain fit, and our default."""
    plain = "Plain: bias, COV, coverage", "Plain: not ok"
    header("Problem", "Method", "Paper: bias, COV", *plain, "Default: bias, COV, coverage")
    for name, published in AT_1000.items():
        reference = ruq.catalog.get(name).reference
        for (label, method), (mean, cov) in zip(METHODS.items(), published, strict=True):
            both = [example(name, method(1000, safeguarded=flag), runs) for flag in (False, True)]
            cells = [f"{m.mean / reference - 1:+.1%}, {m.cov:.2f}, {m.coverage:.0%}" for m in both]
            cells = [f"{mean / reference - 1:+.1%}, {cov:.2f}", cells[0], both[0].not_ok, cells[1]]
            row(name, label, *(cell.replace("%", " %") for cell in cells))


def _panels(count):
    import matplotlib.pyplot as plt

    return plt.subplots(1, count, figsize=(3.2 * max(count, 3), 3.2), layout="constrained")


def _save(figure, path):
    import matplotlib.pyplot as plt

    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    plt.close(figure)


def _mean_and_cov(curves, reference, axis, published, path):
    """Print and draw the mean and the COV of each curve ``{position: Measured}``, with the paper's points."""
    figure, (left, right) = _panels(2)
    header("Method", axis, "Bias", "COV", "Coverage", "Calls", "Not ok")
    for label, curve in curves.items():
        for position, ours in curve.items():
            bias = percent(ours.mean / reference - 1, signed=True)
            row(
                label,
                position,
                bias,
                f"{ours.cov:.3f}",
                percent(ours.coverage),
                f"{ours.calls:,.0f}",
                ours.not_ok,
            )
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


def figures_3_4(runs, directory, sizes=SIZES[:5], methods=METHODS):
    curves = {label: {n: example("four_branch", methods[label](n), runs) for n in sizes} for label in methods}
    published = {label: (1000, *pair) for label, pair in zip(METHODS, AT_1000["four_branch"], strict=True)}
    reference = ruq.catalog.get("four_branch").reference
    _mean_and_cov(curves, reference, "Samples a level", published, directory / "geyer-series.png")


def figures_6_7(runs, directory):
    """From ten variables the paper's mixtures have one component, so one Gaussian stands for them."""
    methods = {
        "CE, plain Gaussian": METHODS["CE, Gaussian"](8000, safeguarded=False),
        "CE, Gaussian": METHODS["CE, Gaussian"](8000),
        "SIS, Gaussian": ruq.SIS(move=ruq.Gaussian(), samples=8000, check_modes=False),
        "SIS, conditional": ruq.SIS(move=ruq.ConditionalSampling(), samples=8000, check_modes=False),
    }
    curves = {
        label: {dim: example(f"linear_{dim}", method, runs) for dim in (2, 10, 20, 50)}
        for label, method in methods.items()
    }
    published = {"CE, plain Gaussian": (2, 2.26e-4, 0.10), "SIS, Gaussian": (2, 2.28e-4, 0.04)}
    reference = ruq.catalog.get("linear_2").reference
    _mean_and_cov(curves, reference, "Variables", published, directory / "geyer-dimensions.png")


def figure_9(runs, directory):
    figure, panels = _panels(len(EXAMPLES))
    tables = {"parabola": (TABLE_1, 3.01, SIZES[:5]), "linear_convex": (TABLE_3, 4.90, SIZES[2:])}
    for panel, name in zip(panels, EXAMPLES, strict=True):
        table, reference, sizes = tables.get(name, ({}, None, SIZES[:5]))
        for label, method in METHODS.items():
            ours = [example(name, method(size), runs) for size in sizes]
            (line,) = panel.loglog([m.calls for m in ours], [m.error for m in ours], "o-", label=label)
            if table:
                means, covs, levels, _ = np.array(table[label]).T
                panel.loglog(
                    levels * sizes, published_error(means, covs, reference), "x:", color=line.get_color()
                )
        panel.set(title=name, xlabel="Model calls")
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
    panels[0].plot([], [], "kx:", label="paper")
    panels[0].set(ylabel="Error (Eq. 52) / reference")
    _save(figure, directory / "geyer-errors.png")


TABLES = {"table1": table_1, "table3": table_3, "table2": table_2, "safeguards": safeguards}
FIGURES = {"figures3-4": figures_3_4, "figure9": figure_9, "figures6-7": figures_6_7}


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(TABLES | FIGURES)}; by default all")
    options.add_argument("--images", type=pathlib.Path, default=OUTPUT, help="the folder for the figures")
    arguments = options.parse_args(argv)
    if unknown := set(arguments.parts) - set(TABLES | FIGURES):
        options.error(f"unknown part {unknown.pop()}; choose among {', '.join(TABLES | FIGURES)}")
    if arguments.quick:
        label = "CE, Gaussian"
        size_table("parabola", {label: TABLE_1[label]}, 3.01, SIZES[:1], 16)
        figures_3_4(16, arguments.images, SIZES[:1], {label: METHODS[label]})
        return
    for part in arguments.parts or TABLES | FIGURES:
        print(f"\n{part}, {arguments.runs} runs a row; the paper's values are in brackets")
        if part in TABLES:
            TABLES[part](arguments.runs)
        else:
            FIGURES[part](arguments.runs, arguments.images)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
