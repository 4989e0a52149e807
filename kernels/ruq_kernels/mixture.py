"""Gaussian mixtures with a static number of components, of which any may be masked out by a zero weight."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_kernels import draws, resampling
from ruq_kernels.linalg import UNROLL_LIMIT, cholesky_and_inverse, matmul, squared_norm
from ruq_kernels.special import LOG_SQRT_2PI


class Mixture(NamedTuple):
    """The density Σₖ πₖ N(x; μₖ, Lₖ Lₖᵀ).

    Attributes:
        log_weights: ``(K,)``, ln πₖ, normalised.
        means: ``(K, d)``.
        factors: ``(K, d, d)``, the lower Cholesky factors Lₖ.
        inverse_factors: ``(K, d, d)``, their inverses.
    """

    log_weights: Array
    means: Array
    factors: Array
    inverse_factors: Array

    @property
    def covariances(self) -> Array:
        return matmul(self.factors, jnp.swapaxes(self.factors, -1, -2))


def from_moments(log_weights: Array, means: Array, covariances: Array) -> Mixture:
    """Factor the covariances once, after adding a jitter at the level of rounding that keeps singular ones usable."""
    dim = means.shape[-1]
    limits = jnp.finfo(means.dtype)
    diagonal = jnp.diagonal(covariances, axis1=-2, axis2=-1)
    jitter = 8 * dim * limits.eps * diagonal + limits.eps**2
    return Mixture(
        log_weights, means, *cholesky_and_inverse(covariances + jitter[..., None] * jnp.eye(dim)[None])
    )


def from_scales(log_weights: Array, means: Array, scales: Array | float) -> Mixture:
    """A mixture with diagonal covariances; the standard deviations broadcast against the means."""
    columns = jnp.broadcast_to(scales, means.shape)[..., None]
    identity = jnp.eye(means.shape[-1])[None]
    return Mixture(log_weights, means, identity * columns, identity / columns)


def centred(dim: int, components: int = 1, scale: Array | float = 1.0) -> Mixture:
    """A normal at the origin, as equal copies."""
    return from_scales(jnp.full(components, -jnp.log(components), float), jnp.zeros((components, dim)), scale)


def blend(*parts: tuple[Array | float, Mixture]) -> Mixture:
    """One mixture from pairs of a share and a mixture; the shares sum to one."""
    shared = [part._replace(log_weights=part.log_weights + jnp.log(share)) for share, part in parts]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *shared)


def with_slots(mixture: Mixture, slots: int) -> Mixture:
    """Padded with weightless copies, if it has fewer components."""
    count = len(mixture.log_weights)
    places = np.arange(max(count, slots))
    padded = jax.tree.map(lambda leaf: leaf[places % count], mixture)
    return padded._replace(log_weights=jnp.where(places < count, padded.log_weights, -jnp.inf))


def log_standard_normal(points: Array) -> Array:
    """ln φ of each column."""
    return -0.5 * squared_norm(points) - points.shape[-2] * LOG_SQRT_2PI


def component_log_densities(mixture: Mixture, points: Array) -> Array:
    """ln(πₖ N(point; μₖ, Σₖ)), of shape ``(K, n)``."""
    whitened = matmul(mixture.inverse_factors, points[None] - mixture.means[..., None])
    log_volumes = jnp.sum(jnp.log(jnp.diagonal(mixture.factors, axis1=-2, axis2=-1)), axis=-1)
    return (mixture.log_weights - log_volumes)[:, None] + log_standard_normal(whitened)


def log_sum_components(joint: Array) -> Array:
    """ln Σₖ exp(jointₖ) for ``(K, n)``."""
    if joint.shape[0] == 1:
        return joint[0]
    if joint.shape[0] <= UNROLL_LIMIT:
        top = jnp.maximum(functools.reduce(jnp.maximum, joint), jnp.finfo(joint.dtype).min)
        return top + jnp.log(functools.reduce(jnp.add, [jnp.exp(row - top) for row in joint]))
    top = jnp.maximum(jnp.max(joint, axis=0), jnp.finfo(joint.dtype).min)
    return top + jnp.log(jnp.sum(jnp.exp(joint - top[None]), axis=0))


def log_density(mixture: Mixture, points: Array) -> Array:
    """The mixture's log density at each column."""
    return log_sum_components(component_log_densities(mixture, points))


def place(mixture: Mixture, component: Array, normals: Array) -> Array:
    """μₖ + Lₖ z for each column z of ``normals (d, n)``, with its k from ``component (n,)``."""
    if normals.shape[0] <= UNROLL_LIMIT and mixture.means.shape[0] <= UNROLL_LIMIT:
        # Selections vectorise and gathers do not, which makes this four times faster in float32.
        each = mixture.means[..., None] + matmul(mixture.factors, normals[None])
        chosen = each[0]
        for index in range(1, len(each)):
            chosen = jnp.where(component[None] == index, each[index], chosen)
        return chosen
    factors = jnp.moveaxis(mixture.factors, 0, -1)
    if normals.shape[0] <= UNROLL_LIMIT:
        terms = (factors[:, k][:, component] * row[None] for k, row in enumerate(normals))
        return sum(terms, mixture.means.T[:, component])
    if normals.shape[0] <= factors.shape[-1]:
        return mixture.means.T[:, component] + jnp.sum(factors[..., component] * normals[None], axis=1)
    # With few components it takes less memory to map through all of them and keep one.
    mapped = mixture.means[..., None] + matmul(mixture.factors, normals[None])
    return jnp.take_along_axis(mapped, component[None, None], axis=0)[0]


def sample(key: Array, mixture: Mixture, count: int) -> Array:
    """``count`` independent points, of shape ``(d, count)``."""
    component_key, normal_key = jax.random.split(key)
    normals = draws.normal(normal_key, (mixture.means.shape[-1], count))
    if mixture.means.shape[0] == 1:
        return mixture.means[0][:, None] + matmul(mixture.factors[0], normals)
    return place(mixture, resampling.multinomial(component_key, mixture.log_weights, count), normals)
