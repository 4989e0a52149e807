"""Derivatives of ln Pf against quadrature, their standard errors against their spread, and their cost."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr

import ruq_jax as ruq
from experiments import common

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(200)


def _margin(x):
    return x["R"] - x["c"] * x["S"] * x["U"]


def prior():
    """Correlated lognormal resistance and load, a uniform model factor, and a constant."""
    variables = {
        "R": ruq.LogNormal(mean=10, std=1.5),
        "S": ruq.LogNormal(mean=4, std=1),
        "U": ruq.Uniform(low=0.9, high=1.2),
        "c": 1.1,
    }
    return ruq.Problem(ruq.Inputs(variables, correlation={("R", "S"): 0.3}), _margin)


def posterior():
    """The same after a measurement of the resistance and a survived proof load."""
    return prior().observe(ruq.Measurement("R", value=8, std=1), ruq.Bound("R", at_least=7.5))


def lognormal_log_pf(p):
    """Quadrature over R and U; given both, S fails with a normal probability."""
    covs = np.array([p[f"{name}.std"] / p[f"{name}.mean"] for name in "RS"])
    spreads = np.sqrt(np.log1p(covs**2))
    centres = np.log([p["R.mean"], p["S.mean"]]) - spreads**2 / 2
    rho = np.log1p(p["correlation(R, S)"] * covs.prod()) / spreads.prod()
    lowest = (np.log(p.get("observations[1].at_least", 2.0)) - centres[0]) / spreads[0]
    z = lowest + (8 - lowest) * (_NODES[:, None] + 1) / 2
    resistance, factor = (
        np.exp(centres[0] + spreads[0] * z),
        p["U.low"] + (p["U.high"] - p["U.low"]) * (_NODES + 1) / 2,
    )
    weights = _WEIGHTS[:, None] * np.exp(-(z**2) / 2)
    if "observations[0].value" in p:
        weights = weights * np.exp(
            -(((resistance - p["observations[0].value"]) / p["observations[0].std"]) ** 2) / 2
        )
    needed = (np.log(resistance / (p["c"] * factor)) - centres[1]) / spreads[1]
    return np.log(
        np.sum(weights * _WEIGHTS / 2 * ndtr((rho * z - needed) / np.sqrt(1 - rho**2))) / weights.sum()
    )


def _corners(x):
    return jnp.maximum(x["c"] - jnp.abs(x["a"] + x["D"]), x["d"] - x["b"])


def corners():
    """Two failure modes, each a corner, that a discrete variable moves."""
    normal, steps = ruq.Normal(mean=0.2, std=1), ruq.Discrete(values=[-0.7, 0.9], probabilities=[0.7, 0.3])
    return ruq.Problem(ruq.Inputs({"a": normal, "b": normal, "D": steps, "c": 3.0, "d": 1.5}), _corners)


def corners_log_pf(p):
    centres = p["a.mean"] + p["D.values"]
    outside = ndtr((centres - p["c"]) / p["a.std"]) + ndtr((-centres - p["c"]) / p["a.std"])
    shares = p["D.probabilities"] / np.sum(p["D.probabilities"])
    return np.log(shares @ outside * ndtr((p["b.mean"] - p["d"]) / p["b.std"]))


def series_log_pf(p):
    """series_60: given the load, the members fail independently."""
    spreads = np.sqrt(np.log1p(p["R.cov"] ** 2))
    loads = p["S.mean"] + p["S.std"] * 9 * _NODES[:, None]
    log_survival = log_ndtr((np.log(p["R.mean"] / loads) - spreads**2 / 2) / spreads).sum(axis=1)
    return np.log(np.sum(9 * _WEIGHTS * stats.norm.pdf(9 * _NODES) * -np.expm1(log_survival)))


def gauge_log_pf(p):
    """product_gauge: quadrature over a and over the reading's error, which give b."""
    errors, error_weights = np.polynomial.hermite_e.hermegauss(12)
    a = 4 + 3.5 * _NODES[:, None]
    b = (p["observations[0].value"] + p["observations[0].std"] * errors) / a
    densities = stats.norm.pdf(a, p["a.mean"], p["a.std"]) * stats.norm.pdf(b, p["b.mean"], p["b.std"]) / a
    weights = _WEIGHTS[:, None] * error_weights * densities
    return np.log(np.sum(weights * ndtr((a + p["c.mean"] - 5.6) / p["c.std"])) / weights.sum())


def wires_log_pf(p):
    """wires_40_outliers: the wires' posteriors are independent, so that of their sum is a convolution."""
    step, size = 0.05, 2**14
    strengths = step * np.arange(1, 1200)
    spreads = np.sqrt(np.log1p(p["R.cov"] ** 2))
    priors = stats.lognorm.pdf(strengths, spreads, scale=p["R.mean"][:, None] * np.exp(-(spreads**2) / 2))
    masses = priors * stats.t.pdf(10 + 3 * np.sin(np.arange(1, 41))[:, None] - strengths, 4)
    transforms = np.fft.rfft(masses / masses.sum(axis=1, keepdims=True), size)
    sums = step * (40 + np.arange(size))
    return np.log(np.fft.irfft(transforms.prod(axis=0)) @ ndtr((p["S.mean"] - sums) / p["S.std"]))


def vehicles():
    """A load from two populations with a gap between them, of which a rough reading leaves both possible."""
    load = ruq.Mixture([ruq.Normal(mean=2, std=0.3), ruq.Normal(mean=6, std=0.5)], weights=[0.8, 0.2])
    problem = ruq.Problem(ruq.Inputs({"S": load, "R": ruq.Normal(mean=9, std=1)}), lambda x: x["R"] - x["S"])
    return problem.observe(ruq.Measurement("S", value=3.5, std=1.5))


def vehicles_log_pf(p):
    """Given the component, the posterior is normal."""
    means, stds = (np.array([p[f"S.components[{k}].{name}"] for k in (0, 1)]) for name in ("mean", "std"))
    value, error = p["observations[0].value"], p["observations[0].std"]
    weights = p["S.weights"] * stats.norm.pdf(value, means, np.hypot(stds, error))
    gains = stds**2 / (stds**2 + error**2)
    margins = (means + gains * (value - means) - p["R.mean"]) / np.sqrt(gains * error**2 + p["R.std"] ** 2)
    return np.log(weights @ ndtr(margins) / weights.sum())


def _from_catalog(name):
    return lambda: ruq.catalog.get(name).problem


CASES = {
    "corners": (corners, corners_log_pf),
    "posterior": (posterior, lognormal_log_pf),
    "vehicles": (vehicles, vehicles_log_pf),
    "series_60": (_from_catalog("series_60"), series_log_pf),
    "product_gauge": (_from_catalog("product_gauge"), gauge_log_pf),
    "wires_40_outliers": (_from_catalog("wires_40_outliers"), wires_log_pf),
}
METHODS = {"wires_40_outliers": ruq.Auto(target_cov=0.05, max_calls=2_000_000)}
COSTLY = ("series_60", "product_gauge", "wires_40_outliers")  # These get a tenth of the runs.


def differences(log_pf, parameters):
    """Central differences of an exact ln Pf, by parameter."""

    def slope(name, index):
        step = np.zeros(np.shape(parameters[name]))
        step[index] = 1e-5
        return (
            np.subtract(*(log_pf(parameters | {name: parameters[name] + side * step}) for side in (1, -1)))
            / 2e-5
        )

    return {
        name: np.reshape([slope(name, index) for index in np.ndindex(np.shape(value))], np.shape(value))
        for name, value in parameters.items()
    }


def _judged(slopes, errors, exact):
    """The bias in standard errors, the reported error over the spread, and the share within three errors.

    The first two arguments have the shape ``(runs, elements)``. The bias is that of the elements' average.
    """
    averages = np.mean(slopes - exact, axis=1)
    spread = np.sqrt(np.mean(slopes.var(axis=0, ddof=1)))
    is_within = np.abs(slopes - exact) <= 3 * errors
    return abs(averages.mean()) / stats.sem(averages), np.sqrt(np.mean(errors**2)) / spread, is_within.mean()


def _by_parameter(found, log_pf):
    """``_judged`` for each parameter. The elements of a long vector count as one."""
    for name, exact in differences(log_pf, found[0].parameters).items():
        slopes = np.array([np.ravel(one.derivatives[name]) for one in found])
        errors = np.array([np.ravel(one.standard_errors[name]) for one in found])
        for part in [slice(None)] if exact.size > 4 else [[index] for index in range(exact.size)]:
            yield _judged(slopes[:, part], errors[:, part], exact.ravel()[part])


def _total_cost(results):
    return sum(int(one.calls + 3 * one.gradient_calls) for one in results)


def accuracy(options):
    columns = ("Largest bias, in standard errors", "Reported error / spread", "Within 3 errors, least %")
    common.header("Problem", "Runs", "Parameters", *columns, "Cost over the estimate's")
    for case in common.first_if_quick(CASES, options):
        build, log_pf = CASES[case]
        method = ruq.MonteCarlo(samples=20_000) if options.quick else METHODS.get(case, ruq.Auto())
        runs = max(math.ceil(options.runs / 10), 2) if case in COSTLY else options.runs
        problem = build()
        found = [ruq.sensitivity(jax.random.key(seed), problem, method) for seed in range(runs)]
        biases, ratios, within = np.array(list(_by_parameter(found, log_pf))).T
        judged = f"{biases.max():.1f}", common.span(ratios, ".2f"), common.in_percent(within.min())
        cost = _total_cost(found) / _total_cost(one.result for one in found)
        common.row(case, runs, len(biases), *judged, f"{cost:.2g}")


def cost(options):
    method = ruq.MonteCarlo(samples=20_000) if options.quick else ruq.Auto()

    def log_pf(problem, key):
        return ruq.estimate(key, problem, method).log_pf

    functions = jax.jit(log_pf), jax.jit(jax.value_and_grad(log_pf))
    common.header("Problem", "Parameters", "Estimate, ms", "With its gradient, ms", "Ratio")
    for name in common.first_if_quick(("truss", "linear_1000"), options):
        problem = jax.device_put(ruq.catalog.get(name).problem)
        seconds = np.zeros((options.runs + 1, 2))
        for seed, side in np.ndindex(seconds.shape):
            key, started = jax.random.key(seed), time.process_time()
            jax.block_until_ready(functions[side](problem, key))
            seconds[seed, side] = time.process_time() - started
        plain, both = seconds[1:].mean(axis=0)  # The first row holds the compilation.
        count = sum(np.size(leaf) for leaf in jax.tree.leaves(problem))
        common.row(name, f"{count:,}", f"{1e3 * plain:.1f}", f"{1e3 * both:.1f}", f"{both / plain:.1f}")


def main(argv=None):
    common.make_parts(__doc__, [accuracy, cost], argv, runs=100)


if __name__ == "__main__":
    common.configure()
    main()
