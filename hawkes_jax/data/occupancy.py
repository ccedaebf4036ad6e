"""How many were in the system, according to a log."""

import numpy as np
import numpy.typing as npt

from hawkes_jax.data.events import Events


def occupancy_steps(events: Events) -> tuple[npt.NDArray[np.float64], npt.NDArray[np.int64]]:
    """Edges from 0 to the horizon, and the number in the system between each two.

    An arrival of unknown duration is not counted.
    """
    assert events.durations is not None
    known = ~np.isnan(events.durations)
    arrivals = events.times[known]
    departures = np.minimum(arrivals + events.durations[known], events.horizon)
    changes = np.concatenate([arrivals, departures])
    order = np.argsort(changes, kind="stable")
    levels = np.cumsum(np.where(order < len(arrivals), 1, -1))
    return np.concatenate([[0], changes[order], [events.horizon]]), np.concatenate([[0], levels])


def occupancy_moments(events: Events) -> tuple[float, float]:
    """The mean and variance of the number in the system at a random moment of the window."""
    edges, levels = occupancy_steps(events)
    mean = np.average(levels, weights=np.diff(edges))
    return float(mean), float(np.average((levels - mean) ** 2, weights=np.diff(edges)))
