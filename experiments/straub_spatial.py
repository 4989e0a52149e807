"""Straub's Gaussian process: his Table 1, his Figures 1 and 2, and the reliability index at all 100 places."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import ruq_jax as ruq
from experiments import common

# Pr(Zₑ) as the paper sampled it, and its exact value.
TABLE_1 = {"a": (0.077, 0.08203), "b": (0.016, 0.015738), "c": (0.0014, 4.7356e-4)}
PLACES = np.arange(1, 101)
POSTERIOR_MIXTURE = ruq.ImportanceSampling(samples=200_000, starts=1)


def entry(case):
    return ruq.catalog.get(f"gaussian_process_{case}")


def prior_design_points():
    """The paper's second density, the prior moved to a place's design point, as one mixture over the places."""
    field = entry("a").problem.inputs["X"]
    centres = 2 * field.to_physical(jnp.eye(field.dim)).T

    def sample(key):
        place_key, normal_key = jax.random.split(key)
        return jax.random.choice(place_key, centres) + jax.random.normal(normal_key, (field.dim,))

    def log_prob(u):
        tilt = jax.nn.logsumexp(centres @ u - jnp.sum(centres**2, axis=1) / 2) - np.log(len(centres))
        return tilt + jnp.sum(jax.scipy.stats.norm.logpdf(u))

    return ruq.CustomProposal(sample=sample, log_prob=log_prob)


def plot(path, panels):
    """A row of panels for each method, from ``{title: {case: result}}``."""
    import matplotlib.pyplot as plt

    shape = len(panels), len(TABLE_1)
    size = (10, 0.6 + 2.1 * len(panels))
    figure, grid = plt.subplots(
        *shape, figsize=size, sharex=True, sharey=True, squeeze=False, layout="constrained"
    )
    for row, (title, results) in zip(grid, panels.items(), strict=True):
        for axes, (case, result) in zip(row, results.items(), strict=False):
            high, low = np.clip(-ndtri(np.asarray(result.interval())), -10, 10)
            axes.fill_between(PLACES, low, high, alpha=0.25, linewidth=0, label="95 % interval")
            axes.plot(PLACES, np.asarray(result.beta), ".", markersize=4, label="estimate")
            axes.plot(PLACES, -ndtri(entry(case).reference), "k", linewidth=0.8, label="exact")
            axes.set_title(f"({case}) {title}", fontsize=10)
        row[0].set(ylabel="reliability index β", ylim=(1, 7))
    for axes in grid[-1]:
        axes.set_xlabel("place")
    grid[0, 0].legend(loc="upper left", fontsize=8)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    plt.close(figure)


def table_1_and_figure_1(cases, samples, images):
    common.header("Case", "Pr(Zₑ), sampled", "Exact", "Paper", "Accepted points")
    results, method = {}, ruq.MonteCarlo(samples=samples)
    for seed, case in enumerate(cases):
        result = results[case] = ruq.estimate(
            jax.random.key(seed), ruq.as_inequality(entry(case).problem), method
        )
        accepted = float(result.details["effective_samples"])
        common.row(case, f"{np.exp(result.log_evidence):.3g}", *TABLE_1[case][::-1], f"{accepted:,.0f}")
    plot(images / "straub-figure-1.png", {"Monte Carlo, Eq. 16": results})


def all_places(runs):
    """Print the worst error in β of any place in any run, and return each case's first run."""
    columns = ("Smallest Pf", "Largest error in β", "Coverage", "Calls", "Gradients", "Not ok")
    common.header("Case", "Runs", *columns)
    first = {}
    for seed, case in enumerate(TABLE_1):
        study = ruq.replicate(jax.random.key(seed), entry(case).problem, POSTERIOR_MIXTURE, runs=runs)
        exact = entry(case).reference
        summary, error = study.summary(exact), np.max(np.abs(study.results.beta + ndtri(exact)))
        accuracy = f"{exact.min():.1e}", f"{error:.3f}", common.percent(summary.coverage.mean())
        cost = f"{summary.calls:,.0f}", f"{summary.gradient_calls:,.0f}"
        common.row(case, runs, *accuracy, *cost, int(np.sum(~np.asarray(study.results.ok))))
        first[case] = jax.tree.map(lambda leaf: leaf[0], study.results)
    return first


def figure_2(runs, images):
    methods = {
        "prior, Eq. 23": ruq.MonteCarlo(samples=100_000),
        "prior design points, Eq. 22": ruq.ImportanceSampling(
            samples=100_000, proposal=prior_design_points()
        ),
    }
    last_row = {"posterior design points": all_places(runs)}
    panels = {
        title: {case: ruq.estimate(jax.random.key(0), entry(case).problem, method) for case in TABLE_1}
        for title, method in methods.items()
    }
    plot(images / "straub-figure-2.png", panels | last_row)


def main(argv=None):
    parser = common.parser(__doc__, runs=10)
    parser.add_argument(
        "--images", type=pathlib.Path, default=common.OUTPUT, help="the folder for the figures"
    )
    options = parser.parse_args(argv)
    if options.quick:
        table_1_and_figure_1("a", 4000, options.images)
        return
    table_1_and_figure_1(TABLE_1, 100_000, options.images)
    figure_2(options.runs, options.images)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
