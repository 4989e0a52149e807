"""Derivatives of ln Pf against quadrature, their standard errors against their spread, and their cost."""

import collections
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr

import ruq_jax as ruq
from experiments.common import header, parser, percent, row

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
    "prior": (prior, lognormal_log_pf),
    "posterior": (posterior, lognormal_log_pf),
    "corners": (corners, corners_log_pf),
    "vehicles": (vehicles, vehicles_log_pf),
    "series_60": (_from_catalog("series_60"), series_log_pf),
    "product_gauge": (_from_catalog("product_gauge"), gauge_log_pf),
    "wires_40_outliers": (_from_catalog("wires_40_outliers"), wires_log_pf),
}
METHODS = {"wires_40_outliers": ruq.Auto(target_cov=0.05, max_calls=2_000_000)}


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


def accuracy(case, method, runs):
    """A row for each parameter. The elements of a long vector share one."""
    build, log_pf = CASES[case]
    problem = build()
    found = [ruq.sensitivity(jax.random.key(seed), problem, method) for seed in range(runs)]
    for name, exact in differences(log_pf, found[0].parameters).items():
        slopes = np.array([one.derivatives[name] for one in found]).reshape(runs, -1)
        errors = np.array([one.standard_errors[name] for one in found]).reshape(runs, -1)
        labels = [f"{name}{list(index) if index else ''}" for index in np.ndindex(exact.shape)]
        parts = (
            [(f"{name}, all {exact.size}", slice(None))]
            if exact.size > 4
            else zip(labels, np.c_[: exact.size], strict=True)
        )
        for label, index in parts:
            row(case, label, *_cells(slopes[:, index], errors[:, index], exact.ravel()[index]))
    strategies = collections.Counter(str(one.result.strategy) for one in found)
    costs = [
        np.mean([int(one.calls + 3 * one.gradient_calls) for one in ones])
        for ones in (found, [f.result for f in found])
    ]
    print(
        f"{case}: {dict(strategies)}; cost {costs[0]:,.0f} beside the estimate's {costs[1]:,.0f}",
        file=sys.stderr,
    )


def _cells(slopes, errors, exact):
    """For ``(runs, elements)``. The mean and its error are those of the elements' average."""
    averages = slopes.mean(axis=1)
    spread = np.sqrt(np.mean(slopes.var(axis=0, ddof=1)))
    return (
        f"{exact.mean():.4g}",
        f"{averages.mean():.4g} ± {stats.sem(averages):.2g}",
        f"{spread:.2g}",
        f"{np.sqrt(np.mean(errors**2)) / spread:.2f}",
        percent(np.mean(np.abs(slopes - exact) <= 3 * errors)),
    )


def cost(name, problem, runs):
    def log_pf(problem, key):
        return ruq.estimate(key, problem, ruq.Auto()).log_pf

    functions, problem = (jax.jit(log_pf), jax.jit(jax.value_and_grad(log_pf))), jax.device_put(problem)
    seconds = np.zeros((runs + 1, 2))
    for seed, side in np.ndindex(seconds.shape):
        key, started = jax.random.key(seed), time.process_time()
        jax.block_until_ready(functions[side](problem, key))
        seconds[seed, side] = time.process_time() - started
    plain, both = seconds[1:].mean(axis=0)  # The first row holds the compilation.
    count = sum(np.size(leaf) for leaf in jax.tree.leaves(problem))
    row(name, f"{count:,}", f"{1e3 * plain:.1f} ms", f"{1e3 * both:.1f} ms", f"{both / plain:.2f}")


def main(argv=None):
    arguments = parser(__doc__, runs=200)
    arguments.add_argument("--only", choices=("accuracy", "cost"), help="make one of the two tables")
    arguments.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    options = arguments.parse_args(argv)
    if options.only != "cost":
        columns = ("d ln Pf", "Mean of the runs", "Spread", "Reported error / spread", "Within 3 errors")
        header("Problem", "Parameter", *columns)
        if options.quick:
            accuracy("corners", ruq.MonteCarlo(samples=20_000), 3)
        for case in () if options.quick else options.cases:
            accuracy(case, METHODS.get(case, ruq.Auto()), options.runs)
    if options.only != "accuracy" and not options.quick:
        header("Problem", "Parameters", "Estimate", "Estimate and gradient", "Ratio")
        cost("posterior", posterior(), 20)
        for name in ("truss", "truss_stage2", "linear_1000"):
            cost(name, ruq.catalog.get(name).problem, 20)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
