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
from hawkes_jax.models.queue import (
    Model,
    Queue,
    arrivals_of,
    in_model_unit,
    prepared,
    state_space_of,
)
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.simulation.arrivals import Lanes, first_lanes, next_block
from hawkes_jax.simulation.branching import branching_times, stationary_count, suits_branching
from hawkes_jax.simulation.simulate import MAX_EVENTS, checked_limit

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

    Returns:
        The log, with `durations` for a queue.

    Raises:
        ValueError: An argument is traced or not valid, or the log passes `max_events` or the
            memory limit.

    Examples:
        >>> events = hj.sample_events(hj.Hawkes(1.0, 0.5, 1.0), jax.random.key(0), 1000.0)
        >>> 1500 < len(events) < 2500
        True
    """
    if is_traced((model, key, horizon)):
        raise ValueError("sample_events has no fixed size, so it cannot be traced. Use simulate.")
    with on_the_host(), jax.enable_x64(True):
        bare, key = prepared(model), checked_key(key)
        end = float(NON_NEGATIVE.check("horizon", in_model_unit("horizon", horizon, model)))
        key, stay_key = jax.random.split(key)
        form = state_space_of(jax.device_get(arrivals_of(bare)))
        times = _arrival_times(form, key, end, checked_limit(max_events))
        stays = _stays(bare.service, stay_key, len(times)) if isinstance(bare, Queue) else None
    arrivals = arrivals_of(model)
    return with_clock(adopted(times, end, stays), arrivals.origin or 0.0, arrivals.unit)


def _arrival_times(form: StateSpace, key: Array, end: float, limit: int) -> np.ndarray:
    """The sorted arrival times of all streams, by the faster method that applies."""
    if suits_branching(form, end):
        blocks, expected = branching_times(form, key, end), 1.02 * stationary_count(form, end)
    else:
        blocks, expected = _sequential_times(form, key, end), 0
    check_memory(_BYTES * min(expected, limit), _REMEDY)
    # Fresh memory costs as much as the draws, so the times go straight into one array.
    times, count = np.empty(0), 0
    for block in blocks:
        count += len(block)
        if count > limit:
            raise ValueError(
                f"More than max_events={limit:,} arrivals came before {end:g}, at a branching "
                f"ratio of {form.branching_ratio:.3g}. Raise max_events or shorten the horizon."
            )
        if count > len(times):
            check_memory(_BYTES * count, _REMEDY)
            capacity = max(count + count // 4, int(min(expected, 16 * count + 2**21)))
            times.resize(capacity, refcheck=False)
        times[count - len(block) : count] = block
    times.resize(count, refcheck=False)
    times.sort()
    return times


def _sequential_times(form: StateSpace, key: Array, end: float) -> Iterator[np.ndarray]:
    """The arrival times of one path that is split over all lanes, a block at a time."""
    form, horizon = jax.device_put((form, np.float64(end)))
    lanes, busy = _first_lanes(form), True
    while busy:
        lanes, key, slots, busy = _next_times(form, lanes, key, horizon)
        slots = np.asarray(slots)
        yield slots[slots >= 0]


@jax.jit
@portable
def _first_lanes(form: StateSpace) -> Lanes:
    return first_lanes(form, 1, tuning().path_lanes)


@jax.jit
@portable
def _next_times(form: StateSpace, lanes: Lanes, key: Array, horizon: Array) -> tuple:
    """The lanes and key after a block, its times or −1 in each slot, and whether more will come."""
    key, own = jax.random.split(key)
    lanes, block = next_block(form, lanes, own, horizon=horizon, paths=1, steps=tuning().path_steps)
    return lanes, key, jnp.where(block.path == 0, block.time.high, -1), jnp.any(lanes.path == 0)


def _stays(service: Service, key: Array, count: int) -> np.ndarray:
    """Independent stays. They are drawn in blocks of one size, which compiles once."""
    size = tuning().path_lanes * tuning().path_steps
    blocks = [_block_of_stays(service, key, block, size) for block in range(count // size + 1)]
    return np.concatenate(blocks)[:count]


@jax.jit(static_argnames="size")
@portable
def _block_of_stays(service: Service, key: Array, block: int, size: int) -> Array:
    return service.sample(jax.random.fold_in(key, block), (size,))
