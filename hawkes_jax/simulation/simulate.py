"""Sample paths, read at given times."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_jax._utils.jax_settings import always_compiled, portable
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import (
    NON_NEGATIVE,
    checked_key,
    is_traced,
    one_of,
    whole_number,
)
from hawkes_jax.models.hawkes import unexcited_count, unexcited_intensity
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import Model, arrivals_of, in_model_unit, phases_of, prepared
from hawkes_jax.numerics.linear_recurrence import exponential_filter
from hawkes_jax.numerics.loops import while_loop
from hawkes_jax.simulation.arrivals import Lanes, abandon, first_lanes, next_block
from hawkes_jax.simulation.infinite_server import Tally, empty_tally, record
from hawkes_jax.simulation.next_arrival import METHODS, step_for
from hawkes_jax.simulation.occupants import record_occupants
from hawkes_jax.simulation.options import MAX_EVENTS, checked_limit, lane_shape

_TIMES = NON_NEGATIVE.but(ndim=None, remedy="Paths start at 0 and need a finite end.")


class Paths(eqx.Module):
    """Simulated paths, as floats. A path that passed `max_events` is NaN throughout.

    Attributes:
        intensity: The arrival intensity.
        count: The number of arrivals since time 0.
        queue: The number in the system, or `None` for a `Hawkes`.
        phases: The number in each phase, or `None` unless the service is phase-type.
    """

    intensity: Float[Array, "paths ..."]
    count: Float[Array, "paths ..."]
    queue: Float[Array, "paths ..."] | None
    phases: Float[Array, "paths ... phases"] | None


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
        model: A `Hawkes` or a `Queue`.
        key: A JAX random key.
        times: When to read each path, in any order. Results have shape `[paths, *times.shape]`.
        paths: The number of paths, which is static under `jit`.
        method: `"exact"`, which `"auto"` chooses, draws each arrival directly. `"thinning"` is
            Ogata's method. Both give the same law.
        max_events: A path with more arrivals than this is NaN, which ends an explosion. So is one
            that starts with more occupants, or in which one stay changes phase more often.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 0.75), hj.Erlang(3, mean=1.0))
        >>> hj.simulate(queue, jax.random.key(0), [1.0, 10.0], paths=100).phases.shape
        (100, 2, 3)
    """
    inputs = prepared(model), _TIMES.check("times", in_model_unit("times", times, model))
    model, times = _without_derivative(inputs) if is_traced(inputs) else inputs
    return _simulate(
        model,
        checked_key(key),
        times,
        max_events if is_traced(max_events) else checked_limit(max_events),
        paths=whole_number("paths", paths, least=1, most=10**9),
        method=one_of("method", method, METHODS),
    )


@jax.custom_jvp
def _without_derivative(inputs: Any) -> Any:
    """With its key held a path's count is a step function, so a derivative would mislead."""
    return inputs


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "simulate has no derivative. Differentiate an exact result such as moments, or pass the "
        "model through jax.lax.stop_gradient."
    )


@always_compiled
@within_memory("Ask for fewer paths or times at once.")
@jax.jit(static_argnames=("paths", "method"))
@portable
def _simulate(model: Model, key: Array, times: Array, limit: Any, paths: int, method: str) -> Paths:
    valid = is_valid(model) & jnp.all(_TIMES.holds(times))
    # A path that passes the limit all but surely, even with no bursts, is not drawn.
    valid &= ~(unexcited_count(arrivals_of(model), times.max(initial=0)) > 2.0 * limit + 1000)
    limit = jnp.where(valid, limit, -1).astype(jnp.int32)
    # A time of zero is added so that there is one even if none is asked for.
    flat = jnp.append(times.ravel(), 0)
    order = jnp.argsort(flat)
    tally = _run(model, key, flat[order], limit, paths, method)
    place = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))[:-1]

    def arrange(values: Array) -> Array:
        kept = (tally.events <= limit).reshape(paths, *[1] * (values.ndim - 1))
        values = jnp.where(kept, values[:, place].astype(times.dtype), jnp.nan)
        return values.reshape(paths, *times.shape, *values.shape[2:])

    return jax.tree.map(arrange, _accumulate(model, tally, flat[order]))


def _run(model: Model, key: Array, times: Array, limit: Array, paths: int, method: str) -> Tally:
    arrivals = arrivals_of(model)
    lanes, steps = lane_shape(paths)

    def advance(state: tuple[Lanes, Tally, Array]) -> tuple[Lanes, Tally, Array]:
        running, tally, key = state
        key, arrival_key, service_key = jax.random.split(key, 3)
        running, block = next_block(
            arrivals,
            step_for(arrivals, method),
            running,
            arrival_key,
            horizon=times[-1],
            paths=paths,
            steps=steps,
        )
        tally = record(tally, model, block, service_key, times, limit)
        over = tally.events.at[running.path].get(mode="fill", fill_value=-1) > limit
        return abandon(arrivals, running, over, paths), tally, key

    def unfinished(state: tuple[Lanes, Tally, Array]) -> Array:
        return (limit >= 0) & jnp.any(state[0].path < paths)

    key, occupant_key = jax.random.split(key)
    tally = empty_tally(model, paths, len(times))
    tally = record_occupants(tally, model, occupant_key, times, limit, slots=lanes * steps)
    return while_loop(unfinished, advance, (first_lanes(arrivals, paths, lanes), tally, key))[1]


def _accumulate(model: Model, tally: Tally, times: Array) -> Paths:
    arrivals = arrivals_of(model)
    decay = arrivals.decay
    jumps = exponential_filter(decay * jnp.diff(times, prepend=0), tally.jumps.T).T
    phases = None if tally.moved is None else jnp.cumsum(tally.moved, axis=1)
    return Paths(
        intensity=unexcited_intensity(arrivals, times) + arrivals.jump * jumps,
        count=jnp.cumsum(tally.arrived, axis=1),
        queue=None if phases is None else jnp.sum(phases, axis=-1),
        phases=None if phases_of(model) is None else phases,
    )
