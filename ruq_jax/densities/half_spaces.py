"""A mixture with one component for each of many half-spaces, such as the places of a surface or the instants of a load.

Half-space k is sₖ = αₖ · z ≥ βₖ. Its component differs from the standard normal φ only along αₖ, so

    q / φ = ε + (1 - ε) Σₖ πₖ [τ 1[sₖ ≥ βₖ] / Φ(-βₖ) + (1 - τ) exp(βₖ sₖ - βₖ² / 2)]

The first part is φ within the half-space, which is the best density if that is the failure region. The second is a
unit normal at the design point, which also reaches a surface that bends towards the origin. The prior's share ε bounds
the weights, and serves the evidence. Weighing a point takes one scalar product for each component.

Source: Au and Beck (2001), "First excursion probabilities for linear systems by very efficient importance sampling",
Probabilistic Engineering Mechanics 16, 193-207, for the first part.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.proposal import Drawn, choose_component, with_rows
from ruq_kernels import draws, resampling
from ruq_kernels.linalg import matmul
from ruq_kernels.special import LOG_SQRT_2PI, log_ndtr, ndtr, ndtri_exp
from ruq_kernels.weights import normalised, safe_divide


class Normals(Protocol):
    """The K unit vectors α, which need not be held as a matrix. An unused one may be zero."""

    def along(self, points: Array) -> Array:
        """Their products ``(K, n)`` with the columns."""

    def at(self, indices: Array) -> Array:
        """Those with the n indices, as columns."""


class Rows(NamedTuple):
    """Normals as the rows of a few matrices, which are not joined because each may be large."""

    matrices: tuple[Array, ...]

    def along(self, points: Array) -> Array:
        return jnp.concatenate([matmul(matrix, points) for matrix in self.matrices])

    def at(self, indices: Array) -> Array:
        found = jnp.zeros((len(indices), self.matrices[0].shape[1]))
        for matrix in self.matrices:
            found = jnp.where((indices >= 0)[:, None], matrix[jnp.clip(indices, 0, len(matrix) - 1)], found)
            indices = indices - len(matrix)
        return found.T


class HalfSpaces(NamedTuple):
    """The density q.

    Attributes:
        normals: The αₖ.
        betas: The βₖ, which must be finite.
        log_shares: ln πₖ, up to a constant. An unused component has ``-inf``, and without any q is φ.
        truncated: τ, or None for 0.
        prior: ε.
    """

    normals: Any
    betas: Array
    log_shares: Array
    truncated: Any
    prior: Any

    @property
    def _parts(self) -> Array:
        """The shares of the truncated normals, the shifted ones and the prior."""
        rest = jnp.where(jnp.any(self.log_shares > -jnp.inf), 1 - self.prior, 0).astype(float)
        truncated = 0 if self.truncated is None else self.truncated
        return jnp.stack([rest * truncated, rest * (1 - truncated), 1 - rest])

    def draw(self, key: Array, bits: Array) -> Drawn:
        """The first fraction chooses the part and the component, and the second the distance along its normal."""
        bits = with_rows(key, bits, 2)
        part, position = choose_component(self._parts, bits[0])
        chosen = resampling.locate(normalised(self.log_shares), draws.uniform_from_bits(position))
        betas = self.betas[chosen]
        beyond = -ndtri_exp(jnp.log(draws.uniform_from_bits(bits[1])) + log_ndtr(-betas))
        shifted = draws.normal_from_bits(bits[1]).astype(float) + jnp.maximum(betas, 0)
        normals = self.normals.at(chosen)
        points = draws.normal(key, normals.shape)
        moves = jnp.where(part == 0, beyond, shifted) - jnp.sum(normals * points, axis=0)
        return self.weigh(points + normals * jnp.where(part == 2, 0, moves)[None])

    def weigh(self, points: Array) -> Drawn:
        along = self.normals.along(points)
        log_shares = jnp.log(normalised(self.log_shares))
        shifts = jnp.maximum(self.betas, 0)
        if self.truncated is None:
            truncated = jnp.full_like(along[:1], -jnp.inf)
        else:
            is_within = along >= self.betas[:, None]
            truncated = jnp.where(is_within, (log_shares - log_ndtr(-self.betas))[:, None], -jnp.inf)
        shifted = shifts[:, None] * along + (log_shares - shifts**2 / 2)[:, None]
        each = [jax.nn.logsumexp(part, axis=0) for part in (truncated, shifted)]
        log_parts = jnp.stack([*each, jnp.zeros(points.shape[1])]) + jnp.log(self._parts)[:, None]
        return Drawn(points, -jax.nn.logsumexp(log_parts, axis=0))


@stage
def balanced_shares(normals: Any, betas: Array, log_shares: Array) -> Array:
    """Log shares for half-spaces that each need their own estimate, from those that they would need alone.

    A half-space also gets the points of neighbours that overlap it. The share that serves it is about

        hᵢ = Σₖ πₖ min(Pᵢₖ, Pₖᵢ),    Pᵢₖ = Φ((ρ mₖ - βᵢ) / √(1 - ρ²))

    for ρ = αᵢ · αₖ and the mean mₖ of sₖ beyond βₖ. Pᵢₖ is the chance that a point of k lands in i, and Pₖᵢ the part
    of i that such points cover. With πᵢ² / hᵢ for πᵢ, n equal half-spaces get as much as one alone.
    """
    shares = normalised(log_shares)
    means = jnp.exp(-(betas**2) / 2 - LOG_SQRT_2PI - log_ndtr(-betas))
    size = min(len(betas), tuning.BLOCK)

    def hits(indices: Array) -> Array:
        cosines = normals.along(normals.at(indices))
        spreads = jnp.sqrt(jnp.maximum(1 - cosines**2, 1e-4))
        own_given_other = cosines * means[:, None] - betas[indices][None]
        other_given_own = cosines * means[indices][None] - betas[:, None]
        return matmul(shares[None], ndtr(jnp.minimum(own_given_other, other_given_own) / spreads))[0]

    blocks = (np.arange(-(-len(betas) // size) * size) % len(betas)).reshape(-1, size).astype(np.int32)
    landing = jnp.maximum(jax.lax.map(hits, blocks).ravel()[: len(betas)], shares)
    return jnp.where(shares > 0, jnp.log(shares) + jnp.log(safe_divide(shares, landing)), -jnp.inf)
