"""Derivatives of ln Pf against quadrature, their standard errors against their spread, and their cost."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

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


CASES = {
    "prior": (prior, lognormal_log_pf),
    "posterior": (posterior, lognormal_log_pf),
    "corners": (corners, corners_log_pf),
}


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
    build, log_pf = CASES[case]
    problem = build()
    found = [ruq.sensitivity(jax.random.key(seed), problem, method) for seed in range(runs)]
    for name, exact in differences(log_pf, found[0].parameters).items():
        slopes = np.array([one.derivatives[name] for one in found])
        errors = np.array([one.standard_errors[name] for one in found])
        for index in np.ndindex(exact.shape):
            slope, error, truth = slopes[:, *index], errors[:, *index], exact[index]
            spread, label = slope.std(ddof=1), f"{name}{list(index) if index else ''}"
            cells = percent(slope.mean() / truth - 1, signed=True), percent(spread / abs(truth))
            row(case, label, f"{truth:.4g}", *cells, f"{np.sqrt(np.mean(error**2)) / spread:.2f}")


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
    options = arguments.parse_args(argv)
    if options.only != "cost":
        header("Problem", "Parameter", "d ln Pf", "Error of the mean", "Spread", "Reported error / spread")
        for case in ["corners"] if options.quick else CASES:
            accuracy(
                case, *((ruq.MonteCarlo(samples=20_000), 3) if options.quick else (ruq.Auto(), options.runs))
            )
    if options.only != "accuracy" and not options.quick:
        header("Problem", "Parameters", "Estimate", "Estimate and gradient", "Ratio")
        cost("posterior", posterior(), 20)
        for name in ("truss", "truss_stage2", "linear_1000"):
            cost(name, ruq.catalog.get(name).problem, 20)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
