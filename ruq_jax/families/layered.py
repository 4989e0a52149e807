"""Gaussian mixtures whose components each come in several widths, drawn by randomised Sobol' points.

A component has a mean and principal axes, and its layers share those but differ in their variances: the fitted
ones, and wider ones that bound the importance weights. In high dimensions the components live in a subspace, and
are spherical outside it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_kernels import draws
from ruq_kernels.linalg import UNROLL_LIMIT, matmul, squared_norm
from ruq_kernels.mixture import log_sum_components


class Layered(NamedTuple):
    """K components in V layers, in r of the d dimensions.

    ``weights (K, V)``, ``means (K, r)``, ``axes (K, r, r)`` with one axis a row, and ``variances (K, V, r)`` along
    them. ``basis (d, r)`` is None if r = d; ``rest_variances (K, V)`` hold outside its span.
    """

    weights: Array
    means: Array
    axes: Array
    variances: Array
    rest_variances: Array
    basis: Array | None


def layer_log_ratios(density: Layered, points: Array, squared_radii: Array) -> Array:
    """ln(weight · layer's density / φ) at each column, whose squared length is given: ``(K, V, n)``."""
    inside = points if density.basis is None else matmul(density.basis.T, points)
    # One large product for all components is several times faster than a small one for each.
    rotated = matmul(density.axes.reshape(-1, len(inside)), inside).reshape(*density.means.shape, -1)
    along = rotated - matmul(density.axes, density.means[..., None])
    constants = jnp.log(density.weights) - 0.5 * jnp.sum(jnp.log(density.variances), axis=-1)
    radii = squared_norm(inside)[None, None]
    ratios = constants[..., None] + 0.5 * (radii - matmul(1 / density.variances, along**2))
    if density.basis is None:
        return ratios
    rest = density.rest_variances[..., None]
    outside = squared_radii[None, None] - radii
    return ratios + 0.5 * (outside * (1 - 1 / rest) - (len(points) - len(inside)) * jnp.log(rest))


def total(layers: Array) -> Array:
    """ln(q / φ) from ``layer_log_ratios``."""
    return log_sum_components(layers.reshape(-1, layers.shape[-1]))


def _choose(weights: Array, bits: Array) -> tuple[Array, Array]:
    """The layer in whose share of (0, 1) each fraction lies, and its place within that share, as bits again.

    One Sobol' coordinate thus stratifies both the layers and the first axis within each.
    """
    # Sums of whole numbers below 2²⁴ are exact in any precision, so an empty layer is never chosen.
    widths = jnp.floor(weights * (2**24 - 64)).astype(jnp.int32)
    ends = jnp.cumsum(widths)
    position = (bits >> 9).astype(jnp.int32).astype(float) * 2.0**-23 + 2.0**-24
    position = jnp.minimum(position * ends[-1].astype(float), ends[-1].astype(float) - 1)
    layer = jnp.sum(ends.astype(float)[:, None] <= position[None], axis=0, dtype=jnp.int32)
    within = (position - (ends - widths)[layer].astype(float)) / widths[layer].astype(float)
    return layer, (within * 2**24).astype(jnp.uint32) << 8 | bits & 0xFF


def place(key: Array, density: Layered, bits: Array) -> Array:
    """Points ``(d, n)`` from uniform 32-bit fractions for the first axes; ``key`` draws the other coordinates."""
    (_, layers, rank), count = density.variances.shape, bits.shape[1]
    layer, first = _choose(density.weights.ravel(), bits[0])
    normals = draws.normal_from_bits(jnp.concatenate([first[None], bits[1:]]))
    dim = rank if density.basis is None else len(density.basis)
    if density.basis is not None:
        rest = draws.normal(key, (dim, count))
        projected = matmul(density.basis.T, rest)
        normals = jnp.concatenate([normals, projected[len(normals) :]])
    along = jnp.sqrt(density.variances.reshape(-1, rank)).T[:, layer] * normals
    component = layer // layers
    if rank <= UNROLL_LIMIT:
        turned = jnp.sum(jnp.moveaxis(density.axes, 0, -1)[..., component] * along[:, None], axis=0)
    else:  # One product with all components' axes, most of it with zeros, beats gathering a matrix for each point.
        chosen = jnp.arange(len(density.axes))[:, None, None] == component[None, None]
        turned = matmul(density.axes.reshape(-1, rank).T, (chosen * along[None]).reshape(-1, count))
    inside = density.means.T[:, component] + turned
    if density.basis is None:
        return inside
    scale = jnp.sqrt(density.rest_variances.ravel())[layer][None]
    return scale * rest + matmul(density.basis, inside - scale * projected)
