"""The heat map of which streams set off which."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, PowerNorm

from hawkes_jax._utils.validation import show
from hawkes_jax.inference.results import Fit
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.multi_server import MultiServerQueue
from hawkes_jax.models.queue import Model, prepared, state_space_of
from hawkes_jax.plots.canvas import axes
from hawkes_jax.plots.streams import stream_labels

# The most streams whose cells hold their numbers, and the most names along an axis.
_MOST_NUMBERED, _MOST_NAMED = 12, 50
_RARE = 0.1


def branching_matrix(model: Model | MultiServerQueue | Fit, *, ax: Axes | None = None) -> Axes:
    """A heat map of how many arrivals in each stream one arrival sets off directly.

    A column sends and a row receives, as in `model.branching_matrix`. An exact zero is white, and
    the colours follow the square root, so that weak links show. Up to 12 streams the cells hold
    their numbers. Beyond 50, evenly spaced streams are named.

    The links from a rare stream are poorly known and account for few arrivals, so they do not set
    the scale, and those beyond it are blue. A stream is rare if its long-run rate is below a tenth
    of the streams' average.

    Args:
        model: An arrival process, a queue or a fit of one. One stream gives one cell.
        ax: Where to draw. A new figure grows with the number of streams.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `model` has no arrivals, or is a batch.

    Examples:
        >>> arrivals = hj.MultivariateHawkes([1.0, 0.5], [[0.5, 0.0], [1.0, 1.0]], 2.0)
        >>> [text.get_text() for text in hj.plots.branching_matrix(arrivals).texts]
        ['0.25', '0', '0.5', '0.5']
    """
    fitted: Any = model.model if isinstance(model, Fit) else model
    if not isinstance(arrivals := getattr(fitted, "arrivals", fitted), Arrivals):
        raise ValueError(f"model is {show(model)}. Pass an arrival process, a queue or their fit.")
    form = state_space_of(prepared(arrivals))
    matrix = np.asarray(form.branching_matrix, float)
    count, top = len(matrix), _top_of_scale(matrix, np.asarray(form.mean_intensity, float))
    if ax is None:
        side = float(np.clip(3.5 + 0.3 * count, 4.5, 9.5))
        ax = plt.subplots(figsize=(side + 1.3, side), layout="constrained")[1]
    ax = axes(ax)

    # The palest colours are cut off, so that no link looks like a zero.
    colours = ListedColormap(plt.get_cmap("YlOrRd")(np.linspace(0.2, 1, 256)))
    scale = PowerNorm(0.5, 0, top)
    image = ax.imshow(
        np.ma.masked_equal(matrix, 0),
        cmap=colours.with_extremes(bad="white", over="lightsteelblue"),
        norm=scale,
        interpolation="nearest",
        aspect="auto",
    )
    has_more = bool(matrix.max() > top)
    extend = "max" if has_more else "neither"
    bar = ax.figure.colorbar(image, ax=ax, pad=0.03, aspect=30, extend=extend)
    remark = "\nblue is more, from a rare stream" * has_more
    bar.set_label(f"set off by one arrival (white is exactly 0){remark}")
    if count <= _MOST_NUMBERED:
        _number_cells(ax, matrix, np.asarray(scale(matrix)))
    _name_streams(ax, stream_labels(arrivals))
    ratio = np.abs(np.linalg.eigvals(matrix)).max()
    ax.set_title(f"branching ratio {ratio:.3g}", fontsize="medium")
    return ax


def _top_of_scale(matrix: np.ndarray, rates: np.ndarray) -> float:
    """The strongest link from a stream that is not rare. With no steady state, none is rare."""
    is_steady = np.all((rates >= 0) & (rates < np.inf))
    common = matrix[:, rates >= _RARE * rates.mean()] if is_steady else matrix
    return common.max() or matrix.max() or 1.0


def _number_cells(ax: Axes, matrix: np.ndarray, darkness: np.ndarray) -> None:
    size = "medium" if len(matrix) <= 5 else "x-small"
    for (row, column), value in np.ndenumerate(matrix):
        colour = "w" if 0.6 < darkness[row, column] <= 1 else "k" if value else "0.5"
        text = f"{value:.0e}" if 0 < value < 0.001 else f"{value:.{2 if value < 1 else 3}g}"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=size)


def _name_streams(ax: Axes, names: list[str]) -> None:
    step = math.ceil(len(names) / _MOST_NAMED)
    places, shown = np.arange(len(names))[::step], names[::step]
    size = "medium" if len(shown) <= _MOST_NUMBERED else "x-small"
    is_crowded = len(shown) * (max(map(len, shown)) + 1) > 40
    ax.set_xticks(places, shown, fontsize=size, rotation=90 * is_crowded)
    ax.set_yticks(places, shown, fontsize=size)
    remark = f"; one in {step} is named" * (step > 1)
    ax.set(
        xlabel=f"from: the stream that sends{remark}",
        ylabel=f"to: the stream that receives{remark}",
    )
