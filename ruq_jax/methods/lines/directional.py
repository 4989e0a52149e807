"""Directional sampling."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.methods.lines.base import AlongLines, DrawnLines
from ruq_jax.methods.lines.crossings import Integrals, Lines
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_kernels import chi, draws
from ruq_kernels.linalg import cholesky_and_inverse, matmul, squared_norm
from ruq_kernels.weights import effective_count, normalised

_FIRST_RADIUS = 1e-4
_STRETCH = 4.0  # Towards a single mode. The directions across it keep 1 / √5 of their rays.
_SETTLED_RAYS = 8.0


class _Rays(NamedTuple):
    """Directions a = L z / |L z| for a standard normal z, with the lower triangular ``factor`` L.

    Their density over the uniform one is |L⁻¹ a|⁻ᵈ / det L: the angular central Gaussian distribution.
    """

    factor: Array

    def log_density(self, t: Array) -> Array:
        return chi.log_density(t, len(self.factor))

    def log_survival(self, t: Array) -> Array:
        return chi.log_survival(t, len(self.factor))

    def draw(self, key: Array, bits: Array, depth: Array) -> DrawnLines:
        dim = len(self.factor)
        normals = _normals(key, bits, dim)
        stretched = matmul(self.factor, normals)
        squares = squared_norm(stretched)
        directions = stretched / jnp.sqrt(squares)[None]
        log_volume = jnp.sum(jnp.log(jnp.diagonal(self.factor)))
        log_weights = log_volume + dim / 2 * jnp.log(squared_norm(normals) / squares)
        # The radius that a χ² variable exceeds with a probability of at most exp(-depth).
        reach = jnp.sqrt(dim + 2 * jnp.sqrt(dim * depth) + 2 * depth)
        zeros = jnp.zeros(len(squares))
        lines = Lines(jnp.zeros_like(directions), directions, zeros + _FIRST_RADIUS, zeros + reach, zeros)
        return DrawnLines(lines, log_weights, zeros)

    def adapted(self, drawn: DrawnLines, found: Integrals) -> tuple["_Rays", Array]:
        """L Lᵀ = I + 4 E[a aᵀ | failure]. A pilot without a failure changes nothing."""
        weights = normalised(found.log_probabilities + drawn.log_weights)
        moments = matmul(drawn.lines.directions * weights[None], drawn.lines.directions.T)
        factor = cholesky_and_inverse(jnp.eye(len(moments)) + _STRETCH * moments)[0]
        size = effective_count(weights)
        return _Rays(jnp.where(size > 0, factor, self.factor)), size >= _SETTLED_RAYS


def _normals(key: Array, bits: Array, dim: int) -> Array:
    """Box and Muller's pairs, so that in two variables the angle is one Sobol' coordinate."""
    fractions = (bits.astype(jnp.float32) + 0.5) / 2.0**32
    angles = 2 * math.pi * fractions[0::2]
    lengths = jnp.sqrt(1e-7 - 2 * jnp.log(fractions[1::2]))
    normals = jnp.concatenate([lengths * jnp.cos(angles), lengths * jnp.sin(angles)]).astype(float)
    rest = draws.normal(key, (max(dim - len(bits), 0), bits.shape[1]))
    return jnp.concatenate([normals[:dim], rest])


@dataclasses.dataclass(frozen=True, kw_only=True)
class DirectionalSampling(AlongLines):
    """Integrate along rays from the origin, and average over all directions a.

        Pf = E[P(g(R a) ≤ 0 | a)],    R ~ χ with d degrees of freedom

    Pilot rays stretch the directions' distribution towards failure, which weights undo. It needs no gradients and
    no search, and suits up to about ten variables. ``details`` has the number of ``lines`` and their
    ``effective_size``.

    Args:
        target_cov: The coefficient of variation to reach.
        max_lines: The most rays. Each costs ``points`` calls, and a few more for each crossing.
        points: The grid on each ray, which ends where a thousandth of Pf is left.
        check_modes: As for ``CrossEntropy``.

    Example:
        >>> problem = ruq.catalog.get("four_branch").problem
        >>> print(f"{ruq.estimate(jax.random.key(0), problem, ruq.DirectionalSampling()).pf:.0e}")
        2e-03
    """

    def _family(self, key: Array, integrand: Integrand, counts: CallCounts) -> tuple[_Rays, CallCounts]:
        identity: Any = np.eye(integrand.dim, dtype=jnp.result_type(float))
        return _Rays(identity), counts
