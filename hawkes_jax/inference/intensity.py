"""The intensity of a model along a log."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.inference.alignment import aligned
from hawkes_jax.models.base import is_valid
from hawkes_jax.models.hawkes import unexcited_intensity
from hawkes_jax.models.queue import Model, arrivals_of
from hawkes_jax.numerics.arguments import ANY, Numbers, host_floats, is_traced, show
from hawkes_jax.numerics.padding import pad, padded_length
from hawkes_jax.numerics.recurrence import fading_sums
from hawkes_jax.numerics.undefined import nan_unless


def intensity(model: Model, events: Events, t: Numbers) -> Float[Array, "..."]:
    """The intensity at times `t` of a log, given the events strictly before each.

    Args:
        model: A `Hawkes` or a `Queue`.
        events: The log.
        t: Times of any shape within the window, measured from its start like `events.times`.

    Examples:
        >>> events = hj.Events([1.0], start=0, end=5)
        >>> print(hj.intensity(hj.Hawkes(1.0, 0.5, math.log(2)), events, [1.0, 2.0]).round(3))
        [1.   1.25]
    """
    events = checked_events(events)
    model = aligned(model, events)
    library = jnp if is_traced((events, t)) else np
    t = ANY.accept("t", t) if library is jnp else host_floats("t", t)
    inside = (t >= 0) & (t <= events.horizon)
    if library is np and not np.all(inside):
        raise ValueError(
            f"t must lie in the window, from 0 to {events.horizon:g}, got {show(t)}. Measure it "
            "from the window's start."
        )
    seen = library.searchsorted(events.times, t)
    since = t - library.pad(events.times, (1, 0))[seen]
    gaps = pad(events.gaps, padded_length(len(events.gaps)))
    return _intensity(model, gaps, t, seen, since, inside)


@jax.jit
def _intensity(
    model: Model, gaps: Array, t: Array, seen: Array, since: Array, inside: Array
) -> Array:
    arrivals = arrivals_of(model)
    after_events = jnp.pad(fading_sums(arrivals.decay * gaps, jnp.ones_like(gaps)), (1, 0))
    excitation = arrivals.jump * after_events[seen] * jnp.exp(-arrivals.decay * since)
    return nan_unless(is_valid(model) & inside, unexcited_intensity(arrivals, t) + excitation)
