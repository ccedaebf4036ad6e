"""Double-word arithmetic: a number held as the unevaluated sum of two floats.

Float32 resolves a year to two seconds. Two floats resolve it to 0.1 µs, so differences of late
times keep their digits. Sums use the error-free transformation TwoSum in cascade (Ogita, Rump and
Oishi, "Accurate sum and dot product", 2005), and products Dekker's splitting ("A floating-point
technique for extending the available precision", 1971). In float64 one word is enough, and these
functions are plain arithmetic. Only the high word has a derivative.
"""

import functools
import operator
from fractions import Fraction
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from hawkes_jax._utils.validation import float_type
from hawkes_jax.numerics.loops import fori_loop


class DoubleWord(NamedTuple):
    """The number `high + low`, where `high` is that number rounded.

    The methods serve a running sum, such as a simulation's clock. They also take `low=None`, which
    `zeros` gives in float64 so that a loop carries one word.
    """

    high: Any
    low: Any

    @staticmethod
    def zeros(shape: tuple[int, ...]) -> "DoubleWord":
        return DoubleWord(jnp.zeros(shape), None if _is_float64() else jnp.zeros(shape))

    @staticmethod
    def of(value: Any) -> "DoubleWord":
        """One float, with the words of `zeros`."""
        high = jnp.asarray(value, float_type())
        return DoubleWord(high, None if _is_float64() else jnp.zeros_like(high))

    def plus(self, term: Array) -> "DoubleWord":
        """The sum with one float, of which only the last digit may be lost."""
        if self.low is None:
            return DoubleWord(self.high + term, None)
        term = term + self.low
        return _with_error(self.high + term, self.high, term)

    def is_at_most(self, value: Array) -> Array:
        return self.high <= value if self.low is None else value - self.high >= self.low

    def is_below(self, other: "DoubleWord") -> Array:
        if self.low is None:
            return self.high < other.high
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def minus(self, other: "DoubleWord") -> Array:
        """The difference, as one float."""
        difference = self.high - other.high
        return difference if self.low is None else difference + (self.low - other.low)

    def where(self, condition: Array, other: "DoubleWord") -> "DoubleWord":
        """This number where the condition holds, and the other elsewhere."""
        low = None if self.low is None else jnp.where(condition, self.low, other.low)
        return DoubleWord(jnp.where(condition, self.high, other.high), low)

    def subtracted_from(self, value: Array) -> Array:
        return value - self.high if self.low is None else value - self.high - self.low

    def rounded_up(self) -> Array:
        """The least float that is not smaller. It is at most a float just when this number is."""
        if self.low is None:
            return self.high
        return jnp.where(self.low > 0, jnp.nextafter(self.high, jnp.inf), self.high)


def _is_float64() -> bool:
    return float_type() == np.float64


def float32_words(values: np.ndarray) -> np.ndarray:
    """Three float32 arrays, stacked, whose sum is exactly these float64 values."""
    words, rest = np.empty((3, *values.shape), np.float32), np.array(values, np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        for k in range(3):
            words[k] = rest
            rest -= words[k]
    return words


def fraction_words(value: Fraction) -> np.ndarray:
    """Three float32 numbers whose sum is `value` to 72 bits."""
    words = np.zeros(3, np.float32)
    for k in range(3):
        words[k] = float(value)
        value -= Fraction(float(words[k]))
    return words


def host_words(values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Arrays in JAX's precision whose sum is exactly these float64 values."""
    return (values,) if _is_float64() else tuple(float32_words(values))


def compensated_sum(*terms: Any) -> DoubleWord:
    """The sum of the terms, as if computed with twice the digits."""
    high, *rest = jnp.broadcast_arrays(*(jnp.asarray(term, float_type()) for term in terms))
    low = jnp.zeros_like(high)
    if _is_float64():
        return DoubleWord(functools.reduce(operator.add, rest, high), low)
    for term in rest:
        high, error = two_sum(high, term)
        low += error
    return two_sum(high, low)


def two_sum(left: Array, right: Array) -> DoubleWord:
    """The rounded sum, and what rounding took from it (Knuth's TwoSum)."""
    # Without the barrier XLA simplifies (a + b) − a to b when a is a constant.
    return _with_error(lax.optimization_barrier(left + right), left, right)


def _with_error(total: Array, left: Array, right: Array) -> DoubleWord:
    """`total`, which is `left + right` rounded, and the error of that rounding."""
    part = total - left
    return DoubleWord(total, lax.stop_gradient((left - (total - part)) + (right - part)))


def product_terms(a: Array, b: Array) -> tuple[Array, ...]:
    """Terms whose sum is exactly a × b. None is rounded, so fused multiply-adds do no harm."""
    if _is_float64():
        return (a * b,)
    a_high, b_high = (lax.reduce_precision(lax.stop_gradient(x), 8, 11) for x in (a, b))
    return tuple(x * y for x in (a_high, a - a_high) for y in (b_high, b - b_high))


def reduced(value: DoubleWord, period: Array) -> DoubleWord:
    """`value` less a whole number of periods that brings it near the first period."""
    periods = lax.stop_gradient(jnp.floor(value.high * (1 / period)))
    return compensated_sum(*value, *product_terms(-periods, period))


def prefix_sums(values: Array) -> DoubleWord:
    """The sums of the first 0, 1, …, n values, whose differences keep their digits.

    Each value is split into a part on a coarse grid, where addition is exact, and a remainder.
    """
    pivot = lax.stop_gradient(2 * jnp.sum(jnp.abs(values)))
    coarse = lax.optimization_barrier(pivot + values) - pivot
    parts = coarse, lax.stop_gradient(values - coarse)
    return DoubleWord(*(jnp.pad(jnp.cumsum(part), (1, 0)) for part in parts))


def count_below(ordered: tuple[Array, ...], values: tuple[Array, ...]) -> Array:
    """How many of some sorted numbers lie below each value. Both are given by their words.

    It is a binary search in the lexicographic order of the words.
    """
    length = len(ordered[0])

    def narrow(step: Array, count: Array) -> Array:
        tried, below = count + (1 << length.bit_length() - 1 >> step), False
        for sorted_word, word in zip(ordered[::-1], values[::-1], strict=True):
            entry = sorted_word[jnp.minimum(tried, length) - 1]
            below = (entry < word) | ((entry == word) & below)
        return jnp.where(below & (tried <= length), tried, count)

    return fori_loop(0, length.bit_length(), narrow, jnp.zeros(values[0].shape, int))


def resolution(value: Array) -> Array:
    """A bound on the rounding of a few operations on a double word of this size."""
    return 2.0 ** (-50 if _is_float64() else -45) * jnp.abs(lax.stop_gradient(value))


def cast_error(value: Array) -> Array:
    """How far the cast to float32 may have moved a parameter. One of 16 bits is taken as exact."""
    value = lax.stop_gradient(value)
    if _is_float64():
        return jnp.zeros_like(value)
    return jnp.where(lax.reduce_precision(value, 8, 15) == value, 0, 2.0**-24 * jnp.abs(value))
