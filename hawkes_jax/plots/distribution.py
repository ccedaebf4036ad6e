"""Pictures of a distribution, at one time and as a forecast."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import poisson

from hawkes_jax._utils.validation import POSITIVE, Constraint, Numbers
from hawkes_jax.data.events import Events
from hawkes_jax.exact import distribution
from hawkes_jax.exact.quantile import quantile
from hawkes_jax.exact.quantities import checked_quantity
from hawkes_jax.exact.servers.performance import performance
from hawkes_jax.exact.times import Settled
from hawkes_jax.inference.condition import condition
from hawkes_jax.models.multi_server import MultiServerQueue
from hawkes_jax.models.queue import Model, arrivals_of
from hawkes_jax.plots.canvas import (
    NAMES,
    as_time,
    axes,
    mean_and_variance,
    observed,
    time_label,
    with_legend,
)
from hawkes_jax.plots.streams import in_streams, with_streams

_BANDS = Constraint(
    lambda p: (p > 0) & (p < 1), "lie between 0 and 1", "Pass chances such as 0.9.", ndim=1
)


def pmf(
    model: Model | MultiServerQueue,
    t: Numbers | Settled,
    size: int | None = None,
    *,
    of: str | None = None,
    stream: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The exact distribution at one time, beside the Poisson one of the same mean.

    Args:
        model: An arrival process, a `Queue` or, in its steady state, a `MultiServerQueue`.
        t: One time, which may be `math.inf` or `Settled`.
        size: How many values to show. By default enough for 99.9 % of the mass.
        of: `"queue"` or `"count"`, by default as in `hawkes_jax.pmf`.
        stream: The name of one stream, or a list of names to add up. By default all count.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `t` is not one time, or the model has no such quantity.
    """
    if isinstance(model, MultiServerQueue):
        of, arrivals, mean = (
            of or "queue",
            model.arrivals,
            np.asarray(performance(model).queue_mean),
        )
    else:
        of, t = checked_quantity(model, of, ("queue", "count")), as_time("t", t, model)
        arrivals, (mean, _) = arrivals_of(model), mean_and_variance(model, t, of, stream)
    if mean.ndim:
        raise ValueError(f"t has shape {mean.shape}. Pass one time.")
    size = int(quantile(model, t, 0.999, of=of, stream=stream)) + 2 if size is None else size
    chances = np.asarray(distribution.pmf(model, t, size, of=of, stream=stream))
    plain, edges = poisson.pmf(np.arange(size), mean), np.arange(size + 1) - 0.5
    ax = axes(ax)
    ax.stairs(chances, edges, fill=True, alpha=0.6, label=type(arrivals).__name__)
    ax.stairs(plain, edges, color="k", label="Poisson, same mean")
    first = np.argmax(np.cumsum(chances + plain) > 1e-4)
    ax.set(
        xlabel=with_streams(NAMES[of], model, stream),
        ylabel="probability",
        xlim=(edges[first], edges[-1]),
    )
    ax.locator_params(axis="x", integer=True)
    return with_legend(ax)


def forecast_fan(
    model: Model,
    events: Events,
    horizon: float | datetime.timedelta,
    *,
    bands: Sequence[float] = (0.5, 0.9, 0.99),
    of: str | None = None,
    stream: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The end of a log, and then the median and central bands of the exact forecast.

    Args:
        model: An arrival process or a `Queue`. It is conditioned on the log here.
        events: The log. Its end is time 0 of the picture.
        horizon: How far ahead to forecast. As much of the past is shown.
        bands: The chance that each band holds.
        of: `"queue"` or `"count"`, by default as in `hawkes_jax.pmf`.
        stream: The name of one stream, or a list of names to add up. By default all count.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `horizon` is not positive, a band is not between 0 and 1, or the model
            and the log do not share a clock.
    """
    of = checked_quantity(model, of, ("queue", "count"))
    horizon = float(POSITIVE.check("horizon", as_time("horizon", horizon, model, events)))
    widths = np.sort(np.asarray(_BANDS.check("bands", bands), float))[::-1]
    now, times = condition(model, events), np.linspace(0, horizon, 64)
    chances = np.r_[0.5, (1 - widths) / 2, (1 + widths) / 2]
    so_far = len(in_streams(model, events, stream)) if of == "count" else 0
    middle, *edges = so_far + quantile(now, times, chances[:, None], of=of, stream=stream)

    ax = axes(ax)
    if of == "count" or events.durations is not None:
        span = events.horizon - horizon, events.horizon
        past, values = observed(model, events, of, span, stream)
        ax.plot(past - events.horizon, values, "k", linewidth=0.8, label="observed")
    (median,) = ax.plot(times, middle, drawstyle="steps-mid", label="median", zorder=3)
    colour = median.get_color()
    for rank, width in enumerate(widths):
        low, high = edges[rank :: len(widths)]
        shade, label = 0.12 + 0.3 * rank / len(widths), f"{100 * width:.4g} %"
        ax.fill_between(times, low, high, step="mid", color=colour, alpha=shade, lw=0, label=label)
    ax.set(
        xlabel=time_label(now, "time from the end of the log"),
        ylabel=with_streams(NAMES[of], model, stream),
    )
    ax.set_xlim(-min(horizon, events.horizon), horizon)
    ax.locator_params(axis="y", integer=True)
    return with_legend(ax)
