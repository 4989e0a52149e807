"""The worst errors of the triangular, Pareto and derived marginals against mpmath, in both precisions.

Both tails are tried, at probabilities from 1e-12 to 0.5. The error of a quantile is relative, and is rounded up to
a power of ten. That of the distribution function is relative to the smaller tail.
"""

import time

import jax
import mpmath as mp
import numpy as np
from scipy import special

import ruq_jax as ruq
from experiments import common

TAILS = np.array([1e-12, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-2, 0.07, 0.3])
U = np.concatenate([special.ndtri(TAILS), [0.0], -special.ndtri(TAILS[::-1])])
_DIGITS = 60


def _normal(mean, std):
    return lambda x: mp.ncdf(x, mean, std)


def _gumbel(location, scale):
    return lambda x: mp.exp(-mp.exp((location - x) / scale))


def _weibull(shape, scale):
    return lambda x: -mp.expm1(-((max(x, 0) / mp.mpf(scale)) ** shape))


def _lognormal(log_mean, log_std):
    return lambda x: mp.ncdf(mp.log(x), log_mean, log_std) if x > 0 else mp.mpf(0)


def _gamma(shape, scale):
    return lambda x: mp.gammainc(shape, 0, max(x, 0) / mp.mpf(scale), regularized=True)


def _triangular(low, mode, high):
    def cdf(x):
        if not low < x < high:
            return mp.mpf(x > low)
        if x < mode:
            return (x - low) ** 2 / (high - low) / (mode - low)
        return 1 - (high - x) ** 2 / (high - low) / (high - mode)

    return cdf


def _pareto(location, scale, shape):
    def cdf(x):
        z = max(x - location, 0) / mp.mpf(scale)
        return 1 - (max(1 + shape * z, mp.mpf(0)) ** (-1 / mp.mpf(shape)) if shape else mp.exp(-z))

    return cdf


def _truncated(cdf, low, high):
    low, high = mp.mpf(low), mp.mpf(high)
    return lambda x: (cdf(min(max(x, low), high)) - cdf(low)) / (cdf(high) - cdf(low))


def _maximum(cdf, n):
    return lambda x: cdf(x) ** n


def _mixture(weight, first, second):
    return lambda x: weight * first(x) + (1 - mp.mpf(weight)) * second(x)


def _gumbel_marginal(location, scale):
    return ruq.Gumbel.from_location_scale(location=location, scale=scale)


# For each case: the marginal and its exact distribution function from the same parameters, and the values to try.
CASES = {
    "Triangular": (
        lambda low, mode, high: ruq.Triangular(low=low, mode=mode, high=high),
        _triangular,
        [(0, 1, 4), (0, 0, 4), (-4, 0, 0), (-8, -2, 0), (200, 250, 300), (0, 2**-20, 1)],
    ),
    "GeneralizedPareto": (
        lambda location, scale, shape: ruq.GeneralizedPareto.from_location_scale(
            location=location, scale=scale, shape=shape
        ),
        _pareto,
        [(0, 3, -0.5), (20, 3, -0.125), (0, 3, 0), (0, 3, 2**-24), (20, 3, 0.25), (0, 400, 1.5)],
    ),
    "Truncated Gumbel": (
        lambda location, low, high: ruq.Truncated(_gumbel_marginal(location, 2), low=low, high=high),
        lambda location, low, high: _truncated(_gumbel(location, 2), low, high),
        [(1, 0, 9), (20, 15, 40), (-60, 0, 500), (8, -3, 0), (20, 21, 21.125), (6, 0, 4000)],
    ),
    "Truncated Weibull": (
        lambda shape, high: ruq.Truncated(ruq.Weibull.from_shape_scale(shape=shape, scale=2), high=high),
        lambda shape, high: _truncated(_weibull(shape, 2), 0, high),
        [(0.75, 3), (1, 0.125), (2, 3), (2, 12), (12, 0.25), (12, 2)],
    ),
    "Maximum": (
        lambda log_std, n: ruq.Maximum(ruq.LogNormal.from_log(log_mean=1, log_std=log_std), n=n),
        lambda log_std, n: _maximum(_lognormal(1, log_std), n),
        [(0.25, 1), (0.25, 50), (1, 2.5), (0.25, 2**30), (0.25, 2**-6), (0.0625, 2**-10)],
    ),
    "Minimum": (
        lambda shape, n: ruq.Minimum(ruq.Weibull.from_shape_scale(shape=shape, scale=400), n=n),
        lambda shape, n: lambda x: 1 - (1 - _weibull(shape, 400)(x)) ** n,
        [(12, 1), (12, 50), (1, 2.5), (5, 2**30), (12, 0.5), (2, 3)],
    ),
    "Mixture": (
        lambda weight, mean, std: ruq.Mixture(
            [ruq.LogNormal.from_log(log_mean=3, log_std=0.25), ruq.Normal(mean=mean, std=std)],
            weights=np.stack([weight, 1 - weight], axis=-1),
        ),
        lambda weight, mean, std: _mixture(weight, _lognormal(3, 0.25), _normal(mean, std)),
        [
            (0.875, 300, 50),
            (0.5, 22, 1),
            (1 - 2**-20, 300, 8),
            (2**-20, 1, 4),
            (0.25, -500, 2),
            (0.75, 20, 2**-7),
        ],
    ),
}
# These take long to compile, so the tests leave them to this experiment.
NESTED_CASES = {
    "Truncated Gamma": (
        lambda shape, low: ruq.Truncated(ruq.Gamma.from_shape_scale(shape=shape, scale=2), low=low),
        lambda shape, low: _truncated(_gamma(shape, 2), low, 1e5),
        [(0.5, 0.125), (4, 3), (4, 60), (100, 190)],
    ),
    "Maximum of Truncated": (
        lambda high, n: ruq.Maximum(ruq.Truncated(ruq.Normal(mean=300, std=4), high=high), n=n),
        lambda high, n: _maximum(_truncated(_normal(300, 4), -1e4, high), n),
        [(304, 2), (320, 50), (304, 2**-6)],
    ),
    "Truncated Mixture": (
        lambda low: ruq.Truncated(
            ruq.Mixture([ruq.Normal(mean=15, std=3), ruq.Normal(mean=300, std=50)]), low=low
        ),
        lambda low: _truncated(_mixture(0.5, _normal(15, 3), _normal(300, 50)), low, 1e4),
        [(0,), (14,), (100,), (400,)],
    ),
}


def build(case):
    """A vector marginal with one element for each set of parameters, and each element's distribution function."""
    marginal, exact, rows = case
    return marginal(*np.array(rows, float).T), [exact(*row) for row in rows]


def quantile_error(x, cdfs):
    """The least power of ten ε for which each exact quantile at ``U`` lies within x (1 ± ε)."""
    exponent = -16
    with mp.workdps(_DIGITS):
        for (row, column), value in np.ndenumerate(np.asarray(x, float)):
            cdf, value, probability = cdfs[column], mp.mpf(value), mp.ncdf(U[row])
            while exponent < 0:
                margin = abs(value) * mp.mpf(10) ** exponent
                if cdf(value - margin) <= probability <= cdf(value + margin):
                    break
                exponent += 1
    return 10.0**exponent


def tail_error(x, u, cdfs):
    """The worst relative error of the smaller tail at ``x``, given as the standard normal ``u``."""
    errors = []
    with mp.workdps(_DIGITS):
        for (row, column), value in np.ndenumerate(np.asarray(x, float)):
            below = cdfs[column](mp.mpf(value))
            exact = below if U[row] < 0 else 1 - below
            found = special.ndtr(float(u[row, column]) * (1 if U[row] < 0 else -1))
            errors.append(float(abs(found / exact - 1)) if exact else float(found != 0))
    return np.max(errors)


@jax.jit
def _both_ways(marginal, u):
    x = jax.vmap(marginal.to_physical)(u)
    return x, jax.vmap(marginal.to_standard)(x)


def _microseconds_a_value(marginal):
    u = np.random.default_rng(0).normal(size=2000)
    quantiles = jax.jit(lambda marginal, u: jax.vmap(marginal.to_physical)(u))
    size = quantiles(marginal, u).block_until_ready().size
    start = time.process_time()
    for _ in range(5):
        quantiles(marginal, u).block_until_ready()
    return (time.process_time() - start) / (5 * size) * 1e6


def main(argv=None):
    arguments = common.parser(__doc__).parse_args(argv)
    common.header("Marginal", "Quantile, float64", "Tail, float64", "Quantile, float32", "CPU µs a value")
    for name, case in (
        {"Triangular": CASES["Triangular"]} if arguments.quick else CASES | NESTED_CASES
    ).items():
        marginal, cdfs = build(case)
        x, u = jax.device_get(_both_ways(marginal, U))
        with jax.enable_x64(False):
            single, _ = _both_ways(marginal, U)
        errors = quantile_error(x, cdfs), tail_error(x, u, cdfs), quantile_error(single, cdfs)
        common.row(name, *(f"{error:.0e}" for error in errors), f"{_microseconds_a_value(marginal):.2g}")


if __name__ == "__main__":
    common.configure(cache=False)
    main()
