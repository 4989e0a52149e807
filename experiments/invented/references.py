"""What the invented problems and their references are built from."""

import math

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr

import ruq_jax as ruq

phi = stats.norm.pdf


def standard(dim, limit_state):
    return ruq.Problem(ruq.Inputs.standard_normal(dim), lambda x: limit_state(x["u"]))


def quad(function, low=-12.0, high=12.0, points=None):
    return integrate.quad(function, low, high, points=points, epsabs=0, epsrel=1e-8, limit=1000)[0]


def expect(function, points=None):
    return quad(lambda t: function(t) * phi(t), points=points)


def rotated_axes(dim, count):
    """Orthonormal rows that line up with no coordinate."""
    return np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, count)))[0].T


def polar(radius):
    """The probability outside a star-shaped curve in the plane."""
    angles = (np.arange(200_000) + 0.5) * 2 * np.pi / 200_000
    return np.mean(np.exp(-(radius(angles) ** 2) / 2))


def given_square(limit, observed, std):
    """P(a + b ≥ limit) after a² was measured, for standard normal a and b."""
    root = math.sqrt(observed)
    points = [sign * root + shift * std for sign in (-1, 1) for shift in (-4, 0, 4)]

    def likelihood(a):
        return phi((a * a - observed) / std)

    return expect(lambda a: likelihood(a) * ndtr(a - limit), points) / expect(likelihood, points)


def linear_update(weights, limit, rows, values, std):
    """P(weights · u ≥ limit) after rows @ u was measured."""
    gain = np.linalg.solve(rows @ rows.T + std**2 * np.eye(len(rows)), rows @ weights)
    return ndtr((gain @ values - limit) / math.sqrt(weights @ weights - gain @ rows @ weights))


def any_of(*probabilities):
    """The probability that any of independent events occurs."""
    return -math.expm1(np.sum(np.log1p(-np.array(probabilities))))
