"""Pictures that show how well a fit holds."""

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from hawkes_jax._utils.validation import Numbers, show
from hawkes_jax.data.events import Events
from hawkes_jax.inference.calibrate import Calibration
from hawkes_jax.inference.diagnostics import residuals
from hawkes_jax.inference.fit_queue import time_served
from hawkes_jax.inference.service.censoring import kaplan_meier, usable_stays
from hawkes_jax.models.queue import Model, Queue
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.plots.canvas import as_time, axes, mixed_as_in, time_label, with_legend


def _thinned(count: int) -> np.ndarray:
    """Indices into a sorted sample that keep all of its tail and enough of the rest."""
    ranks = np.r_[np.linspace(0, count - 1, 400), count - np.geomspace(1, count, 400)]
    return np.unique(ranks.round().astype(int))


def residual_quantiles(model: Model, events: Events, *, ax: Axes | None = None) -> Axes:
    """The Q-Q plot of the residuals. Under the model each point is in the band 95 % of the time.

    Args:
        model: An arrival process or a `Queue`.
        events: The log.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If the log is empty, or does not share a clock with the model.
    """
    return exponential_quantiles(np.asarray(residuals(model, events)), ax)


def exponential_quantiles(values: np.ndarray, ax: Axes | None) -> Axes:
    """The Q-Q plot of residuals against the unit exponential law.

    The band is pointwise: the k-th of n uniform order statistics has the law Beta(k, n + 1 − k).
    """
    ordered = np.sort(values)
    if len(ordered) == 0:
        raise ValueError("events is empty. A plot needs at least one event.")
    ranks = _thinned(len(ordered))
    levels = stats.beta.ppf([[0.025], [0.5], [0.975]], ranks + 1, len(ordered) - ranks)
    low, middle, high = -np.log1p(-levels)
    ax = axes(ax)
    ax.fill_between(middle, low, high, color="0.85", label="95 % band")
    ax.plot(middle, middle, "k", linewidth=0.8, label="model")
    ax.plot(middle, ordered[ranks], ".", markersize=4, label="residuals")
    ax.set(xlabel="unit exponential quantile", ylabel="residual")
    return with_legend(ax)


def service_fit(
    model: Service | Queue,
    durations: Numbers | Events,
    *,
    censored: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The survival function of a law beside the Kaplan-Meier one of the stays, on log scales.

    The laws of a `PeriodicService` are mixed as the arrivals of the log fall in their bins. Bare
    stays do not show that, so for them the bins count alike.

    Args:
        model: A service law, or a `Queue` that has one.
        durations: The stays, or a log that has them.
        censored: As in `fit_service`. A log says this itself.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `model` has no service law, or the stays are missing or negative.
    """
    law = model.service if isinstance(model, Queue) else model
    if not isinstance(law, Service):
        raise ValueError(f"model is {show(model)}. Pass a service law or a Queue.")
    if isinstance(model, Queue):
        durations = as_time("durations", durations, model)
    laws, label = [(1.0, law)], type(law).__name__
    if isinstance(events := durations, Events):
        durations, censored = time_served(events)
        laws = mixed_as_in(model, events, events.times[~np.isnan(durations)])
    elif isinstance(law, PeriodicService):
        label += ", bins alike"
    stays, survival = kaplan_meier(*usable_stays(durations, censored, None, lift_zeros=False)[:2])
    ranks = _thinned(len(stays))
    ranks = ranks[stays[ranks] > 0]
    ages = np.geomspace(stays[ranks[0]], stays[-1], 200)
    ax = axes(ax)
    before = np.r_[1, survival][ranks]
    ax.plot(stays[ranks], before, "k", drawstyle="steps-pre", linewidth=0.8, label="observed")
    ax.plot(ages, sum(share * each.survival(ages) for share, each in laws), label=label)
    ax.set(
        xscale="log", yscale="log", ylim=(before.min() / 3, 1.3), ylabel="share that stay longer"
    )
    ax.set_xlabel(time_label(model, "stay") if isinstance(model, Queue) else "stay")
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
    losses = np.asarray(getattr(calibration, "history", calibration), float)
    if losses.ndim != 1 or not np.isfinite(losses).any():
        raise ValueError(f"calibration is {show(calibration)}. Pass a Calibration or its losses.")
    ax = axes(ax)
    ax.plot(losses)
    wide = np.nanmin(losses) >= 0 and np.nanmax(losses) > 100 * np.nanmin(losses)
    ax.set(xlabel="step", ylabel="loss", yscale="log" if wide else "linear")
    ax.locator_params(axis="x", integer=True)
    return ax
