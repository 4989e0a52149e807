"""Bivariate copulas on normal scores z = Φ⁻¹(u), accurate in both tails.

Each family is exchangeable, and has three elementwise functions of a score ``z`` and the other one, ``given``:

    conditional   Φ⁻¹(h), for the conditional distribution function h(u₂ | u₁) = ∂C(u₁, u₂) / ∂u₁
    inverse       the score whose ``conditional`` is ``z``
    log_density   ln c(u₁, u₂)

A probability near 1 has lost the digits of its complement, so none is ever formed. The Gumbel and Clayton copulas work
on ln(-ln u), Frank's on logit u, and Student's on the quantiles of t.

Source: Joe (2014), "Dependence Modeling with Copulas", chapter 4.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from ruq_kernels.bisection import increasing_root
from ruq_kernels.extremes import (
    exprel,
    gumbel_quantile,
    gumbel_standard_normal,
    largest_exponent,
    log1p_ratio,
)
from ruq_kernels.log_concave import student_quantile, student_standard_normal
from ruq_kernels.special import log_ndtr, ndtr, ndtri_exp

_NEWTON_STEPS = 10  # They invert the Gumbel copula to rounding, from θ = 1 to 50 and out to scores of ±30.
# With this many terms, both series for Frank's τ are exact to rounding where they meet.
_SERIES_TERMS = 20
_SERIES_MEET = 2.0


def _log_log(z: Array) -> Array:
    """ln(-ln Φ(z))."""
    return -gumbel_quantile(z)


def _from_log_log(value: Array) -> Array:
    return gumbel_standard_normal(-value)


def _from_logit(logit: Array) -> Array:
    """The normal score of a probability with this logit, through its smaller tail."""
    sign = jnp.where(logit > 0, -1, 1).astype(logit.dtype)
    return sign * ndtri_exp(jax.nn.log_sigmoid(sign * logit))


def _log_exprel(x: Array) -> Array:
    """ln((eˣ - 1) / x), for any x."""
    return jnp.where(x > 0, x, 0) + jnp.log(exprel(jnp.where(x > 0, -x, x)))


def _log_expm1(log_x: Array, theta: ArrayLike) -> Array:
    """ln((exp(θ x) - 1) / θ), which is smooth down to θ = 0."""
    return log_x + _log_exprel(theta * jnp.exp(log_x))


def _log_log1p(log_x: Array, theta: ArrayLike) -> Array:
    """ln(ln(1 + θ x) / θ), the inverse of ``_log_expm1``."""
    is_small = log_x + jnp.log(theta) < 0
    # Each branch gets harmless arguments where the other holds, which keeps NaN out of the gradient.
    near = jnp.where(is_small, log_x, 0)
    log_theta = jnp.log(jnp.where(is_small, 1, theta))
    far = jax.nn.softplus(jnp.where(is_small, 0, log_x) + log_theta)
    return jnp.where(is_small, near + jnp.log(log1p_ratio(theta * jnp.exp(near))), jnp.log(far) - log_theta)


def _convex_root(function: Callable[[Array], Array], above: Array) -> Array:
    """The root of an elementwise increasing, convex function, with derivatives by the implicit function theorem.

    From a start above the root, Newton's method cannot overshoot.
    """

    def solve(function: Callable[[Array], Array], start: Array) -> Array:
        def step(_: Array, x: Array) -> Array:
            value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            return x - value / slope

        return jax.lax.fori_loop(0, _NEWTON_STEPS, step, start)

    def solve_linearised(linearised: Callable[[Array], Array], change: Array) -> Array:
        return change / linearised(jnp.ones_like(change))

    return jax.lax.custom_root(function, jax.lax.stop_gradient(above), solve, solve_linearised)


class Gumbel(NamedTuple):
    """C = exp(-A), with A = (a^θ + b^θ)^(1/θ), a = -ln u₁, b = -ln u₂ and θ ≥ 1.

    With d = ln(A / a), the conditional distribution is -ln h = a (eᵈ - 1) + (θ - 1) d.
    """

    theta: Array

    def _log_log_h(self, log_d: Array, log_a: Array) -> Array:
        factor = jnp.exp(log_a + _log_exprel(jnp.exp(log_d))) + (self.theta - 1)
        return log_d + jnp.log(jnp.maximum(factor, jnp.finfo(factor.dtype).tiny))

    def conditional(self, z: Array, given: Array) -> Array:
        log_a = _log_log(given)
        log_d = _log_log1p(self.theta * (_log_log(z) - log_a), 1.0) - jnp.log(self.theta)
        return _from_log_log(self._log_log_h(log_d, log_a))

    def inverse(self, z: Array, given: Array) -> Array:
        log_a = _log_log(given)
        target = _log_log(z)
        # Neither a (eᵈ - 1) nor (a + θ - 1) d exceeds -ln h, which bounds d twice.
        bounds = _log_log1p(target - log_a, 1.0), target - jnp.logaddexp(log_a, jnp.log(self.theta - 1))
        log_d = _convex_root(lambda log_d: self._log_log_h(log_d, log_a) - target, jnp.minimum(*bounds))
        return _from_log_log(log_a + _log_expm1(log_d + jnp.log(self.theta), 1.0) / self.theta)

    def log_density(self, z: Array, given: Array) -> Array:
        theta = self.theta
        log_a, log_b = _log_log(given), _log_log(z)
        log_total = jnp.logaddexp(theta * log_a, theta * log_b) / theta
        total = jnp.exp(log_total)
        powers = (theta - 1) * (log_a + log_b) + (1 - 2 * theta) * log_total
        return jnp.exp(log_a) + jnp.exp(log_b) - total + powers + jnp.log(total + (theta - 1))


class Clayton(NamedTuple):
    """C = (u₁^-θ + u₂^-θ - 1)^(-1/θ), with θ ≥ 0.

    With a = -ln u₁ and b = -ln u₂, -ln h = (1 + θ) m, where exp(θ m) - 1 = exp(-θ a) (exp(θ b) - 1).
    """

    theta: Array

    def _log_m(self, z: Array, given: Array) -> Array:
        return _log_log1p(_log_expm1(_log_log(z), self.theta) + self.theta * log_ndtr(given), self.theta)

    def conditional(self, z: Array, given: Array) -> Array:
        return _from_log_log(self._log_m(z, given) + jnp.log1p(self.theta))

    def inverse(self, z: Array, given: Array) -> Array:
        log_m = _log_log(z) - jnp.log1p(self.theta)
        log_b = _log_log1p(_log_expm1(log_m, self.theta) - self.theta * log_ndtr(given), self.theta)
        return _from_log_log(log_b)

    def log_density(self, z: Array, given: Array) -> Array:
        theta = self.theta
        m = jnp.exp(self._log_m(z, given))
        return jnp.log1p(theta) + theta * log_ndtr(given) - (1 + theta) * log_ndtr(z) - (1 + 2 * theta) * m


class Frank(NamedTuple):
    """C = -ln(1 + (exp(-θ u₁) - 1) (exp(-θ u₂) - 1) / (exp(-θ) - 1)) / θ, for any θ.

    The odds h / (1 - h) are exp(-θ u₁) (1 - exp(-θ u₂)) over exp(-θ u₂) (1 - exp(-θ (1 - u₂))).
    """

    theta: Array

    def _log_odds_terms(self, z: Array, given: Array) -> tuple[Array, Array]:
        """The numerator and the denominator of the odds, each divided by θ."""
        below = _log_expm1(log_ndtr(z), -self.theta) - self.theta * ndtr(given)
        above = _log_expm1(log_ndtr(-z), -self.theta) - self.theta * ndtr(z)
        return below, above

    def conditional(self, z: Array, given: Array) -> Array:
        below, above = self._log_odds_terms(z, given)
        return _from_logit(below - above)

    def inverse(self, z: Array, given: Array) -> Array:
        # A negative θ is a positive one with the given variable mirrored.
        sign = jnp.where(self.theta < 0, -1, 1).astype(z.dtype)
        theta = sign * self.theta

        def log_lower_tail(logit: Array, given: Array) -> Array:
            """ln u₂, from exp(θ u₂) - 1 = (exp(θ) - 1) sigmoid(logit h - θ (1 - u₁))."""
            return _log_log1p(_log_exprel(theta) + jax.nn.log_sigmoid(logit - theta * ndtr(-given)), theta)

        # The copula is radially symmetric, so the upper tail is the lower one of the mirrored scores.
        logit = log_ndtr(z) - log_ndtr(-z)
        return _from_logit(log_lower_tail(logit, sign * given) - log_lower_tail(-logit, -sign * given))

    def log_density(self, z: Array, given: Array) -> Array:
        numerator = _log_exprel(-self.theta) - self.theta * (ndtr(z) + ndtr(given))
        return numerator - 2 * jnp.logaddexp(*self._log_odds_terms(z, given))


class Gaussian(NamedTuple):
    """The copula of two normal variables with the correlation ρ."""

    rho: Array

    def conditional(self, z: Array, given: Array) -> Array:
        return (z - self.rho * given) / _residual_std(self.rho)

    def inverse(self, z: Array, given: Array) -> Array:
        return self.rho * given + _residual_std(self.rho) * z

    def log_density(self, z: Array, given: Array) -> Array:
        return (z**2 - self.conditional(z, given) ** 2) / 2 - jnp.log(_residual_std(self.rho))


class Student(NamedTuple):
    """The copula of a bivariate t distribution with the correlation ρ and ν degrees of freedom.

    Given t₁, t₂ has ν + 1 degrees of freedom, the location ρ t₁ and the scale √((ν + t₁²) (1 - ρ²) / (ν + 1)).
    """

    rho: Array
    dof: Array

    def _location_and_scale(self, given: Array) -> tuple[Array, Array]:
        t = student_quantile(given, self.dof)
        spread = jnp.hypot(jnp.sqrt(self.dof), t) / jnp.sqrt(self.dof + 1)
        return self.rho * t, spread * _residual_std(self.rho)

    def conditional(self, z: Array, given: Array) -> Array:
        location, scale = self._location_and_scale(given)
        return student_standard_normal((student_quantile(z, self.dof) - location) / scale, self.dof + 1)

    def inverse(self, z: Array, given: Array) -> Array:
        location, scale = self._location_and_scale(given)
        t = location + scale * student_quantile(z, self.dof + 1)
        # Like the quantiles themselves, it saturates before it overflows.
        limit = math.exp(largest_exponent(t.dtype))
        return student_standard_normal(jnp.clip(t, -limit, limit), self.dof)

    def log_density(self, z: Array, given: Array) -> Array:
        location, scale = self._location_and_scale(given)
        t = student_quantile(z, self.dof)
        conditional = _log_student_density((t - location) / scale, self.dof + 1) - jnp.log(scale)
        return conditional - _log_student_density(t, self.dof)


Family = Gumbel | Clayton | Frank | Gaussian | Student


def _residual_std(rho: Array) -> Array:
    return jnp.sqrt((1 - rho) * (1 + rho))


def _log_student_density(t: Array, dof: Array) -> Array:
    constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - jnp.log(math.pi * dof) / 2
    return constant - (dof + 1) * jnp.log(jnp.hypot(1, t / jnp.sqrt(dof)))


@functools.cache
def _frank_series() -> np.ndarray:
    """The coefficients of τ / θ in θ², highest power first: 4 B₂ₖ / (2k + 1)!, with the Bernoulli numbers B."""
    orders = 2 * np.arange(_SERIES_TERMS, 0, -1)
    return -8 * (-1.0) ** (orders // 2) * scipy.special.zeta(orders) / (2 * np.pi) ** orders / (orders + 1)


@jax.jit
def frank_tau(theta: Array) -> Array:
    """Kendall's τ = 1 - 4 / θ + 4 / θ² ∫ t / (eᵗ - 1) dt over 0 < t < θ, for one θ.

    That cancels near 0, where its Taylor series is used.
    """
    is_small = jnp.abs(theta) < _SERIES_MEET
    near = jnp.where(is_small, theta, 0)
    far = jnp.where(is_small, _SERIES_MEET, jnp.abs(theta))
    k = jnp.arange(1, _SERIES_TERMS + 1, dtype=far.dtype)
    integral = math.pi**2 / 6 - jnp.sum(jnp.exp(-k * far) * (far / k + 1 / k**2))
    series = near * jnp.polyval(jnp.asarray(_frank_series(), near.dtype), near**2)
    return jnp.where(is_small, series, jnp.sign(theta) * (1 - 4 / far + 4 * integral / far**2))


@jax.jit
def frank_theta(tau: Array) -> Array:
    """The inverse of ``frank_tau``."""
    bound = 4 / (1 - jnp.abs(tau))
    return increasing_root(lambda theta: frank_tau(theta) - tau, -bound, bound)
