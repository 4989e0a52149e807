"""Confidence intervals, one for each way in which an estimate scatters."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_kernels.special import student_factor

IntervalKind = Literal["lognormal", "ratio", "binomial", "none"]


class Scatter(NamedTuple):
    """What an interval needs beside the estimate and its COV.

    ``count`` is the degrees of freedom behind the COV (lognormal) or the number of trials (binomial).
    A ratio has the COVs of its two parts. ``log_invalid_share`` is the most that the points where the model
    failed can weigh, as a share of the evidence.
    """

    count: Array  # type: ignore[assignment]
    numerator_cov: Array
    evidence_cov: Array
    log_invalid_share: Array


def ratio_cov(numerator_cov: Array, denominator_cov: Array) -> Array:
    """The COV of T = (a U₁ + 1) / (b U₂ + 1) for independent standard normals (RU-SAIS, Eqs. 25 and 26).

    T has no moments, strictly; these are its series in b, which is what sampling it gives for small b.
    """
    a2, b2 = numerator_cov**2, denominator_cov**2
    mean = 1 + b2 + 3 * b2**2
    return jnp.sqrt(a2 * (1 + 3 * b2 + 15 * b2**2) + b2 * (1 + 8 * b2 + 69 * b2**2)) / mean


def _ratio(pf: Array, z: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """While its denominator stays positive, P(T ≤ t) = Φ((t - 1) / √(a² + b² t²)). Solve that for Φ(±z).

    The estimated COVs refer to the estimates, so Pf lies at pf · t.
    """
    curvature = 1 - (z * b) ** 2
    root = z * jnp.sqrt(jnp.maximum(a**2 + b**2 - (z * a * b) ** 2, 0))
    bounded = curvature > 0
    return jnp.where(bounded, pf * (1 - root) / curvature, 0), jnp.where(
        bounded, pf * (1 + root) / curvature, 1
    )


def _wilson(pf: Array, z: Array, trials: Array) -> tuple[Array, Array]:
    extra = z**2 / trials
    high = (pf + extra / 2 + jnp.sqrt(extra * (pf * (1 - pf) + extra / 4))) / (1 + extra)
    return pf**2 / ((1 + extra) * high), high


def _lognormal(log_pf: Array, z: Array, cov: Array, degrees_of_freedom: Array) -> tuple[Array, Array]:
    """An unbiased lognormal estimate has its median below the truth, so the centre moves up by σ² / 2."""
    variance = jnp.log1p(cov**2)
    centre, half = log_pf + variance / 2, student_factor(z, degrees_of_freedom) * jnp.sqrt(variance)
    return jnp.exp(jnp.minimum(centre - half, log_pf)), jnp.exp(centre + half)


@functools.partial(jax.jit, static_argnums=0)
def interval(
    kind: IntervalKind, log_pf: Array, cov: Array, scatter: Scatter, level: float
) -> tuple[Array, Array]:
    """The central interval, stretched to cover invalid points both as safe and as failed."""
    pf, z = jnp.exp(log_pf), -jax.scipy.special.ndtri((1 - level) / 2)
    if kind == "binomial":
        low, high = _wilson(pf, z, scatter.count)
    elif kind == "ratio":
        low, high = _ratio(pf, z, scatter.numerator_cov, scatter.evidence_cov)
    elif kind == "lognormal":
        low, high = _lognormal(log_pf, z, cov, scatter.count)
    else:
        low, high = jnp.zeros_like(pf), jnp.ones_like(pf)
    known = (scatter.count > 0) & ~jnp.isnan(pf) if kind == "binomial" else jnp.isfinite(cov + log_pf)
    low, high = jnp.where(known, low, 0), jnp.where(known, high, 1)
    invalid_share = jnp.exp(jnp.minimum(scatter.log_invalid_share, 0))
    return jnp.clip(low * (1 - invalid_share), 0, 1), jnp.clip(high + invalid_share, 0, 1)
