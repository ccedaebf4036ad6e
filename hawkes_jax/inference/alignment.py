"""Where a log lies on the clock of a model, and which of its streams each event is in."""

import datetime
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.time_units import convert, describe_length, origin_kind, since_epoch
from hawkes_jax._utils.validation import float_type, is_traced, with_fields
from hawkes_jax.data.events import Events, checked_logs, is_padded, origin_kind_of, origin_words
from hawkes_jax.data.stacking import with_common_streams
from hawkes_jax.inference.sequence import EventSequence, event_sequence
from hawkes_jax.models.queue import AnyModel, Model, Queue, arrivals_of, outline_of, prepared
from hawkes_jax.models.service.periodic import PeriodicService, bin_at
from hawkes_jax.models.streams import positions_in, stream_count
from hawkes_jax.models.time_varying import shifted, varies_in_time
from hawkes_jax.numerics.double_word import compensated_sum, fraction_words


def has_state(model: Model) -> bool:
    """Whether the model says what holds at its time 0: an excitation, or who is present."""
    occupants = (model.initial_ages, model.initial_phases) if isinstance(model, Queue) else ()
    return any(each is not None for each in (outline_of(model).initial_state, *occupants))


def _origin_to_place(model: Model, events: Events, *, with_state: bool) -> Any:
    """The model's origin, or `None` if the log's start does not matter to its baseline or state.

    Raises:
        ValueError: If the units differ, or the two origins cannot be compared.
    """
    arrivals, varies = arrivals_of(model), varies_in_time(model)
    if None not in (arrivals.unit, events.unit) and arrivals.unit != events.unit:
        raise ValueError(
            f"The model's unit is {arrivals.unit!r} and the events' is {events.unit!r}. Read the "
            f"events with unit={arrivals.unit!r}."
        )
    if arrivals.origin is None or not (varies or with_state):
        return None
    own, other = origin_kind(arrivals.origin), origin_kind_of(events)
    if own != other:
        raise ValueError(
            f"The model's origin, {arrivals.origin}, is {own} and the events' is {other}, so the "
            f"{'cycle or baseline' if varies else 'initial state'} cannot be placed. Give both "
            "as numbers, or both as dates with a time zone or both without."
        )
    return arrivals.origin


def _overlap_allowed(origin: datetime.datetime | float, unit: str | None) -> float:
    """How far rounding may have put the end of one log after the start of the next."""
    if isinstance(origin, datetime.datetime):
        return convert(1.0, "ns" if unit in ("ns", "us", "ms") else "us", unit or "s")
    return 1.0 if isinstance(origin, int) else max(8 * math.ulp(origin), 1e-12)


def elapsed(model: Model, events: Events, *, ignore_state: bool = False) -> float:
    """The time from the model's origin to the start of a log; zero where that does not matter.

    Raises:
        ValueError: If the clocks cannot be compared, or the log starts before the model's state.
    """
    with_state, unit = has_state(model) and not ignore_state, events.unit or arrivals_of(model).unit
    if (origin := _origin_to_place(model, events, with_state=with_state)) is None:
        return 0.0
    time = float(since_epoch(events.origin, unit) - since_epoch(origin, unit))
    if not with_state:
        return time
    if time < -_overlap_allowed(origin, unit):
        raise ValueError(
            f"events starts at {events.origin}, {describe_length(-time, unit)} before the model's "
            f"state at {origin}. Pass a log that starts there or later, or the model as it was "
            "before condition."
        )
    return max(time, 0.0)


def start_words(model: Model, events: Events) -> Float[Array, " words"]:
    """Numbers in JAX's precision whose sum is `elapsed`. A stack's log may be traced.

    Such a log has NaN if it starts before the model's state.
    """
    if not is_padded(events):
        time = elapsed(model, events)
        high = float_type().type(time)
        return np.array([high, time - float(high)], float_type())  # pyright: ignore
    if (origin := _origin_to_place(model, events, with_state=has_state(model))) is None:
        return np.zeros(2, float_type())  # pyright: ignore
    origins = -fraction_words(since_epoch(origin, events.unit))
    own = jnp.asarray(origin_words(events)).astype(float_type())
    start = jnp.stack(compensated_sum(*(x for k in range(3) for x in (own[k], origins[k]))))
    if not has_state(model):
        return start
    is_early = start[0] < -_overlap_allowed(origin, events.unit)
    return jnp.where(is_early, jnp.nan, jnp.where(start[0] < 0, 0, start))


def logs_for(model: Model, events: Any, *, traceable: bool = False) -> list[Events]:
    """One log or a list of them, as a list whose logs all have the same `stream_names`.

    A model of one stream pools the streams, so for it they have none.
    """
    logs = checked_logs(events, traceable=traceable)
    if stream_count(arrivals_of(model)) > 1:
        return with_common_streams("events", logs)
    return [with_fields(log, streams=None, stream_names=None) for log in logs]


def streams_for(model: Model, events: Events) -> Int[Array, " events"] | None:
    """The position in the model of each event's stream, or `None` for a model of one stream.

    Raises:
        ValueError: If the log has no streams, or one that the model lacks.
    """
    if (count := stream_count(arrivals := arrivals_of(model))) == 1:
        return None
    if events.stream_names is None and len(events):
        raise ValueError(
            f"model has {count} streams, and events has one. Pass Events(..., streams=...) or "
            "read_events(..., stream=...), or a model of one stream."
        )
    if not events.stream_names:
        return np.zeros(len(events), np.int32)  # pyright: ignore[reportReturnType]
    positions: Any = positions_in(arrivals, "events", events.stream_names)
    if np.array_equal(positions, np.arange(len(positions))):
        return events.streams  # pyright: ignore[reportReturnType]
    return (jnp.asarray(positions) if is_traced(events.streams) else positions)[events.streams]


def sequence_for(model: Model, events: Events, *, with_times: bool = True) -> EventSequence:
    """The log as compiled code reads it, placed on the clock of the model's arrivals.

    It has the log's marks only if the model has a law for them.
    """
    arrivals = arrivals_of(model)
    if arrivals.marks is not None and events.marks is None and len(events):
        raise ValueError(
            "model has marks and events has none, so the size of each jump is unknown. Pass "
            "Events(..., marks=...) or read_events(..., mark=...), or a model without marks."
        )
    start, marks = start_words(arrivals, events), None if arrivals.marks is None else events.marks
    return event_sequence(events, start if with_times else None, marks, streams_for(model, events))


def arrival_bins(queue: Queue, service: PeriodicService, events: Events) -> Int[Array, " slots"]:
    """The bin of one of a queue's laws in which each event falls. Padding follows the events."""
    empty = with_fields(queue, initial_ages=None, initial_phases=None)
    cycle = with_fields(service, laws=(None,) * len(service.laws))
    return _bins(cycle, event_sequence(events, start_words(empty, events)))


@jax.jit
@portable
def _bins(service: PeriodicService, sequence: EventSequence) -> Array:
    return bin_at(service, sequence.on_model_clock(sequence.ends))


def aligned(model: AnyModel, events: Events) -> AnyModel:
    """The prepared model with what varies in time, but not its state, moved to the log's start."""
    bare, shift = prepared(model), elapsed(model, events, ignore_state=True)
    return shifted(bare, shift) if shift else bare
