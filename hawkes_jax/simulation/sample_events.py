"""One simulated log, with every event in it."""

from collections.abc import Callable, Iterator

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
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.simulation.arrivals import Lanes, first_lanes, next_block
from hawkes_jax.simulation.branching import branching_times, stationary_count, suits_branching
from hawkes_jax.simulation.clock import after_wait, operational_time
from hawkes_jax.simulation.simulate import MAX_EVENTS, checked_limit
from hawkes_jax.simulation.stays import draw_stays

# An event takes a time, a gap and a stay. A mark is held twice while it is sorted.
_BYTES, _MARK_BYTES, _REMEDY = 24, 16, "Shorten the horizon."

# Some arrival times, and their marks if there are any.
_Arrivals = tuple[np.ndarray, np.ndarray | None]


def sample_events(
    model: Model, key: PRNGKeyArray, horizon: Lengths, *, max_events: int = MAX_EVENTS
) -> Events:
    """A simulated log on `[0, horizon]`, in float64, with the model's origin and unit.

    For a queue each arrival has its whole stay, even one that ends after the horizon. Those present
    at time 0 are not arrivals, so they are not in the log.

    Args:
        model: An arrival process or a `Queue`.
        key: A JAX random key.
        horizon: The length of the window.
        max_events: More arrivals than this raise a `ValueError`; the log is never cut short.

    Returns:
        The log, with `durations` for a queue and `marks` if the model has them.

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
        times, marks = _arrivals(form, key, end, checked_limit(max_events))
        stays = stays_at(bare.service, stay_key, times) if isinstance(bare, Queue) else None
    arrivals = arrivals_of(model)
    return with_clock(adopted(times, end, stays, marks), arrivals.origin or 0.0, arrivals.unit)


def _arrivals(form: StateSpace, key: Array, end: float, limit: int) -> _Arrivals:
    """The sorted arrivals of all streams. They are drawn in operational time."""
    plain = form.in_operational_time()
    length = end if form.clock is None else float(_operational_time(form, np.float64(end)))
    if suits_branching(plain, length):
        blocks = ((times, None) for times in branching_times(plain, key, length))
        expected = 1.02 * stationary_count(plain, length)
    else:
        blocks, expected = _sequential_arrivals(plain, key, length), 0
    size = _BYTES + _MARK_BYTES * (form.marks is not None)
    check_memory(size * min(expected, limit), _REMEDY)
    # Fresh memory costs as much as the draws, so the times go straight into one array.
    times, marks, count = np.empty(0), [], 0
    for block, own_marks in blocks:
        count += len(block)
        if count > limit:
            raise ValueError(
                f"More than max_events={limit:,} arrivals came before {end:g}, at a branching "
                f"ratio of {form.branching_ratio:.3g}. Raise max_events or shorten the horizon."
            )
        if count > len(times):
            check_memory(size * count, _REMEDY)
            capacity = max(count + count // 4, int(min(expected, 16 * count + 2**21)))
            times.resize(capacity, refcheck=False)
        times[count - len(block) : count] = block
        marks.append(own_marks)
    times.resize(count, refcheck=False)
    if form.clock is not None:
        times = _in_blocks(lambda _, block: _real_times(form, block), times).clip(max=end)
    if form.marks is None:
        times.sort()
        return times, None
    order = np.argsort(times)
    return times[order], np.concatenate(marks)[order]


_operational_time = jax.jit(portable(operational_time))


@jax.jit
@portable
def _real_times(form: StateSpace, operational: Array) -> Array:
    return after_wait(form, DoubleWord.zeros(()), operational).high


def _sequential_arrivals(form: StateSpace, key: Array, end: float) -> Iterator[_Arrivals]:
    """The arrivals of one path that is split over all lanes, a block at a time."""
    form, horizon = jax.device_put((form, np.float64(end)))
    lanes, busy = _first_lanes(form), True
    while busy:
        lanes, key, slots, marks, busy = _next_times(form, lanes, key, horizon)
        slots = np.asarray(slots)
        filled = slots >= 0
        yield slots[filled], None if marks is None else np.asarray(marks)[filled]


@jax.jit
@portable
def _first_lanes(form: StateSpace) -> Lanes:
    return first_lanes(form, 1, tuning().path_lanes)


@jax.jit
@portable
def _next_times(form: StateSpace, lanes: Lanes, key: Array, horizon: Array) -> tuple:
    """The lanes and key after a block, each slot's time or −1, its mark, and whether more come."""
    key, own = jax.random.split(key)
    lanes, block = next_block(form, lanes, own, horizon=horizon, paths=1, steps=tuning().path_steps)
    times = jnp.where(block.path == 0, block.time.high, -1)
    return lanes, key, times, block.mark, jnp.any(lanes.path == 0)


def _in_blocks(function: Callable[[int, np.ndarray], Array], times: np.ndarray) -> np.ndarray:
    """A value for each time, from numbered blocks of one size, so that `function` compiles once."""
    size = tuning().path_lanes * tuning().path_steps
    *whole, rest = np.split(times, range(size, len(times) + 1, size))
    blocks = enumerate([*whole, np.pad(rest, (0, size - len(rest)))])
    return np.concatenate([function(*numbered) for numbered in blocks])[: len(times)]


def stays_at(service: Service, key: Array, times: np.ndarray) -> np.ndarray:
    """Independent stays that begin at these times."""
    service = jax.device_put(service)
    return _in_blocks(lambda index, block: _block_of_stays(service, key, index, block), times)


@jax.jit
@portable
def _block_of_stays(service: Service, key: Array, index: int, times: Array) -> Array:
    return draw_stays(service, jax.random.fold_in(key, index), DoubleWord(times, None))
