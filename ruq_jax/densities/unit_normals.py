"""A mixture of normals that differ only in their centres, such as one at each design point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax.densities.defensive import dispersed_scale
from ruq_jax.densities.proposal import Blend, Drawn, with_rows
from ruq_jax.densities.whitening import NO_WHITENING, Whitening
from ruq_kernels import draws, resampling
from ruq_kernels import mixture as mixtures
from ruq_kernels.em import responsibilities
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import log_sum


class UnitNormals(NamedTuple):
    """q(z) = Σₖ πₖ N(z; cₖ, s² I) in the coordinates z of a frame.

    Over a normal at the origin, component k is πₖ exp((cₖ · z - |cₖ|² / 2) / s²). So it costs one scalar product
    for each point, and there can be thousands.

    Attributes:
        centres: The columns cₖ, ``(dim, K)``.
        log_weights: ln πₖ, up to a constant. An unused place has ``-inf``.
        frame: The coordinates.
        scale: s.
    """

    centres: Array
    log_weights: Array
    frame: Whitening = NO_WHITENING
    scale: Array | float = 1.0

    def draw(self, key: Array, bits: Array) -> Drawn:
        """The first fraction chooses the centre. No axis matters more than another, so the rest is independent."""
        positions = draws.uniform_from_bits(with_rows(key, bits, 1)[0])
        chosen = self.centres[:, resampling.locate(jnp.exp(self._log_shares), positions)]
        columns = chosen + self.scale * draws.normal(key, chosen.shape)
        return self._weigh(columns, self.frame.place(columns))

    def weigh(self, points: Array) -> Drawn:
        return self._weigh(self.frame.whiten(points), points)

    def _weigh(self, columns: Array, points: Array) -> Drawn:
        precision = self.scale**-2
        constants = self._log_shares - precision * squared_norm(self.centres) / 2
        shares, log_tilt = responsibilities(constants[:, None] + precision * matmul(self.centres.T, columns))
        log_widening = (1 - precision) * squared_norm(columns) / 2 - len(columns) * jnp.log(self.scale)
        return Drawn(points, self.frame.log_prior_ratio(columns, points) - log_tilt - log_widening, shares)

    @property
    def _log_shares(self) -> Array:
        return self.log_weights - log_sum(self.log_weights)

    def defensive(self, share: float) -> Blend:
        """With that share of the points from wider normals, which cover curved surfaces and heavy tails."""
        wide = self._replace(scale=self.scale * dispersed_scale(len(self.centres)))
        return Blend((self, wide), jnp.array([1 - share, share]))

    def as_mixture(self) -> Mixture:
        """With full matrices in standard normal space, as warm starts and derivatives take them."""
        means = self.frame.place(self.centres).T
        if self.frame.mean is None:
            return mixtures.from_scales(self._log_shares, means, self.scale)
        covariance = self.scale**2 * matmul(self.frame.factor, self.frame.factor.T)
        one = mixtures.from_moments(jnp.zeros(1), means[:1], covariance[None])
        return Mixture(self._log_shares, means, *(jnp.repeat(part, len(means), axis=0) for part in one[2:]))
