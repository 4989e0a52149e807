"""Defensive densities: wide components that bound the importance weights and reach regions that a fit has missed."""

import jax.numpy as jnp
from jax import Array

from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul
from ruq_kernels.mixture import Mixture


def dispersed_scale(dim: int) -> float:
    """The standard deviation of ``dispersed``. It falls with the dimension, or the weights would degenerate."""
    return 1 + min(1.6, 3.2 / dim)


def dispersed(dim: int) -> Mixture:
    """A wide normal at the origin."""
    return mixtures.centred(dim, scale=dispersed_scale(dim))


def defensive_components(mixture: Mixture) -> Mixture:
    """Each component with no variance below the prior's, without which weights have no finite variance.

    Σ + (I + Σ)⁻¹ is 1 + s² / (1 + s) along an axis of variance s: a smooth max(s, 1) with no eigenvalues to find.
    """
    covariances = mixture.covariances
    identity = jnp.eye(mixture.means.shape[-1])[None]
    inverse = mixtures.from_moments(
        mixture.log_weights, mixture.means, identity + covariances
    ).inverse_factors
    widened = covariances + matmul(jnp.swapaxes(inverse, -1, -2), inverse)
    return mixtures.from_moments(mixture.log_weights, mixture.means, widened)


def borrowed(mixture: Mixture, basis: Array | None) -> Mixture:
    """An earlier run's mixture in the whole space: the prior fills the directions outside its basis.

    For the basis B ``(d, r)``, the means are B μ and the covariances I + B (Σ - I) Bᵀ.
    """
    if basis is None:
        return mixture
    excess = mixture.covariances - jnp.eye(basis.shape[1])[None]
    covariances = jnp.eye(basis.shape[0])[None] + matmul(matmul(basis[None], excess), basis.T[None])
    return mixtures.from_moments(mixture.log_weights, matmul(mixture.means, basis.T), covariances)
