"""Where a log lies on the clock of a model."""

import datetime
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.time_units import convert, describe_length, origin_kind, since_epoch
from hawkes_jax._utils.validation import float_type
from hawkes_jax.data.events import Events, is_padded
from hawkes_jax.models.hawkes import varies
from hawkes_jax.models.queue import AnyModel, Model, Queue, arrivals_of, prepared
from hawkes_jax.numerics.double_word import DoubleWord, compensated_sum, fraction_words


def has_state(model: Model) -> bool:
    """Whether the model says what holds at its time 0: an intensity, or who is present."""
    occupants = (model.initial_ages, model.initial_phases) if isinstance(model, Queue) else ()
    return any(each is not None for each in (arrivals_of(model).initial_intensity, *occupants))


def _needs_placing(model: Model, events: Events) -> bool:
    """Whether the log's start matters to the model. If so, their clocks must be comparable."""
    arrivals = arrivals_of(model)
    if None not in (arrivals.unit, events.unit) and arrivals.unit != events.unit:
        raise ValueError(
            f"The model's unit is {arrivals.unit!r} and the events' is {events.unit!r}. Read the "
            f"events with unit={arrivals.unit!r}."
        )
    if arrivals.origin is None or not (varies(arrivals) or has_state(model)):
        return False
    own, other = origin_kind(arrivals.origin), events._origin_kind or origin_kind(events.origin)
    if own != other:
        raise ValueError(
            f"The model's origin, {arrivals.origin}, is {own} and the events' is {other}, so the "
            f"{'baseline' if varies(arrivals) else 'initial state'} cannot be placed. Give both "
            "as numbers, or both as dates with a time zone or both without."
        )
    return True


def _overlap_allowed(origin: datetime.datetime | float, unit: str | None) -> float:
    """How far rounding may have put the end of one log after the start of the next."""
    if isinstance(origin, datetime.datetime):
        return convert(1.0, "ns" if unit in ("ns", "us", "ms") else "us", unit or "s")
    return 1.0 if isinstance(origin, int) else max(8 * math.ulp(origin), 1e-12)


def elapsed(model: Model, events: Events) -> float:
    """The time from the model's origin to the start of a log; zero where that does not matter.

    Raises:
        ValueError: If the clocks cannot be compared, or the log starts before the model's state.
    """
    if not _needs_placing(model, events):
        return 0.0
    origin, unit = arrivals_of(model).origin, events.unit or arrivals_of(model).unit
    assert origin is not None
    time = float(since_epoch(events.origin, unit) - since_epoch(origin, unit))
    if not has_state(model):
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
    if not _needs_placing(model, events):
        return np.zeros(2, float_type())  # pyright: ignore
    origin = arrivals_of(model).origin
    assert origin is not None
    origins = -fraction_words(since_epoch(origin, events.unit))
    own = jnp.asarray(events._origin_words).astype(float_type())
    start = jnp.stack(compensated_sum(*(x for k in range(3) for x in (own[k], origins[k]))))
    if not has_state(model):
        return start
    is_early = start[0] < -_overlap_allowed(origin, events.unit)
    return jnp.where(is_early, jnp.nan, jnp.where(start[0] < 0, 0, start))


def on_model_clock(start: Array, words: tuple[Array, ...]) -> DoubleWord:
    """Times of a log, given as sums of `words`, measured from the model's origin."""
    return compensated_sum(*words, start[0], start[1])


def aligned(model: AnyModel, events: Events) -> AnyModel:
    """The prepared model with its baseline, but not its state, moved to the start of the log."""
    bare, arrivals = prepared(model), arrivals_of(model)
    stateless = eqx.tree_at(lambda a: a.initial_intensity, arrivals, None, is_leaf=_is_none)
    if not (shift := elapsed(stateless, events)):
        return bare
    shifted = arrivals_of(bare).baseline._shifted(shift)
    return eqx.tree_at(lambda model: arrivals_of(model).baseline, bare, shifted)


def _is_none(node: object) -> bool:
    return node is None
