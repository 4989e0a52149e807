"""Sums and summaries of logarithmic weights along the last axis. All-zero weights never give NaN."""

import jax
import jax.numpy as jnp
from jax import Array


def scaled(log_weights: Array) -> tuple[Array, Array]:
    """Weights over the largest one, and the logarithm of that largest one (zero if all weights vanish)."""
    top = jax.lax.stop_gradient(jnp.max(log_weights, axis=-1))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return jnp.exp(log_weights - top[..., None]), top


def safe_divide(numerator: Array, denominator: Array) -> Array:
    """The quotient of sums of weights, taken as zero where both vanish."""
    return numerator / jnp.where(denominator > 0, denominator, 1)


def normalised(log_weights: Array) -> Array:
    """Weights that sum to one, or to zero if all vanish."""
    weights, _ = scaled(log_weights)
    return safe_divide(weights, jnp.sum(weights, axis=-1, keepdims=True))


def log_sum(log_weights: Array) -> Array:
    """ln Σ w."""
    weights, top = scaled(log_weights)
    return top + jnp.log(jnp.sum(weights, axis=-1))


def effective_size(log_weights: Array) -> Array:
    """Kish's effective sample size, (Σ w)² / Σ w²."""
    return effective_count(scaled(log_weights)[0])


def effective_count(weights: Array) -> Array:
    """The same for weights that are not logarithms."""
    return safe_divide(jnp.sum(weights, axis=-1) ** 2, jnp.sum(weights**2, axis=-1))


def log_mean_and_cov(log_weights: Array) -> tuple[Array, Array]:
    """The logarithm of the mean of independent weights, and that mean's coefficient of variation."""
    count = log_weights.shape[-1]
    weights, top = scaled(log_weights)
    mean = jnp.mean(weights, axis=-1)
    error = jnp.sqrt(jnp.sum((weights - mean[..., None]) ** 2, axis=-1) / (count * max(count - 1, 1)))
    return top + jnp.log(mean), jnp.where(mean > 0, safe_divide(error, mean), jnp.inf)
