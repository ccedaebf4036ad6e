"""One simulated log, with every event in it."""

import operator
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hawkes_jax._utils.jax_settings import on_the_host, portable
from hawkes_jax._utils.runtime import check_memory, tuning
from hawkes_jax._utils.stream_names import Names, positions_of, sorted_names
from hawkes_jax._utils.time_units import Lengths, with_clock
from hawkes_jax._utils.validation import NON_NEGATIVE, checked_key, is_traced, with_fields
from hawkes_jax.data.events import Events, adopted, with_columns
from hawkes_jax.data.from_blocks import from_blocks
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.multivariate import MultivariateHawkes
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
from hawkes_jax.models.streams import names_of, stream_count
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.simulation.arrivals import Lanes, first_lanes, next_block
from hawkes_jax.simulation.branching import branching_times, stationary_count, suits_branching
from hawkes_jax.simulation.clock import after_wait, operational_time
from hawkes_jax.simulation.simulate import MAX_EVENTS, checked_limit
from hawkes_jax.simulation.sorting import Drawn, in_time_order
from hawkes_jax.simulation.stays import draw_stays
from hawkes_jax.simulation.stream_branching import stream_branching, suits_stream_branching
from hawkes_jax.simulation.unborn_children import ordered_times, suits_unborn_children

# An event takes a time, a gap and a stay. A mark or a stream is held twice while it is sorted.
_BYTES, _COLUMN_BYTES, _REMEDY = 24, 16, "Shorten the horizon."
_STREAM_BLOCK = 2**13

# The blocks of a column, or `None` if the log lacks it.
_Parts = list[np.ndarray] | None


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
        The log, with `durations` for a queue and `marks` if the model has them. That of a
        `MultivariateHawkes` has `streams`, and the name of every stream, even of an empty one.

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
        form, limit = _on_host(arrivals_of(bare)), checked_limit(max_events)
        if suits_unborn_children(form, end):
            log = _ordered_log(form, key, end, limit)
            drawn = Drawn(log.times)
        else:
            drawn = _arrivals(form, key, end, limit)
            log = adopted(drawn.times, end, None)
        stays = None
        if isinstance(bare, Queue) and isinstance(bare.service, tuple):
            stays = _stays_by_stream(bare.service, stay_key, drawn)
        elif isinstance(bare, Queue):
            stays = stays_at(bare.service, stay_key, drawn.times)
    arrivals, log = arrivals_of(model), with_columns(log, stays, drawn.marks)
    if isinstance(arrivals, MultivariateHawkes):
        log = _with_streams(log, drawn.streams, names_of(arrivals))
    return with_clock(log, arrivals.origin or 0.0, arrivals.unit)


def _on_host(arrivals: Arrivals) -> StateSpace:
    """The form, in NumPy. That of several streams takes enough operations to be worth compiling."""
    if stream_count(arrivals) == 1:
        return state_space_of(jax.device_get(arrivals))
    return jax.device_get(_state_space_of(arrivals))


def _with_streams(log: Events, streams: np.ndarray | None, names: Names) -> Events:
    """The log with these positions in a model's names, which a log holds sorted."""
    in_order = sorted_names(names)
    streams = np.zeros(len(log), np.int32) if streams is None else streams
    if in_order != names:
        streams = positions_of("streams", names, in_order)[streams]
    positions = streams.astype(np.int32, copy=False)
    positions.flags.writeable = False
    return with_fields(log, streams=positions, stream_names=in_order)


def _up_to(limit: int, blocks: Iterator[Drawn], form: StateSpace, end: float) -> Iterator[Drawn]:
    """The blocks, which raise once they hold more than `limit` arrivals."""
    count = 0
    for block in blocks:
        if (count := count + len(block.times)) > limit:
            raise ValueError(
                f"More than max_events={limit:,} arrivals came before {end:g}, at a branching "
                f"ratio of {form.branching_ratio:.3g}. Raise max_events or shorten the horizon."
            )
        yield block


def _ordered_log(form: StateSpace, key: Array, end: float, limit: int) -> Events:
    """The log of a form that `suits_unborn_children`."""
    expected = min(1.02 * stationary_count(form, end), limit)
    check_memory(_BYTES * expected, _REMEDY, on_host=True)
    blocks = _up_to(limit, map(Drawn, ordered_times(form, key, end)), form, end)
    return from_blocks((block.times for block in blocks), end, int(1.1 * expected))


def _arrivals(form: StateSpace, key: Array, end: float, limit: int) -> Drawn:
    """The sorted arrivals of all streams. They are drawn in operational time."""
    plain = form.in_operational_time()
    length = end if form.clock is None else float(_operational_time(form, np.float64(end)))
    if suits_branching(plain, length):
        blocks = map(Drawn, branching_times(plain, key, length))
        expected = 1.02 * stationary_count(plain, length)
    elif suits_stream_branching(plain, length):
        blocks, expected = stream_branching(plain, key, length), 0
    else:
        blocks, expected = _sequential_arrivals(plain, key, length), 0
    size = _BYTES + _COLUMN_BYTES * ((form.marks is not None) + (form.streams > 1))
    check_memory(size * min(expected, limit), _REMEDY, on_host=True)
    # Fresh memory costs as much as the draws, so the times go straight into one array.
    times, count = np.empty(0), 0
    streams: _Parts = None if form.streams == 1 else [np.empty(0, np.int16)]
    marks: _Parts = None if form.marks is None else [np.empty(0)]
    for block, own_streams, own_marks in _up_to(limit, blocks, form, end):
        count += len(block)
        if count > len(times):
            check_memory(size * count, _REMEDY, on_host=True)
            capacity = max(count + count // 4, int(min(expected, 16 * count + 2**21)))
            times.resize(capacity, refcheck=False)
        times[count - len(block) : count] = block
        for column, own in ((streams, own_streams), (marks, own_marks)):
            if column is not None and own is not None:
                column.append(own.astype(column[0].dtype, copy=False))
    times.resize(count, refcheck=False)
    if form.clock is not None:
        times = _in_blocks(lambda _, block: _real_times(form, block), times).clip(max=end)
    columns = (None if parts is None else np.concatenate(parts) for parts in (streams, marks))
    return in_time_order(Drawn(times, *columns))


_operational_time = jax.jit(portable(operational_time))
_state_space_of = jax.jit(portable(state_space_of))


@jax.jit
@portable
def _real_times(form: StateSpace, operational: Array) -> Array:
    return after_wait(form, DoubleWord.zeros(()), operational).high


def _sequential_arrivals(form: StateSpace, key: Array, end: float) -> Iterator[Drawn]:
    """The arrivals of one path that is split over all lanes, a block at a time."""
    form, horizon = jax.device_put((form, np.float64(end)))
    lanes, busy = _first_lanes(form), True
    while busy:
        lanes, key, slots, busy = _next_times(form, lanes, key, horizon)
        filled = np.asarray(slots[0]) >= 0
        yield Drawn(*jax.tree.map(operator.itemgetter(filled), jax.device_get(slots)))


@jax.jit
@portable
def _first_lanes(form: StateSpace) -> Lanes:
    return first_lanes(form, 1, tuning().path_lanes)


@jax.jit
@portable
def _next_times(form: StateSpace, lanes: Lanes, key: Array, horizon: Array) -> tuple:
    """The lanes and key after a block, its slots, and whether more come. An empty one is at −1."""
    key, own = jax.random.split(key)
    lanes, block = next_block(form, lanes, own, horizon=horizon, paths=1, steps=tuning().path_steps)
    times = jnp.where(block.path == 0, block.time.high, -1)
    return lanes, key, (times, block.stream, block.mark), jnp.any(lanes.path == 0)


def _in_blocks(
    function: Callable[[int, np.ndarray], Array], times: np.ndarray, size: int | None = None
) -> np.ndarray:
    """A value for each time, from numbered blocks of one size, so that `function` compiles once."""
    size = size or tuning().path_lanes * tuning().path_steps
    *whole, rest = np.split(times, range(size, len(times) + 1, size))
    blocks = enumerate([*whole, np.pad(rest, (0, size - len(rest)))])
    return np.concatenate([function(*numbered) for numbered in blocks])[: len(times)]


def stays_at(
    service: Service, key: Array, times: np.ndarray, size: int | None = None
) -> np.ndarray:
    """Independent stays that begin at these times, drawn `size` at a time."""
    service = jax.device_put(service)
    return _in_blocks(lambda index, block: _block_of_stays(service, key, index, block), times, size)


def _stays_by_stream(laws: tuple[Service, ...], key: Array, drawn: Drawn) -> np.ndarray:
    """Independent stays, each by the law of its stream. Laws of one kind share compiled code."""
    assert drawn.streams is not None
    stays, order = np.empty(len(drawn.times)), np.argsort(drawn.streams, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(drawn.streams, minlength=len(laws)))[:-1])
    for law, own_key, own in zip(laws, jax.random.split(key, len(laws)), members, strict=True):
        stays[own] = stays_at(law, own_key, drawn.times[own], _STREAM_BLOCK)
    return stays


@jax.jit
@portable
def _block_of_stays(service: Service, key: Array, index: int, times: Array) -> Array:
    return draw_stays(service, jax.random.fold_in(key, index), DoubleWord(times, None))
