"""Pictures that show how well a fit holds."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from hawkes_jax._utils.validation import Numbers, host_floats, show
from hawkes_jax.data.events import Events
from hawkes_jax.inference.calibrate import Calibration
from hawkes_jax.inference.diagnostics import residuals
from hawkes_jax.models.queue import Model
from hawkes_jax.plots.canvas import axes, with_legend
from hawkes_jax.plots.streams import with_streams


def thinned(count: int) -> np.ndarray:
    """Indices into a sorted sample that keep all of its tail and enough of the rest."""
    ranks = np.r_[np.linspace(0, count - 1, 400), count - np.geomspace(1, count, 400)]
    return np.unique(ranks.round().astype(int))


def residual_quantiles(
    model: Model, events: Events, *, stream: Any = None, ax: Axes | None = None
) -> Axes:
    """The Q-Q plot of the residuals. Under the model each point is in the band 95 % of the time.

    Args:
        model: An arrival process or a `Queue`.
        events: The log.
        stream: The name of one stream, or a list of names, as in `residuals`. By default all.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If the log is empty, or does not share a clock with the model.
    """
    ax = exponential_quantiles(np.asarray(residuals(model, events, stream=stream)), ax)
    ax.set_ylabel(with_streams("residual", model, stream))
    return ax


def exponential_quantiles(values: np.ndarray, ax: Axes | None) -> Axes:
    """The Q-Q plot of residuals against the unit exponential law.

    The band is pointwise: the k-th of n uniform order statistics has the law Beta(k, n + 1 − k).
    """
    ordered = np.sort(values)
    if len(ordered) == 0:
        raise ValueError("events is empty. A plot needs at least one event.")
    ranks = thinned(len(ordered))
    levels = stats.beta.ppf([[0.025], [0.5], [0.975]], ranks + 1, len(ordered) - ranks)
    low, middle, high = -np.log1p(-levels)
    ax = axes(ax)
    ax.fill_between(middle, low, high, color="0.85", label="95 % band")
    ax.plot(middle, middle, "k", linewidth=0.8, label="model")
    ax.plot(middle, ordered[ranks], ".", markersize=4, label="residuals")
    ax.set(xlabel="unit exponential quantile", ylabel="residual")
    return with_legend(ax)


def loss_history(calibration: Calibration | Numbers, *, ax: Axes | None = None) -> Axes:
    """The loss at each step of `calibrate`, or of your own loop. A wide range gets a log scale.

    Args:
        calibration: A result of `calibrate`, or a vector of losses.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If there is no finite loss.
    """
    losses = host_floats("calibration", getattr(calibration, "history", calibration))
    if losses.ndim != 1 or not np.isfinite(losses).any():
        raise ValueError(f"calibration is {show(calibration)}. Pass a Calibration or its losses.")
    ax = axes(ax)
    ax.plot(losses)
    wide = np.nanmin(losses) >= 0 and np.nanmax(losses) > 100 * np.nanmin(losses)
    ax.set(xlabel="step", ylabel="loss", yscale="log" if wide else "linear")
    ax.locator_params(axis="x", integer=True)
    return ax
