"""The batches of the adaptation, weighed together against the equal mixture of the densities they came from.

An early point in a small mode thus keeps voting, and its weight falls to a fair one once a later density covers it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.families import layered
from ruq_jax.families.layered import Layered
from ruq_jax.problem.integrand import Integrand, Ledger, Values
from ruq_kernels.linalg import squared_norm
from ruq_kernels.mixture import log_sum_components
from ruq_kernels.weights import log_sum


class Pool(NamedTuple):
    """Slots of one batch each, side by side. ``log_excess (slots, n)`` is each density's ln(q / φ) at every point."""

    points: Array
    squared_radii: Array
    values: Values
    densities: Layered
    log_excess: Array
    filled: Array

    @property
    def log_ratio(self) -> Array:
        """ln(φ / q) for the mixture of all densities; ``-inf`` in empty slots."""
        mixed = log_sum_components(jnp.where(self.filled[:, None], self.log_excess, -jnp.inf))
        present = jnp.repeat(self.filled, self.points.shape[1] // len(self.filled))
        return jnp.where(present, jnp.log(jnp.sum(self.filled).astype(float)) - mixed, -jnp.inf)


def empty(integrand: Integrand, density: Layered, slots: int, batch: int) -> Pool:
    count = slots * batch
    # In many dimensions the points fill the cache, and only steer the fit, so float32 is enough.
    dtype = float if density.basis is None else jnp.float32

    def column(present: bool, filler: float) -> Array | None:
        return jnp.full(count, filler, float) if present else None

    has_likelihood, has_violation, has_earlier = integrand.parts
    values = Values(
        jnp.full(count, jnp.inf, float),
        column(has_likelihood, -jnp.inf),
        column(has_violation, jnp.inf),
        column(has_earlier, -jnp.inf),
        jnp.zeros(count, bool),
    )
    densities = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), density)
    return Pool(
        jnp.zeros((integrand.dim, count), dtype),
        jnp.zeros(count),
        values,
        densities,
        jnp.zeros((slots, count)),
        jnp.zeros(slots, bool),
    )


def _log_excess(density: Layered, points: Array, squared_radii: Array) -> Array:
    density, radii = jax.tree.map(lambda leaf: leaf.astype(points.dtype), (density, squared_radii))
    return layered.total(layered.layer_log_ratios(density, points, radii)).astype(float)


def insert(
    pool: Pool, slot: Array, density: Layered, points: Array, integrand: Integrand, ledger: Ledger
) -> tuple[Pool, Values, Ledger]:
    """Evaluate a batch drawn from ``density``, and put it in the slot."""

    def write(whole: Array, part: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(whole, part, slot * points.shape[1], axis=-1)

    densities = jax.tree.map(lambda stack, leaf: stack.at[slot].set(leaf), pool.densities, density)
    stored, radii = points.astype(pool.points.dtype), squared_norm(points)
    at_new_points = jax.vmap(_log_excess, (0, None, None))(densities, stored, radii)
    all_points, all_radii = write(pool.points, stored), write(pool.squared_radii, radii)
    log_excess = (
        write(pool.log_excess, at_new_points).at[slot].set(_log_excess(density, all_points, all_radii))
    )
    values, ledger = integrand.evaluate(points, ledger, log_ratio=-at_new_points[slot])
    merged = jax.tree.map(write, pool.values, values)
    return (
        Pool(all_points, all_radii, merged, densities, log_excess, pool.filled.at[slot].set(True)),
        values,
        ledger,
    )


def worst_cover(pool: Pool, density: Layered) -> Array:
    """The most that one failed point of the pool would add to the relative variance of sampling from ``density``.

    It is large when a fit has dropped a mode that the pool knows of.
    """
    log_weights = pool.values.log_failure + pool.log_ratio
    log_total = log_sum(log_weights)
    log_mean = log_total - jnp.log(jnp.mean(pool.filled, dtype=float) * len(log_weights))
    relative = pool.values.log_failure - _log_excess(density, pool.points, pool.squared_radii) - log_mean
    return jnp.exp(jnp.max(jnp.where(log_weights > -jnp.inf, log_weights - log_total + relative, -jnp.inf)))


def least_useful(pool: Pool, weights: Array) -> Array:
    """The slot to fill next: an empty one, or else the one that carries the least weight."""
    carried = jnp.sum(weights.reshape(len(pool.filled), -1), axis=1)
    return jnp.argmin(jnp.where(pool.filled, carried, -1)).astype(jnp.int32)
