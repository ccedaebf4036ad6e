"""The line that a log traces."""

import numpy as np

from hawkes_jax.data.events import Events
from hawkes_jax.data.occupancy import occupancy_steps
from hawkes_jax.inference.intensity import intensity
from hawkes_jax.models.queue import Model


def observed(model: Model, events: Events, of: str) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the line of the intensity, the count or the queue."""
    if of == "intensity":
        after = np.minimum(np.nextafter(events.times, np.inf), events.horizon)
        times = np.sort(np.r_[np.linspace(0, events.horizon, 2000), events.times, after])
        return times, np.asarray(intensity(model, events, times))
    if of == "count":
        edges, levels = np.r_[0, events.times, events.horizon], np.arange(len(events) + 1)
    elif events.durations is None:
        raise ValueError("events has no durations, so it shows no queue. Pass of='count'.")
    else:
        edges, levels = occupancy_steps(events)
    lasting = np.diff(edges) > 0
    return np.c_[edges[:-1], edges[1:]][lasting].ravel(), np.repeat(levels[lasting], 2)
