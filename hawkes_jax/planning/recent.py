"""Whether the level of a log has moved, and since when.

The arrivals are counted in equal blocks back from the end, and any cycle is taken out. Binary
segmentation (Scott and Knott, "A cluster analysis method for grouping means in the analysis of
variance", 1974) then splits the square roots of the counts where Student's t for a change of mean
is greatest, and goes on in the later part. The spread is that of the blocks themselves, widened for
their correlation, so that bursts do not pass for a move.
"""

import datetime
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from hawkes_jax._utils.time_units import convert
from hawkes_jax.data.events import Floats
from hawkes_jax.planning.exposure import Exposure

# A move is by more than this factor, and as unlikely as this by chance.
_LEAST_MOVE, _CHANCE = 1.15, 0.01
# A level that is back within this share of the whole log's has not moved.
_LEAST_SHOWN = 0.05
_EQUAL_BLOCKS, _FEWEST_BLOCKS, _FEWEST_ARRIVALS = 24, 3, 70
# A trend is a move, though it leaves residuals with a correlation near 1.
_MOST_CORRELATION = 0.5


class Recent(NamedTuple):
    """Since when the level has held, and its rate over the whole log's. From 0 it never moved."""

    start: float = 0.0
    ratio: float = 1.0


class Blocks(NamedTuple):
    """Their width, how many make a cycle, and whether a fall can be told from a night or weekend.

    A level lasts whole cycles.
    """

    width: float
    cycle: int = 1
    show_falls: bool = True


def _blocks_for(exposure: Exposure) -> Blocks:
    events, end = exposure.events, float(exposure.events.horizon)
    if not isinstance(events.origin, datetime.datetime) or events.unit is None:
        return Blocks(end / _EQUAL_BLOCKS)
    day = convert(1.0, "d", events.unit)
    if exposure.length >= 2 * _FEWEST_BLOCKS * day:
        return Blocks(day, 7 if exposure.length >= 21 * day else 1)
    if end >= day / 2:
        return Blocks(day / 8, 8, show_falls=False)
    return Blocks(end / _EQUAL_BLOCKS, show_falls=False)


def recent_level(exposure: Exposure) -> Recent:
    """The last stretch of the log over which the rate of arrivals shows no change."""
    events, end = exposure.events, float(exposure.events.horizon)
    width, cycle, show_falls = _blocks_for(exposure)
    edges = end - width * np.arange(int(end / width + 1e-9) + 1, dtype=np.float64)
    counts = -np.diff(np.searchsorted(events.times, edges, "right"))
    # The blocks that no outage touches, the latest first.
    blocks = np.flatnonzero(-np.diff(exposure.covered_by(edges)) > 0.999 * width)
    counts, places = counts[blocks], blocks % cycle
    usual = (np.bincount(places, counts) / np.maximum(np.bincount(places), 1))[places]
    # Nights and closed days vary little, and would hide the spread of the others.
    is_busy = usual * len(usual) > counts.sum() / 2
    blocks, counts, usual = blocks[is_busy], counts[is_busy], usual[is_busy]
    effects = len(set(places[is_busy]))

    kept = len(blocks)
    while later := _last_change(counts[:kept], usual[:kept], effects):
        kept = later
    if kept == len(blocks):
        return Recent()
    start = float(edges[blocks[kept] // cycle * cycle])
    recent = exposure.since(start)
    ratio = recent.arrivals / recent.length * exposure.length / exposure.arrivals
    change = abs(ratio - 1) if show_falls else ratio - 1
    if recent.arrivals < _FEWEST_ARRIVALS or change < _LEAST_SHOWN:
        return Recent()
    return Recent(end - float(recent.events.horizon), ratio)


def _last_change(counts: Floats, usual: Floats, effects: int) -> int:
    """How many of the blocks come after the clearest change of level, or 0 if there is none.

    The `usual` counts are so many `effects` of a cycle, which were estimated from the counts.
    """
    fewest = max(effects, _FEWEST_BLOCKS)
    size, sizes = len(counts), np.arange(fewest, len(counts) - fewest + 1)
    sizes = sizes[np.cumsum(counts)[sizes - 1] >= _FEWEST_ARRIVALS]
    if len(sizes) == 0:
        return 0
    values = np.sqrt(counts) - np.sqrt(usual * counts.sum() / usual.sum())
    values -= values.mean()
    explained = np.cumsum(values)[sizes - 1] ** 2 * size / (sizes * (size - sizes))
    later = int(sizes[np.argmax(explained)])
    residuals = np.concatenate([part - part.mean() for part in np.split(values, [later])])
    # The square root of a Poisson count has a variance of a quarter.
    freedom = size - effects - 1
    squares = max(residuals @ residuals, freedom / 4)
    correlation = np.clip(residuals[1:] @ residuals[:-1] / squares, 0, _MOST_CORRELATION)
    variance = squares / freedom * (1 + correlation) / (1 - correlation)
    is_clear = explained.max() > variance * stdtrit(freedom, _CHANCE / 2 / len(sizes)) ** 2
    after, before = (
        counts[part].sum() / max(usual[part].sum(), 1e-9) for part in np.s_[:later, later:]
    )
    return later if is_clear and max(after, before) > _LEAST_MOVE * min(after, before) else 0
