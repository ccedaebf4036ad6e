"""A log that is built as its times come, so that the work overlaps with whatever makes them."""

import itertools
import mmap
import sys
from collections.abc import Iterator

import numpy as np

from hawkes_jax._utils.validation import with_fields
from hawkes_jax.data.events import Events, Floats, fill_low_words


def from_blocks(blocks: Iterator[Floats], horizon: float, capacity: int) -> Events:
    """The log of times from 0 to `horizon` that come in order. They are not checked.

    `capacity` is a generous guess at their number. Room that stays empty takes no memory.
    """
    times, gaps = _untouched(capacity + 1), _untouched(capacity + 1)
    words, count = _untouched(capacity + 1).view(np.float32).reshape(2, -1), 0

    def append(block: Floats) -> int:
        own = slice(count, count + len(block))
        times[own] = block
        np.subtract(block[1:], block[:-1], out=gaps[own][1:])
        gaps[own][:1] = block[:1] - (times[count - 1] if count else 0)
        fill_low_words(words[:, own], block)
        return own.stop

    for block in blocks:
        if (needed := count + len(block)) > capacity:
            return from_blocks(itertools.chain([times[:count], block], blocks), horizon, 2 * needed)
        count = append(block)
    append(np.array([horizon], float))
    times.flags.writeable = gaps.flags.writeable = False
    return with_fields(
        Events([], start=0, end=horizon),
        times=times[:count],
        gaps=gaps[: count + 1],
        _low_words=words[:, : count + 1],
    )


def _untouched(length: int) -> Floats:
    """An array whose pages are mapped one by one as they are written, and never as huge ones."""
    if sys.platform != "linux":  # Only there does NumPy ask for huge pages.
        return np.empty(length)
    return np.frombuffer(mmap.mmap(-1, 8 * length, access=mmap.ACCESS_COPY))
