"""One page on a fit, which the command `fit` draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from scipy import stats

from hawkes_jax.data.events import Events
from hawkes_jax.inference.diagnostics import goodness_of_fit, residuals
from hawkes_jax.models.queue import Model, Queue, arrivals_of, outline_of, state_space_of
from hawkes_jax.models.streams import stream_count
from hawkes_jax.plots.branching import branching_matrix
from hawkes_jax.plots.canvas import page_figure, set_heading, time_label, with_legend
from hawkes_jax.plots.fits import exponential_quantiles
from hawkes_jax.plots.kernels import kernel
from hawkes_jax.plots.stays import service_fit
from hawkes_jax.plots.streams import MOST_DRAWN, drawn_apart, in_streams, stream_labels


class FittedLog(NamedTuple):
    """A fitted model, its log, and the windows of that log that were fitted."""

    model: Model
    events: Events
    windows: list[Events]


def fit_page(fitted: FittedLog, *, title: str, figure: Figure) -> Figure:
    """The arrivals, the residuals and the kernel, with any links, stays and cycle."""
    model, events, windows = fitted
    streams = stream_count(arrivals_of(model))
    panels: list[Callable[[Axes], Any]] = [lambda ax: _rates(model, events, ax)]
    panels += [lambda ax: exponential_quantiles(np.asarray(residuals(model, windows)), ax)]
    if streams > 1:
        panels += [lambda ax: _distances(fitted, ax)]
    if np.any(np.asarray(state_space_of(model).jumps)):
        panels += [lambda ax: kernel(model, ax=ax)]
    if isinstance(model, Queue):
        panels += [lambda ax: service_fit(model, events, ax=ax)]
    if outline_of(model).has_cycle:
        panels += [lambda ax: _cycle(model, ax)]
    # The first panel fills its row, and so does an odd one out.
    cells = [0, 0, *range(1, len(panels)), *[len(panels) - 1] * (1 - len(panels) % 2)]
    rows = np.reshape(cells, (-1, 2)).tolist()
    heights = [2.8] + [3.6] * (len(rows) - 1)
    if streams > 1:
        rows.insert(1, [len(panels)] * 2)
        heights.insert(1, min(3.0 + 0.25 * streams, 10))
        panels += [lambda ax: branching_matrix(model, ax=ax)]
    figure = page_figure(figure, 12, sum(heights) + 0.4)
    axes: Any = figure.subplot_mosaic(rows, height_ratios=heights)
    for cell, draw in enumerate(panels):
        draw(axes[cell])
    set_heading(figure, title)
    return figure


def _rates(model: Model, events: Events, ax: Axes) -> None:
    """The observed rate of arrivals over the log, in total and in each of a few streams."""
    cuts = np.linspace(0, events.horizon, min(len(events) // 5 + 1, 200) + 1)

    def rates(stream: Any) -> np.ndarray:
        return np.histogram(in_streams(model, events, stream).times, cuts)[0] / np.diff(cuts)

    ax.stairs(rates(None), cuts, fill=True, color="0.75", label="all arrivals")
    for label, stream in drawn_apart(model, None):
        ax.stairs(rates(stream), cuts, baseline=None, label=label)
    ax.set(xlabel=time_label(model, "time from the start of the log"), xlim=(0, cuts[-1]))
    ax.set_ylabel(f"arrivals per {events.unit}")
    with_legend(ax, columns=MOST_DRAWN + 1)


def _distances(fitted: FittedLog, ax: Axes) -> None:
    """Each stream's Kolmogorov-Smirnov distance against its events. The worst are named."""
    model, _, windows = fitted
    tests = list(goodness_of_fit(model, windows).by_stream.values())
    labels = np.concatenate([np.asarray(window.streams) for window in windows])
    counts, names = np.bincount(labels, minlength=len(tests)), stream_labels(model)
    distances = np.array([test.statistic for test in tests])
    sizes = np.unique(np.geomspace(max(counts.min() / 2, 1), 2 * counts.max(), 30).astype(int))
    ax.plot(sizes, stats.kstwo.isf(0.05, sizes), "k--", linewidth=0.8, label="5 % level")
    ax.plot(counts, distances, "o", markersize=4, label="streams")
    named = len(tests) if len(tests) <= MOST_DRAWN else 2
    worst = np.argsort(-distances * np.sqrt(counts))[:named]
    for k in worst[np.isfinite(distances[worst])]:
        place = counts[k], distances[k]
        ax.annotate(names[k], place, (0, 5), textcoords="offset points", ha="center", size="small")
    ax.set(xscale="log", yscale="log", xlabel="events in the stream", ylabel="residuals' distance")
    ax.xaxis.set(major_formatter="{x:,.0f}", minor_formatter=LogFormatter())
    ax.margins(0.1)
    with_legend(ax)


def _cycle(model: Model, ax: Axes) -> None:
    """The factors of a seasonality, or the levels of the periodic baselines."""
    arrivals: Any = arrivals_of(model)
    if arrivals.seasonality is not None:
        parts, name = [arrivals.seasonality], "the cycle's factor"
    else:
        parts = getattr(arrivals, "baselines", None) or [arrivals.baseline]
        name = f"baseline (per {arrivals.unit})"
    levels = np.array([part.levels for part in parts])
    edges = np.linspace(0, float(parts[0].period), levels.shape[1] + 1)
    ax.stairs(levels.sum(axis=0), edges, fill=True, color="0.75", label="all arrivals")
    if 1 < len(parts) <= MOST_DRAWN:
        for label, own in zip(stream_labels(model), levels, strict=True):
            ax.stairs(own, edges, baseline=None, label=label)
        with_legend(ax)
    ax.set(xlabel=time_label(model, "time in the cycle"), ylabel=name, xlim=(0, edges[-1]))
