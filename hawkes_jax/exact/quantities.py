"""The argument `of`: which quantity a function is asked about, and what the model must have."""

from collections.abc import Sequence

from hawkes_jax._utils.validation import one_of
from hawkes_jax.models.queue import Model, Queue, phases_of

QUANTITIES = ("queue", "count", "intensity", "phases")


def require(model: Model, quantity: str, asker: str) -> None:
    """Raise unless the model has this quantity. `asker` names what asked for it."""
    if quantity in ("queue", "phases") and not isinstance(model, Queue):
        raise ValueError(
            f"{asker} needs a queue, but the model is a Hawkes. Pass Queue(arrivals, service)."
        )
    if quantity == "phases" and isinstance(model, Queue) and phases_of(model) is None:
        raise ValueError(
            f"{asker} needs phases, but {type(model.service).__name__} service has none. Ask about "
            "the whole queue, or use a phase-type law."
        )


def checked_quantity(model: Model, of: str | None, choices: Sequence[str] = QUANTITIES) -> str:
    """`of`, or by default the queue of a `Queue` and the count of a `Hawkes`."""
    if of is None:
        return "queue" if isinstance(model, Queue) else "count"
    require(model, one_of("of", of, choices), f"of={of!r}")
    return of
