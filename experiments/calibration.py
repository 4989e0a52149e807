"""Predictive fits, partial factors and load combination, against references that do not use the library."""

import time

import jax
import numpy as np
from scipy import optimize, special, stats

import ruq_jax as ruq
from experiments import common

RATIOS = (0.2, 0.35, 0.5, 0.65, 0.8)
CODE_FACTORS = {"G": 1.35, "Q": 1.5}
ONE_LOAD = {3.8: (11.256, 1.1026, 1.0390, 1.2777), 4.3: (12.747, 1.1455, 1.0398, 1.4337)}
_LOG_STD = np.sqrt(np.log1p(0.15**2))
_RESISTANCE = stats.lognorm(_LOG_STD, scale=np.exp(-(_LOG_STD**2) / 2))
_SCALE = 0.3 * np.sqrt(6) / np.pi
_LOAD = stats.gumbel_r(1 - np.euler_gamma * _SCALE, _SCALE)


def section(factors, ratio):
    """The code's rule, z R_k = 1.1 (γ_G (1 - a) G_k + γ_Q a Q_k), with the 5 %, 50 % and 98 % fractiles."""
    return 1.1 * (factors["G"] * (1 - ratio) + factors["Q"] * ratio * _LOAD.ppf(0.98)) / _RESISTANCE.ppf(0.05)


def load_ratios(factors, ratio):
    variables = {
        "R": ruq.LogNormal(mean=1, cov=0.15),
        "G": ruq.Normal(mean=1, std=0.1),
        "Q": ruq.Gumbel(mean=1, std=0.3),
    }
    z = section(factors, ratio)
    return ruq.Problem(ruq.Inputs(variables), lambda x: z * x["R"] - (1 - ratio) * x["G"] - ratio * x["Q"])


def exact_betas(factors):
    """By the trapezoidal rule over the normal scores of G and Q."""
    u = np.linspace(-8, 10, 181)
    weights = np.outer(*[special.softmax(-(u**2) / 2)] * 2)
    loads = (1 + 0.1 * u)[:, None], _LOAD.isf(special.ndtr(-u))[None]
    each = [_RESISTANCE.cdf(((1 - a) * loads[0] + a * loads[1]) / section(factors, a)) for a in RATIOS]
    return -special.ndtri(np.sum(weights * np.array(each), axis=(1, 2)))


def exact_factors(target=4.7, weights=1.0):
    def residuals(pair):
        return np.sqrt(weights) * (exact_betas(dict(zip("GQ", pair, strict=True))) - target)

    return optimize.least_squares(residuals, list(CODE_FACTORS.values()), xtol=1e-12).x


def one_load(z):
    variables = {
        "R": ruq.LogNormal(mean=1, cov=0.15),
        "G": ruq.Normal(mean=2, std=0.2),
        "Q": ruq.Gumbel(mean=3, std=0.6),
    }
    return ruq.Problem(ruq.Inputs(variables), lambda x: z * x["R"] - x["G"] - x["Q"])


def design_and_factors(target):
    found = ruq.design(jax.random.key(0), one_load, lambda z: z, 10.0, ruq.FORM(), target_beta=target)
    problem = one_load(found.parameters)
    fractiles = {"R": 0.05, "G": 0.5, "Q": 0.98}
    characteristic = {name: problem.inputs.variables[name].quantile(p) for name, p in fractiles.items()}
    factors = ruq.design_values(problem, found.result, characteristic).partial_factors
    return np.array([found.parameters, *(factors[name] for name in fractiles)])


def estimates(runs):
    names = ("five_cores", "two_loads")
    comparison = ruq.compare(
        jax.random.key(0), {name: name for name in names}, {"Auto": ruq.Auto()}, runs=runs
    )
    common.header(*common.COMPARED)
    for name in names:
        common.row(*common.compared(comparison, (name, "Auto")))


def by_form():
    common.header("Target β", "z", "γ of R", "γ of G", "γ of Q", "Largest difference")
    for target, reference in ONE_LOAD.items():
        found = design_and_factors(target)
        difference = f"{100 * np.max(np.abs(found / reference - 1)):.3f} %"
        common.row(target, *(f"{value:.4f}" for value in found), difference)


def by_sampling(runs):
    found, seconds = [], []
    for seed in range(runs):
        start = time.process_time()
        found.append(ruq.calibrate(jax.random.key(seed), load_ratios, CODE_FACTORS, RATIOS, target_beta=4.7))
        seconds.append(time.process_time() - start)
    common.header(
        "Factor", "Exact", "Runs", "Bias", "Largest error", "Coverage", "Ok", "CPU s, first", "CPU s, later"
    )
    for name, exact in zip(CODE_FACTORS, exact_factors(), strict=True):
        errors = np.array([one.factors[name] for one in found]) - exact
        half_widths = stats.t.ppf(0.975, 7) * np.array([one.standard_errors[name] for one in found])
        common.row(
            f"γ of {name}",
            f"{exact:.4f}",
            runs,
            f"{100 * errors.mean() / exact:+.3f} ± {100 * stats.sem(errors) / exact:.3f} %",
            f"{100 * np.abs(errors).max() / exact:.2f} %",
            common.percent(np.mean(np.abs(errors) <= half_widths)),
            common.percent(np.mean([one.ok for one in found])),
            f"{seconds[0]:.0f}",
            f"{np.median(seconds[1:]):.1f}",
        )


def main(argv=None):
    options = common.parser(__doc__, runs=20).parse_args(argv)
    by_sampling(2 if options.quick else options.runs)  # First, so that its time includes all compiling.
    by_form()
    estimates(4 if options.quick else 500)


if __name__ == "__main__":
    common.configure(cache=False)
    main()
