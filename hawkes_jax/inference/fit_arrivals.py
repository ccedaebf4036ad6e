"""Maximum likelihood for the arrivals, with no starting guess.

For a given decay the likelihood is concave in the baseline and the jump, and at its maximum the
expected number of events is the observed one. That leaves one number, the share of the events that
excitation explains, which Newton's method finds. The decay can have several optima, so it is
scanned over every time scale of the log and each promising peak is polished. Time is measured in
windows, so the unit cannot matter.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy.optimize import brentq

from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.inference.fit import Fit
from hawkes_jax.inference.likelihood import Gaps, padded_gaps, unit_excitation
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.numerics.arguments import is_traced

_SCAN_STEP = math.log(1.5)
_NEWTON_STEPS = 100
# Simulated Poisson logs gain less than this over the Poisson fit about 19 times in 20.
_CHANCE_GAIN = 3.0


class _Point(NamedTuple):
    """The best fit at one decay. `trend` times `share` is the slope of `gain` in `log_decay`."""

    log_decay: float
    share: float
    gain: float
    trend: float
    integral: float
    solved: bool


def fit_arrivals(events: Events) -> Fit[Hawkes]:
    """The Hawkes process of greatest likelihood, over all decays from one per window upwards.

    A slower decay is not considered: there a chance drift of the rate passes for excitation. The
    fit runs in float64, and the model keeps the origin and the unit of the events.

    Example:
        >>> events = hj.sample_events(hj.Hawkes(1.0, 0.5, 1.0), jax.random.key(0), 20_000.0)
        >>> fit = hj.fit_arrivals(events)
        >>> fit.converged, round(float(fit.model.branching_ratio), 1)
        (True, 0.5)
    """
    if is_traced(checked_events(events)):
        raise ValueError("fit_arrivals runs on the host. Call it outside jit, grad and vmap.")
    count, horizon = len(events), float(events.horizon)
    if count == 0 or horizon == 0:
        raise ValueError(
            f"events has {count} event(s) in a window of length {horizon:g}. A fit needs at least "
            "one event and a window of some length: pass start and end."
        )
    with jax.enable_x64(True):
        gaps = padded_gaps(events)
        waits = np.asarray(gaps.waits, dtype=np.float64) / horizon
        scaled = jax.device_put(gaps._replace(waits=waits, horizon=1.0))

        @functools.cache
        def profile(log_decay: float) -> _Point:
            return _Point(
                log_decay, *(x.item() for x in jax.device_get(_profile(log_decay, scaled)))
            )

        # Past the shortest wait, a faster decay only lowers the intensity at every event.
        best = _best(profile, math.log(2 / max(np.min(waits[waits > 0]), 1e-100)))

    excited = best.share > 0
    model = Hawkes(
        (1 - best.share) * count / horizon,
        best.share * count / (best.integral * horizon) if excited else 0.0,
        (math.exp(best.log_decay) if excited else count) / horizon,
        origin=events.origin,
        unit=events.unit,
    )
    log_likelihood = count * (math.log(count / horizon) - 1) + best.gain
    drifting = best.log_decay == 0 and best.gain > _CHANCE_GAIN
    return Fit(
        model=model,
        converged=best.solved and not drifting,
        log_likelihood=log_likelihood,
        aic=6 - 2 * log_likelihood,
        notes=tuple(_notes(events, model, best, drifting)),
    )


def _best(profile: Callable[[float], _Point], fastest: float) -> _Point:
    """The highest point of the profile, for a log decay from 0 to `fastest`."""
    grid = np.linspace(0, fastest, math.ceil(fastest / _SCAN_STEP) + 1)
    scan = [profile(float(log_decay)) for log_decay in grid]
    best = max(scan, key=lambda point: point.gain)
    for left, right in itertools.pairwise(scan):
        # How far the profile can rise between two points, generously.
        rise = _SCAN_STEP * max(left.trend * left.share, -right.trend * right.share) + 1
        if left.trend > 0 >= right.trend and max(left.gain, right.gain) + rise >= best.gain:
            peak, search = brentq(
                lambda x: profile(x).trend,
                left.log_decay,
                right.log_decay,
                xtol=1e-10,
                full_output=True,
                disp=False,
            )
            point = profile(peak)
            if point.gain >= best.gain:
                best = point._replace(solved=point.solved and search.converged)
    return best


@jax.jit
def _profile(log_decay: Array, gaps: Gaps) -> tuple[Array, ...]:
    def lift(log_decay: Array) -> tuple[Array, Array]:
        """At each event, the excitation over its average, less one."""
        excitation, integral = unit_excitation(jnp.exp(log_decay), gaps)
        relative = excitation / jnp.where(integral > 0, integral, 1)
        return jnp.where(gaps.is_event, relative - 1, 0), integral

    (lifts, integral), (slopes, _) = jax.jvp(lift, (log_decay,), (1.0,))
    share, solved = _best_share(lifts)
    gain = jnp.sum(jnp.log1p(share * lifts))
    return share, gain, jnp.sum(slopes / (1 + share * lifts)), integral, solved & jnp.isfinite(gain)


def _best_share(lifts: Array) -> tuple[Array, Array]:
    """The share in [0, 1) that maximises Σ log(1 + share × lift), by Newton's method in a bracket.

    Nothing excites the first event, so the sum falls without bound towards a share of one.
    """

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        share, low, high, _, steps = state
        terms = lifts / (1 + share * lifts)
        slope, curvature = jnp.sum(terms), jnp.sum(terms**2)
        low, high = jnp.where(slope > 0, share, low), jnp.where(slope < 0, share, high)
        newton = share + slope / curvature
        done = slope**2 <= 1e-18 * curvature
        inside = done | ((low < newton) & (newton < high))
        return jnp.where(inside, newton, (low + high) / 2), low, high, done, steps + 1

    poisson = jnp.sum(lifts) <= 0
    start = jnp.where(poisson, 0.0, 0.5), jnp.zeros(()), jnp.ones(()), poisson, jnp.array(0)
    end = lax.while_loop(lambda state: ~state[3] & (state[4] < _NEWTON_STEPS), improve, start)
    return jnp.maximum(end[0], 0), end[3]


def _notes(events: Events, model: Hawkes, best: _Point, drifting: bool) -> list[str]:
    notes = []
    if not best.solved:
        notes.append("The fit has not converged: the search for the maximum ran out of steps.")
    if drifting:
        notes.append(
            "The fit has not converged: the likelihood still rises at the slowest decay that the "
            "window can show. The rate drifts over the whole log, so fit a steadier or longer one."
        )
    if best.gain <= _CHANCE_GAIN:
        notes.append(
            "The excitation is no more than chance gives, so the log is consistent with Poisson "
            "arrivals and the decay means little."
        )
    if model.branching_ratio >= 1:
        notes.append(
            f"The branching ratio is {model.branching_ratio:.3g}. From 1 upwards arrivals grow "
            "without bound, and there is no steady state."
        )
    if tied := int(np.sum(events.gaps[1:-1] == 0)):
        notes.append(
            f"Events tied with the one before: {tied:,} of {len(events):,}. Tied events do not "
            "excite each other, so bursts faster than the clock go unseen."
        )
    return notes
