"""Straub's Gaussian process: his Table 1, his Figures 1 and 2, and the reliability index at all 100 places."""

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
    common.save_figure(figure, path)


def rejection(options):
    """His Table 1 and Figure 1."""
    common.header("Case", "Pr(Zₑ), sampled", "Exact", "Paper", "Accepted points")
    results, method = {}, ruq.MonteCarlo(samples=4000 if options.quick else 100_000)
    for seed, case in enumerate(common.first_if_quick(TABLE_1, options)):
        problem = ruq.as_inequality(entry(case).problem)
        result = results[case] = ruq.estimate(jax.random.key(seed), problem, method)
        accepted = float(result.details["effective_samples"])
        common.row(case, f"{np.exp(result.log_evidence):.3g}", *TABLE_1[case][::-1], f"{accepted:,.0f}")
    plot(options.images / "straub-figure-1.png", {"Monte Carlo, Eq. 16": results})


def _all_places(cases, runs):
    """Print the worst error in β of any place in any run, and return each case's first run."""
    common.header("Case", "Runs", "Smallest Pf", "Largest error in β", "Coverage, %", "Calls", "Not ok")
    first = {}
    for seed, case in enumerate(cases):
        study = ruq.replicate(jax.random.key(seed), entry(case).problem, POSTERIOR_MIXTURE, runs=runs)
        exact = entry(case).reference
        summary, error = study.summary(exact), np.max(np.abs(study.results.beta + ndtri(exact)))
        accuracy = f"{exact.min():.1e}", f"{error:.3f}", common.in_percent(summary.coverage.mean())
        common.row(case, runs, *accuracy, f"{summary.calls:,.0f}", common.not_ok(summary))
        first[case] = study[0]
    return first


def importance(options):
    """His Figure 2, with a further row for the design points of the posterior."""
    cases = common.first_if_quick(TABLE_1, options)
    methods = {
        "prior, Eq. 23": ruq.MonteCarlo(samples=100_000),
        "prior design points, Eq. 22": ruq.ImportanceSampling(
            samples=100_000, proposal=prior_design_points()
        ),
    }
    panels = {
        title: {case: ruq.estimate(jax.random.key(0), entry(case).problem, method) for case in cases}
        for title, method in methods.items()
    }
    panels["posterior design points"] = _all_places(cases, options.runs)
    plot(options.images / "straub-figure-2.png", panels)


def main(argv=None):
    common.make_parts(__doc__, [rejection, importance], argv, runs=3)


if __name__ == "__main__":
    common.configure()
    main()
