"""A log under its owner's assumptions, for methods that read everything from the log itself."""

import numpy as np

from hawkes_jax._utils.time_units import with_clock
from hawkes_jax._utils.validation import with_fields
from hawkes_jax.data.events import Events, Floats, adopted


def exponential_quantiles(count: int) -> Floats:
    """So many evenly spaced quantiles of the exponential law with a mean of 1, falling."""
    return -np.log((np.arange(count) + 0.5) / count)


def with_exponential_stays(events: Events, mean: float) -> Events:
    """The log with exponential stays of exactly this mean in place of its own.

    They are the law's evenly spaced quantiles in a random order, which is the same every time.
    """
    quantiles = exponential_quantiles(len(events))
    stays = np.random.default_rng(0).permutation(quantiles * (mean / quantiles.mean()))
    return with_fields(events, durations=stays)


def with_fixed_edges(events: Events, *, start: bool, end: bool) -> Events:
    """The log with these edges just clear of its events, so that none there counts as a stray.

    `find_coverage` takes an edge that lies on an event for one that nobody set.
    """
    times, horizon = events.times.copy(), float(events.horizon)
    if start:
        times = np.maximum(times, min(np.finfo(float).tiny, horizon))
    if end and times[-1] == horizon:
        horizon = np.nextafter(horizon, np.inf)
    moved = with_clock(adopted(times, horizon, events.durations), events.origin, events.unit)
    kept = {name: getattr(events, name) for name in ("notes", "marks", "streams", "stream_names")}
    return with_fields(moved, **kept)
