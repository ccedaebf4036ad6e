"""From the options of a fit to a `MultivariateHawkes` of the wanted form, and its log's streams."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hawkes_jax._utils.runtime import check_memory
from hawkes_jax._utils.stream_names import Names, check_stream_count, positions_of, sorted_names
from hawkes_jax._utils.validation import NON_NEGATIVE, show, with_fields
from hawkes_jax.data.events import Events
from hawkes_jax.inference.coordinates import Fixed, is_held
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.streams import given_names, positions_in, stream_count

_PENALTY = NON_NEGATIVE.but(
    holds=lambda x: (x >= 0) & (x <= 1e12),
    requirement="be from 0 to 1e12",
    remedy="Pass 'auto', or a number such as 9.",
)


def has_streams(windows: Sequence[Events]) -> bool:
    """Whether any of the windows labels its events."""
    return any(events.streams is not None for events in windows)


def stream_names(windows: Sequence[Events], guess: Any) -> Names:
    """The streams of the fitted model: those of `guess`, or all that the windows name."""
    if lacking := sum(events.streams is None and len(events) > 0 for events in windows):
        where = "" if len(windows) == 1 else f" in {lacking} of its {len(windows)} logs"
        raise ValueError(
            f"events has no streams{where}, and a MultivariateHawkes needs them. Pass "
            "Events(..., streams=...) or read_events(..., stream=...), or family=Hawkes."
        )
    names = sorted_names({name for events in windows for name in events.stream_names or ()})
    check_stream_count("events", len(names))
    if guess is None:
        return names
    labels = dict(zip(positions_in(guess, "events", names).tolist(), names, strict=True))
    return given_names(guess) or tuple(labels.get(k, k) for k in range(stream_count(guess)))


def relabelled(events: Events, names: Names) -> Events:
    """A window whose `streams` are positions among these names."""
    if events.streams is None:
        return with_fields(events, streams=np.zeros(0, np.int32), stream_names=names)
    positions = positions_of("events", events.stream_names or (), names)
    return with_fields(events, streams=positions[events.streams], stream_names=names)


def check_size(streams: int, decays: int, bins: int) -> None:
    """Refuse a fit whose matrices would pass the memory limit, however short its log."""
    weights = bins + decays * streams
    check_memory(
        8.0 * weights * (6 * weights + 3 * streams * decays),
        f"A fit holds several matrices over the {weights:,} levels and jumps that each stream "
        "receives. Merge the rare streams, or pass fewer components or bins.",
        on_host=True,
    )


def default_model(streams: int, decays: int, rate: float, fixed: Fixed) -> MultivariateHawkes:
    """Any model of this size. One decay is a scalar, unless `fixed` has a vector of one."""
    given = fixed if isinstance(fixed, Mapping) else {}
    has_axis = np.ndim(given.get("decays", 0)) > 0 or np.ndim(given.get("jumps", 0)) > 2
    shape = (decays,) if decays > 1 or has_axis else ()
    return MultivariateHawkes(
        np.full(streams, rate / streams), np.zeros((*shape, streams, streams)), np.full(shape, rate)
    )


def checked_penalty(penalty: Any, model: Any, held: Fixed) -> float | str | None:
    """`None`, `"auto"` or a number above zero."""
    if penalty is None:
        return None
    if isinstance(penalty, str | bool | np.bool_) and penalty != "auto":
        raise ValueError(f"penalty is {show(penalty)}. Pass 'auto', or a number such as 9.")
    if not isinstance(model, MultivariateHawkes):
        raise ValueError(
            f"penalty is {show(penalty)}, but it removes links between streams, and a "
            f"{type(model).__name__} has one stream. Fit a log with streams, or leave it out."
        )
    if is_held("jumps", held):
        raise ValueError(f"penalty is {show(penalty)}, but fixed holds the jumps. Leave one out.")
    if isinstance(penalty, str):
        return penalty
    return float(_PENALTY.check("penalty", penalty)) or None
