"""A short cut for one long log whose likelihood has a single clear peak in the decay.

The decays are scanned on short runs of events from all over the log, each given its history in
pools. Newton's method on the whole log then climbs that peak. In any doubt the answer is `None`.
"""

import math

import jax
import numpy as np

from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax.inference.arrivals.decay_search import grid
from hawkes_jax.inference.arrivals.optimum import Optimum, standard_errors
from hawkes_jax.inference.arrivals.packing import EVENT, UNSEEN, WIPE, Sample, packed
from hawkes_jax.inference.arrivals.profile_likelihood import Profile
from hawkes_jax.inference.arrivals.rounds import profiles
from hawkes_jax.inference.sweep import sweep

_RUNS, _RUN, _POOLS = (2**9, 2**12), 24, 24
# A gain g in the log-likelihood of the runs is uncertain by about √(2g), here by 7 % at most.
_CLEAR_GAIN = 400.0
_NEWTON_STEPS = 12

_sweep = jax.jit(sweep, static_argnames="order")


def screened_fit(sample: Sample) -> Optimum | None:
    """The optimum of a plain sample of one window. A weak peak takes more runs to see."""
    tries = (runs for runs in _RUNS if 4 * runs * (_RUN + _POOLS) < len(sample.waits))
    return next(filter(None, (_screened(sample, runs) for runs in tries)), None)


def _screened(sample: Sample, number: int) -> Optimum | None:
    waits = sample.waits[:-1]
    runs, scale = _runs(waits, number)
    places = grid(runs, math.log(2))
    scan = profiles(packed([runs], share=False), np.zeros(len(places), int), places)
    gains = scan.log_likelihood + runs.exposures[0]
    top = int(np.argmax(gains))
    each = gains[top] / runs.exposures[0]
    unseen = _closeness(waits) - _closeness(runs.waits[runs.kinds == EVENT] / scale)
    if not _is_clear(gains, scan.trend, top) or unseen > each / 4:
        return None
    below, middle, above = gains[top - 1 : top + 2]
    shift = (above - below) / (2 * middle - above - below) / 2
    decay = scale * math.exp(places[top] + shift * (places[1] - places[0]))
    share = np.interp(shift, [-1, 0, 1], scan.share[top - 1 : top + 2])
    found = _climbed(sample, np.array([1 - share, share * decay, decay]))
    if found is None or not abs(math.log(found.decay / decay)) < 1:
        return None
    return found if found.best.log_likelihood / sample.exposures[0] + 1 > 0.75 * each else None


def _runs(waits: np.ndarray, number: int) -> tuple[Sample, float]:
    """The runs as a sample in their own mean gaps, and the factor that took the waits there."""
    count, times = len(waits) - 1, np.cumsum(waits)
    ends = (np.arange(1, number + 1) * count // number)[:, None]
    skipped = np.diff(ends, axis=0, prepend=0) - _RUN
    # Pools grow with their distance from the run, and each stands midway between its ends.
    sizes = np.arange(_POOLS, -1, -1)
    sizes = sizes + np.round((skipped - _POOLS + 1.0) ** (sizes / _POOLS) - 1).astype(int)
    edges, seen = ends - _RUN - sizes, ends - np.arange(_RUN, 0, -1)
    moments = np.hstack([(times[edges[:, :-1]] + times[edges[:, 1:] - 1]) / 2, times[seen]])
    gaps = np.diff(moments.ravel(), prepend=0).reshape(moments.shape)
    gaps[:, _POOLS + 1 :] = waits[seen[:, 1:]]
    exposure = max(gaps[:, _POOLS:].sum(), 1e-100)
    gaps = np.append(gaps, 0) * (scale := seen.size / exposure)
    earlier = np.append(0, np.hstack([edges[:, 1:], seen + 1]))
    moving = np.maximum.accumulate(np.where(gaps > 0, np.arange(len(gaps)), 0))
    joining = np.diff(earlier[moving], prepend=0)
    kinds = np.append(np.tile(np.repeat([UNSEEN, EVENT], [_POOLS, _RUN]), number), WIPE)
    exposures = np.array([float(seen.size)])
    return Sample(gaps, joining, kinds, None, exposures, None, None, times[-1] * scale), scale


def _closeness(waits: np.ndarray) -> float:
    """The most that very short waits can add to the log-likelihood of the average event."""
    short = waits[waits < 1e-3]
    return -float(np.sum(np.log(short[short > 0]))) / len(waits)


def _is_clear(gains: np.ndarray, trends: np.ndarray, top: int) -> bool:
    """Whether one narrow peak, away from the ends, is all that reaches half of the highest gain."""
    if not (gains[top] >= _CLEAR_GAIN and 0 < top < len(gains) - 1):
        return False
    high = np.flatnonzero(gains >= gains[top] / 2)
    rising = trends[high[0] : high[-1] + 1] > 0
    single = len(rising) == len(high) and np.all(rising[:-1] >= rising[1:])
    return bool(single and np.sum(gains >= gains[top] - 4 * math.sqrt(gains[top])) <= 4)


def _climbed(sample: Sample, point: np.ndarray) -> Optimum | None:
    """The maximum near a baseline, a jump and a decay."""
    count = len(sample.waits) - 2
    waits = jax.device_put(pad(sample.waits[:-1], padded_length(count + 1), front=True))
    for _ in range(_NEWTON_STEPS):
        value, gradient, hessian = jax.device_get(_sweep(point, waits, count, order=2))
        bends = -hessian * np.outer(point, point) - np.diag(point * gradient)
        if not np.isfinite(bends).all() or np.linalg.eigvalsh(bends)[0] <= 0:
            return None
        step = np.linalg.solve(bends, point * gradient)
        rise, point = (
            step @ (point * gradient) / 2,
            point * np.exp(step / max(2 * abs(step).max(), 1)),
        )
        if rise < 1e-5:
            level, jump, decay = point[:, None]
            best = Profile(value + rise, 1 - level, 0.0, level[None], jump, True)
            errors = standard_errors(sample, best, decay, -hessian[None], decay_is_free=True)
            return Optimum(best._replace(levels=level, jump=jump[0]), decay[0], False, errors[0])
    return None
