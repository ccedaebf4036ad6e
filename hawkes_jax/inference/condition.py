"""A model restarted at the end of a log.

The excitation and the ages of those present are a Markov state, so the process given a log is the
same model started from that state.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax._utils.time_units import with_clock
from hawkes_jax._utils.validation import float_type, is_traced
from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.data.stamps import moment_at
from hawkes_jax.inference.alignment import elapsed, sequence_for, streams_for
from hawkes_jax.inference.intensity import final_excitation
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.inference.stay_laws import all_laws, law_positions
from hawkes_jax.models.arrivals import Arrivals, with_excitation
from hawkes_jax.models.occupants import still_present
from hawkes_jax.models.parameters import in_precision, replaced
from hawkes_jax.models.queue import (
    AnyModel,
    Queue,
    arrivals_of,
    laws_by_stream,
    prepared,
    state_space_of,
)
from hawkes_jax.models.service.periodic import by_bin
from hawkes_jax.models.time_varying import shifted

# Occupants less likely than this are dropped. A billion of them would not add up to 1e-9.
_NEGLIGIBLE = 1e-18


def condition(model: AnyModel, events: Events) -> AnyModel:
    """The model restarted at the end of a log. Its exact results and simulations are forecasts.

    Time 0 of the result is the end of the window, and a cycle keeps its place. The intensity is
    that of the moment, with any event at the very end included.

    Whoever stays past the end is an occupant of that age; a recorded later end is ignored. An
    unknown duration, or any in a log without durations, is present with the survival chance of its
    age. With several streams each has its own excitation, and each occupant keeps its stream.

    The model's own excitation and `initial_ages` age from its `origin` to the log's end, so the
    result can be conditioned on the next log. Nobody is taken to arrive in a gap between the two.

    Args:
        model: An arrival process or a `Queue`.
        events: The log up to the present.

    Returns:
        A model of the same class, whose `origin` is the end of the window. It runs on the host.

    Raises:
        ValueError: If the log starts before the model's state, the clocks cannot be compared, an
            argument is traced, the model has marks or streams and the log has none, the log has a
            stream that the model lacks, or some of the model's `initial_phases` may still be there.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.3, 0.6, 1.1), hj.LogNormal(mean=1.5, variance=2.0))
        >>> log = hj.Events([1, 2, 4], start=0, end=5, durations=[0.5, math.inf, 9])
        >>> print(hj.condition(queue, log).initial_ages)
        [3. 1.]
    """
    if is_traced((model, events := checked_events(events))):
        raise ValueError("condition runs on the host. Call it outside jit, grad and vmap.")
    with in_float64():
        bare, horizon = prepared(model), float(events.horizon)
        arrivals, since_origin = arrivals_of(bare), elapsed(model, events) + horizon
        sequence = sequence_for(model, events, with_times=arrivals.seasonality is not None)
        excitation = np.asarray(_final_excitation(arrivals, sequence, since_origin))
        later = jax.device_get(shifted(in_precision(model), since_origin))
        occupants = _occupants(model, events, since_origin) if isinstance(model, Queue) else ()

    # The excitation is set after rounding, which may move the start across the edge of a bin.
    later, excitation = jax.tree.map(
        lambda leaf: jax.device_put(np.asarray(leaf, float_type())), (later, excitation)
    )
    arrivals = with_excitation(arrivals_of(later), excitation)
    unit = events.unit or arrivals_of(model).unit
    restarted: Any = with_clock(arrivals, moment_at(events, horizon), unit)
    if isinstance(model, Queue):
        fields = "arrivals", "initial_phases", "initial_ages", "initial_chances", "initial_streams"
        changes, restarted = zip(fields, (restarted, None, *occupants), strict=True), later
        for field, value in changes:
            restarted = replaced(restarted, field, value)
    return jax.device_put(in_precision(restarted))


@jax.jit
def _final_excitation(arrivals: Arrivals, sequence: EventSequence, since_origin: Any) -> Array:
    return final_excitation(state_space_of(arrivals), sequence, since_origin)


def _occupants(model: Queue, events: Events, since_origin: float) -> tuple[Any, Any, Any]:
    """The ages at the end of the window of those who may be there, their chances and streams."""
    queue, ages, horizon = prepared(model), events.horizon - events.times, events.horizon
    durations = np.full(len(ages), np.nan) if events.durations is None else events.durations
    streams: Any = streams_for(model, events)
    # A stay that ends with the window, to rounding, has ended.
    chances = 1.0 * (durations - ages > 4 * np.spacing(horizon))
    if (unknown := np.isnan(durations)).any():
        padded = pad(ages[unknown], padded_length(int(unknown.sum())))
        if (laws := law_positions(model, events)) is not None:
            survival = _survival_by_law(queue, pad(np.asarray(laws)[unknown], len(padded)), padded)
        else:
            survival = queue.service.survival(padded)
        chances[unknown] = np.asarray(survival)[: unknown.sum()]
    if queue.initial_ages is not None:
        ages = np.append(np.asarray(queue.initial_ages) + since_origin, ages)
        chances = np.append(jax.jit(still_present)(queue, jnp.asarray(since_origin)), chances)
        if streams is not None:
            streams = np.append(np.asarray(queue.initial_streams), streams)
    elif _left_in_phases(queue, since_origin) > _NEGLIGIBLE:
        raise ValueError(
            "The model has initial_phases, who are not in the log and have no ages. Pass "
            "Queue(model.arrivals, model.service), or give them as initial_ages."
        )
    kept = ~(chances <= _NEGLIGIBLE)
    return (
        ages[kept],
        np.minimum(chances[kept], 1),
        None if streams is None else 1.0 * streams[kept],
    )


@jax.jit
def _survival_by_law(queue: Queue, laws: Array, ages: Array) -> Array:
    return by_bin(all_laws(queue), laws, lambda law, _: law.survival(ages))


def _left_in_phases(queue: Queue, time: float) -> float:
    """The mean number of `initial_phases` who are still there after a time."""
    if queue.initial_phases is None or not np.any(queue.initial_phases):
        return 0.0
    from scipy.linalg import expm

    laws: Any = laws_by_stream(queue)
    staying = [np.sum(expm(np.asarray(law.generator) * time), axis=1) for law in laws]
    return float(np.asarray(queue.initial_phases) @ np.concatenate(staying))
