"""How many were in the system, according to a log."""

import itertools
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from hawkes_jax.data.events import Events, Floats


def occupancy_steps(events: Events) -> tuple[Floats, npt.NDArray[np.int64]]:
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


def time_shares(
    events: Events, cuts: Floats, outages: Sequence[tuple[float, float]] = ()
) -> Floats:
    """Between each two cuts, the share of the time with 0, 1, 2, … in the system.

    The time in `outages` is not counted.
    """

    def covered(times: Floats) -> Floats:
        for start, end in reversed(outages):
            times = np.minimum(times, start) + np.maximum(times - end, 0)
        return times

    edges, levels = occupancy_steps(events)
    edges, cuts = covered(edges), covered(cuts)
    spans = itertools.pairwise(cuts)
    spent = [np.bincount(levels, np.diff(np.clip(edges, *span))) for span in spans]
    return np.array(spent) / np.diff(cuts)[:, None]
