"""Exceedance curves against independent references, at the median and at two levels in each decade down to 1e-6.

The cost counts a gradient as three calls. It is compared with that of ``estimate`` with a COV of 5 % at the last level.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, interpolate, optimize, stats
from scipy.special import ndtr, ndtri

import ruq_jax as ruq
from experiments import common, dynamics_references, truss_reference

PROBABILITIES = np.array([0.5, *10 ** -np.arange(1, 6.1, 0.5)])
TAIL_MEAN_AT = 1e-4


class Case(NamedTuple):
    """A quantity with its exact P(Y > y), and levels between which that passes through all of ``PROBABILITIES``."""

    problem: ruq.Problem
    quantity: Any
    tail: Callable[[float], float]
    bounds: tuple[float, float]
    peak: Any = None
    is_discrete: bool = False

    def quantile(self, probability):
        level = optimize.bisect(lambda y: self.tail(y) - probability, *self.bounds, xtol=1e-11)
        return round(level) if self.is_discrete else level

    def mean_excess(self, probability):
        """The tail mean less the quantile."""
        level = self.quantile(probability)
        if self.is_discrete:
            return sum(map(self.tail, range(level, int(self.bounds[1])))) / probability
        ends = level + (self.bounds[1] - level) * np.array([0, *np.geomspace(1e-6, 1, 400)])
        return integrate.simpson(list(map(self.tail, ends)), x=ends) / probability

    def at_level(self, level):
        read = self.quantity if callable(self.quantity) else lambda x: x[self.quantity]
        limit_state = ruq.first_passage(read, level) if self.peak else lambda x: level - read(x)
        return ruq.Problem(self.problem.inputs, limit_state, self.problem.model).observe(
            self.problem.observations
        )


def without_limit_state(inputs):
    return ruq.Problem(ruq.Inputs(inputs) if isinstance(inputs, dict) else inputs, lambda x: 0.0)


def standard(dim, quantity, tail, bounds, **options):
    return Case(
        without_limit_state(ruq.Inputs.standard_normal(dim)),
        lambda x: quantity(x["u"]),
        tail,
        bounds,
        **options,
    )


def expect(function):
    """The mean of a function of a standard normal."""
    u = np.linspace(-9, 9, 7201)
    return np.trapezoid(function(u) * stats.norm.pdf(u), u)


def lognormal_product():
    covs = np.array([0.1, 0.2, 0.3, 0.4, 0.5])
    variance = np.sum(np.log1p(covs**2))
    problem = without_limit_state({"x": ruq.LogNormal(mean=np.ones(5), std=covs)})
    exact = stats.lognorm(np.sqrt(variance), scale=np.exp(-variance / 2))
    return Case(problem, lambda x: jnp.prod(x["x"]), exact.sf, (0.1, 300))


def truss_stage2(samples=4_000_000):
    """By importance sampling in NumPy, with E1 integrated exactly. The reference's COV is under 0.5 %."""
    generator = np.random.default_rng(0)
    spread = np.sqrt(np.log1p(0.1**2))
    scale = 6.5e3 * np.sqrt(6) / np.pi
    load = stats.gumbel_r(6.5e4 - np.euler_gamma * scale, scale)
    member = {
        name: stats.lognorm(spread, scale=mean * np.exp(-(spread**2) / 2))
        for name, mean in (("A1", 2e-3), ("A2", 1e-3), ("E", 2.1e11))
    }
    readings = {"A1": (1.85e-3, 1e-4), "A2": (0.9e-3, 1e-4), "P1": (8.5e4, 5e3), "P6": (7.5e4, 5e3)}
    x, weights = {"E2": member["E"].rvs(samples, generator)}, np.ones(samples)
    for name, (value, std) in readings.items():  # Drawn from the likelihood, and weighted by the prior.
        x[name] = generator.normal(value, std, samples)
        weights *= member.get(name, load).pdf(x[name])
    for name in ("P2", "P3", "P4", "P5"):
        wide = stats.gumbel_r(load.args[0], 1.5 * scale)
        x[name] = wide.rvs(samples, generator)
        weights *= load.pdf(x[name]) / wide.pdf(x[name])
    of_diagonals = truss_reference.deflection(x | {"E1": np.inf})
    of_chords = truss_reference.deflection(x | {"E1": member["E"].median(), "E2": np.inf})
    levels = np.linspace(0.09, 0.23, 57)
    tails = [
        np.average(ndtr(np.log(of_chords / np.maximum(y - of_diagonals, 1e-9)) / spread), weights=weights)
        for y in levels
    ]
    return Case(
        ruq.catalog.get("truss_stage2").problem, "deflection", interpolated(levels, tails), (0.09, 0.23)
    )


def interpolated(levels, tails):
    beta = interpolate.PchipInterpolator(levels, -ndtri(tails))
    return lambda y: ndtr(-beta(y))


def oscillator():
    levels, reference = dynamics_references.stored_curve()
    is_used = reference.pf < 0.99
    tail = interpolated(levels[is_used], reference.pf[is_used])
    return Case(ruq.catalog.get("oscillator").problem, "displacement", tail, (0.7, 2.5), peak="absolute")


def hardening_oscillator():
    """Splitting gives the reference at 11 levels, with a COV of about 1 %."""
    model, levels = dynamics_references.NONLINEAR["hardening_oscillator"], np.linspace(0.55, 1.55, 11)
    tails = [dynamics_references.nonlinear(model._replace(level=level), 60_000).pf for level in levels]
    problem = ruq.catalog.get("hardening_oscillator").problem
    return Case(problem, "displacement", interpolated(levels, tails), (0.55, 1.55), peak="absolute")


def bounded():
    """The sum of two uniforms."""
    problem = without_limit_state({"x": ruq.Uniform(low=np.zeros(2), high=np.ones(2))})
    return Case(problem, lambda x: jnp.sum(x["x"]), stats.triang(0.5, scale=2).sf, (0, 2))


def rounded():
    """A normal, rounded down to whole numbers."""
    return standard(
        3,
        lambda u: jnp.floor(jnp.sum(u)),
        lambda y: ndtr(-(np.floor(y) + 1) / 3**0.5),
        (-3, 14),
        is_discrete=True,
    )


def count():
    """How many of four members are overloaded. The largest value has the probability 1e-4."""
    return standard(4, lambda u: jnp.sum(u > ndtri(0.9)), stats.binom(4, 0.1).sf, (-1, 5), is_discrete=True)


def heavy_tail():
    """The larger of two Pareto loads, with the indices 2.5 and 4. Their curves cross near 1e-3."""

    def quantity(u):
        first, second = jax.scipy.special.ndtr(-u)
        return jnp.maximum(first ** (-1 / 2.5), 3 * second ** (-1 / 4))

    return standard(2, quantity, lambda y: 1 - (1 - y**-2.5) * (1 - (y / 3) ** -4), (3, 1e5))


def late_mode():
    """In ten variables, a steep mode that takes over only below 1e-5."""
    return standard(
        10,
        lambda u: jnp.maximum(u[0], 20 * (u[1] - 4.2)),
        lambda y: ndtr(-y) + ndtr(y) * ndtr(-y / 20 - 4.2),
        (-1, 60),
    )


def middle_mode():
    """In ten variables, a steep mode that governs from 1e-3 to 1e-4, and then ends at a cap."""

    def quantity(u):
        return jnp.maximum(u[0], jnp.minimum(5 * (u[1] - 2.6), 4.3 + 0.05 * u[2]))

    return standard(
        10, quantity, lambda y: ndtr(-y) + ndtr(y) * ndtr(-y / 5 - 2.6) * ndtr((4.3 - y) / 0.05), (-1, 8)
    )


def rare_load():
    """A load that is present with the probability 1e-4."""
    inputs = {
        "G": ruq.Normal(mean=50, std=10),
        "A": ruq.Normal(mean=60, std=15),
        "on": ruq.Discrete(values=[0, 1], probabilities=[1 - 1e-4, 1e-4]),
    }

    def tail(y):
        return (1 - 1e-4) * ndtr((50 - y) / 10) + 1e-4 * ndtr((110 - y) / np.hypot(10, 15))

    return Case(without_limit_state(inputs), lambda x: x["G"] + x["on"] * x["A"], tail, (0, 250))


def bent_100():
    """A plane in 100 variables that is bent away from the origin."""

    def quantity(u):
        return jnp.sum(u) / 10 - 0.5 * (u[0] - u[1]) ** 2

    return standard(100, quantity, lambda y: expect(lambda w: ndtr(-y - w**2)), (-3, 8))


def radius_6():
    """The length of six normals, which is large in all directions."""
    return standard(6, jnp.linalg.norm, stats.chi(6).sf, (0, 10))


def largest_of_60():
    return standard(60, jnp.max, lambda y: -np.expm1(60 * stats.norm.logcdf(y)), (0, 9))


def survey_60():
    """The sum of 60 measured variables, whose posterior is normal."""
    exact = stats.norm(np.sum(1.3 * np.sin(np.arange(1, 61))) / 1.01, np.sqrt(60 * 0.01 / 1.01))
    return Case(ruq.catalog.get("survey_60").problem, lambda x: jnp.sum(x["x"]), exact.sf, (-5, 12))


def two_moded_posterior():
    """The square of one variable is measured, and the quantity is its sum with another."""
    problem = without_limit_state(ruq.Inputs.standard_normal(3))
    problem = problem.observe(ruq.Measurement(lambda x: x["u"][0] ** 2, value=4.0, std=0.5))

    def likelihood(u):
        return stats.norm.pdf(u**2, 4, 0.5)

    def tail(y):
        return expect(lambda u: likelihood(u) * ndtr(0.3 * u - y)) / expect(likelihood)

    return Case(problem, lambda x: 0.3 * x["u"][0] + x["u"][1], tail, (-3, 9))


def proof_loaded():
    """A load over a resistance that is known to exceed its mean."""
    problem = without_limit_state({"R": ruq.Normal(mean=0, std=1), "S": ruq.Normal(mean=0, std=1)})

    def tail(y):
        return integrate.quad(lambda r: 2 * stats.norm.pdf(r) * ndtr(-y - r), 0, 9, epsabs=0)[0]

    return Case(problem.observe(ruq.Bound("R", at_least=0)), lambda x: x["S"] - x["R"], tail, (-3, 8))


CASES = {
    build.__name__: build
    for build in (
        oscillator, lognormal_product, truss_stage2, bounded, rounded, count, heavy_tail, late_mode, middle_mode,
        rare_load, bent_100, radius_6, largest_of_60, survey_60, two_moded_posterior, proof_loaded,
        hardening_oscillator,
    )
}  # fmt: skip
COLUMNS = (
    "Quantity", "Runs", "Largest bias", "Largest RMSE", "Coverage", "Least coverage", "Coverage of quantiles",
    "RMSE of the mean excess", "ok", "Cost", "Over one estimate",
)  # fmt: skip


def cost(result):
    return int(result.calls) + 3 * int(result.gradient_calls)


def measure(name, runs, target_cov, verbose=False):
    case = CASES[name]()
    quantiles = np.array([case.quantile(probability) for probability in PROBABILITIES])
    # A discrete quantity is judged just below each quantile, where the probability is at least the wanted one.
    levels = np.unique(quantiles - 0.5 * case.is_discrete)
    exact = np.array([case.tail(level) for level in levels])
    keys = jax.random.split(jax.random.key(2025), runs)
    curves = [
        ruq.exceedance(key, case.problem, case.quantity, peak=case.peak, target_cov=target_cov)
        for key in keys
    ]
    errors = np.nan_to_num(np.array([curve.probability(levels) for curve in curves]) / exact - 1, nan=-1)
    low, high = np.stack([curve.interval(levels) for curve in curves], axis=1)
    holds = (low <= exact) & (exact <= high)
    low, high = np.stack([curve.quantile_interval(PROBABILITIES) for curve in curves], axis=1)
    excess = case.mean_excess(TAIL_MEAN_AT)
    means = np.array([curve.tail_mean(TAIL_MEAN_AT) for curve in curves]) - case.quantile(TAIL_MEAN_AT)
    one_level = case.at_level(levels[-1])
    single = [cost(ruq.estimate(key, one_level, ruq.Auto(target_cov=0.05))) for key in keys[:10]]
    biases, costs = errors.mean(axis=0), list(map(cost, curves))
    if verbose:
        print(np.round(100 * np.array([biases, np.sqrt(np.mean(errors**2, axis=0)), holds.mean(axis=0)]), 1))
        print(np.percentile(costs, [0, 25, 50, 75, 100]), [curve.status for curve in curves if not curve.ok])
    return (
        name,
        runs,
        common.percent(biases[np.argmax(np.abs(biases))], signed=True),
        common.percent(np.sqrt(np.mean(errors**2, axis=0)).max()),
        common.percent(holds.mean()),
        common.percent(holds.mean(axis=0).min()),
        common.percent(np.mean((low <= quantiles) & (quantiles <= high))),
        common.percent(np.sqrt(np.mean((means / excess - 1) ** 2))) if excess > 0 else "",
        common.percent(np.mean([curve.ok for curve in curves])),
        f"{np.mean(costs):,.0f}",
        f"{np.mean(costs) / np.mean(single):.1f}",
    )


def main(argv=None):
    parser = common.parser(__doc__, runs=100)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--target-cov", type=float, default=0.05, help="that of the curves")
    parser.add_argument("--verbose", action="store_true", help="also print bias, RMSE and coverage by level")
    parser.add_argument("--float32", action="store_true", help="run in single precision")
    options = parser.parse_intermixed_args(argv)
    common.header(*COLUMNS)
    with jax.enable_x64(not options.float32), warnings.catch_warnings():
        warnings.simplefilter("ignore", ruq.EstimateWarning)  # A column counts them.
        for name in ["lognormal_product"] if options.quick else options.names:
            common.row(
                *measure(name, 2 if options.quick else options.runs, options.target_cov, options.verbose)
            )


if __name__ == "__main__":
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    main()
