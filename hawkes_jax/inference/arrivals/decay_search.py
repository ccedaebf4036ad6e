"""The search over the decay, for one sample or thousands at once.

The likelihood can have several peaks in the decay. It is scanned over every time scale of a log,
then more finely wherever the highest peak could be, and each promising peak is polished.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root

from hawkes_jax.inference.arrivals.optimum import Optimum, standard_errors
from hawkes_jax.inference.arrivals.packing import Sample, packed, unexcited
from hawkes_jax.inference.arrivals.profile_likelihood import Profile
from hawkes_jax.inference.arrivals.rounds import Tables, informations, joined, profiles, taken

_STEP = math.log(4)


class Scan(NamedTuple):
    """The profile at some logs of decays, in order of member and then of decay."""

    members: np.ndarray
    places: np.ndarray
    found: Profile

    @property
    def heights(self) -> np.ndarray:
        return np.nan_to_num(self.found.log_likelihood, nan=-np.inf, neginf=-np.inf)

    @property
    def firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.members, prepend=-1))

    def merged(self, other: "Scan") -> "Scan":
        both = joined([self, other])
        return taken(both, np.lexsort((both.places, both.members)))


def grid(sample: Sample, step: float = _STEP) -> np.ndarray:
    """The logs of the decays to try first, from one per window upwards."""
    # Past the shortest wait, a faster decay only lowers the intensity at every event.
    shortest = sample.waits[sample.waits > 0].min()
    slowest, fastest = -math.log(sample.longest), math.log(2 / max(shortest, 1e-100))
    steps = math.ceil((fastest - slowest) / step)
    return slowest + (fastest - slowest) / steps * np.arange(steps + 1)


def best_fits(samples: Sequence[Sample], decay: float | None = None) -> list[Optimum]:
    """Each sample's optimum, over all decays or at a held one."""
    grids = [grid(sample) if decay is None else np.log([decay]) for sample in samples]
    sizes = [len(each) for each in grids]
    members, places = np.repeat(range(len(grids)), sizes), np.concatenate(grids)
    # A table is scanned as long as its longest grid, so it gets grids of like length.
    order = np.argsort(sizes)
    tables = packed([samples[i] for i in order], share=len(samples) > 1)
    tables = [(order[positions], table) for positions, table in tables]
    scan = Scan(members, places, profiles(tables, members, places))
    slowest, floors = places[scan.firsts], np.array([unexcited(sample) for sample in samples])
    if len(left := _in_reach(scan, floors)):
        scan = scan.merged(_middles(tables, scan, left))
    for _ in range(2):
        if len(left := _wavering(scan, _in_reach(scan, floors))):
            scan = scan.merged(_middles(tables, scan, left))
    left = _in_reach(scan, floors)
    if len(left := left[(scan.found.trend[left] > 0) & (scan.found.trend[left + 1] <= 0)]):
        scan = scan.merged(_peaks(samples, tables, scan, left))

    top = taken(scan, np.lexsort((-scan.heights, scan.members))[scan.firsts])
    best, decays, free = top.found, np.exp(top.places), decay is None
    matrices = informations(tables, best, decays)
    errors = standard_errors(samples[0], best, decays, matrices, decay_is_free=free)
    return list(map(Optimum, map(Profile, *best), decays, (top.places == slowest) & free, errors))


def _in_reach(scan: Scan, floors: np.ndarray) -> np.ndarray:
    """The points after which the profile could, generously, reach the highest of its sample.

    `floors` has the heights with no excitation. Kernels whose decays are a factor of two apart
    have a correlation of 0.94, so most of a peak's gain over the floor shows at the next point.
    """
    heights, slopes = scan.heights, scan.found.trend * scan.found.share
    highest = np.maximum.reduceat(heights, scan.firsts)[scan.members[1:]]
    higher, width = np.maximum(heights[:-1], heights[1:]), np.diff(scan.places)
    with np.errstate(invalid="ignore"):
        rise = np.fmax(
            np.maximum(slopes[:-1], -slopes[1:]), (higher - floors[scan.members[1:]]) / 4
        )
        return np.flatnonzero((higher + width * rise + 1 >= highest) & (np.diff(scan.members) == 0))


def _wavering(scan: Scan, left: np.ndarray) -> np.ndarray:
    """Those of the points after which a peak could hide between two slopes of one sign.

    The cubic through both heights and slopes then flattens out, or turns.
    """
    slopes, x = scan.found.trend * scan.found.share, np.linspace(0, 1, 9)[1:-1, None]
    first, last = slopes[left], slopes[left + 1]
    with np.errstate(invalid="ignore"):
        mean = (np.diff(scan.heights) / np.diff(scan.places).clip(min=1e-9))[left]
        line = first + (last - first) * x
        cubic = line + 6 * x * (1 - x) * (mean - (first + last) / 2)
        return left[(first * last > 0) & np.any(cubic / np.where(line == 0, 1, line) < 0.5, axis=0)]


def _middles(tables: Tables, scan: Scan, left: np.ndarray) -> Scan:
    places, shares = ((x[left] + x[left + 1]) / 2 for x in (scan.places, scan.found.share))
    return Scan(scan.members[left], places, profiles(tables, scan.members[left], places, shares))


def _peaks(samples: Sequence[Sample], tables: Tables, scan: Scan, left: np.ndarray) -> Scan:
    """Where the trend is zero after each of the points `left`."""
    latest, members = taken(scan, left), scan.members[left]
    if len(samples) > 1 and len(more := 1 + np.flatnonzero(np.diff(members) == 0)):
        # One log's second peak would cost its whole table a second turn, so those get their own.
        extra = packed([samples[i] for i in members[more]], share=True)
        tables = tables + [(len(samples) + positions, table) for positions, table in extra]
        members[more] = len(samples) + np.arange(len(more))
    fall = scan.found.trend[left] - scan.found.trend[left + 1]

    def move(who: np.ndarray, places: np.ndarray) -> None:
        found = profiles(tables, members[who], places, latest.found.share[who])
        for column, values in zip((latest.places, *latest.found), (places, *found), strict=True):
            column[who] = values

    def trend(x: np.ndarray, who: np.ndarray) -> np.ndarray:
        who = who.astype(int)
        for end in (left[who], left[who] + 1):
            if np.array_equal(x, scan.places[end]):
                return scan.found.trend[end] / fall[who]
        move(who, np.where(np.isfinite(x), x, latest.places[who]))
        return latest.found.trend[who] / fall[who]

    peaks = find_root(
        trend,
        (scan.places[left], scan.places[left + 1]),
        args=(np.arange(len(left)),),
        tolerances={"xatol": 1e-9, "xrtol": 0, "fatol": 1e-9},
    )
    if len(behind := np.flatnonzero(np.abs(peaks.x - latest.places) > 1e-9)):
        move(behind, peaks.x[behind])
    latest.found.solved[~peaks.success] = False
    return latest
