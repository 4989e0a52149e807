"""Monte Carlo to a target COV and the fixed importance densities of Song's lectures, with Shinozuka's box."""

import math

import jax
import jax.numpy as jnp
from scipy.special import ndtr

import ruq_jax as ruq
from experiments import common

# The samples of the lectures' single Monte Carlo runs, by target COV. They state none for the paraboloids,
# whose counts fit 5 %.
LECTURES = {
    "parabola": {0.1: 32_000, 0.05: 128_000, 0.03: 364_000},
    "four_branch": {0.1: 60_000, 0.05: 190_000, 0.03: 520_000},
    "cantilever_bar": {0.1: 20_000, 0.05: 60_000, 0.03: 150_000},
    "noisy_parabola": {0.1: 23_400, 0.05: 130_000, 0.03: 360_000},
    "paraboloid_convex": {0.05: 308_300},
    "paraboloid_flat": {0.05: 292_400},
    "paraboloid_concave": {0.05: 306_400},
}
AT_DESIGN_POINTS = ("parabola", "four_branch", "cantilever_bar", "parallel_planes", "paraboloid_concave")
OUTSIDE_SPHERE = ("parabola", "paraboloid_flat")
BETA = 3.5  # Of linear_2.


def summary(name, method, runs):
    entry = ruq.catalog.get(name)
    return ruq.replicate(jax.random.key(0), entry.problem, method, runs=runs).summary(entry.reference)


def monte_carlo(runs):
    common.header("Problem", "Target COV", *common.ACCURACY, "(1 - Pf) / (Pf COV²)", "Lectures' calls")
    for name, published in LECTURES.items():
        pf = ruq.catalog.get(name).reference
        for target, calls in published.items():
            ours = common.accuracy(summary(name, ruq.MonteCarlo(target_cov=target), runs))
            common.row(name, common.percent(target), *ours, f"{(1 - pf) / pf / target**2:,.0f}", f"{calls:,}")


def importance_sampling(runs):
    common.header("Problem", "Density", *common.ACCURACY)
    rows = [(name, "design points", None) for name in AT_DESIGN_POINTS]
    rows += [(name, "outside the β-sphere", ruq.OutsideSphere()) for name in OUTSIDE_SPHERE]
    for name, label, proposal in rows:
        method = ruq.ImportanceSampling(target_cov=0.05, proposal=proposal, check_modes=False)
        common.row(name, label, *common.accuracy(summary(name, method, runs)))


def box(half_width):
    """Shinozuka's uniform density around the design point of linear_2, with sides along and across α."""
    axes = jnp.array([[1.0, -1.0], [1.0, 1.0]]) / math.sqrt(2)

    def sample(key):
        return axes @ (
            jnp.array([BETA, 0]) + jax.random.uniform(key, (2,), minval=-half_width, maxval=half_width)
        )

    return ruq.CustomProposal(sample=sample, log_prob=lambda u: -2 * math.log(2 * half_width))


def shinozuka(runs, half_widths=(1, 2, 3)):
    common.header("Half-width", *common.ACCURACY, "Share of Pf outside the box")
    for half_width in half_widths:
        inside = (1 - ndtr(-BETA - half_width) / ndtr(-BETA)) * (1 - 2 * ndtr(-half_width))
        method = ruq.ImportanceSampling(proposal=box(half_width), check_modes=False)
        common.row(
            half_width, *common.accuracy(summary("linear_2", method, runs)), common.percent(1 - inside)
        )


PARTS = {"monte-carlo": monte_carlo, "importance": importance_sampling, "box": shinozuka}


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=PARTS)
    options = parser.parse_args(argv)
    if options.quick:
        shinozuka(8, half_widths=[1])
        return
    for part in [options.only] if options.only else PARTS:
        PARTS[part](options.runs)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
