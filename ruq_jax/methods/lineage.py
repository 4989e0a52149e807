"""The variance of a product of mean weights, from the descent of the chains behind them.

To first order the error of the product's logarithm is the sum, over all levels, of each weight's relative
deviation from its level's mean. Chains with no recent common ancestor are taken as independent, so the deviations
are summed within families before they are squared. A family goes back a fixed number of levels (Olsson and
Douc's lag), because after many levels all chains have one ancestor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_kernels.weights import normalised, safe_divide

_GENERATIONS = 4


class Lineage(NamedTuple):
    """``ancestors (generations, chains)``, oldest first, and the deviations so far of each ancestor's family.

    ``within`` is the part of ``variance`` that single chains show, and ``noise`` the variance of ``variance``.
    """

    ancestors: Array
    deviations: Array
    variance: Array
    within: Array
    noise: Array

    @classmethod
    def start(cls, chains: int) -> "Lineage":
        ancestors = jnp.tile(jnp.arange(chains, dtype=jnp.int32), (_GENERATIONS, 1))
        return cls(ancestors, jnp.zeros(ancestors.shape), jnp.zeros(()), jnp.zeros(()), jnp.zeros(()))

    def record(self, log_weights: Array) -> "Lineage":
        """Take in a level's weights, in which entry ``step * chains + chain`` is that step of that chain."""
        chains = self.ancestors.shape[1]
        own = jnp.sum(normalised(log_weights).reshape(-1, chains), axis=0) - 1 / chains
        added = jax.vmap(lambda ancestors: jax.ops.segment_sum(own, ancestors, chains))(self.ancestors)
        shares = jax.ops.segment_sum(jnp.full(chains, 1 / chains, float), self.ancestors[0], chains)
        families = jnp.maximum(1 / jnp.sum(shares**2), 2)
        # Deviations from the level's own mean lack one family's worth of variance.
        increase = jnp.sum(added[0] * (added[0] + 2 * self.deviations[0])) * families / (families - 1)
        within = jnp.sum(own**2) * chains / (chains - 1)
        noise = 2 * jnp.maximum(increase, within) ** 2 / (families - 1)
        totals = self.variance + increase, self.within + within, self.noise + noise
        return Lineage(self.ancestors, self.deviations + added, *totals)

    def descend(self, seeds: Array) -> "Lineage":
        """Go on to chains that grow from these entries of the last level."""
        chains = self.ancestors.shape[1]
        newest = jnp.arange(chains, dtype=jnp.int32)[None]
        return self._replace(
            ancestors=jnp.concatenate([self.ancestors[1:, seeds % chains], newest]),
            deviations=jnp.concatenate([self.deviations[1:], jnp.zeros((1, chains))]),
        )

    def cov_and_count(self) -> tuple[Array, Array]:
        """The product's COV, and the degrees of freedom behind it by Satterthwaite's rule."""
        variance = jnp.maximum(self.variance, self.within)
        count = jnp.where(self.noise > 0, safe_divide(2 * variance**2, self.noise), jnp.inf)
        # Neighbouring levels share their families, so their errors in the variance do not average out fully.
        return jnp.sqrt(jnp.expm1(variance)), jnp.maximum(count / 2, 2)
