"""The variance of a product of level probabilities, from the family tree of the chains.

A chain's error e is its share of a level's survivors less 1 / N, for N chains. Errors of chains with a common
ancestor are correlated, within a level and between levels, while those of different families are not. So

    Var(ln Pf) ≈ Σ_families (Σ_levels Σ_chains of the family e)²    (Chan and Lai 2013).

All chains come to have one ancestor in the end, so families are followed over a window of levels only (Olsson and
Douc 2019).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_WINDOW = 5
_MOST_CONCENTRATED = 0.9
_FEWEST_DEGREES = 3.0
# The chains have collapsed if their effective number of ancestors is below both this number and this share.
_FEWEST_FAMILIES = 3.0
_LEAST_FAMILY_SHARE = 0.05


class Genealogy(NamedTuple):
    """The families of the last few levels.

    Attributes:
        ancestors: ``(window, chains)``: each chain's ancestor at each level of the window, oldest first.
        errors: ``(window, chains)``: the total error of each ancestor's family.
        settled: The variance from the levels that have left the window.
        independent: The variance that independent points would give.
        collapsed: Whether at some level nearly all chains had one or two ancestors within the window. The variance
            between families then says nothing.
    """

    ancestors: Array
    errors: Array
    settled: Array
    independent: Array
    collapsed: Array

    @classmethod
    def start(cls, chains: int) -> "Genealogy":
        ancestors = jnp.tile(jnp.arange(chains, dtype=jnp.int32), (_WINDOW, 1))
        return cls(
            ancestors,
            jnp.zeros((_WINDOW, chains), jnp.float32),
            jnp.zeros(()),
            jnp.zeros(()),
            jnp.asarray(False),
        )

    def record(self, survives: Array, counts: Array | bool = True) -> "Genealogy":
        """Add a level's survivors ``(steps, chains)``, if its probability ``counts`` in the product."""
        # SIS gives weights, as fractions of a survivor.
        exact = jnp.int32 if survives.dtype == bool else None
        each = jnp.sum(survives, axis=0, dtype=exact).astype(jnp.float32)
        total = jnp.maximum(jnp.sum(each), 1)
        own = jnp.where(counts, each / total - 1 / each.size, 0)
        errors = jax.vmap(lambda row, ancestors: row.at[ancestors].add(own))(self.errors, self.ancestors)
        binomial = jnp.where(counts, jnp.log1p(1 / total - 1 / survives.size), 0)
        return self._replace(errors=errors, independent=self.independent + binomial)

    def descend(self, parents: Array) -> "Genealogy":
        """Move the window on to chains with these parents. The variance that its oldest level adds is settled."""
        oldest, next_oldest = _log_variance(self.errors[:2])
        own = jnp.arange(parents.size, dtype=jnp.int32)[None]
        ancestors = jnp.concatenate([self.ancestors[1:, parents], own])
        shares = jnp.zeros(parents.size, jnp.float32).at[ancestors[0]].add(1 / parents.size)
        families = 1 / jnp.sum(shares**2)
        return self._replace(
            ancestors=ancestors,
            collapsed=self.collapsed | (families < min(_FEWEST_FAMILIES, _LEAST_FAMILY_SHARE * parents.size)),
            errors=jnp.concatenate([self.errors[1:], jnp.zeros_like(self.errors[:1])]),
            settled=self.settled + oldest - next_oldest,
        )

    @property
    def cov(self) -> Array:
        """The product's COV, which is never taken to be below that of independent points."""
        variance = jnp.maximum(self.settled + _log_variance(self.errors[0]), self.independent)
        return jnp.sqrt(jnp.expm1(jnp.minimum(variance, 80)))

    @property
    def degrees_of_freedom(self) -> Array:
        """The effective number of families behind the COV, less one."""
        concentration = jnp.sum(self.errors[0] ** 2) + 1 / self.errors.shape[1]
        return jnp.maximum(1 / concentration - 1, _FEWEST_DEGREES).astype(float)


def _log_variance(errors: Array) -> Array:
    """Shares sum to one, so their squares saturate; the logarithm undoes that (Lee and Whiteley 2018)."""
    concentration = jnp.sum(errors**2, axis=-1) / (1 - 1 / errors.shape[-1])
    return -jnp.log1p(-jnp.minimum(concentration, _MOST_CONCENTRATED)).astype(float)
