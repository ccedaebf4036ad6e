"""The events at which `sums.py` stores the excitation, and all about them that no decay changes.

Checkpoints are so far apart that their table takes a few numbers for each event, however many
streams there are. They are cut into lanes of equal length, and the table lists the first of every
lane, then the second, and so on. Each step of a recurrence along the lanes then reads one block.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax._utils.runtime import check_memory

_NUMBERS_PER_EVENT = 10
_NUMBERS_IN_CACHE = 2**17
_LONGEST_LANE = 31

Ages = Callable[[Any, Any], np.ndarray]


def in_chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` events, such that `width` numbers for each event of one fit the cache."""
    size = max(_NUMBERS_IN_CACHE // max(width, 1), 512)
    return (slice(first, first + size) for first in range(0, count, size))


class Since(NamedTuple):
    """What lies between the events of a `Chunk` and their checkpoints.

    Attributes:
        steps: For each event, the age of its checkpoint.
        rows: For each pair of an event and an earlier one since then, the position of the later.
        streams: The stream of the earlier one.
        ages: Its age.
        weights: Its weight, or `None` if all weights are 1.
    """

    steps: np.ndarray
    rows: np.ndarray
    streams: np.ndarray
    ages: np.ndarray
    weights: np.ndarray | None

    def from_streams(self, chosen: np.ndarray) -> "Since":
        """Only the pairs whose earlier event is in a stream that the mask chooses."""
        kept = np.flatnonzero(chosen.take(self.streams))
        rows, streams = (x.take(kept).astype(np.intp) for x in (self.rows, self.streams))
        weights = None if self.weights is None else self.weights[kept]
        return Since(self.steps, rows, streams, self.ages[kept], weights)


class Chunk(NamedTuple):
    """A slice of one stream's events, the rows of their checkpoints, and what lies between."""

    part: slice
    points: np.ndarray
    since: Since | None

    def read(self, table: np.ndarray) -> np.ndarray:
        """A copy of those rows, as `[events, streams]`."""
        return table.reshape(-1, table.shape[-1]).take(self.points, axis=0)


class Checkpoints(NamedTuple):
    """The layout of a table `[place in the lane, lanes, streams]`.

    Attributes:
        steps: The time from the checkpoint before, `[place in the lane, lanes]`.
        ages: For each event before the last checkpoint, its age at the next one.
        cells: For each such event, the index of that checkpoint and its own stream in the table.
        chunks: For each stream, the events at which the table is read.
        cached: The bytes of the pairs in all those chunks.
    """

    steps: np.ndarray
    ages: np.ndarray
    cells: np.ndarray
    chunks: list[list[Chunk]]
    cached: float

    def table(self, terms: np.ndarray) -> np.ndarray:
        """The total in each cell of a term for each event."""
        flat = np.bincount(self.cells, terms, self.steps.size * len(self.chunks))
        return flat.astype(float, copy=False).reshape(*self.steps.shape, -1)


def checkpoints_for(
    reads: Sequence[np.ndarray], streams: np.ndarray, weights: np.ndarray, ages: Ages
) -> Checkpoints:
    """Checkpoints at the events that are read or, if those take too much memory, spaced out.

    Args:
        reads: For each stream, the events just before which the sums are wanted.
        streams: The stream of each event of the log.
        weights: The weight of each.
        ages: From earlier and later events to the time between them.
    """
    count, is_point = len(reads), np.zeros(len(streams), bool)
    if at_reads := sum(map(len, reads)) * count <= _NUMBERS_PER_EVENT * len(streams):
        is_point[0] = is_point[np.concatenate(reads)] = True
    else:
        is_point[:: -(-count // _NUMBERS_PER_EVENT)] = True
    events, latest = np.flatnonzero(is_point), np.cumsum(is_point) - 1
    length = min(math.isqrt(len(events)), _LONGEST_LANE)
    steps = np.full((length, -(-len(events) // length)), np.inf)
    rows = np.arange(steps.size).reshape(steps.shape).T.ravel()
    steps.reshape(-1)[rows[1 : len(events)]] = ages(events[:-1], events[1:])
    is_marked = bool((weights != 1).any())
    # A pair has its row, its stream, its age and any weight.
    pair_count = sum(int(np.sum(own - events[latest[own]])) for own in reads)
    check_memory(
        cached := (14.0 + 8 * is_marked) * pair_count,
        "A fit holds about 0.7 bytes for each event and each stream. Merge the rare streams, or "
        "pass a shorter log.",
        on_host=True,
    )

    def chunk(part: slice, own: np.ndarray) -> Chunk:
        points = latest[own]
        if at_reads:
            return Chunk(part, rows[points], None)
        counts = own - (starts := events[points])
        later = np.repeat(np.arange(len(own), dtype=np.int32), counts)
        earlier = np.arange(len(later)) + (own - np.cumsum(counts))[later]
        pairs = later, streams[earlier].astype(np.int16), ages(earlier, own[later])
        since = Since(ages(starts, own), *pairs, weights[earlier] if is_marked else None)
        return Chunk(part, rows[points], since)

    chunks = [[chunk(part, own[part]) for part in in_chunks(len(own), count)] for own in reads]
    earlier = slice(0, events[-1])
    following = latest[earlier] + 1
    cells = rows[following] * count + streams[earlier]
    return Checkpoints(steps, ages(earlier, events[following]), cells, chunks, cached)
