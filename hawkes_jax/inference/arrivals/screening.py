"""A short cut for one long log whose profile likelihood has a single clear peak in the decay.

The profile is evaluated on a subsample: short runs of events from all over the log, each after the
events that precede it, pooled into a few weighted ones. Newton's method on the whole log then
starts at that peak. The checks are heuristic, and any doubt leaves the log to `decay_search.py`.
"""

import math

import jax
import numpy as np

from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax.inference.arrival_likelihood import log_likelihood_and_derivatives
from hawkes_jax.inference.arrivals.decay_search import log_decay_grid, profiles
from hawkes_jax.inference.arrivals.packing import EVENT, SEPARATOR, UNOBSERVED, ScaledEvents, pack
from hawkes_jax.inference.arrivals.profile_likelihood import Profile
from hawkes_jax.inference.sequence import EventSequence

# A weak peak takes more runs to see.
_RUN_COUNTS, _RUN_LENGTH, _POOLS = (2**9, 2**12), 24, 24
# A gain g in the log-likelihood of the runs is uncertain by about √(2g), here by 7 % at most.
_CLEAR_GAIN = 400.0
_NEWTON_STEPS = 12

_derivatives = jax.jit(log_likelihood_and_derivatives, static_argnames="order")


def screened_maximum(events: ScaledEvents) -> tuple[Profile, np.ndarray] | None:
    """What `maximize_profile_likelihood` gives for this log, or `None` if the short cut fails."""
    is_one_window = len(events.gaps) == events.event_count + 2
    if not (events.is_plain and is_one_window) or events.is_marked:
        return None
    counts = (n for n in _RUN_COUNTS if 4 * n * (_RUN_LENGTH + _POOLS) < len(events.gaps))
    return next(filter(None, (_screen(events, runs) for runs in counts)), None)


def _screen(events: ScaledEvents, runs: int) -> tuple[Profile, np.ndarray] | None:
    """The maximum, if this many runs show a clear peak and the whole log bears it out."""
    gaps = events.gaps[:-1]
    subsample = _subsample(gaps, runs)
    grid = log_decay_grid(subsample, factor=2)
    points = profiles(pack([subsample], share=False), np.zeros(len(grid), int), grid)
    gains = points.log_likelihood - subsample.poisson_log_likelihood
    top = int(np.argmax(gains))
    gain_per_event = gains[top] / subsample.event_count
    sampled_gaps = subsample.gaps[subsample.kinds == EVENT] / subsample.rate
    missed = _gain_from_short_gaps(gaps) - _gain_from_short_gaps(sampled_gaps)
    if not _has_one_clear_peak(gains, points.decay_score, top) or missed > gain_per_event / 4:
        return None
    # The vertex of the parabola through the three highest points.
    below, middle, above = gains[top - 1 : top + 2]
    shift = (above - below) / (2 * middle - above - below) / 2
    decay = subsample.rate * math.exp(grid[top] + shift * (grid[1] - grid[0]))
    fraction = np.interp(shift, [-1, 0, 1], points.endogenous_fraction[top - 1 : top + 2])
    if (maximum := _newton(events, np.array([1 - fraction, fraction * decay, decay]))) is None:
        return None
    gain = maximum[0].log_likelihood[0] - events.poisson_log_likelihood
    is_near = abs(maximum[0].log_decay[0] - math.log(decay)) < 1
    return maximum if is_near and gain > 0.75 * gain_per_event * events.event_count else None


def _subsample(gaps: np.ndarray, runs: int) -> ScaledEvents:
    """Evenly spaced runs of observed events, with the events between them in unobserved pools."""
    count, times = len(gaps) - 1, np.cumsum(gaps)
    ends = (np.arange(1, runs + 1) * count // runs)[:, None]
    skipped = np.diff(ends, axis=0, prepend=0) - _RUN_LENGTH
    # Pools grow with their distance from the run, and each stands midway between its ends.
    distances = np.arange(_POOLS, -1, -1)
    distances = distances + np.round((skipped - _POOLS + 1.0) ** (distances / _POOLS) - 1)
    edges = ends - _RUN_LENGTH - distances.astype(int)
    observed = ends - np.arange(_RUN_LENGTH, 0, -1)
    instants = np.hstack([(times[edges[:, :-1]] + times[edges[:, 1:] - 1]) / 2, times[observed]])
    own_gaps = np.diff(instants.ravel(), prepend=0).reshape(instants.shape)
    own_gaps[:, _POOLS + 1 :] = gaps[observed[:, 1:]]
    rate = observed.size / max(own_gaps[:, _POOLS:].sum(), 1e-100)
    kinds = np.tile(np.repeat([UNOBSERVED, EVENT], [_POOLS, _RUN_LENGTH]), runs)
    return ScaledEvents(
        gaps=np.append(own_gaps * rate, SEPARATOR),
        weights=np.append(np.hstack([np.diff(edges), np.ones_like(observed)]), 0),
        kinds=np.append(kinds, UNOBSERVED),
        exposures=np.array([float(observed.size)]),
        event_count=observed.size,
        rate=rate,
        longest_window=times[-1] * rate,
    )


def _gain_from_short_gaps(gaps: np.ndarray) -> float:
    """The most that very short gaps can add to the log-likelihood of the average event."""
    short = gaps[gaps < 1e-3]
    return -float(np.sum(np.log(short[short > 0]))) / len(gaps)


def _has_one_clear_peak(gains: np.ndarray, scores: np.ndarray, top: int) -> bool:
    """Whether one narrow peak, away from the ends, is all that reaches half of the highest gain."""
    if not (gains[top] >= _CLEAR_GAIN and 0 < top < len(gains) - 1):
        return False
    high = np.flatnonzero(gains >= gains[top] / 2)
    rising = scores[high[0] : high[-1] + 1] > 0
    single = len(rising) == len(high) and np.all(rising[:-1] >= rising[1:])
    return bool(single and np.sum(gains >= gains[top] - 4 * math.sqrt(gains[top])) <= 4)


def _newton(events: ScaledEvents, point: np.ndarray) -> tuple[Profile, np.ndarray] | None:
    """Newton's method in the logarithms of a baseline, jump and decay, while ℓ is concave in them.

    Each step costs a pass over the log. A library's solver would spend one more on the last point,
    whose value the quadratic model already gives.
    """
    gaps = jax.device_put(pad(events.gaps[:-1], padded_length(events.event_count + 1)))
    sequence, horizon = EventSequence(gaps, events.event_count), events.exposures[0]
    for _ in range(_NEWTON_STEPS):
        at_point = _derivatives(point[0], point[1:2], point[2:], sequence, order=2)
        value, gradient, hessian = jax.device_get(at_point)
        value, score = value - point[0] * horizon, point * (np.hstack(gradient) - [horizon, 0, 0])
        curvature = -hessian * np.outer(point, point) - np.diag(score)
        if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] <= 0:
            return None
        step = np.linalg.solve(curvature, score)
        point = point * np.exp(step / max(2 * abs(step).max(), 1))
        if (gain := step @ score / 2) < 1e-5:
            level, jump, decay = point
            best = value + gain, math.log(decay), [level], jump, 1 - level, 0.0, True
            return Profile(*(np.array([field]) for field in best)), -hessian[None]
    return None
