"""The batches of the adaptation, weighed together against the equal mixture of the densities they came from.

    w(u) = target(u) / meanⱼ qⱼ(u)

An early point in a small mode thus keeps its weight, which falls to a fair one once a later density covers it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.densities import layered
from ruq_jax.densities.layered import Layered
from ruq_jax.problem.values import Shapes, Values
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.mixture import log_sum_components
from ruq_kernels.weights import safe_divide


class Pool(NamedTuple):
    """Slots of one batch each, side by side. ``log_excess (slots, n)`` is each density's ln(q / φ) at every point.

    The first ``filled`` slots are in use. The next batch is drawn from the density in ``slot``, and goes there.
    """

    points: Array
    squared_radii: Array
    values: Values
    densities: Layered
    log_excess: Array
    filled: Array
    slot: Array

    @classmethod
    def empty(cls, shapes: Shapes, density: Layered, slots: int, batch: int) -> "Pool":
        count = slots * batch
        return cls(
            points=jnp.zeros((shapes.dim, count)),
            squared_radii=jnp.zeros(count),
            values=Values.unused(shapes, count),
            densities=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), density),
            log_excess=jnp.zeros((slots, count)),
            filled=jnp.int32(0),
            slot=jnp.int32(0),
        )

    @property
    def batch(self) -> int:
        return len(self.squared_radii) // len(self.log_excess)

    @property
    def size(self) -> Array:
        """The number of points in use."""
        return (self.filled * self.batch).astype(float)

    @property
    def next_density(self) -> Layered:
        return jax.tree.map(lambda stack: stack[self.slot], self.densities)

    def log_ratio(self) -> Array:
        """ln(φ / q) for the mixture of all densities; ``-inf`` in empty slots."""
        in_use = jnp.arange(len(self.log_excess)) < self.filled
        mixed = log_sum_components(jnp.where(in_use[:, None], self.log_excess, -jnp.inf))
        is_present = jnp.arange(len(mixed)) < self.filled * self.batch
        return jnp.where(is_present, jnp.log(self.filled.astype(float)) - mixed, -jnp.inf)

    def under_each_density(self, points: Array) -> Array:
        """ln(q / φ) of a new batch, ``(slots, batch)``."""
        squared_radii = squared_norm(points)

        def fill_row(slot: Array, rows: Array) -> Array:
            density = jax.tree.map(lambda stack: stack[slot], self.densities)
            _, log_excess = layered.weigh(density, layered.coordinates(density, points), squared_radii)
            return jax.lax.dynamic_update_index_in_dim(rows, log_excess, slot, 0)

        filled = jnp.maximum(self.filled, self.slot + 1)
        return jax.lax.fori_loop(jnp.int32(0), filled, fill_row, self.log_excess[:, : self.batch])

    def with_batch(self, points: Array, log_excess: Array, values: Values) -> "Pool":
        """With a batch from ``next_density`` in its slot."""

        def write(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, self.slot * self.batch, axis=-1)

        return self._replace(
            points=write(self.points, points),
            squared_radii=write(self.squared_radii, squared_norm(points)),
            values=jax.tree.map(write, self.values, values),
            log_excess=write(self.log_excess, log_excess),
            filled=jnp.maximum(self.filled, self.slot + 1),
        )

    def under_new_density(self, density: Layered, coordinates: Array, other_weights: Array) -> Array:
        """ln(q / φ) at the pool's points, ``(2, n)``: of the density, and of its layers under other weights."""
        factors = safe_divide(other_weights, density.weights).reshape(1, -1)

        def fill_batch(slot: Array, rows: Array) -> Array:
            def part(whole: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(whole, slot * self.batch, self.batch, axis=-1)

            shares, log_excess = layered.weigh(density, part(coordinates), part(self.squared_radii))
            change = jnp.where(jnp.arange(2)[:, None] == 0, 0, jnp.log(matmul(factors, shares)))
            return jax.lax.dynamic_update_slice_in_dim(
                rows, log_excess[None] + change, slot * self.batch, axis=-1
            )

        return jax.lax.fori_loop(jnp.int32(0), self.filled, fill_batch, jnp.zeros_like(self.log_excess[:2]))

    def worst_point(self, log_integral: Array, log_excess: Array) -> Array:
        """The most that one failed point of the pool would add to the relative variance of sampling from a density.

        It is large when a fit has dropped a mode that the pool knows of.
        """
        worst = jnp.max(2 * self.values.log_failure + self.log_ratio() - log_excess)
        return jnp.exp(worst - 2 * log_integral) / self.size

    def with_density(self, density: Layered, log_excess: Array, weights: Array) -> "Pool":
        """Give the next density a slot: an empty one, or else the one whose batch carries the least weight."""
        carried = jnp.sum(weights.reshape(len(self.log_excess), -1), axis=1)
        slot = jnp.where(self.filled < len(carried), self.filled, jnp.argmin(carried).astype(jnp.int32))
        densities, rows = jax.tree.map(
            lambda stack, new: jax.lax.dynamic_update_index_in_dim(stack, new, slot, 0),
            (self.densities, self.log_excess),
            (density, log_excess),
        )
        return self._replace(densities=densities, log_excess=rows, slot=slot)
