"""Days on which almost nobody came, such as holidays, which a fit must not take for a trend."""

import statistics
from collections import deque

import numpy as np

from hawkes_jax.data.events import Floats
from hawkes_jax.planning.scheduling.cycle import Cycle, operational_time
from hawkes_jax.planning.scheduling.history import History

# A closure has less than this share of its usual arrivals, which must be at least so many.
_SHARE, _FEWEST_USUAL = 0.1, 20
# It lasts at least this share of an average day in operational time.
_SHORTEST = 0.3
_DAYS_BEFORE, _DAYS_AFTER, _DAYS_TO_MOVE = 14, 28, 7


def find_closures(history: History, cycle: Cycle) -> Floats:
    """The start and the end of each local day that falls far short of those around it, as rows.

    What is usual is the cycle, at the median rate of the ordinary days before. A level that stays
    down for four weeks, or for a week and to the end of the log, has moved and is no closure.
    """
    day = history.local.day
    assert day is not None
    edges = history.local.edges(history.start, history.end, day)
    lengths = np.diff(operational_time(cycle, history, history.start, history.end)(edges))
    counts, judged = np.diff(np.searchsorted(history.times, edges)), lengths >= _SHORTEST * day
    spans, lengths, counts = np.c_[edges[:-1], edges[1:]][judged], lengths[judged], counts[judged]
    rates, closed = (counts / lengths).tolist(), np.zeros(len(counts), bool)
    ordinary = deque(rates[:1], _DAYS_BEFORE)
    for i in range(2, len(rates)):
        if not closed[i - 1]:
            ordinary.append(rates[i - 1])
        usual = statistics.median(ordinary)
        if rates[i - 1] < _SHARE * usual and not closed[i - 1]:
            continue  # The level moved on an earlier day.
        if len(after := rates[i + 1 : i + 1 + _DAYS_AFTER]) >= _DAYS_TO_MOVE:
            usual = min(usual, max(after))
        closed[i] = usual * lengths[i] >= _FEWEST_USUAL and rates[i] < _SHARE * usual
    return spans[closed]


def without(history: History, spans: Floats) -> History:
    """The history with these stretches, and the silence on either side, added to its outages."""
    if not len(spans):
        return history
    moments = np.r_[history.start, history.times, history.end]
    firsts, lasts = np.searchsorted(history.times, spans.T)
    spans = np.c_[moments[firsts], moments[lasts + 1]]
    starts, ends = np.sort(np.vstack([history.outages, spans]), axis=0).T
    apart = starts[1:] > ends[:-1]
    return history._replace(outages=np.c_[starts[np.r_[True, apart]], ends[np.r_[apart, True]]])
