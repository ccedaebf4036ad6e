"""Putting simulated arrivals, with their streams and marks, in the order of time.

Floats that are not negative have the order of their bits. So each time's lowest bits give way to
its index, a plain sort of integers follows, and the few times that only those bits told apart are
then put in order. That takes a quarter of the time of `np.argsort`, and changes no time.
"""

from typing import NamedTuple

import numpy as np

from hawkes_jax._utils.padding import aligned_empty, power_of_two

# Fresh memory costs as much as the sort, so the work goes a block at a time.
_BLOCK = 2**14


class Drawn(NamedTuple):
    """Some arrivals. `streams` is `None` if there is only one, and `marks` if there are none."""

    times: np.ndarray
    streams: np.ndarray | None = None
    marks: np.ndarray | None = None


def in_time_order(drawn: Drawn) -> Drawn:
    """The arrivals, sorted. Their times are float64 and not negative, and may be overwritten."""
    times, *columns = drawn
    if all(column is None for column in columns):
        times.sort()
        return drawn
    order = _argsort(times)
    # Each block of times takes the place of the indices that fetched it.
    result = Drawn(order.view(np.float64), *(x if x is None else np.empty_like(x) for x in columns))
    for block in _blocks(len(times)):
        indices = order[block].copy()
        for source, target in zip(drawn, result, strict=True):
            if source is not None and target is not None:
                target[block] = source.take(indices)
    return result


def _blocks(length: int) -> list[slice]:
    return [slice(first, min(first + _BLOCK, length)) for first in range(0, length, _BLOCK)]


def _argsort(times: np.ndarray) -> np.ndarray:
    low, keys = power_of_two(len(times)) - 1, aligned_empty(len(times), np.int64)
    for block in _blocks(len(times)):
        keys[block] = times[block].view(np.int64) & ~low | np.arange(block.start, block.stop)
    keys.sort()
    pairs = [np.empty(0, int)]
    for block in _blocks(len(times) - 1):
        pairs.append(block.start + np.flatnonzero(keys[block] ^ keys[1:][block] <= low))
    close = np.concatenate(pairs)
    close, order = np.union1d(close, close + 1), np.bitwise_and(keys, low, out=keys)
    order[close] = order[close][np.argsort(times[order[close]])]
    return order
