"""The conditional truss without the library: its deflection in closed form, and P given the members exactly."""

import numpy as np
from scipy.special import digamma, loggamma

MEMBERS = ("E1", "A1", "E2", "A2")
MEAN_LOAD = 5e4
_SCALE = 7.5e3 * np.sqrt(6) / np.pi
_CHORDS, _DIAGONALS = np.array([36, 100, 140]), 2 * np.sqrt(2) * np.array([1, 3, 5])


def influences(x):
    """The mid-span deflection for a unit load on each node of one half, by virtual work."""
    return [
        c / (x["E1"] * x["A1"]) + d / (x["E2"] * x["A2"]) for c, d in zip(_CHORDS, _DIAGONALS, strict=True)
    ]


def deflection(x):
    return sum(unit * (x[f"P{i + 1}"] + x[f"P{6 - i}"]) for i, unit in enumerate(influences(x)))


def mean_load_deflection(x):
    return 2 * MEAN_LOAD * sum(influences(x))


LIMIT = 1.5 * mean_load_deflection({"E1": 2.1e11, "A1": 2e-3, "E2": 2.1e11, "A2": 1e-3})


def exact_log_pf(members):
    """ln P for arrays of members. The deflection is a sum of Gumbels, whose Laplace transform is inverted."""
    units = np.array(influences({name: np.asarray(members[name], float) for name in MEMBERS}))
    shares = units / units[-1]
    excess = (LIMIT / units[-1] - 2 * shares.sum(axis=0) * (MEAN_LOAD - np.euler_gamma * _SCALE)) / _SCALE
    # The integrand does not oscillate along the line through its saddle point.
    low, high = np.zeros_like(excess), np.ones_like(excess)
    for _ in range(20):
        saddle = (low + high) / 2
        rising = -2 * np.sum(shares * digamma(1 - shares * saddle), axis=0) - excess - 1 / saddle > 0
        low, high = np.where(rising, low, saddle), np.where(rising, saddle, high)

    def log_integrand(t):
        return 2 * np.sum(loggamma(1 - shares * t), axis=0) - t * excess - np.log(t)

    step, peak = np.minimum(saddle, 1 - saddle) / 3, log_integrand(saddle)
    area = 0.5 + sum(np.exp(log_integrand(saddle + 1j * k * step) - peak).real for k in range(1, 150))
    return peak + np.log(area * step / np.pi)
