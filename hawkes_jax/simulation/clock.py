"""Between the time of a path and the operational time τ(t) of a seasonality, in which it is drawn.

A path keeps its real time, as a double word. Only lengths are converted, so they keep their digits
however late they come. Without a seasonality the two times are one.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.double_word import DoubleWord


def both_words(time: DoubleWord | Array) -> DoubleWord:
    """A time with a low word, which a plain array lacks and a path leaves out in float64."""
    high, low = time if isinstance(time, DoubleWord) else (time, None)
    return DoubleWord(high, jnp.zeros_like(high) if low is None else low)


def operational_time(form: StateSpace, t: Float[Array, "..."]) -> Float[Array, "..."]:
    """τ(t)."""
    return t if form.clock is None else jnp.maximum(form.clock.of_paths().operational_time(t), 0)


def operational_length(form: StateSpace, start: DoubleWord, end: Array) -> Float[Array, "..."]:
    """τ(end) − τ(start)."""
    length = start.subtracted_from(end)
    if form.clock is None:
        return length
    clock = form.clock.of_paths()
    return jnp.maximum(clock.increments(both_words(start), both_words(end), length), 0)


def after_wait(form: StateSpace, start: DoubleWord, wait: Array) -> DoubleWord:
    """The time by which τ has grown by `wait`."""
    return start.plus(wait if form.clock is None else form.clock.wait(*both_words(start), wait))
