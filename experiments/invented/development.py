"""Problems whose results have shaped ``Auto``."""

import math

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import ruq_jax as ruq
from experiments.invented.references import (
    any_of,
    expect,
    given_square,
    linear_update,
    polar,
    quad,
    rotated_axes,
    standard,
)


def hexagon():
    """Six equal modes."""
    normals = np.array([(np.cos(k * np.pi / 3 + 0.3), np.sin(k * np.pi / 3 + 0.3)) for k in range(6)])
    reference = polar(lambda t: 4 / np.max(normals @ np.array([np.cos(t), np.sin(t)]), axis=0))
    return standard(2, lambda u: 4 - jnp.max(normals @ u)), reference


def small_far_mode():
    """A second mode with 6 % of Pf, whose margin is fifty times steeper."""
    return standard(3, lambda u: jnp.minimum(3 - u[0], 50 * (3.75 + u[1]))), 1 - ndtr(3) * ndtr(3.75)


def thin_ring():
    """A ring of width 0.1."""
    reference = math.exp(-(3.45**2) / 2) - math.exp(-(3.55**2) / 2)
    return standard(2, lambda u: jnp.abs(jnp.linalg.norm(u) - 3.5) - 0.05), reference


def misleading_slope():
    """g falls towards a far region, while the near one lies behind a cliff."""
    problem = standard(2, lambda u: jnp.where(u[0] < -3.6, -1.0, 6 - u[0] + 0.1 * u[1]))
    return problem, ndtr(-3.6) + ndtr(-6 / math.hypot(1, 0.1))


def very_rare():
    """A curved surface at Pf near 1e-15."""
    return standard(3, lambda u: 7.8 - u[0] + 0.1 * u[1] ** 2), expect(lambda t: ndtr(-7.8 - 0.1 * t * t))


def likely():
    """One variable, and failure more likely than not."""
    return ruq.Problem(ruq.Inputs({"t": ruq.Exponential(mean=2.0)}), lambda x: 1 - x["t"]), math.exp(-0.5)


def heavy_sum():
    """Two Student-t loads with three degrees of freedom: either can fail alone."""
    t = stats.t(3)
    load = ruq.StudentT.from_location_scale(location=0.0, scale=1.0, dof=3.0)
    reference = 2 * quad(lambda a: t.pdf(a) * t.sf(40 - a), -np.inf, 20) + t.sf(20) ** 2
    return ruq.Problem(ruq.Inputs({"a": load, "b": load}), lambda x: 40 - x["a"] - x["b"]), reference


def staircase():
    """A margin that takes whole values, in eight dimensions."""
    (axis,) = rotated_axes(8, 1)
    return standard(8, lambda u: jnp.ceil(4 - axis @ u)), ndtr(-4)


def sphere_50():
    """Failure depends on all 50 variables alike."""
    return standard(50, lambda u: 100 - u @ u), stats.chi2.sf(100, 50)


def three_planes_200():
    """Three unequal modes in 200 dimensions."""
    axes, betas = rotated_axes(200, 3), np.array([3.6, 3.8, 4.1])
    return standard(200, lambda u: jnp.min(betas - axes @ u)), 1 - np.prod(ndtr(betas))


def rippled_40():
    """A plane whose gradient is all ripple, in 40 dimensions."""
    (axis,) = rotated_axes(40, 1)
    return standard(40, lambda u: 3.7 - axis @ u + 1e-3 * jnp.sum(jnp.sin(2000 * u)) / 6), ndtr(-3.7)


def sharp_twin_peaks():
    """A precise measurement of a square leaves two narrow peaks."""
    problem = standard(2, lambda u: 5 - u[0] - u[1])
    measured = ruq.Measurement(lambda x: x["u"][0] ** 2, value=2.0, std=0.02)
    return problem.observe(measured), given_square(5, 2.0, 0.02)


def proof_load():
    """Inequality data: the resistance has survived a proof load."""
    inputs = ruq.Inputs({"R": ruq.Normal(mean=10, std=1.5), "S": ruq.Gumbel(mean=5, std=0.8)})
    scale = 0.8 * math.sqrt(6) / math.pi
    load, resistance = stats.gumbel_r(5 - np.euler_gamma * scale, scale), stats.norm(10, 1.5)
    reference = quad(lambda r: resistance.pdf(r) * load.sf(r), 9, 30) / resistance.sf(9)
    return ruq.Problem(inputs, lambda x: x["R"] - x["S"]).observe(
        ruq.Inequality(lambda x: 9 - x["R"])
    ), reference


def measured_60():
    """Four measurements among 60 variables."""
    rows, values = rotated_axes(60, 4), np.array([1.5, -1.0, 0.5, 2.0])
    weights = np.full(60, 60**-0.5) + 0.3 * rows[0]
    problem = standard(60, lambda u: 4.5 - weights @ u)
    measured = ruq.Measurement(lambda x: rows @ x["u"], value=values, std=0.2)
    return problem.observe(measured), linear_update(weights, 4.5, rows, values, 0.2)


def flower():
    """Nine petals."""
    problem = standard(2, lambda u: 4.4 + 0.6 * jnp.cos(9 * jnp.arctan2(u[1], u[0])) - jnp.linalg.norm(u))
    return problem, polar(lambda t: 4.4 + 0.6 * np.cos(9 * t))


def cube_5():
    """Ten modes: any of five variables leaves its band."""
    return standard(5, lambda u: 4.2 - jnp.max(jnp.abs(u))), -math.expm1(5 * math.log1p(-2 * ndtr(-4.2)))


def far_corner():
    """A hidden corner with 8 % of Pf, opposite a plane."""
    problem = standard(2, lambda u: jnp.minimum(3.4 - u[0], 20 * jnp.maximum(u[0] + 2.6, 2.5 - u[1])))
    return problem, ndtr(-3.4) + ndtr(-2.6) * ndtr(-2.5)


def thin_wave():
    """A winding band of width 0.2."""
    problem = standard(2, lambda u: jnp.abs(u[1] - 4 - 0.7 * jnp.sin(2 * u[0])) - 0.1)
    return problem, expect(lambda t: ndtr(-3.9 - 0.7 * np.sin(2 * t)) - ndtr(-4.1 - 0.7 * np.sin(2 * t)))


def rising_then_falling():
    """g rises in the direction of the nearest failure before it drops."""
    problem = standard(4, lambda u: jnp.minimum(5.5 + u[2], 30 * (3.5 - u[2])))
    return problem, ndtr(-3.5) + ndtr(-5.5)


def pass_or_fail():
    """A model that says only whether it failed."""
    return standard(3, lambda u: jnp.where(u[0] + u[1] + u[2] > 6.5, -1.0, 1.0)), ndtr(-6.5 / math.sqrt(3))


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


def hidden_ball():
    """A ball with 11 % of Pf, of which g gives no warning, beside a plane."""
    centre = np.array([0.0, -4.6, 2.0])
    problem = standard(3, lambda u: jnp.where(jnp.sum((u - centre) ** 2) < 1.6**2, -1.0, 3.2 - u[0]))
    return problem, ndtr(-3.2) + stats.ncx2.cdf(1.6**2, 3, centre @ centre)


def thin_arch():
    """A parabolic band of width 0.15, with two modes."""
    problem = standard(2, lambda u: (u[1] - 4.5 + 0.4 * (u[0] - 0.2) ** 2) ** 2 - 0.075**2)

    def across(t):
        middle = 4.5 - 0.4 * (t - 0.2) ** 2
        return ndtr(0.075 - middle) - ndtr(-0.075 - middle)

    return problem, expect(across)


def _two_branches(dim, betas, scale):
    first, second = rotated_axes(dim, 2)
    problem = standard(dim, lambda u: jnp.minimum(betas[0] - first @ u, scale * (betas[1] - second @ u)))
    return problem, any_of(*ndtr(-np.array(betas)))


def two_scales_10():
    """A series system with one margin on a thousand times the scale of the other."""
    return _two_branches(10, (4.5, 4.6), 1e3)


def steep_branch_50():
    """The larger of two modes has a margin three times as steep, in 50 dimensions."""
    return _two_branches(50, (4.5, 4.4), 3.0)


def overtaking_mode():
    """Data make the lesser of two modes a hundred times the larger."""
    problem = standard(8, lambda u: jnp.minimum(3 - u[0], 5.5 - u[1]))
    measured = ruq.Measurement(lambda x: x["u"][:2], value=[0.0, 4.0], std=[0.6, 1.0])
    return problem.observe(measured), any_of(ndtr(-3 / math.sqrt(0.36 / 1.36)), ndtr(-3.5 / math.sqrt(0.5)))


def cliff_8():
    """g rises towards the nearer failure and is flat within it, in eight dimensions."""
    (axis,) = rotated_axes(8, 1)
    return standard(8, lambda u: jnp.where(axis @ u > 3.8, -0.1, 4.3 + axis @ u)), ndtr(-3.8) + ndtr(-4.3)


def curved_branch_30():
    """A steep branch whose margin is exponential and whose surface is convex."""
    a, b, c, d = rotated_axes(30, 4)

    def limit_state(u):
        return jnp.minimum(
            4.2 - a @ u, 20 * (1 - jnp.exp(0.5 * (b @ u - 3.8 - 0.15 * ((c @ u) ** 2 + (d @ u) ** 2))))
        )

    curved = quad(lambda square: stats.chi2.pdf(square, 2) * ndtr(-3.8 - 0.15 * square), 0, 80)
    return standard(30, limit_state), any_of(ndtr(-4.2), curved)


def ten_branches_40():
    """Ten equal modes, on scales from one to a thousand."""
    axes, scales = rotated_axes(40, 10), np.logspace(0, 3, 10)
    return standard(40, lambda u: jnp.min(scales * (4.3 - axes @ u))), any_of(*[ndtr(-4.3)] * 10)


def measured_branches_12():
    """Two branches on different scales, each with a measurement that bears on it."""
    axes, values = rotated_axes(12, 4), np.array([1.0, -0.5])
    first, second = axes[0] + axes[1], axes[2] + 0.5 * axes[3]
    problem = standard(12, lambda u: jnp.minimum(5 - first @ u, 200 * (2 - second @ u)))
    measured = ruq.Measurement(lambda x: axes[::2] @ x["u"], value=values, std=0.3)
    parts = [linear_update(row, limit, axes[::2], values, 0.3) for row, limit in ((first, 5), (second, 2))]
    return problem.observe(measured), any_of(*parts)


def side_bend_24():
    """A surface that is plane near its design point, and bends towards the origin only far to one side."""
    along, side = rotated_axes(24, 2)
    problem = standard(24, lambda u: 3.3 - along @ u - 0.35 * jnp.maximum(side @ u - 2, 0) ** 2)
    return problem, quad(lambda v: stats.norm.pdf(v) * ndtr(0.35 * max(v - 2, 0) ** 2 - 3.3), points=[2])


def gentle_bowl_40():
    """A surface that bends slightly away from the origin in every direction."""
    problem = standard(40, lambda u: 3 - u[0] + 0.015 * jnp.sum(u[1:] ** 2))
    return problem, quad(lambda s: stats.chi2.pdf(s, 39) * ndtr(-3 - 0.015 * s), 0, 200)


def exponential_sum_12():
    """Twelve exponential loads added up."""
    inputs = ruq.Inputs({"loads": ruq.Exponential(mean=np.ones(12))})
    return ruq.Problem(inputs, lambda x: 32 - jnp.sum(x["loads"])), stats.gamma.sf(32, 12)


def three_members_6():
    """Three members in series, each in units of its own, of which the weakest was measured and found strong."""
    margins, units = np.array([5.2, 5.6, 5.4]), np.array([1e6, 1.0, 1e-3])
    problem = standard(6, lambda u: jnp.min(units * (margins + u[:3] - u[3:])))
    measured = ndtr(-(5.2 + 0.8 * 0.25) / math.sqrt(1.2))
    reference = any_of(measured, *ndtr(-margins[1:] / math.sqrt(2)))
    return problem.observe(ruq.Measurement("u[0]", value=0.25, std=0.5)), reference


def thin_slabs_3():
    """Two slabs of width 0.12, on opposite sides."""
    (axis,) = rotated_axes(3, 1)
    problem = standard(3, lambda u: jnp.minimum(jnp.abs(axis @ u - 3.4), jnp.abs(axis @ u + 3.7)) - 0.06)
    return problem, ndtr(-3.34) - ndtr(-3.46) + ndtr(-3.64) - ndtr(-3.76)


def parabola_in_20():
    """The catalog's parabola, turned into 20 variables, where lines cannot be spread much wider than the prior."""
    a, b = rotated_axes(20, 2)
    problem = standard(20, lambda u: 5 - b @ u - 0.5 * (a @ u - 0.1) ** 2)
    return problem, expect(lambda t: ndtr(0.5 * (t - 0.1) ** 2 - 5))


def pentagon():
    """Five modes of unequal size."""
    angles, betas = np.arange(5) * 2 * np.pi / 5 + 1, np.array([3.3, 3.9, 3.5, 4.1, 3.7])
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1) / betas[:, None]
    reference = polar(lambda t: 1 / np.max(normals @ np.array([np.cos(t), np.sin(t)]), axis=0))
    return standard(2, lambda u: 1 - jnp.max(normals @ u)), reference


def pass_or_fail_24():
    """A model that says only whether it failed, where the direction must be found from a few points."""
    (axis,) = rotated_axes(24, 1)
    return standard(24, lambda u: jnp.where(axis @ u > 4.4, -1.0, 1.0)), ndtr(-4.4)


def cubic_branch_9():
    """A concave branch whose margin is cubed, so that it has no slope at its surface, beside a plane."""
    a, b, c = rotated_axes(9, 3)
    problem = standard(9, lambda u: jnp.minimum(3.7 - a @ u, 10 * (4 - b @ u - 0.05 * (c @ u) ** 2) ** 3))
    return problem, any_of(ndtr(-3.7), expect(lambda t: ndtr(0.05 * t * t - 4)))


def cubic_ridge_5():
    """A surface with a cubic term, whose margin is an exponential."""
    along, side = rotated_axes(5, 2)
    problem = standard(5, lambda u: jnp.expm1(3.6 - along @ u - 0.03 * (side @ u) ** 3))
    return problem, expect(lambda t: ndtr(0.03 * t**3 - 3.6))
