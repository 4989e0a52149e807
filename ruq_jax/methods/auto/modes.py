"""Grouping a mixture's components into failure modes."""

import math

import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.densities.fitting import Components
from ruq_kernels.linalg import matmul
from ruq_kernels.weights import safe_divide


def failure_modes(components: Components, shares: Array) -> tuple[Array, Array]:
    """Each mode's share of Pf, largest first, and the mean of its heaviest component; NaN beyond the last mode."""
    count = len(shares)
    shares = safe_divide(shares, jnp.sum(shares))
    offsets = components.means[None] - components.means[:, None]
    along = jnp.sum(components.axes[:, None] * offsets[:, :, None], axis=-1)
    spreads = jnp.sqrt(jnp.sum(along**2 * components.variances[:, None], axis=-1))
    gaps = jnp.sum(offsets**2, axis=-1) - tuning.TOUCHING * (spreads + spreads.T)
    # A component joins the nearest heavier one that it touches, so that no light one bridges two modes.
    order = jnp.arange(count)
    heavier = (shares[None] > shares[:, None]) | (shares[None] == shares[:, None]) & (
        order[None] < order[:, None]
    )
    touching = (gaps <= 0) & (components.masses > 0)[None]
    solid = shares >= 0.1 * jnp.max(shares)
    nearest = jnp.argmin(jnp.where(touching & heavier, gaps, jnp.inf), axis=1)
    joins = (order[None] == nearest[:, None]) & touching & heavier
    linked = joins | joins.T | touching & solid[None] & solid[:, None] | jnp.eye(count, dtype=bool)
    for _ in range(math.ceil(math.log2(count))):
        linked = matmul(linked.astype(float), linked.astype(float)) > 0
    leads = ~jnp.any(linked & heavier, axis=1)
    totals = jnp.where(leads, jnp.sum(linked * shares[None], axis=1), 0)
    ranking = jnp.argsort(-totals)
    return totals[ranking], jnp.where(totals[ranking, None] > 0, components.means[ranking], jnp.nan)
