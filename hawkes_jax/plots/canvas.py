"""What the pictures share: axes, labels, legends and the line that a log traces."""

import itertools
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hawkes_jax._utils.time_units import in_unit
from hawkes_jax._utils.validation import host_floats, show
from hawkes_jax.data.events import Events
from hawkes_jax.exact.cumulants import cumulants
from hawkes_jax.exact.moments import moments
from hawkes_jax.inference.alignment import aligned
from hawkes_jax.inference.intensity import intensity
from hawkes_jax.models.parameters import in_precision
from hawkes_jax.models.queue import Model, Queue, arrivals_of, laws_by_stream
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService, bin_at
from hawkes_jax.models.streams import stream_count
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.planning.exposure import occupancy_steps
from hawkes_jax.plots.streams import in_streams

NAMES = {"queue": "number in system", "count": "arrivals so far", "intensity": "intensity"}
_LEGEND_SHARE = 0.9


def axes(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax is {show(ax)}. Pass one matplotlib Axes, or leave it out.")
    return ax


def page_figure(figure: Figure | None, width: float, height: float) -> Figure:
    """`figure` or a new one, with this size in inches."""
    if not isinstance(figure, Figure | None):
        raise ValueError(f"figure is {show(figure)}. Pass a matplotlib Figure, or leave it out.")
    figure = plt.figure() if figure is None else figure
    figure.set(layout_engine="constrained", size_inches=(width, height))
    return figure


def set_heading(figure: Figure, *lines: str) -> None:
    """Put lines of plain text above a page. Empty ones are left out."""
    heading = "\n".join(filter(None, lines))
    figure.suptitle(heading, parse_math=False, usetex=False, fontsize="medium")


def with_unit(name: str, unit: str | None, prefix: str = "") -> str:
    """The label of an axis, with the unit of time if there is one."""
    return name if unit is None else f"{name} ({prefix}{unit})"


def time_label(model: Model, name: str = "time") -> str:
    """`name`, with the model's unit if it has one."""
    return with_unit(name, arrivals_of(model).unit)


def as_time(name: str, value: Any, model: Model, events: Events | None = None) -> Any:
    """`value`, with any timedeltas in the unit of the log or else of the model."""
    return in_unit(name, value, getattr(events, "unit", None) or arrivals_of(model).unit)


def grid(name: str, values: Any) -> npt.NDArray[np.float64]:
    """The values along a horizontal axis."""
    points = host_floats(name, values)
    if points.ndim != 1 or len(points) < 2 or not np.all(np.diff(points) > 0):
        raise ValueError(
            f"{name} must be a rising vector of two or more values, got shape {points.shape}. Pass "
            "something like np.linspace(0, 10, 200)."
        )
    if not np.isfinite(points).all():
        raise ValueError(f"{name} is {show(values)}. Pass finite values.")
    return points


def with_legend(ax: Axes, *others: Axes, columns: int = 4) -> Axes:
    """`ax`, with one legend for all these axes in a row over them, where it hides no data.

    Long labels get fewer columns and then smaller type, so that they do not squeeze the axes.
    """
    entries = [each.get_legend_handles_labels() for each in (ax, *others)]
    handles, labels = ([*itertools.chain(*column)] for column in zip(*entries, strict=True))
    columns = len(labels) if len(labels) <= columns else columns - 1
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False}
    for count, size in [*((n, None) for n in range(columns, 0, -1)), (1, "small"), (1, "x-small")]:
        legend = ax.legend(handles, labels, ncols=count, fontsize=size, **above)
        if legend.get_window_extent().width <= _LEGEND_SHARE * _panel_width(ax):
            break
    return ax


def _panel_width(ax: Axes) -> float:
    """The pixels across the part of the figure that the axes have, with their margins."""
    place = ax.get_subplotspec()
    share = 1 if place is None else len(place.colspan) / place.get_gridspec().ncols
    return share * ax.figure.bbox.width


def mean_and_variance(model: Model, t: Any, of: str, stream: Any) -> tuple[np.ndarray, np.ndarray]:
    """Those of the chosen streams' sum. `moments` would compute every pair of streams."""
    if stream_count(arrivals_of(model)) > 1:
        values = np.asarray(cumulants(model, t, 2, of=of, stream=stream))
        return values[..., 0], values[..., 1]
    result = moments(model, t)
    return np.asarray(getattr(result, f"{of}_mean")), np.asarray(getattr(result, f"{of}_var"))


def mixed_as_in(
    model: Queue | Service, events: Events, times: np.ndarray, position: int = 0
) -> list[tuple[float, Service]]:
    """The laws of the stays that begin at these times of a log, each with its share of them.

    `position` is that of their stream.
    """
    service = laws_by_stream(model)[position] if isinstance(model, Queue) else model
    if not isinstance(service, PeriodicService):
        return [(1.0, service)]
    with jax.enable_x64(True):
        placed: Any = (
            laws_by_stream(aligned(model, events))[position]
            if isinstance(model, Queue)
            else in_precision(service)
        )
        bins = np.asarray(bin_at(placed, DoubleWord(times, np.zeros_like(times))))
    return [
        (count / len(bins), service.laws[k]) for k, count in enumerate(np.bincount(bins)) if count
    ]


def observed(
    model: Model, events: Events, of: str, span: tuple[float, float], stream: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the line of the intensity, the count or the queue, within a span of time."""
    low, high = np.clip(span, 0, events.horizon)
    if of == "intensity":
        inside = events.times[(events.times >= low) & (events.times <= high)]
        after = np.minimum(np.nextafter(inside, np.inf), high)
        times = np.sort(np.r_[np.linspace(low, high, 2000), inside, after])
        return times, np.asarray(intensity(model, events, times, stream=stream))
    events = in_streams(model, events, stream)
    if of == "count":
        edges, numbers = np.r_[0, events.times, events.horizon], np.arange(len(events) + 1)
    elif events.durations is None:
        raise ValueError("events has no durations, so it shows no queue. Pass of='count'.")
    else:
        edges, numbers = occupancy_steps(events)
    edges = np.clip(edges, low, high)
    lasting = np.diff(edges) > 0
    return np.c_[edges[:-1], edges[1:]][lasting].ravel(), np.repeat(numbers[lasting], 2)
