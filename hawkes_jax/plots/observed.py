"""The line that a log traces."""

import numpy as np

from hawkes_jax.data.events import Events
from hawkes_jax.data.occupancy import occupancy_steps
from hawkes_jax.inference.intensity import intensity
from hawkes_jax.models.queue import Model


def observed(
    model: Model, events: Events, of: str, span: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the line of the intensity, the count or the queue, within a span of time."""
    low, high = np.clip(span, 0, events.horizon)
    if of == "intensity":
        inside = events.times[(events.times >= low) & (events.times <= high)]
        after = np.minimum(np.nextafter(inside, np.inf), high)
        times = np.sort(np.r_[np.linspace(low, high, 2000), inside, after])
        return times, np.asarray(intensity(model, events, times))
    if of == "count":
        edges, levels = np.r_[0, events.times, events.horizon], np.arange(len(events) + 1)
    elif events.durations is None:
        raise ValueError("events has no durations, so it shows no queue. Pass of='count'.")
    else:
        edges, levels = occupancy_steps(events)
    edges = np.clip(edges, low, high)
    lasting = np.diff(edges) > 0
    return np.c_[edges[:-1], edges[1:]][lasting].ravel(), np.repeat(levels[lasting], 2)
