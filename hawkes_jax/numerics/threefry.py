"""JAX's own keys and random bits, from a Threefry whose twenty rounds are written out.

On a CPU JAX loops over the rounds. Each use then compiles nine fusions where this compiles one, and
a long array passes through memory five times. The bits are the same. Other generators and other
devices are left to JAX. See Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as
1, 2, 3", 2011.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, UInt32

from hawkes_jax._utils.runtime import tuning
from hawkes_jax.numerics.loops import unfused

_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)


def _applies(key: PRNGKeyArray, size: int) -> bool:
    if not (tuning().own_elementary and jax.config.jax_threefry_partitionable):  # pyright: ignore
        return False
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return is_typed and jax.random.key_impl(key) == "threefry2x32" and size < 2**32


def _threefry(words: UInt32[Array, "2"], counters: Array) -> tuple[Array, Array]:
    """Threefry-2x32-20 of each (0, counter), with these words as its key."""
    keys = words[0], words[1], words[0] ^ words[1] ^ _PARITY
    left, right = keys[0], counters + keys[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            left += right
            right = (right << rotation | right >> 32 - rotation) ^ left
        left, right = left + keys[(group + 1) % 3], right + (keys[(group + 2) % 3] + (group + 1))
    return left, right


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    """`jax.random.split`."""
    if not _applies(key, count):
        return jax.random.split(key, count)

    def pairs(words: Array) -> Array:
        left, right = _threefry(words, lax.broadcasted_iota(jnp.uint32, (count, 2), 0))
        return jnp.where(np.array([[True, False]]), left, right)

    return jax.random.wrap_key_data(unfused(pairs, jax.random.key_data(key)), impl="threefry2x32")


def bits(key: PRNGKeyArray, shape: tuple[int, ...], dtype: type) -> Array:
    """`jax.random.bits`, for words of 32 or 64 bits."""
    if not _applies(key, size := math.prod(shape)):
        return jax.random.bits(key, shape, dtype)

    def joined(words: Array) -> Array:
        left, right = _threefry(words, jnp.arange(size, dtype=jnp.uint32).reshape(shape))
        if dtype == jnp.uint32:
            return left ^ right
        return left.astype(dtype) << 32 | right.astype(dtype)

    return unfused(joined, jax.random.key_data(key))
