"""The streams in a picture: which are drawn, their events and their names."""

import collections
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.font_manager import FontProperties

from hawkes_jax._utils.reporting import short_labels
from hawkes_jax._utils.time_units import with_clock
from hawkes_jax.data.events import Events, adopted
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.streams import chosen_streams, names_of, positions_in, stream_count

# More streams than this are drawn as their total.
MOST_DRAWN = 6


def as_text(label: str) -> str:
    """A user's words, so that matplotlib neither sets them as mathematics nor hides them."""
    return "\N{ZERO WIDTH SPACE}" * label.startswith("_") + label.replace("$", r"\$")


def _arrivals(model: Any) -> Arrivals:
    return getattr(model, "arrivals", model)


def stream_labels(model: Any) -> list[str]:
    """The names of a model's streams, for a legend or an axis.

    Those that differ only in letters that the fonts lack, which all show as boxes, are numbered.
    """
    labels = short_labels(names_of(_arrivals(model)))
    boxes = dict.fromkeys(_missing_glyphs("".join(labels)), "\0")
    counts = collections.Counter(label.translate(boxes) for label in labels)
    numbered = (f"{x} #{k}" if counts[x.translate(boxes)] > 1 else x for k, x in enumerate(labels))
    return list(map(as_text, numbered))


def _missing_glyphs(text: str) -> set[int]:
    """The code points in the text that none of matplotlib's chosen fonts has."""
    missing = {ord(x) for x in text if not x.isascii()}
    for family in mpl.rcParams["font.family"] if missing else ():
        font = font_manager.get_font(font_manager.findfont(FontProperties(family=[family])))
        missing = {code for code in missing if not font.get_char_index(code)}
    return missing


def with_streams(label: str, model: Any, stream: Any) -> str:
    """The label of an axis, with the streams that it shows if those are not all."""
    if stream is None or (chosen := chosen_streams(_arrivals(model), stream)).all():
        return label
    names = np.array(stream_labels(model))[chosen]
    return f"{label} ({' + '.join(names) if len(names) <= 3 else f'{len(names)} streams'})"


def drawn_apart(model: Any, stream: Any) -> list[tuple[str, list[Any]]]:
    """The label and the argument `stream` of each chosen stream, if there are a few. Else none."""
    arrivals = _arrivals(model)
    chosen = np.flatnonzero(chosen_streams(arrivals, stream))
    if not 1 < len(chosen) <= MOST_DRAWN:
        return []
    labels, names = stream_labels(model), names_of(arrivals)
    return [(labels[k], [names[k]]) for k in chosen]


def positions_of_events(model: Any, events: Events) -> np.ndarray:
    """The position in the model of each event's stream."""
    arrivals = _arrivals(model)
    if (count := stream_count(arrivals)) == 1:
        return np.zeros(len(events), int)
    if events.streams is None or events.stream_names is None:
        raise ValueError(
            f"events has no streams, and the model has {count}. Pass Events(..., streams=...) or "
            "read_events(..., stream=...)."
        )
    return positions_in(arrivals, "events", events.stream_names)[events.streams]


def in_streams(model: Any, events: Events, stream: Any) -> Events:
    """The times and the stays of the chosen streams' events, in the same window."""
    if stream is None:
        return events
    kept = chosen_streams(_arrivals(model), stream)[positions_of_events(model, events)]
    stays = None if events.durations is None else events.durations[kept]
    part = adopted(events.times[kept], float(events.horizon), stays)
    return with_clock(part, events.origin, events.unit)
