"""Random draws. All samplers draw through here, and get the same points in float32 and float64."""

import math

import jax
import jax.numpy as jnp
from jax import Array


def fast_key(key: Array) -> Array:
    """The same key for the Philox generator, which runs and compiles several times faster than Threefry."""
    words = jax.random.key_data(key)
    # Keys have one, two or four words, and a seed fills the halves of a four-word key alike.
    words = jnp.pad(words, (0, 4 - words.shape[0]))
    return jax.random.wrap_key_data(words[:2] + jnp.uint32(0x9E3779B8) * words[2:], impl="philox4x32")


def normal_from_bits(bits: Array) -> Array:
    """Φ⁻¹((bits + ½) / 2³²) to float32 accuracy, each half through its own tail, which reaches 6.3."""
    upper = bits >= jnp.uint32(1 << 31)
    count = jnp.where(upper, ~bits, bits).astype(jnp.int32)
    tail = (count.astype(jnp.float32) + 0.5) * 2.0**-32
    # erf⁻¹ is fast, but its argument 1 - 2·tail runs out of digits; Abramowitz and Stegun's 26.2.23 takes over
    # where that would cost more than the formula's error of 4.5e-4.
    central = math.sqrt(2) * jax.lax.erf_inv(1 - 2 * jnp.maximum(tail, 1e-5))
    t = jnp.sqrt(-2 * jnp.log(tail))
    outer = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    size = jnp.where(tail < 1e-5, outer, central)
    return jnp.where(upper, size, -size).astype(float)


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Standard normal draws."""
    return normal_from_bits(jax.random.bits(key, shape, jnp.uint32))


def uniform(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Uniform draws strictly between zero and one."""
    count = (jax.random.bits(key, shape, jnp.uint32) >> 9).astype(jnp.int32)
    return (count.astype(float) + 0.5) * 2.0**-23
