"""The random number generator: Threefry-2x32 with 13 rounds, as a kind of JAX key.

It is counter-based: draw i of a key is the encryption of i under that key. A round adds, rotates and XORs two
32-bit words, and the key is added after every fourth. JAX's own Threefry has 20 rounds and compiles to a loop on a
CPU. This one is elementwise, so it fuses with whatever uses it.

Source: Random123, the library of Salmon et al. (2011), "Parallel random numbers: as easy as 1, 2, 3". Its
``threefry.h`` reports no known statistical flaw with 13 rounds or more, and takes 20 for a safety margin.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)

# The counter's second word keeps the three uses of a key apart.
_BITS = 0
_SPLIT = 1
_FOLD = 2


def encrypt(words: Array, counter: Array, use: int, rounds: int = 13) -> tuple[Array, Array]:
    """The two output words for the key's two ``words`` and each 64-bit counter ``(counter, use)``."""
    schedule = [jnp.broadcast_to(word, counter.shape) for word in (words[0], words[1])]
    schedule.append(schedule[0] ^ schedule[1] ^ _PARITY)
    left = counter + schedule[0]
    right = np.uint32(use) + schedule[1]
    for index in range(rounds):
        turn = _ROTATIONS[index % 8]
        left = left + right
        right = ((right << np.uint32(turn)) | (right >> np.uint32(32 - turn))) ^ left
        if index % 4 == 3:
            count = index // 4 + 1
            left = left + schedule[count % 3]
            right = right + np.uint32(count) + schedule[(count + 1) % 3]
    return left, right


def _counters(shape: tuple[int, ...]) -> Array:
    if math.prod(shape) >= 2**32:
        raise ValueError(f"One key gives fewer than 2**32 draws at a time, not an array of shape {shape}.")
    return lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def _derive(words: Array, counter: Array, use: int) -> Array:
    """New keys. Selecting along the last axis compiles to one kernel where stacking would take three."""
    shape = (*counter.shape, 2)
    left, right = encrypt(words, jnp.broadcast_to(counter[..., None], shape), use)
    return jnp.where(lax.broadcasted_iota(jnp.int32, shape, counter.ndim) == 0, left, right)


@functools.partial(jax.jit, static_argnums=1)
def _split(words: Array, shape: tuple[int, ...]) -> Array:
    return _derive(words, _counters(shape), _SPLIT)


@jax.jit
def _fold_in(words: Array, data: Array) -> Array:
    return _derive(words, jnp.asarray(data, jnp.uint32), _FOLD)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    left, right = encrypt(words, _counters(shape), _BITS)
    if width == 64:
        return (left.astype(jnp.uint64) << np.uint64(32)) | right.astype(jnp.uint64)
    return right.astype(f"uint{width}")


_GENERATOR = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda words, shape: _split(words, tuple(shape)),
    random_bits=lambda words, width, shape: _bits(words, width, tuple(shape)),
    fold_in=_fold_in,
    name="threefry2x32_13",
    tag="fry13",
)


def fast_key(key: Array) -> Array:
    """The same key for this generator. It works with all of ``jax.random``."""
    words = jax.random.key_data(key)
    if words.shape != (2,):
        # Other keys have one or four words, and a seed fills the halves of a four-word key alike.
        words = jnp.pad(words, (0, 4 - words.shape[0]))
        words = words[:2] + jnp.uint32(0x9E3779B8) * words[2:]
    return from_words(words)


def from_words(words: Array) -> Array:
    """The key of this generator whose data are these two words."""
    return jax.random.wrap_key_data(words, impl=_GENERATOR)


def users_key(words: ArrayLike) -> Array:
    """The key of JAX's own with this ``jax.random.key_data``: two words for its default generator, or four."""
    return jax.random.wrap_key_data(
        jnp.asarray(words), impl="rbg" if jnp.shape(words)[-1] == 4 else "threefry2x32"
    )
