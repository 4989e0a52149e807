"""What importance sampling asks of a sampling density, and the mixture of any such densities."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ruq_kernels.em import responsibilities


class Drawn(NamedTuple):
    """n points of a density q.

    Attributes:
        points: ``(dim, n)``.
        log_ratio: ln(φ / q) at each, which is its importance weight before the model is asked.
        shares: ``(K, n)``, each component's share of q, by which Pf is divided among the failure modes.
        exploring: The share of q from components that look for modes which the others have missed.
    """

    points: Array
    log_ratio: Array
    shares: Array | None = None
    exploring: Array | None = None


class Proposal(Protocol):
    """A density q in standard normal space. It is a pytree, so that a stage can take it."""

    def draw(self, key: Array, bits: Array) -> Drawn:
        """n points, from uniform 32-bit fractions ``(s, n)`` and, for anything further, from ``key``.

        The fractions are s Sobol' coordinates, of which the first is the most even. s is 0 for independent points.
        """

    def weigh(self, points: Array) -> Drawn:
        """The same for given columns."""


def with_rows(key: Array, bits: Array, rows: int) -> Array:
    """At least that many rows of fractions. The missing ones are independent."""
    if len(bits) >= rows:
        return bits
    # The number keeps this stream apart from keys that the caller splits off, and from the rows added before.
    missing = jax.random.bits(
        jax.random.fold_in(key, 2**30 + len(bits)), (rows - len(bits), bits.shape[1]), jnp.uint32
    )
    return jnp.concatenate([bits, missing])


def choose_component(weights: Array, bits: Array) -> tuple[Array, Array]:
    """The component in whose share of (0, 1) each fraction lies, and its place within that share, as bits again.

    One Sobol' coordinate thus stratifies both the components and the first axis within each.
    """
    # Sums of whole numbers below 2²⁴ are exact in any precision, so an empty component is never chosen.
    widths = jnp.floor(weights * (2**24 - 64)).astype(jnp.int32)
    ends = jnp.cumsum(widths)
    position = (bits >> 9).astype(jnp.int32).astype(float) * 2.0**-23 + 2.0**-24
    position = jnp.minimum(position * ends[-1].astype(float), ends[-1].astype(float) - 1)
    chosen = jnp.sum(ends.astype(float)[:, None] <= position[None], axis=0, dtype=jnp.int32)
    within = (position - (ends - widths)[chosen].astype(float)) / widths[chosen].astype(float)
    return chosen, (within * 2**24).astype(jnp.uint32) << 8 | bits & 0xFF


class Blend(NamedTuple):
    """q = Σⱼ αⱼ qⱼ, for any proposals as the ``parts``, and ``weights`` α that add up to one.

    No weight exceeds that of part j alone by more than 1 / αⱼ. So a wide part bounds the weights of a narrow one:
    this is the defensive mixture of Hesterberg (1995). The components that it reports are those of the first part.
    """

    parts: tuple[Proposal, ...]
    weights: Array

    def draw(self, key: Array, bits: Array) -> Drawn:
        bits = with_rows(key, bits, 1)
        chosen, first = choose_component(self.weights, bits[0])
        # Each point keeps one of these, so the parts can share their random numbers.
        each = [part.draw(key, bits.at[0].set(first)).points for part in self.parts]
        return self.weigh(jnp.select([chosen[None] == index for index in range(len(each))], each))

    def weigh(self, points: Array) -> Drawn:
        each = [part.weigh(points) for part in self.parts]
        joint = jnp.log(self.weights)[:, None] - jnp.stack([drawn.log_ratio for drawn in each])
        shares, log_excess = responsibilities(joint)
        exploring = [
            share * one.exploring
            for share, one in zip(shares, each, strict=True)
            if one.exploring is not None
        ]
        return Drawn(points, -log_excess, each[0].shares, sum(exploring, jnp.zeros_like(log_excess)))
