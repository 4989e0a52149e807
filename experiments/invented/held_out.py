"""Problems whose results have not shaped ``Auto``. One that leads to a change moves to the development set."""

import math

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import ndtr

import ruq_jax as ruq
from experiments.invented.references import (
    any_of,
    expect,
    given_square,
    linear_update,
    phi,
    quad,
    rotated_axes,
    standard,
)


def kinked_4():
    """A wedge with a sharp tip, in four dimensions."""
    problem = standard(4, lambda u: 3 - u[3] + 2 * jnp.abs(u[0]))
    return problem, expect(lambda t: ndtr(-3 - 2 * abs(t)), [0])


def against_the_slope():
    """g rises towards the nearer failure, where it jumps, and falls towards the farther."""
    (axis,) = rotated_axes(3, 1)
    return standard(3, lambda u: jnp.where(axis @ u > 3.8, -0.1, 4.3 + axis @ u)), ndtr(-3.8) + ndtr(-4.3)


def either_sign():
    """A measured magnitude leaves two posterior modes, and failure is likelier in one."""
    problem = standard(3, lambda u: 4.5 - u[0] - u[2])
    measured = ruq.Measurement(lambda x: x["u"][0] ** 2, value=0.5, std=0.05)
    return problem.observe(measured), given_square(4.5, 0.5, 0.05)


def ring_likelihood():
    """A measured distance leaves a thin ring as the posterior."""
    problem = standard(3, lambda u: 4.5 - u[0] - u[2])
    measured = ruq.Measurement(lambda x: jnp.hypot(x["u"][0], x["u"][1]), value=2.0, std=0.1)

    def on_ring(function):
        return quad(lambda r: r * phi(r) * phi((r - 2) / 0.1) * function(r), 1, 3)

    failing = on_ring(lambda r: quad(lambda t: ndtr(r * np.cos(t) - 4.5), 0, np.pi) / np.pi)
    return problem.observe(measured), failing / on_ring(lambda r: 1)


def surprising_data():
    """Three precise measurements, far out in the prior, among six variables."""
    rows, values = rotated_axes(6, 3), np.array([4.0, -3.0, 2.0])
    weights = np.linspace(0.2, 0.6, 6)
    limit = float(weights @ rows.T @ values) + 3
    measured = ruq.Measurement(lambda x: rows @ x["u"], value=values, std=0.05)
    problem = standard(6, lambda u: limit - weights @ u).observe(measured)
    return problem, linear_update(weights, limit, rows, values, 0.05)


def coin_toss_20():
    """Pf = 0.6 in 20 dimensions."""
    return standard(20, lambda u: stats.chi2.isf(0.6, 20) - u @ u), 0.6


def terraces_30():
    """Plateaus in 30 dimensions, where every gradient is zero."""
    (axis,) = rotated_axes(30, 1)
    return standard(30, lambda u: jnp.ceil(2 * (4 - axis @ u))), ndtr(-4)


def saddle_1000():
    """A saddle among 1,000 variables."""
    axes = rotated_axes(1000, 3)

    def limit_state(u):
        a, b, c = axes @ u
        return 4 - a + 0.3 * b**2 - 0.08 * c**2

    return standard(1000, limit_state), expect(
        lambda b: expect(lambda c: ndtr(-4 - 0.3 * b * b + 0.08 * c * c))
    )


def lognormal_chain_6():
    """A product of six lognormal factors with a correlation of 0.9, at Pf near 1e-10."""
    inputs = ruq.Inputs({"x": ruq.LogNormal.from_log(log_mean=np.zeros(6), log_std=1.0)}, {("x", "x"): 0.9})
    gaussian = math.log1p(0.9 * math.expm1(1))
    problem = ruq.Problem(inputs, lambda x: 37 - jnp.sum(jnp.log(x["x"])))
    return problem, ndtr(-37 / math.sqrt(6 + 30 * gaussian))


def two_bands_10():
    """Four modes in ten dimensions."""
    axes, betas = rotated_axes(10, 2), np.array([3.8, 4.0])
    return standard(10, lambda u: jnp.min(betas - jnp.abs(axes @ u))), 1 - np.prod(1 - 2 * ndtr(-betas))


def mixed_units_7():
    """A stress margin in pascals in series with a deflection margin in metres."""
    medians = {"R": 3e8, "F": 1.2e5, "A": 1e-3, "q": 1e4, "L": 6.0, "E": 2.1e11, "I": 8e-5}
    spreads = {"R": 0.1, "F": 0.2, "A": 0.05, "q": 0.2, "L": 0.01, "E": 0.05, "I": 0.08}
    inputs = ruq.Inputs(
        {n: ruq.LogNormal.from_log(log_mean=math.log(m), log_std=spreads[n]) for n, m in medians.items()}
    )

    def deflection(x):
        return 5 * x["q"] * x["L"] ** 4 / (384 * x["E"] * x["I"])

    system = ruq.series(lambda x: x["R"] - x["F"] / x["A"], lambda x: 0.025 - deflection(x))
    stress = math.log(2.5) / math.hypot(0.1, 0.2, 0.05)
    sag = math.log(0.025 / deflection(medians)) / math.hypot(0.2, 0.04, 0.05, 0.08)
    return ruq.Problem(inputs, system), any_of(ndtr(-stress), ndtr(-sag))


def four_scales_120():
    """Four unequal modes on four scales, of which the flattest is the least likely."""
    axes, betas = rotated_axes(120, 4), np.array([5.6, 5.0, 5.3, 5.1])
    problem = standard(120, lambda u: jnp.min(np.array([0.01, 1, 30, 1e3]) * (betas - axes @ u)))
    return problem, any_of(*ndtr(-betas))


def hidden_box():
    """A rectangle with 9 % of Pf, of which g gives no warning, opposite a plane."""

    def limit_state(u):
        return jnp.where((jnp.abs(u[0] + 4.2) < 0.7) & (jnp.abs(u[1] - 1.7) < 0.8), -1.0, 3.4 - u[0])

    return standard(2, limit_state), ndtr(-3.4) + (ndtr(-3.5) - ndtr(-4.9)) * (ndtr(-0.9) - ndtr(-2.5))


def bounded_kink_4():
    """A kinked surface, after an inspection that bounds the variable in which it is kinked."""
    problem = standard(4, lambda u: 3.5 - (u[0] + u[2] + u[3]) / math.sqrt(3) - 0.6 * jnp.abs(u[1]))
    failing = quad(lambda t: stats.norm.pdf(t) * ndtr(0.6 * abs(t) - 3.5), high=1.2, points=[0])
    return problem.observe(ruq.Bound("u[1]", at_most=1.2)), failing / ndtr(1.2)


def notched_plane_3():
    """A plane with a groove, of which g gives no warning, that holds a tenth of Pf."""
    problem = standard(3, lambda u: 3.1 - u[0] - 0.6 * (jnp.abs(u[1] - 1.5) < 0.07))
    width = ndtr(1.57) - ndtr(1.43)
    return problem, (1 - width) * ndtr(-3.1) + width * ndtr(-2.5)
