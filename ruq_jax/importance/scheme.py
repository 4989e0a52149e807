"""Where an importance sampler's random numbers come from: independent draws, or scrambled Sobol' points.

Sobol' points are more even than independent ones, but their own scatter says nothing of the error. So a sample is
made of independent scramblings, the replicates. The first coordinate is also cut into strata, each with a few
replicates. The variance then has dozens of degrees of freedom, while that coordinate stays as even as in one sequence.

Source: Owen (1997), "Monte Carlo variance of scrambled net quadrature", SIAM J. Numerical Analysis 34, 1884-1910.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.importance.accumulator import Accumulator, Estimate
from ruq_kernels import sobol


class Scheme(NamedTuple):
    """How draws are made and added up. All of it is fixed at compile time.

    Attributes:
        block: The draws at a time. For Sobol' points it is a power of two, and a multiple of ``replicates``.
        as_ratio: See ``Accumulator.estimate``, as for ``per_stratum`` and ``allows_for_unseen``.
        sobol_dim: The Sobol' coordinates of a draw, or 0 for independent draws.
        replicates: The independent scramblings, a power of two.
        elements: The shape of a vector of limit states.
        components: Among how many components the failure integral is divided.
    """

    block: int
    as_ratio: bool | None
    sobol_dim: int = 0
    replicates: int = 1
    per_stratum: int | None = None
    allows_for_unseen: bool = True
    elements: tuple[int, ...] = ()
    components: int = 0

    def empty_sums(self) -> Accumulator:
        places = self.block if self.sobol_dim and not self.elements else 0
        return Accumulator.empty(self.elements, self.replicates, self.components, places)

    @stage
    def estimate(self, sums: Accumulator) -> Estimate:
        return sums.estimate(self.as_ratio, self.per_stratum, self.allows_for_unseen)


class Block(NamedTuple):
    """The random numbers of the next block of draws. ``bits`` and ``active`` are for use inside a stage.

    Attributes:
        key: For all that is not a Sobol' coordinate.
        scheme: Its size and kind.
        seeds: Those of the scramblings.
        start: The draws before it.
        end: The draws at which the budget ends, if that may be within a block.
    """

    key: Array
    scheme: Scheme
    seeds: Array | None
    start: Any
    end: Any = None

    def bits(self) -> Array:
        """Uniform 32-bit fractions ``(sobol_dim, block)``: the next few points of every replicate."""
        count, replicates = self.scheme.block, self.scheme.replicates
        if self.seeds is None:
            return jnp.zeros((0, count), jnp.uint32)
        # A block of Sobol' points is balanced only if it starts at a multiple of its length.
        start = -(-self.start // count) * (count // replicates)
        seeds = jnp.tile(self.seeds, count // replicates)
        bits = sobol.scrambled(seeds, np.arange(count) // replicates, start)
        if self.scheme.per_stratum is None:
            return bits
        # The stratum's number takes the leading digits of the first coordinate.
        strata = jnp.arange(count, dtype=jnp.uint32) % replicates // self.scheme.per_stratum
        digits = (replicates // self.scheme.per_stratum).bit_length() - 1
        stratified = strata[None] << (32 - digits) | bits >> digits
        return jnp.where(jnp.arange(len(bits))[:, None] == 0, stratified, bits)

    def active(self) -> Array | None:
        """Which draws the budget allows, or None for all."""
        return None if self.end is None else jnp.arange(self.scheme.block) < self.end - self.start


def pilot_bits(key: Array, sobol_dim: int, count: int) -> Array:
    """One scrambling of the first points, for a batch that needs no error."""
    return sobol.scrambled(sobol.scrambles(key, sobol_dim, 1), np.arange(count))
