"""A logarithm and random numbers in float64 that a CPU computes four at a time.

XLA's own call the C library for each number, or loop over their rounds, and take three times as
long. In float32 and on other devices these give the results of JAX's functions.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt64

from hawkes_jax._utils.runtime import tuning
from hawkes_jax._utils.validation import float_type
from hawkes_jax.numerics import threefry
from hawkes_jax.numerics.loops import unfused

_FRACTION, _ONE, _ROOT_HALF = 2**52 - 1, 0x3FF << 52, 0x3FE6A09E667F3BCD
_WORD = 2**32 - 1


def _as_float(bits: Array) -> Array:
    """The float64 with this bit pattern."""
    return lax.bitcast_convert_type(bits, jnp.float64)


def _polynomial(terms: list[Any], x: Array) -> Array:
    """Σ terms[i] xⁱ by Estrin's scheme, whose steps need not wait for each other."""
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _log(x: Array, less_one: Array | None = None) -> Array:
    """log x for a positive, finite x. `less_one` is x − 1, where that is known to more digits.

    With x = 2ᵏ m, m from √½ to √2 and s = (m − 1) / (m + 1), it is k log 2 + 2 artanh s.
    """
    bits = lax.bitcast_convert_type(x, jnp.uint64) + np.uint64(_ONE - _ROOT_HALF)
    k = _as_float(bits >> 52 | np.uint64(0x433 << 52)) - (2.0**52 + 1023)
    m = _as_float((bits & np.uint64(_FRACTION)) + np.uint64(_ROOT_HALF))
    s = (m - 1 if less_one is None else jnp.where(k == 0, less_one, m - 1)) / (m + 1)
    return k * math.log(2) + s * (2 + s * s * _polynomial([2 / n for n in range(3, 21, 2)], s * s))


def _beats_xla(dtype: Any) -> bool:
    """Whether this module's functions are the faster ones, in this type and on this device."""
    return dtype == jnp.float64 and tuning().own_elementary


def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The natural logarithm, within two units in the last place. It has no derivative."""
    if not _beats_xla(x.dtype):
        return jnp.log(x)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), _log(x), edge)


@jax.custom_jvp
def exponential(u: Float[Array, "..."]) -> Float[Array, "..."]:
    """−log(1 − u), the quantile of Exp(1). It means nothing unless 0 ≤ u < 1."""
    return -_log(1 - u, -u) if _beats_xla(u.dtype) else -jnp.log1p(-u)


exponential.defjvps(lambda tangent, _, u: tangent / (1 - u))


def one_minus_exp(x: Float[Array, "..."], kept: Float[Array, "..."]) -> Float[Array, "..."]:
    """1 − exp(−x) for x ≥ 0, given `kept`, which is exp(−x). It loses three bits at most."""
    series = _polynomial([1 / math.factorial(n) for n in range(1, 11)], -x)
    return jnp.where(x < 1 / 8, x * series, 1 - kept)


def philox(key: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """The counter-based generator Philox-2x32-10, on words of 32 bits that are held in 64.

    See Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3", 2011.
    """
    for _ in range(10):
        product = (left & _WORD) * np.uint64(0xD256D193)
        left, right, key = product >> 32 ^ key ^ right, product, key + np.uint64(0x9E3779B9)
    return left & _WORD, right & _WORD


def random_words(key: PRNGKeyArray, shape: tuple[int, ...]) -> UInt64[Array, "..."]:
    """Independent words of 64 bits. It needs float64."""
    size = math.prod(shape)
    if not tuning().own_elementary or size > _WORD:
        return jax.random.bits(key, shape, jnp.uint64)
    # 64 bits pick the stream: Philox's key and one word of its counter.
    stream = threefry.bits(key, (), jnp.uint64)

    def words(stream: Array) -> Array:
        high, low = philox(stream >> 32, jnp.arange(size, dtype=jnp.uint64), stream)
        return (high << 32 | low).reshape(shape)

    return unfused(words, stream)


def as_uniform(words: UInt64[Array, "..."]) -> Float[Array, "..."]:
    """Numbers in [0, 1) from the highest 52 bits of each word."""
    return _as_float(words >> 12 | np.uint64(_ONE)) - 1


def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Independent numbers in [0, 1)."""
    if _beats_xla(float_type()):
        return as_uniform(random_words(key, shape))
    if float_type() == np.float64:
        return jax.random.uniform(key, shape)
    words = threefry.bits(key, shape, jnp.uint32) >> 9 | np.uint32(0x7F << 23)
    return lax.bitcast_convert_type(words, jnp.float32) - 1
