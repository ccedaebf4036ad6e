"""Pictures of a path, a mean, an auto-covariance and a club's solution."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hawkes_jax._utils.validation import NON_NEGATIVE, Numbers, host_floats, show
from hawkes_jax.control.solve import ClubSolution
from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.exact import autocovariance as exact
from hawkes_jax.exact.quantities import checked_quantity
from hawkes_jax.inference.alignment import aligned
from hawkes_jax.models.queue import Model, arrivals_of, prepared
from hawkes_jax.models.streams import chosen_streams
from hawkes_jax.plots.canvas import (
    NAMES,
    as_time,
    axes,
    grid,
    mean_and_variance,
    observed,
    time_label,
    with_legend,
    with_unit,
)
from hawkes_jax.plots.streams import drawn_apart, in_streams, with_streams
from hawkes_jax.simulation.simulate import Paths


def sample_path(
    model: Model,
    events: Events,
    *,
    span: Sequence[float | datetime.timedelta] | None = None,
    stream: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The intensity along a log, with a tick at each arrival.

    If the log has durations, the number in the system is shaded against a second scale. Up to
    six streams each get a line and a row of ticks beside their total.

    Args:
        model: An arrival process or a `Queue`.
        events: A real log, or one from `sample_events`.
        span: The times to show, from the log's start. By default all of it.
        stream: The name of one stream, or a list of names to add up. By default all count.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `span` is not rising, or the model and the log do not share a clock.
    """
    whole = 0, checked_events(events).horizon
    low, *_, high = grid("span", whole if span is None else as_time("span", span, model, events))
    span = low, high
    line = observed(model, events, "intensity", span, stream)
    ax = axes(ax)
    if streams := drawn_apart(model, stream):
        ax.plot(*line, "k", linewidth=1, label="total")
    else:
        ax.plot(*line, linewidth=1, label="intensity")
        _ticks(ax, in_streams(model, events, stream), span, 0, color="k", label="arrivals")
    for row, (label, one) in enumerate(streams):
        (own,) = ax.plot(*observed(model, events, "intensity", span, one), lw=1, label=label)
        _ticks(ax, in_streams(model, events, one), span, row, color=own.get_color())
    ax.set(xlabel=time_label(model), ylabel=with_streams("intensity", model, stream), xlim=span)
    ax.set_ylim(bottom=0)
    if events.durations is None:
        return with_legend(ax)
    behind = ax.twinx()
    present = observed(model, events, "queue", span, stream)
    behind.fill_between(*present, color="0.85", label=NAMES["queue"])
    behind.set(ylabel=NAMES["queue"], ylim=(0, None), zorder=ax.get_zorder() - 1)
    behind.locator_params(axis="y", integer=True)
    ax.patch.set_visible(False)
    return with_legend(ax, behind)


def _ticks(ax: Axes, events: Events, span: tuple[float, float], row: int, **style: Any) -> None:
    """A tick for each arrival, in one of the rows along the bottom."""
    times = events.times[(events.times >= span[0]) & (events.times <= span[1])]
    heights = np.full(len(times), 0.02 + 0.03 * row)
    ax.plot(times, heights, "|", transform=ax.get_xaxis_transform(), **style)


def mean_band(
    model: Model,
    times: Numbers,
    *,
    of: str | None = None,
    stream: Any = None,
    deviations: float = 1.0,
    paths: Paths | None = None,
    events: Events | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The exact mean over time, in a band of standard deviations that is cut at zero.

    Args:
        model: An arrival process or a `Queue`.
        times: A rising vector of times.
        of: `"queue"`, `"count"` or `"intensity"`, by default as in `autocovariance`.
        stream: The name of one stream, or a list of names to add up. By default all count.
        deviations: The half-width of the band, in standard deviations.
        paths: A result of `simulate` at the same times. Its mean and band are drawn on top.
        events: A log, which is drawn on top. Time 0 is then the start of the log.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `times` is not a rising vector, `paths` was simulated at other times, or
            the model or the log has no such quantity.
    """
    of = checked_quantity(model, of, tuple(NAMES))
    times = grid("times", as_time("times", times, model, events))
    deviations = float(NON_NEGATIVE.check("deviations", deviations))
    placed = prepared(model) if events is None else aligned(model, checked_events(events))
    chosen = chosen_streams(arrivals_of(model), stream)
    # `placed` has no names, so its streams go by position.
    mean, variance = mean_and_variance(placed, times, of, np.flatnonzero(chosen))
    draws = getattr(paths, of, None)
    if not chosen.all():
        draws = getattr(paths, f"stream_{of}", None)
        draws = None if draws is None else np.asarray(draws) @ chosen
    spread = deviations * np.sqrt(np.maximum(variance, 0))
    if paths is not None and getattr(draws, "shape", ())[1:] != times.shape:
        raise ValueError(f"paths has no {of} at these {len(times)} times. Simulate at the same.")
    line = None if events is None else observed(model, events, of, (times[0], times[-1]), stream)

    ax = axes(ax)
    colour = ax.plot(times, mean, label="exact mean", zorder=3)[0].get_color()
    band = np.maximum(mean - spread, 0), mean + spread
    ax.fill_between(times, *band, color=colour, alpha=0.2, lw=0, label=f"± {deviations:g} sd")
    if draws is not None:
        some = slice(None, None, max(len(times) // 20, 1))
        centre, width = np.mean(draws, axis=0)[some], deviations * np.std(draws, axis=0)[some]
        bars = np.minimum(width, centre), width
        ax.errorbar(times[some], centre, bars, fmt="k.", lw=0.6, label="simulated", zorder=4)
    if line is not None:
        ax.plot(*line, color="0.3", linewidth=0.7, label="observed")
    ax.set(xlabel=time_label(model), xlim=(times[0], times[-1]))
    ax.set_ylabel(with_streams(NAMES[of], model, stream))
    return with_legend(ax)


def autocovariance(
    model: Model,
    t: Numbers,
    lag: Numbers,
    *,
    of: str | None = None,
    stream: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The exact auto-covariance against whichever of `t` and `lag` is a vector.

    Args:
        model: An arrival process or a `Queue`.
        t: The later time, which may be `math.inf`, or a rising vector of times.
        lag: A rising vector of lags, or one lag if `t` is a vector.
        of: `"queue"`, `"count"` or `"intensity"`, by default as in `hawkes_jax.autocovariance`.
        stream: The name of one stream, or a list of names to add up. By default all count.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: Unless one of `t` and `lag` is a rising vector and the other a number.
    """
    of = checked_quantity(model, of, tuple(NAMES))
    t, lag = as_time("t", t, model), as_time("lag", lag, model)
    by_lag = host_floats("t", t).ndim == 0
    along = grid("lag", lag) if by_lag else grid("t", t)
    fixed = host_floats("t", t) if by_lag else NON_NEGATIVE.check("lag", lag)
    label = "steady state" if np.isinf(fixed) else f"at {'time' if by_lag else 'lag'} {fixed:g}"
    values = exact.autocovariance(model, t, lag, of=of, stream=stream)
    ax = axes(ax)
    ax.plot(along, values, label=label)
    ax.set_xlabel(time_label(model, "lag" if by_lag else "time"))
    name = with_streams(NAMES[of], model, stream)
    ax.set(ylabel=f"auto-covariance of {name}", xlim=(along[0], along[-1]))
    return with_legend(ax)


def club_solution(
    solution: ClubSolution, *, deviations: float = 1.0, ax: Axes | None = None
) -> Axes:
    """The mean numbers outside and inside with their bands, and the rate against a second scale.

    Args:
        solution: One result of `solve_club`.
        deviations: The half-width of the bands, in standard deviations. They are cut at zero.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `solution` is not one result of `solve_club`, or `deviations` is
            negative.
    """
    if not isinstance(solution, ClubSolution) or solution.times.ndim != 1:
        raise ValueError(f"solution is {show(solution)}. Pass one result of solve_club.")
    deviations, times = float(NON_NEGATIVE.check("deviations", deviations)), solution.times
    ax = axes(ax)
    for name in ("outside", "inside"):
        mean, spread = getattr(solution, name), np.sqrt(getattr(solution, f"{name}_var"))
        label = f"{name} ± {deviations:g} sd" if deviations else name
        colour = ax.plot(times, mean, label=label)[0].get_color()
        band = np.maximum(mean - deviations * spread, 0), mean + deviations * spread
        ax.fill_between(times, *band, color=colour, alpha=0.15, linewidth=0)
    ax.set(
        xlabel=with_unit("time", solution.unit),
        ylabel="people",
        xlim=(0, times[-1]),
        ylim=(0, None),
    )
    second = ax.twinx()
    second.plot(times, solution.rate, "k--", label="admission rate")
    second.set(ylabel=with_unit("admission rate", solution.unit, "per "), ylim=(0, None))
    return with_legend(ax, second)
