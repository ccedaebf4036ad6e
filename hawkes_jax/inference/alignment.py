"""Putting a model on the clock of a log."""

from hawkes_jax.data.events import Events
from hawkes_jax.models.queue import AnyModel, arrivals_of, prepared


def aligned(model: AnyModel, events: Events) -> AnyModel:
    """The prepared model, with its time 0 at the start of the log."""
    bare, unit = prepared(model), arrivals_of(model).unit
    if None not in (unit, events.unit) and unit != events.unit:
        raise ValueError(
            f"The model's unit is {unit!r} and the events' is {events.unit!r}. Read the events "
            f"with unit={unit!r}."
        )
    return bare
