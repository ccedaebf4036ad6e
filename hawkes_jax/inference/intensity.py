"""The intensity of a model along a log."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax._utils.time_units import Lengths, in_unit
from hawkes_jax._utils.validation import ANY, host_floats, is_traced, show
from hawkes_jax.data.events import Events, checked_events, time_words
from hawkes_jax.inference.alignment import on_model_clock, start_words
from hawkes_jax.models.hawkes import Hawkes, background_intensity
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import Model, arrivals_of, prepared
from hawkes_jax.numerics.double_word import compensated_sum, count_below, host_words
from hawkes_jax.numerics.linear_recurrence import exponential_filter


def intensity(model: Model, events: Events, t: Lengths) -> Float[Array, "..."]:
    """The intensity at times `t` of a log, given the events strictly before each.

    A concrete `t` keeps all its digits in float32, and so does `events.times` itself when traced.
    Any other traced `t` is already rounded. One that equals an event's rounded time stands for that
    event's, and the result is NaN where the rounding could move it by more than 1 %.

    Args:
        model: A `Hawkes` or a `Queue`.
        events: The log.
        t: Times of any shape within the window, measured from its start like `events.times`.

    Examples:
        >>> events = hj.Events([1.0], start=0, end=5)
        >>> print(hj.intensity(hj.Hawkes(1.0, 0.5, math.log(2)), events, [1.0, 2.0]).round(3))
        [1.   1.25]
    """
    events, bare = checked_events(events, traceable=True), prepared(model)
    start, ends = start_words(arrivals_of(model), events), time_words(events)
    if t is events.times:
        # A stack's padding stays outside the window.
        times = tuple(jnp.where(events.times < np.inf, word[:-1], np.inf) for word in ends)
    elif is_traced(t) or getattr(t, "dtype", None) == np.float32 == ends[0].dtype:
        times = (ANY.check("t", t),)
    else:
        times = host_words(
            host_floats("t", in_unit("t", t, events.unit or arrivals_of(model).unit))
        )
    if t is not events.times and not is_traced((times, ends)):
        _check_window(t, times, ends)
    length = len(events.gaps) if is_traced(events) else padded_length(len(events.gaps))
    ends = tuple(pad(word, length, word[-1]) for word in ends)
    return _intensity(bare, pad(events.gaps, length), ends, start, times)


def _check_window(t: Any, times: tuple, ends: tuple) -> None:
    horizon = sum(float(word[-1]) for word in ends[: len(times)])
    exact = sum(np.asarray(word, float) for word in times)
    if not np.all((exact >= 0) & (exact <= horizon)):
        raise ValueError(
            f"t must lie in the window, from 0 to {horizon:g}, got {show(t)}. Measure it from the "
            "window's start."
        )


@jax.jit
@portable
def _intensity(model: Model, gaps: Array, ends: tuple, start: Array, times: tuple) -> Array:
    arrivals, is_rounded = arrivals_of(model), len(times) < len(ends)
    inside = (times[0] >= 0) & (times[0] <= ends[0][-1])
    times = tuple(jnp.where(inside, word, 0) for word in times)
    seen = jnp.minimum(count_below(ends[: len(times)], times), len(gaps) - 1)
    if is_rounded:
        times += tuple(jnp.where(ends[0][seen] == times[0], word[seen], 0) for word in ends[1:])
    previous = (jnp.pad(word, (1, 0))[seen] for word in ends)
    since = compensated_sum(
        *(x for a, b in zip(times, previous, strict=True) for x in (a, -b))
    ).high
    after_events = jnp.pad(exponential_filter(arrivals.decay * gaps, jnp.ones_like(gaps)), (1, 0))
    excitation = arrivals.jump * after_events[seen] * jnp.exp(-arrivals.decay * since)
    total = background_intensity(arrivals, on_model_clock(start, times)) + excitation
    if is_rounded:
        doubt = _rounding_error(arrivals, ends, times[0], seen, excitation)
        inside &= ~(doubt > 0.01 * total)
    return nan_unless(is_valid(model) & inside, total)


def _rounding_error(
    arrivals: Hawkes, ends: tuple, t: Array, seen: Array, excitation: Array
) -> Array:
    """How far the intensity may move within the rounding of a float32 `t`."""
    t, decay, jump, excitation = lax.stop_gradient((t, arrivals.decay, arrivals.jump, excitation))
    last = jnp.searchsorted(ends[0], t, side="right") - 1
    at_event = ends[0][seen] == t
    at_one_instant = jnp.all(jnp.stack([word[seen] == word[last] for word in ends]), axis=0)
    drift = excitation * jnp.expm1(jnp.minimum(decay * jnp.spacing(t) / 2, 80))
    return jnp.where(at_event, jnp.where(at_one_instant, 0, drift + jump), drift)
