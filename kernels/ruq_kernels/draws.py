"""Random draws. All samplers draw through here, and get the same points in float32 and float64.

A normal draw z has 32 random bits and ends at ±6.3. That limits the distance from the centre of a proposal, as in
u = μ + L z, and not the distance from the origin, so it sets no lower limit to Pf for a method that moves its
proposal. docs/theory/random-numbers.md gives the argument, and the cases in which the limit matters.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_kernels.threefry import fast_key as fast_key

_SHIFT = 2.0
_CENTRE = 3.0


@functools.cache
def _quantile_polynomial() -> np.ndarray:
    """Coefficients of -Φ⁻¹(p) / (1 - 2p) in a variable that nearly straightens it, highest power first."""

    def ratio(scaled: np.ndarray) -> np.ndarray:
        depth = ((scaled + _CENTRE) ** 2) - _SHIFT
        distance = np.sqrt(-np.expm1(-depth))
        return -scipy.special.ndtri(np.exp(-depth) / (2 + 2 * distance)) / distance

    ends = np.sqrt(_SHIFT + np.array([0, 31 * math.log(2)])) - _CENTRE
    series = np.polynomial.Chebyshev.interpolate(ratio, 11, ends)
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].astype(np.float32)


def normal_from_bits(bits: Array) -> Array:
    """Φ⁻¹((bits + ½) / 2³²) within 2e-5, for unsigned 32-bit integers. Each half is computed through its own tail.

    The draws end at ±6.3, beyond which a standard normal has a probability of about 1e-10 on each side. The inverse
    error function would be slower, and in float32 its argument cannot resolve the tails.
    """
    upper = bits >= jnp.uint32(1 << 31)
    count = jnp.where(upper, ~bits, bits).astype(jnp.int32)
    tail = (count.astype(jnp.float32) + 0.5) * 2.0**-32
    scaled = jnp.sqrt(_SHIFT - jnp.log(4 * tail * (1 - tail))) - _CENTRE
    size = (1 - 2 * tail) * functools.reduce(
        lambda total, term: total * scaled + term, _quantile_polynomial()
    )
    # XLA repeats cheap steps in every kernel that reads their result, but never a division. With a product
    # here, a consumer that reads each draw six times would generate it six times.
    return (size / jnp.where(upper, jnp.float32(1), jnp.float32(-1))).astype(float)


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Standard normal draws."""
    return normal_from_bits(jax.random.bits(key, shape, jnp.uint32))


def latin_normal(key: Array, dim: int, count: int) -> Array:
    """A few standard normal columns, of which one lies in each of ``count`` equally likely parts of every row."""
    order, within = jax.random.bits(key, (2, dim, count), jnp.uint32)
    ranks = jnp.sum(order[:, :, None] > order[:, None], axis=-1, dtype=jnp.uint32)
    return normal_from_bits(ranks * np.uint32((2**32 - 1) // count) + within // np.uint32(count))


def uniform(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Uniform draws strictly between zero and one."""
    return uniform_from_bits(jax.random.bits(key, shape, jnp.uint32))


def uniform_from_bits(bits: Array) -> Array:
    """The midpoints of 2²³ equal cells, for unsigned 32-bit integers."""
    count = (bits >> 9).astype(jnp.int32)
    # A true division, as in normal_from_bits. Fused into an index search, the generator hangs XLA's optimiser.
    return (count.astype(float) + 0.5) / jnp.where(count >= 0, 2.0**23, 1.0)
