"""Putting a model on the clock of a log."""

import datetime

import equinox as eqx

from hawkes_jax.data.events import Events
from hawkes_jax.models.baseline import Baseline
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.queue import AnyModel, arrivals_of, prepared
from hawkes_jax.numerics.clock import convert


def elapsed(arrivals: Hawkes, events: Events) -> float | None:
    """The time from the model's origin to the log's, or `None` if they cannot be compared."""
    start, end = arrivals.origin, events.origin
    if start is None:
        return 0.0
    if not isinstance(start, datetime.datetime) and not isinstance(end, datetime.datetime):
        return end - start
    if not isinstance(start, datetime.datetime) or not isinstance(end, datetime.datetime):
        return None
    if (start.tzinfo is None) != (end.tzinfo is None):
        return None
    if start.tzinfo is not None:
        # Python subtracts two times of one zone by the wall clock.
        start, end = start.astimezone(datetime.UTC), end.astimezone(datetime.UTC)
    return convert((end - start).total_seconds(), "s", events.unit or "s")


def aligned(model: AnyModel, events: Events) -> AnyModel:
    """The prepared model, with its time 0 at the start of the log."""
    bare, arrivals = prepared(model), arrivals_of(model)
    if None not in (arrivals.unit, events.unit) and arrivals.unit != events.unit:
        raise ValueError(
            f"The model's unit is {arrivals.unit!r} and the events' is {events.unit!r}. Read the "
            f"events with unit={arrivals.unit!r}."
        )
    baseline, shift = arrivals_of(bare).baseline, elapsed(arrivals, events)
    if not isinstance(baseline, Baseline) or shift == 0:
        return bare
    if shift is None:
        raise ValueError(
            f"The model's origin is {arrivals.origin} and the events' is {events.origin}, so the "
            "baseline cannot be placed. Give both as numbers, or both as dates with a time zone or "
            "both without."
        )
    return eqx.tree_at(lambda model: arrivals_of(model).baseline, bare, baseline._shifted(shift))
