"""Sample paths, read at given times.

`arrivals` draws blocks of arrivals by the methods of `next_arrival`, `infinite_server` records them
and their stays as increments between the times, and `_read_paths` adds those up.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_jax._utils.jax_settings import always_compiled, portable
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import NON_NEGATIVE, checked_key, is_traced, one_of, whole_number
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import (
    Model,
    Queue,
    arrivals_of,
    has_phases,
    in_model_unit,
    prepared,
    state_space_of,
)
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.stream_phases import phase_streams
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.linear_recurrence import exponential_filter
from hawkes_jax.numerics.loops import unfused, while_loop
from hawkes_jax.numerics.threefry import split
from hawkes_jax.simulation.arrivals import (
    Lanes,
    block_shape,
    first_lanes,
    next_block,
    start_next_path,
)
from hawkes_jax.simulation.clock import operational_length, operational_time
from hawkes_jax.simulation.infinite_server import (
    Increments,
    no_increments,
    record_arrivals,
)
from hawkes_jax.simulation.occupants import has_occupants, record_occupants
from hawkes_jax.simulation.phase_chains import phase_chains

MAX_EVENTS, HIGHEST_LIMIT = 10_000_000, 2_000_000_000
_TIMES = NON_NEGATIVE.but(ndim=None, remedy="Paths start at 0 and need a finite end.")


class Paths(eqx.Module):
    """Simulated paths, as floats. A path that passed `max_events` is NaN throughout.

    The first four are totals over any streams. The others have the stream last, in the model's
    order, and are `None` unless the arrivals are a `MultivariateHawkes`.

    Attributes:
        intensity: The arrival intensity.
        count: The number of arrivals since time 0.
        queue: The number in the system, or `None` without a queue.
        phases: The number in each phase, or `None` unless the service is phase-type. With a law
            for each stream it lists the phases of each stream in turn.
        stream_intensity: The intensity of each stream.
        stream_count: The number of arrivals in each stream.
        stream_queue: The number of each stream in the system, or `None` without a queue.
    """

    intensity: Float[Array, "paths ..."]
    count: Float[Array, "paths ..."]
    queue: Float[Array, "paths ..."] | None
    phases: Float[Array, "paths ... phases"] | None
    stream_intensity: Float[Array, "paths ... streams"] | None = None
    stream_count: Float[Array, "paths ... streams"] | None = None
    stream_queue: Float[Array, "paths ... streams"] | None = None


def simulate(
    model: Model,
    key: PRNGKeyArray,
    times: Lengths,
    *,
    paths: int = 1,
    method: str = "auto",
    max_events: int = MAX_EVENTS,
) -> Paths:
    """Independent paths of a model from time 0, read at `times`. No time step is involved.

    Memory follows the size of the result, not the number of events. It has no derivative.

    Args:
        model: An arrival process or a `Queue`.
        key: A JAX random key.
        times: When to read each path, in any order. Results have shape `[paths, *times.shape]`.
        paths: The number of paths, which is static under `jit`.
        method: `"exact"`, which `"auto"` chooses, draws each arrival directly. `"thinning"` is
            Ogata's method. Both give the same law.
        max_events: A path with more arrivals than this is NaN, which ends an explosion. So is one
            that starts with more occupants, or in which one stay changes phase more often.

    Returns:
        The intensity, the count and, for a queue, the numbers in the system on each path. For a
        `MultivariateHawkes` they are also given by stream.

    Raises:
        ValueError: An argument is not valid, the result would pass the memory limit, or a
            derivative is taken.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 0.75), hj.Erlang(3, mean=1.0))
        >>> hj.simulate(queue, jax.random.key(0), [1.0, 10.0], paths=100).phases.shape
        (100, 2, 3)
    """
    inputs = prepared(model), _TIMES.check("times", in_model_unit("times", times, model))
    model, times = without_derivative(inputs) if is_traced(inputs) else inputs
    return _simulate(
        model,
        checked_key(key),
        times,
        max_events if is_traced(max_events) else checked_limit(max_events),
        paths=whole_number("paths", paths, least=1, most=10**9),
        thinning=one_of("method", method, ("auto", "exact", "thinning")) == "thinning",
    )


def checked_limit(max_events: Any) -> int:
    """`max_events`, which leaves room for a block more in a 32-bit count."""
    return whole_number("max_events", max_events, least=0, most=HIGHEST_LIMIT)


@jax.custom_jvp
def without_derivative(inputs: Any) -> Any:
    """The identity, which refuses a derivative: for one key a path's count is a step function."""
    return inputs


@without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "simulate has no derivative, nor has simulate_performance. Differentiate an exact result "
        "such as moments or performance, or pass the model through jax.lax.stop_gradient."
    )


@always_compiled
@within_memory("Ask for fewer paths or times at once.")
@jax.jit(static_argnames=("paths", "thinning"))
@portable
def _simulate(
    model: Model, key: Array, times: Array, limit: Any, paths: int, thinning: bool
) -> Paths:
    limit = unfused(_limit_if_valid, model, times, limit)
    # There must be a time even if none is asked for.
    flat = times.ravel() if times.size else jnp.zeros(1, times.dtype)
    order = jnp.argsort(flat) if len(flat) > 1 else np.zeros(1, int)
    increments = _draw_increments(model, key, flat[order], limit, paths, thinning)
    rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))[: times.size]

    def in_given_order(values: Array) -> Array:
        complete = (increments.events <= limit).reshape(paths, *[1] * (values.ndim - 1))
        values = jnp.where(complete, values[:, rank].astype(times.dtype), jnp.nan)
        return values.reshape(paths, *times.shape, *values.shape[2:])

    return jax.tree.map(in_given_order, _read_paths(model, increments, flat[order]))


def _limit_if_valid(model: Model, times: Array, limit: Array) -> Array:
    """The limit, or −1 if nothing is to be drawn."""
    valid = is_valid(model) & jnp.all(_TIMES.holds(times))
    # A path that passes the limit all but surely, even with no bursts, is not drawn.
    valid &= ~(mean_immigrants(state_space_of(model), times.max(initial=0)) > 2.0 * limit + 1000)
    return jnp.where(valid, limit, -1).astype(jnp.int32)


def mean_immigrants(form: StateSpace, t: Array) -> Array:
    """The mean number of arrivals by `t` that the baseline and x(0) bring, over all streams."""
    decays, t = form.decays[:, None], operational_time(form, t)
    from_start = -form.initial_excitation * jnp.expm1(-decays * t) / decays
    return jnp.sum(form.baseline_integral(t)) + jnp.sum(from_start)


class _Progress(NamedTuple):
    lanes: Lanes
    increments: Increments
    key: PRNGKeyArray


def _draw_increments(
    model: Model, key: Array, times: Array, limit: Array, paths: int, thinning: bool
) -> Increments:
    """Draw and record blocks of arrivals, until every path has ended or passed the limit."""
    form, (width, steps) = state_space_of(model), block_shape(paths)
    laws = phase_chains(model)

    def advance(state: _Progress) -> _Progress:
        key, arrival_key, service_key = split(state.key, 3)
        lanes, block = next_block(
            form,
            state.lanes,
            arrival_key,
            horizon=times[-1],
            paths=paths,
            steps=steps,
            thinning=thinning,
        )
        increments = record_arrivals(
            state.increments, model, laws, block, service_key, times, limit
        )
        over = increments.events.at[lanes.path].get(mode="fill", fill_value=-1) > limit
        return _Progress(start_next_path(form, lanes, over, paths), increments, key)

    def unfinished(state: _Progress) -> Array:
        return (limit >= 0) & jnp.any(state.lanes.path < paths)

    increments = no_increments(model, paths, len(times))
    if has_occupants(model):
        key, own_key = split(key)
        increments = record_occupants(increments, model, laws, own_key, times, limit, width * steps)
    start = _Progress(first_lanes(form, paths, width), increments, key)
    return while_loop(unfinished, advance, start).increments


def _read_paths(model: Model, increments: Increments, times: Array) -> Paths:
    """The paths at the sorted times."""
    form, shape = state_space_of(model), (len(increments.events), len(times), -1)
    decayed = increments.decayed.reshape(*shape, len(form.decays)).transpose(1, 0, 3, 2)
    lengths = operational_length(form, DoubleWord(jnp.pad(times[:-1], (1, 0)), None), times)
    exponents = lengths[:, None, None, None] * form.decays[:, None]
    excitation = form.excitation(exponential_filter(exponents, decayed).swapaxes(0, 1))
    background = form.background_intensity(operational_time(form, times))
    intensity = background + jnp.sum(excitation, axis=-2)
    if form.clock is not None:
        intensity *= form.clock.speed_from(times)[:, None]
    count = jnp.cumsum(increments.arrivals.reshape(shape), axis=1)
    queue = phases = None
    if isinstance(model, Queue) and increments.phases is not None:
        queue, phases = _by_stream_and_phase(model, jnp.cumsum(increments.phases, axis=1))
    by_stream = intensity, count, queue
    totals = (None if x is None else jnp.sum(x, axis=-1, dtype=x.dtype) for x in by_stream)
    has_streams = isinstance(arrivals_of(model), MultivariateHawkes)
    return Paths(*totals, phases, *(by_stream if has_streams else ()))  # pyright: ignore


def _by_stream_and_phase(queue: Queue, columns: Array) -> tuple[Array, Array | None]:
    """The numbers in each stream, and in each phase if there are phases."""
    if not has_phases(queue):
        return columns, None
    streams, leading = phase_streams(queue), columns.shape[:-1]
    if isinstance(queue.service, tuple):
        empty = jnp.zeros((*leading, len(queue.service)), columns.dtype)
        return empty.at[..., streams].add(columns), columns
    columns = columns.reshape(*leading, -1, queue.service.phases)
    return jnp.sum(columns, axis=-1, dtype=jnp.int32), jnp.sum(columns, axis=-2, dtype=jnp.int32)
