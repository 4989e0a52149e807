"""Gaussian mixtures whose components each come in several widths, drawn by randomised Sobol' points.

A component has a mean and principal axes, and its layers share those but differ in their variances: the fitted
ones, and wider ones that bound the importance weights. In high dimensions the components live in a subspace, and
are spherical outside it. Within the subspace,

    q = Σₖ Σᵥ πₖᵥ N(μₖ, Aₖᵀ diag(sₖᵥ) Aₖ).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax.densities.proposal import Drawn, choose_component, with_rows
from ruq_kernels import draws
from ruq_kernels.em import responsibilities
from ruq_kernels.linalg import UNROLL_LIMIT, matmul, squared_norm


class Layered(NamedTuple):
    """K components in V layers, in r of the d dimensions. The last component explores.

    Attributes:
        weights: π ``(K, V)``.
        means: μ ``(K, r)``.
        axes: A ``(K, r, r)``, one axis a row.
        variances: s ``(K, V, r)``, along the axes.
        rest_variances: ``(K, V)``, outside the subspace.
        basis: Orthonormal columns ``(d, r)`` that span the subspace, or None if r = d.
    """

    weights: Array
    means: Array
    axes: Array
    variances: Array
    rest_variances: Array
    basis: Array | None

    def draw(self, key: Array, bits: Array) -> Drawn:
        return self.weigh(place(key, self, bits))

    def weigh(self, points: Array) -> Drawn:
        by_layer, log_excess = weigh(self, coordinates(self, points), squared_norm(points))
        layers = self.weights.shape[1]
        shares = sum((by_layer[layer::layers] for layer in range(1, layers)), by_layer[::layers])
        return Drawn(points, -log_excess, shares, shares[-1])


def coordinates(density: Layered, points: Array) -> Array:
    """The columns' coordinates in the density's subspace."""
    return points if density.basis is None else matmul(density.basis.T, points)


def weigh(density: Layered, inside: Array, squared_radii: Array) -> tuple[Array, Array]:
    """Each layer's share of the density ``(K V, n)``, and ln(q / φ).

    The columns are given by their ``coordinates`` and their squared lengths in the whole space.
    """
    # One large product for all components is several times faster than a small one for each.
    rotated = matmul(density.axes.reshape(-1, len(inside)), inside).reshape(*density.means.shape, -1)
    along = rotated - matmul(density.axes, density.means[..., None])
    squared_inside = squared_norm(inside)
    constants = jnp.log(density.weights) - 0.5 * jnp.sum(jnp.log(density.variances), axis=-1)
    joint = constants[..., None] - matmul(0.5 / density.variances, along**2)
    if density.basis is not None:
        rest = density.rest_variances[..., None]
        outside = (squared_radii - squared_inside)[None, None]
        joint += (outside * (1 - 1 / rest) - (len(density.basis) - len(inside)) * jnp.log(rest)) / 2
    shares, log_density = responsibilities(joint.reshape(-1, joint.shape[-1]))
    return shares, log_density + squared_inside / 2


def place(key: Array, density: Layered, bits: Array) -> Array:
    """Points ``(d, n)`` from uniform 32-bit fractions for the first axes; ``key`` draws the other coordinates."""
    _, layers, rank = density.variances.shape
    count = bits.shape[1]
    bits = with_rows(key, bits[:rank], rank if density.basis is None else 1)
    layer, first = choose_component(density.weights.ravel(), bits[0])
    normals = draws.normal_from_bits(jnp.where(jnp.arange(len(bits))[:, None] == 0, first[None], bits))
    if density.basis is not None:
        rest = draws.normal(key, (len(density.basis), count))
        projected = coordinates(density, rest)
        normals = jnp.concatenate([normals, projected[len(normals) :]])
    along = jnp.sqrt(density.variances.reshape(-1, rank)).T[:, layer] * normals
    component = layer // layers
    if rank <= UNROLL_LIMIT:
        rotated = jnp.sum(jnp.moveaxis(density.axes, 0, -1)[..., component] * along[:, None], axis=0)
    else:  # One product with all components' axes, of which one is kept, beats gathering a matrix for each point.
        each = matmul(jnp.swapaxes(density.axes, 1, 2).reshape(-1, rank), along).reshape(-1, rank, count)
        rotated = jnp.take_along_axis(each, component[None, None], axis=0, mode="promise_in_bounds")[0]
    inside = density.means.T[:, component] + rotated
    if density.basis is None:
        return inside
    scale = jnp.sqrt(density.rest_variances.ravel())[layer][None]
    return scale * rest + matmul(density.basis, inside - scale * projected)
