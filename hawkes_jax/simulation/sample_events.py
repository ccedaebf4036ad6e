"""One simulated log, with every event in it."""

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hawkes_jax.data.events import Events
from hawkes_jax.models.queue import Model, Queue, arrivals_of, prepared
from hawkes_jax.numerics.arguments import NON_NEGATIVE, Numbers, checked_key, is_traced
from hawkes_jax.numerics.clock import with_clock
from hawkes_jax.simulation.arrivals import Lanes, first_lanes, next_block
from hawkes_jax.simulation.options import MAX_EVENTS, checked_limit
from hawkes_jax.simulation.steps import step_for

_LANES, _STEPS = 128, 64


def sample_events(
    model: Model, key: PRNGKeyArray, horizon: Numbers, *, max_events: int = MAX_EVENTS
) -> Events:
    """A simulated log on `[0, horizon]`, in float64, with the model's origin and unit.

    For a queue each arrival has its whole stay, even one that ends after the horizon. Those present
    at time 0 are not arrivals, so they are not in the log.

    Args:
        model: A `Hawkes` or a `Queue`.
        key: A JAX random key.
        horizon: The length of the window.
        max_events: More arrivals than this raise a `ValueError`; the log is never cut short.

    Example:
        >>> events = hj.sample_events(hj.Hawkes(1.0, 0.5, 1.0), jax.random.key(0), 1000.0)
        >>> 1500 < len(events) < 2500
        True
    """
    if is_traced((model, key, horizon)):
        raise ValueError("sample_events has no fixed size, so it cannot be traced. Use simulate.")
    with jax.enable_x64(True):
        bare, key = prepared(model), checked_key(key)
        end, limit = NON_NEGATIVE.check("horizon", horizon), checked_limit(max_events)
        state = _start(bare)
        times, stays, count, busy = [], [], 0, True
        while busy:
            state, key, *block = _next(bare, state, key, end)
            arrived, time, stay, busy = jax.device_get(block)
            times.append(time[arrived])
            stays.append(None if stay is None else stay[arrived])
            count += len(times[-1])
            if count > limit:
                raise ValueError(
                    f"More than max_events={limit:,} arrivals came before {end:g}, at a branching "
                    f"ratio of {arrivals_of(bare).branching_ratio:.3g}. Raise max_events or "
                    "shorten the horizon."
                )
    clock = arrivals_of(model)
    durations = np.concatenate(stays) if isinstance(model, Queue) else None
    events = Events(np.concatenate(times), start=0, end=end, durations=durations)
    return with_clock(events, clock.origin or 0.0, clock.unit)


@jax.jit
def _start(model: Model) -> Lanes:
    return first_lanes(arrivals_of(model), 1, _LANES)


@jax.jit
def _next(model: Model, state: Lanes, key: Array, horizon: Array) -> tuple:
    arrivals = arrivals_of(model)
    key, arrival_key, service_key = jax.random.split(key, 3)
    state, block = next_block(
        arrivals,
        step_for(arrivals, "exact"),
        state,
        arrival_key,
        horizon=horizon,
        paths=1,
        steps=_STEPS,
    )
    stays = (
        model.service.sample(service_key, block.path.shape) if isinstance(model, Queue) else None
    )
    return state, key, block.path == 0, block.time.rounded, stays, (state.path == 0).any()
