"""Problems unlike the catalog's, with references from closed forms and SciPy quadrature alone.

Results on ``DEVELOPMENT`` have shaped ``Auto``; those on ``HELD_OUT`` have not. A problem that leads to a change
moves from the second to the first.
"""

import math

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import ruq_jax as ruq

phi = stats.norm.pdf


def _standard(dim, limit_state):
    return ruq.Problem(ruq.Inputs.standard_normal(dim), lambda x: limit_state(x["u"]))


def _quad(function, low=-12.0, high=12.0, points=None):
    return integrate.quad(function, low, high, points=points, epsabs=0, epsrel=1e-8, limit=1000)[0]


def _expect(function, points=None):
    return _quad(lambda t: function(t) * phi(t), points=points)


def _axes(dim, count):
    """Orthonormal rows that line up with no coordinate."""
    return np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, count)))[0].T


def _polar(radius):
    """The probability outside a star-shaped curve in the plane."""
    angles = (np.arange(200_000) + 0.5) * 2 * np.pi / 200_000
    return np.mean(np.exp(-(radius(angles) ** 2) / 2))


def _given_square(limit, observed, std):
    """P(a + b ≥ limit) after a² was measured, for standard normal a and b."""
    root = math.sqrt(observed)
    points = [sign * root + shift * std for sign in (-1, 1) for shift in (-4, 0, 4)]

    def likelihood(a):
        return phi((a * a - observed) / std)

    return _expect(lambda a: likelihood(a) * ndtr(a - limit), points) / _expect(likelihood, points)


def _linear_update(weights, limit, rows, values, std):
    """P(weights · u ≥ limit) after rows @ u was measured."""
    gain = np.linalg.solve(rows @ rows.T + std**2 * np.eye(len(rows)), rows @ weights)
    return ndtr((gain @ values - limit) / math.sqrt(weights @ weights - gain @ rows @ weights))


def hexagon():
    """Six equal modes."""
    normals = np.array([(np.cos(k * np.pi / 3 + 0.3), np.sin(k * np.pi / 3 + 0.3)) for k in range(6)])
    reference = _polar(lambda t: 4 / np.max(normals @ np.array([np.cos(t), np.sin(t)]), axis=0))
    return _standard(2, lambda u: 4 - jnp.max(normals @ u)), reference


def small_far_mode():
    """A second mode with 6 % of Pf, whose margin is fifty times steeper."""
    return _standard(3, lambda u: jnp.minimum(3 - u[0], 50 * (3.75 + u[1]))), 1 - ndtr(3) * ndtr(3.75)


def thin_ring():
    """A ring of width 0.1."""
    reference = math.exp(-(3.45**2) / 2) - math.exp(-(3.55**2) / 2)
    return _standard(2, lambda u: jnp.abs(jnp.linalg.norm(u) - 3.5) - 0.05), reference


def misleading_slope():
    """g falls towards a far region, while the near one lies behind a cliff."""
    problem = _standard(2, lambda u: jnp.where(u[0] < -3.6, -1.0, 6 - u[0] + 0.1 * u[1]))
    return problem, ndtr(-3.6) + ndtr(-6 / math.hypot(1, 0.1))


def very_rare():
    """A curved surface at Pf near 1e-15."""
    return _standard(3, lambda u: 7.8 - u[0] + 0.1 * u[1] ** 2), _expect(lambda t: ndtr(-7.8 - 0.1 * t * t))


def likely():
    """One variable, and failure more likely than not."""
    return ruq.Problem(ruq.Inputs({"t": ruq.Exponential(mean=2.0)}), lambda x: 1 - x["t"]), math.exp(-0.5)


def heavy_sum():
    """Two Student-t loads with three degrees of freedom: either can fail alone."""
    t = stats.t(3)
    load = ruq.StudentT.from_location_scale(location=0.0, scale=1.0, dof=3.0)
    reference = 2 * _quad(lambda a: t.pdf(a) * t.sf(40 - a), -np.inf, 20) + t.sf(20) ** 2
    return ruq.Problem(ruq.Inputs({"a": load, "b": load}), lambda x: 40 - x["a"] - x["b"]), reference


def staircase():
    """A margin that takes whole values, in eight dimensions."""
    (axis,) = _axes(8, 1)
    return _standard(8, lambda u: jnp.ceil(4 - axis @ u)), ndtr(-4)


def sphere_50():
    """Failure depends on all 50 variables alike."""
    return _standard(50, lambda u: 100 - u @ u), stats.chi2.sf(100, 50)


def three_planes_200():
    """Three unequal modes in 200 dimensions."""
    axes, betas = _axes(200, 3), np.array([3.6, 3.8, 4.1])
    return _standard(200, lambda u: jnp.min(betas - axes @ u)), 1 - np.prod(ndtr(betas))


def rippled_40():
    """A plane whose gradient is all ripple, in 40 dimensions."""
    (axis,) = _axes(40, 1)
    return _standard(40, lambda u: 3.7 - axis @ u + 1e-3 * jnp.sum(jnp.sin(2000 * u)) / 6), ndtr(-3.7)


def sharp_twin_peaks():
    """A precise measurement of a square leaves two narrow peaks."""
    problem = _standard(2, lambda u: 5 - u[0] - u[1])
    measured = ruq.Measurement(lambda x: x["u"][0] ** 2, value=2.0, std=0.02)
    return problem.observe(measured), _given_square(5, 2.0, 0.02)


def proof_load():
    """Inequality data: the resistance has survived a proof load."""
    inputs = ruq.Inputs({"R": ruq.Normal(mean=10, std=1.5), "S": ruq.Gumbel(mean=5, std=0.8)})
    scale = 0.8 * math.sqrt(6) / math.pi
    load, resistance = stats.gumbel_r(5 - np.euler_gamma * scale, scale), stats.norm(10, 1.5)
    reference = _quad(lambda r: resistance.pdf(r) * load.sf(r), 9, 30) / resistance.sf(9)
    return ruq.Problem(inputs, lambda x: x["R"] - x["S"]).observe(
        ruq.Inequality(lambda x: 9 - x["R"])
    ), reference


def measured_60():
    """Four measurements among 60 variables."""
    rows, values = _axes(60, 4), np.array([1.5, -1.0, 0.5, 2.0])
    weights = np.full(60, 60**-0.5) + 0.3 * rows[0]
    problem = _standard(60, lambda u: 4.5 - weights @ u)
    measured = ruq.Measurement(lambda x: rows @ x["u"], value=values, std=0.2)
    return problem.observe(measured), _linear_update(weights, 4.5, rows, values, 0.2)


def flower():
    """Nine petals."""
    problem = _standard(2, lambda u: 4.4 + 0.6 * jnp.cos(9 * jnp.arctan2(u[1], u[0])) - jnp.linalg.norm(u))
    return problem, _polar(lambda t: 4.4 + 0.6 * np.cos(9 * t))


def cube_5():
    """Ten modes: any of five variables leaves its band."""
    return _standard(5, lambda u: 4.2 - jnp.max(jnp.abs(u))), -math.expm1(5 * math.log1p(-2 * ndtr(-4.2)))


def far_corner():
    """A hidden corner with 8 % of Pf, opposite a plane."""
    problem = _standard(2, lambda u: jnp.minimum(3.4 - u[0], 20 * jnp.maximum(u[0] + 2.6, 2.5 - u[1])))
    return problem, ndtr(-3.4) + ndtr(-2.6) * ndtr(-2.5)


def thin_wave():
    """A winding band of width 0.2."""
    problem = _standard(2, lambda u: jnp.abs(u[1] - 4 - 0.7 * jnp.sin(2 * u[0])) - 0.1)
    return problem, _expect(lambda t: ndtr(-3.9 - 0.7 * np.sin(2 * t)) - ndtr(-4.1 - 0.7 * np.sin(2 * t)))


def rising_then_falling():
    """g rises in the direction of the nearest failure before it drops."""
    problem = _standard(4, lambda u: jnp.minimum(5.5 + u[2], 30 * (3.5 - u[2])))
    return problem, ndtr(-3.5) + ndtr(-5.5)


def pass_or_fail():
    """A model that says only whether it failed."""
    return _standard(3, lambda u: jnp.where(u[0] + u[1] + u[2] > 6.5, -1.0, 1.0)), ndtr(-6.5 / math.sqrt(3))


def correlated_lognormals():
    """Resistance and load with a correlation of 0.98, at Pf near 1e-12."""
    inputs = ruq.Inputs(
        {"R": ruq.LogNormal(mean=150, cov=0.2), "S": ruq.LogNormal(mean=100, cov=0.25)}, {("R", "S"): 0.98}
    )
    first, second, shared = np.log1p([0.04, 0.0625, 0.98 * 0.05])
    margin = math.log(1.5) + (second - first) / 2
    return ruq.Problem(inputs, lambda x: x["R"] - x["S"]), ndtr(
        -margin / math.sqrt(first + second - 2 * shared)
    )


def rare_tail_1():
    """One heavy-tailed variable, at Pf = 1e-15."""
    inputs = ruq.Inputs({"x": ruq.LogNormal.from_log(log_mean=0.0, log_std=2.0)})
    return ruq.Problem(inputs, lambda x: math.exp(-2 * ndtri(1e-15)) - x["x"]), 1e-15


def exponential_sum_12():
    """Twelve exponential loads added up."""
    inputs = ruq.Inputs({"loads": ruq.Exponential(mean=np.ones(12))})
    return ruq.Problem(inputs, lambda x: 32 - jnp.sum(x["loads"])), stats.gamma.sf(32, 12)


def saddle_1000():
    """A saddle among 1,000 variables."""
    axes = _axes(1000, 3)

    def limit_state(u):
        a, b, c = axes @ u
        return 4 - a + 0.3 * b**2 - 0.08 * c**2

    return _standard(1000, limit_state), _expect(
        lambda b: _expect(lambda c: ndtr(-4 - 0.3 * b * b + 0.08 * c * c))
    )


def terraces_30():
    """Plateaus in 30 dimensions, where every gradient is zero."""
    (axis,) = _axes(30, 1)
    return _standard(30, lambda u: jnp.ceil(2 * (4 - axis @ u))), ndtr(-4)


def coin_toss_20():
    """Pf = 0.6 in 20 dimensions."""
    return _standard(20, lambda u: stats.chi2.isf(0.6, 20) - u @ u), 0.6


def ring_likelihood():
    """A measured distance leaves a thin ring as the posterior."""
    problem = _standard(3, lambda u: 4.5 - u[0] - u[2])
    measured = ruq.Measurement(lambda x: jnp.hypot(x["u"][0], x["u"][1]), value=2.0, std=0.1)

    def on_ring(function):
        return _quad(lambda r: r * phi(r) * phi((r - 2) / 0.1) * function(r), 1, 3)

    failing = on_ring(lambda r: _quad(lambda t: ndtr(r * np.cos(t) - 4.5), 0, np.pi) / np.pi)
    return problem.observe(measured), failing / on_ring(lambda r: 1)


def surprising_data():
    """Three precise measurements, far out in the prior, among six variables."""
    rows, values = _axes(6, 3), np.array([4.0, -3.0, 2.0])
    weights = np.linspace(0.2, 0.6, 6)
    limit = float(weights @ rows.T @ values) + 3
    measured = ruq.Measurement(lambda x: rows @ x["u"], value=values, std=0.05)
    problem = _standard(6, lambda u: limit - weights @ u).observe(measured)
    return problem, _linear_update(weights, limit, rows, values, 0.05)


def pentagon():
    """Five modes of unequal size."""
    angles, betas = np.arange(5) * 2 * np.pi / 5 + 1, np.array([3.3, 3.9, 3.5, 4.1, 3.7])
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1) / betas[:, None]
    reference = _polar(lambda t: 1 / np.max(normals @ np.array([np.cos(t), np.sin(t)]), axis=0))
    return _standard(2, lambda u: 1 - jnp.max(normals @ u)), reference


def hidden_ball():
    """A ball with 11 % of Pf, of which g gives no warning, beside a plane."""
    centre = np.array([0.0, -4.6, 2.0])
    problem = _standard(3, lambda u: jnp.where(jnp.sum((u - centre) ** 2) < 1.6**2, -1.0, 3.2 - u[0]))
    return problem, ndtr(-3.2) + stats.ncx2.cdf(1.6**2, 3, centre @ centre)


def thin_arch():
    """A parabolic band of width 0.15, with two modes."""
    problem = _standard(2, lambda u: (u[1] - 4.5 + 0.4 * (u[0] - 0.2) ** 2) ** 2 - 0.075**2)

    def across(t):
        middle = 4.5 - 0.4 * (t - 0.2) ** 2
        return ndtr(0.075 - middle) - ndtr(-0.075 - middle)

    return problem, _expect(across)


def kinked_4():
    """A wedge with a sharp tip, in four dimensions."""
    problem = _standard(4, lambda u: 3 - u[3] + 2 * jnp.abs(u[0]))
    return problem, _expect(lambda t: ndtr(-3 - 2 * abs(t)), [0])


def against_the_slope():
    """g rises towards the nearer failure, where it jumps, and falls towards the farther."""
    (axis,) = _axes(3, 1)
    return _standard(3, lambda u: jnp.where(axis @ u > 3.8, -0.1, 4.3 + axis @ u)), ndtr(-3.8) + ndtr(-4.3)


def either_sign():
    """A measured magnitude leaves two posterior modes, and failure is likelier in one."""
    problem = _standard(3, lambda u: 4.5 - u[0] - u[2])
    measured = ruq.Measurement(lambda x: x["u"][0] ** 2, value=0.5, std=0.05)
    return problem.observe(measured), _given_square(4.5, 0.5, 0.05)


def lognormal_chain_6():
    """A product of six lognormal factors with a correlation of 0.9, at Pf near 1e-10."""
    inputs = ruq.Inputs({"x": ruq.LogNormal.from_log(log_mean=np.zeros(6), log_std=1.0)}, {("x", "x"): 0.9})
    gaussian = math.log1p(0.9 * math.expm1(1))
    problem = ruq.Problem(inputs, lambda x: 37 - jnp.sum(jnp.log(x["x"])))
    return problem, ndtr(-37 / math.sqrt(6 + 30 * gaussian))


def two_bands_10():
    """Four modes in ten dimensions."""
    axes, betas = _axes(10, 2), np.array([3.8, 4.0])
    return _standard(10, lambda u: jnp.min(betas - jnp.abs(axes @ u))), 1 - np.prod(1 - 2 * ndtr(-betas))


DEVELOPMENT = (
    *(hexagon, small_far_mode, thin_ring, misleading_slope, very_rare, likely, heavy_sum, staircase),
    *(sphere_50, three_planes_200, rippled_40, sharp_twin_peaks, proof_load, measured_60),
    *(flower, cube_5, far_corner, thin_wave, rising_then_falling, pass_or_fail, correlated_lognormals),
    rare_tail_1,
)
HELD_OUT = (
    *(pentagon, hidden_ball, thin_arch, kinked_4, against_the_slope, either_sign, exponential_sum_12),
    *(ring_likelihood, surprising_data, coin_toss_20, terraces_30, saddle_1000),
    *(lognormal_chain_6, two_bands_10),
)
