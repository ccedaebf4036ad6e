"""One simulated log, with every event in it."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hawkes_jax._utils.jax_settings import on_the_host, portable
from hawkes_jax._utils.runtime import check_memory, tuning
from hawkes_jax._utils.time_units import Lengths, with_clock
from hawkes_jax._utils.validation import NON_NEGATIVE, checked_key, is_traced
from hawkes_jax.data.events import Events, adopted
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.queue import Model, Queue, arrivals_of, in_model_unit, prepared
from hawkes_jax.models.service.base import Service
from hawkes_jax.simulation.arrivals import Lanes, first_lanes, next_block
from hawkes_jax.simulation.branching import cluster_times, suits_clusters
from hawkes_jax.simulation.next_arrival import step_for
from hawkes_jax.simulation.options import MAX_EVENTS, checked_limit

# An event takes a time, a gap and a stay.
_BYTES, _REMEDY = 24, "Shorten the horizon."


def sample_events(
    model: Model, key: PRNGKeyArray, horizon: Lengths, *, max_events: int = MAX_EVENTS
) -> Events:
    """A simulated log on `[0, horizon]`, in float64, with the model's origin and unit.

    For a queue each arrival has its whole stay, even one that ends after the horizon. Those present
    at time 0 are not arrivals, so they are not in the log.

    Args:
        model: A `Hawkes` or a `Queue`.
        key: A JAX random key.
        horizon: The length of the window.
        max_events: More arrivals than this raise a `ValueError`; the log is never cut short.

    Examples:
        >>> events = hj.sample_events(hj.Hawkes(1.0, 0.5, 1.0), jax.random.key(0), 1000.0)
        >>> 1500 < len(events) < 2500
        True
    """
    if is_traced((model, key, horizon)):
        raise ValueError("sample_events has no fixed size, so it cannot be traced. Use simulate.")
    with on_the_host(), jax.enable_x64(True):
        bare, key = prepared(model), checked_key(key)
        end, limit = (
            NON_NEGATIVE.check("horizon", in_model_unit("horizon", horizon, model)),
            checked_limit(max_events),
        )
        key, stay_key = jax.random.split(key)
        times = _arrival_times(arrivals_of(bare), key, float(end), limit)
        stays = _stays(bare.service, stay_key, len(times)) if isinstance(bare, Queue) else None
    clock = arrivals_of(model)
    events = adopted(times, float(end), stays)
    return with_clock(events, clock.origin or 0.0, clock.unit)


def _arrival_times(arrivals: Hawkes, key: Array, end: float, limit: int) -> np.ndarray:
    if suits_clusters(arrivals, end):
        blocks = cluster_times(arrivals, key, end)
        room = (
            1.02
            * end
            * float(arrivals.baseline)
            / (1 - float(arrivals.jump) / float(arrivals.decay))
        )
    else:
        blocks, room = _lane_times(arrivals, key, end), 0
    check_memory(_BYTES * min(room, limit), _REMEDY)
    # Fresh memory costs as much as the draws, so the times go straight into one array.
    times, count = np.empty(0), 0
    for block in blocks:
        count += len(block)
        if count > limit:
            raise ValueError(
                f"More than max_events={limit:,} arrivals came before {end:g}, at a branching "
                f"ratio of {arrivals.branching_ratio:.3g}. Raise max_events or shorten the horizon."
            )
        if count > len(times):
            check_memory(_BYTES * count, _REMEDY)
            times.resize(
                max(count + count // 4, int(min(room, 16 * count + 2**21))), refcheck=False
            )
        times[count - len(block) : count] = block
    times.resize(count, refcheck=False)
    times.sort()
    return times


def _lane_times(arrivals: Hawkes, key: Array, end: float) -> Iterator[np.ndarray]:
    arrivals, horizon = jax.device_put((arrivals, np.float64(end)))
    state, busy = _start(arrivals), True
    while busy:
        state, key, slots, busy = _next(arrivals, state, key, horizon)
        slots = np.asarray(slots)
        yield slots[slots >= 0]


def _stays(service: Service, key: Array, count: int) -> np.ndarray:
    size = tuning().path_lanes * tuning().path_steps
    blocks = [_sample(service, key, block, size) for block in range(count // size + 1)]
    return np.concatenate(blocks)[:count]


@jax.jit(static_argnames="size")
@portable
def _sample(service: Service, key: Array, block: int, size: int) -> Array:
    return service.sample(jax.random.fold_in(key, block), (size,))


@jax.jit
@portable
def _start(arrivals: Hawkes) -> Lanes:
    return first_lanes(arrivals, 1, tuning().path_lanes)


@jax.jit
@portable
def _next(arrivals: Hawkes, state: Lanes, key: Array, horizon: Array) -> tuple:
    """The state and key after a block, its times or −1 in each slot, and whether more will come."""
    key, own = jax.random.split(key)
    step, steps = step_for(arrivals, "exact"), tuning().path_steps
    state, block = next_block(arrivals, step, state, own, horizon=horizon, paths=1, steps=steps)
    return state, key, jnp.where(block.path == 0, block.time.rounded, -1), jnp.any(state.path == 0)
