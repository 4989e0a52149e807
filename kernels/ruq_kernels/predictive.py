"""Predictive distributions: that of one more value, given n values and no prior knowledge of the parameters.

    F(z | data) = ∫ F(z | θ) p(θ | data) dθ

Each function gives the normal scores Φ⁻¹(F(z | data)) at the points ``z (m,)``. The ``data (n,)`` and z are
standardised by the data's mean and their standard deviation ``std``, with n - 1. Only the gamma family depends on it.

The prior is flat in the location and in the logarithm of the scale. For a family of location and scale, a predictive
fractile is then exceeded with exactly its stated probability, on average over the samples that might have been drawn.

Sources: Aitchison and Dunsmore (1975), "Statistical Prediction Analysis", and for that property Severini, Mukerjee and
Ghosh (2002), "On an exact probability matching property of right-invariant priors", Biometrika 89, 952-957.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_kernels import log_concave
from ruq_kernels.extremes import gumbel_standard_normal
from ruq_kernels.maximum_likelihood import fit_gamma, fit_gumbel
from ruq_kernels.special import LOG_SQRT_2PI, log_ndtr, ndtri_exp
from ruq_kernels.weights import log_sum

_NODES = 128
_LOG_NEGLIGIBLE = -70.0  # Far below ln Φ(-10).
_LEAST_GAMMA_SHAPE = 1e-3  # With less, nearly all values would underflow to zero.
_SERIES_FROM = 15.0


def normal_scores(z: Array, data: Array, std: Array) -> Array:
    """z / √(1 + 1 / n) has Student's t distribution with n - 1 degrees of freedom."""
    count = len(data)
    return log_concave.student_standard_normal(z / math.sqrt(1 + 1 / count), jnp.asarray(count - 1, z.dtype))


def uniform_scores(z: Array, data: Array, std: Array) -> Array:
    """F is linear within the data's range R. At a distance d beyond it, the tail is (1 + d / R)¹⁻ⁿ / (n + 1)."""
    count, low, high = len(data), jnp.min(data), jnp.max(data)
    sign = jnp.where(2 * z < low + high, 1, -1).astype(z.dtype)
    inside = jnp.where(sign > 0, z - low, high - z) / (high - low)
    log_tail = jnp.where(
        inside < 0,
        (1 - count) * jnp.log1p(-jnp.minimum(inside, 0)),
        jnp.log1p((count - 1) * jnp.where(inside < 0, 0, inside)),
    )
    return sign * ndtri_exp(log_tail - math.log(count + 1))


def gumbel_scores(z: Array, data: Array, std: Array) -> Array:
    """For maxima. The integral over the location has a closed form, and that over the scale σ is a quadrature.

    With S = Σ exp(-dataᵢ / σ), it leaves F(z | σ) = (1 + exp(-z / σ) / S)⁻ⁿ and p(ln σ) ∝ σ¹⁻ⁿ S⁻ⁿ.
    """
    count = len(data)
    log_factors = _log_scale_nodes(count).astype(z.dtype)
    scales = fit_gumbel(jax.lax.stop_gradient(data))[1] * jnp.exp(log_factors)
    log_sums = log_sum(-data[None] / scales[:, None])
    exponents = -z[:, None] / scales[None] - log_sums[None]
    exponents = jnp.clip(exponents, 2 * _LOG_NEGLIGIBLE, -2 * _LOG_NEGLIGIBLE)
    is_tiny = exponents < _LOG_NEGLIGIBLE / 2  # Then ln(1 + exp(y)) is exp(y), which may underflow.
    log_terms = jnp.where(is_tiny, exponents, jnp.log(jax.nn.softplus(jnp.where(is_tiny, 0, exponents))))
    scores = gumbel_standard_normal(-log_terms - math.log(count))
    return _mixture_scores(scores, (1 - count) * log_factors - count * log_sums)


def gumbel_minimum_scores(z: Array, data: Array, std: Array) -> Array:
    return -gumbel_scores(-z, -data, std)


def gamma_scores(z: Array, data: Array, std: Array) -> Array:
    """For the logarithms of the values. The prior is flat in ln a too.

    Given the shape a, x / (x + Σ xᵢ) has the distribution Beta(a, n a), whatever the scale. With D for the logarithm of
    the arithmetic over the geometric mean, p(ln a) ∝ Γ(n a) Γ(a)⁻ⁿ exp(-n a (ln n + D)).
    """
    count, logs = len(data), std * data
    log_mean = jnp.log1p(jnp.mean(jnp.expm1(logs) - logs))  # This is D, since the logs have a mean of zero.
    fitted = fit_gamma(jax.lax.stop_gradient(jnp.exp(logs)))[0]
    log_shapes = jnp.log(fitted) - 2 * _log_scale_nodes(count).astype(z.dtype)  # The spread goes as 1 / √a.
    shapes = jnp.exp(jnp.maximum(log_shapes, _LOG_NEGLIGIBLE))
    # Stirling's formula takes out the large terms, which would cancel.
    remainders = _stirling_remainder(count * shapes) - count * _stirling_remainder(shapes)
    log_weights = (count - 1) / 2 * log_shapes + remainders - count * shapes * log_mean
    shapes = jnp.maximum(shapes, _LEAST_GAMMA_SHAPE)[None]
    limit = -2 * _LOG_NEGLIGIBLE / _LEAST_GAMMA_SHAPE
    logits = jnp.clip(std * z - log_mean, -limit, limit)[:, None] - math.log(count)
    return _mixture_scores(log_concave.beta_standard_normal(logits, shapes, count * shapes), log_weights)


def _log_scale_nodes(count: int) -> np.ndarray:
    """Equally spaced values of ln σ about its estimate. The posterior falls only as σ¹⁻ⁿ above it."""
    width = 1 / math.sqrt(count)
    return np.linspace(-8 * width, 10 * width - _LOG_NEGLIGIBLE / (count - 1), _NODES)


def _stirling_remainder(a: Array) -> Array:
    """ln Γ(a) - (a - 1/2) ln a + a - ln √(2π)."""
    small, large = jnp.minimum(a, _SERIES_FROM), jnp.maximum(a, _SERIES_FROM)
    direct = jax.lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - LOG_SQRT_2PI
    series = (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large
    return jnp.where(a > _SERIES_FROM, series, direct)


def _mixture_scores(scores: Array, log_weights: Array) -> Array:
    """Φ⁻¹(Σₖ wₖ Φ(scoresₖ)) along the last axis, from the smaller tail."""
    log_weights = (log_weights - log_sum(log_weights))[None]
    below, above = (log_sum(log_weights + log_ndtr(side * scores)) for side in (1, -1))
    return jnp.where(below < above, 1, -1).astype(scores.dtype) * ndtri_exp(
        jnp.where(below < above, below, above)
    )
