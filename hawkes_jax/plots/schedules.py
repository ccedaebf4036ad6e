"""One page on a schedule."""

import textwrap
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hawkes_jax._utils.reporting import percent
from hawkes_jax._utils.time_units import convert, describe_length
from hawkes_jax._utils.validation import show
from hawkes_jax.planning.scheduling.results import Backtest, Schedule
from hawkes_jax.plots.canvas import NAMES, page_figure, set_heading, with_legend, with_unit

# More steps than these cannot be told apart across a page.
_MOST_STEPS, _MOST_TICKS = 520, 6
_OURS, _RIVAL, _MEAN, _PEAK = "C0", "C1", "0.15", "0.78"


def schedule_page(schedule: Schedule, *, title: str = "", figure: Figure | None = None) -> Figure:
    """The recent past and the forecast's bands, any servers beside Erlang C's, and the backtest.

    Args:
        schedule: A result of `hawkes_jax.schedule`.
        title: Plain text to put before the verdict of the backtest.
        figure: An empty figure to draw on.

    Returns:
        The figure that was drawn on.

    Raises:
        ValueError: If `schedule` is not a `Schedule`.

    Examples:
        >>> log = hj.read_events("examples/simulated_visits.csv", unit="h")
        >>> page = hj.plots.schedule_page(hj.schedule(log, 24), title="Tomorrow")
        >>> page.axes[0].get_ylabel()
        'number in system'
    """
    if not isinstance(schedule, Schedule):
        raise ValueError(f"schedule is {show(schedule)}. Pass the result of hawkes_jax.schedule.")
    rows = [[_forecast]] + [[_servers]] * (schedule.servers is not None)
    if (backtest := schedule.backtest) is not None:
        rows += [[_earlier], [_exceeded] + [_served] * (backtest.service_level is not None)]
    heights = [3.6] + [2.5] * (len(rows) - 1)
    figure = page_figure(figure, 11, sum(heights) + 0.7)
    cells = [[row[0].__name__, row[-1].__name__] for row in rows]
    axes: Any = figure.subplot_mosaic(cells, height_ratios=heights)  # pyright: ignore
    for draw in (draw for row in rows for draw in row):
        draw(schedule, axes[draw.__name__])
    if schedule.growth != 1:
        title = ", ".join(filter(None, [title, f"with {schedule.growth:g} times the arrivals"]))
    set_heading(figure, title, *textwrap.wrap(schedule.notes[0], 125, break_on_hyphens=False))
    return figure


def _edges(schedule: Schedule, starts: Any) -> np.ndarray:
    """The edges of consecutive steps, as the horizontal axis takes them."""
    if isinstance(starts, np.ndarray):
        return np.append(starts, starts[-1] + schedule.step)
    days = np.asarray(mdates.date2num(starts.to_pydatetime()))
    return np.append(days, days[-1] + convert(schedule.step, str(schedule.unit), "d"))


def _label_time(schedule: Schedule, ax: Axes) -> None:
    """Dates with their weekdays on the log's own clock, or the log's numbers."""
    if isinstance(schedule.times, np.ndarray):
        ax.set_xlabel(with_unit("time", schedule.unit))
        return
    zone = schedule.times.tz
    locator = mdates.AutoDateLocator(zone, minticks=4, maxticks={mdates.DAILY: 16})
    if by_day := 3 <= np.ptp(ax.get_xlim()) <= 16:
        locator = mdates.DayLocator(tz=zone)
    day = "%a\n%d %b"
    formats = ["%Y", "%b", day, "%H:%M", "%H:%M", "%H:%M:%S"]
    formatter = mdates.ConciseDateFormatter(
        locator, zone, formats, zero_formats=["%Y", "%b", day, day, *formats[4:]], show_offset=False
    )
    ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    if by_day:
        plt.setp(ax.get_xticklabels(), ha="left")
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)


def _finish(ax: Axes, label: str, span: tuple[float, float]) -> None:
    ax.set(ylabel=label, xlim=span, ylim=(0, max(ax.get_ylim()[1], 1)))
    ax.locator_params(axis="y", integer=True)
    with_legend(ax, columns=7)


def _observed(ax: Axes, edges: np.ndarray, mean: np.ndarray, peak: np.ndarray) -> None:
    ax.stairs(peak, edges, fill=True, color=_PEAK, label="peak")
    ax.stairs(mean, edges, baseline=None, color=_MEAN, lw=0.9, label="mean")


def _forecast(schedule: Schedule, ax: Axes) -> None:
    """The last steps of the log, then a band up to each level's capacity."""
    edges, size = _edges(schedule, schedule.times), len(schedule.times)
    first, recent = edges[0], slice(-max(size, 48), None)
    if len(schedule.past_times):
        past = _edges(schedule, schedule.past_times[recent])
        _observed(ax, past, schedule.past_mean[recent], schedule.past_peak[recent])
        first = past[0]
    shades = plt.get_cmap("Blues")(np.linspace(0.25, 0.7, len(schedule.capacity)))
    for level, shade in zip(reversed(schedule.capacity), shades, strict=True):
        label = percent(level, 6)
        ax.stairs(schedule.capacity[level], edges, fill=True, color=shade, label=label)
    ax.stairs(schedule.mean, edges, baseline=None, color=_MEAN, lw=0.9)
    top = max(schedule.overall)
    label = f"{percent(top, 6)} of all steps: {schedule.overall[top]:,}"
    ax.plot(edges[[0, -1]], [schedule.overall[top]] * 2, "--", color="C3", lw=1, label=label)
    ax.axvline(edges[0], color="k", lw=0.8)
    ax.margins(y=0.12)
    ax.text(edges[0], 0.98, " forecast", transform=ax.get_xaxis_transform(), va="top")
    _finish(ax, NAMES["queue"], (first, edges[-1]))
    _label_time(schedule, ax)


def _servers(schedule: Schedule, ax: Axes) -> None:
    assert schedule.servers is not None
    assert schedule.erlang_c is not None
    assert schedule.service_level is not None
    edges, within = _edges(schedule, schedule.times), schedule.within
    wait = f"within {describe_length(within, schedule.unit)}" if within else "at once"
    label = f"servers to serve {percent(schedule.service_level, 6)} {wait}"
    ax.stairs(schedule.servers, edges, fill=True, color=_OURS, alpha=0.6, label=label)
    ax.stairs(schedule.erlang_c, edges, baseline=None, color=_RIVAL, lw=1.4, label="Erlang C")
    _finish(ax, "servers", (edges[0], edges[-1]))
    _label_time(schedule, ax)


def _backtest_of(schedule: Schedule) -> Backtest:
    assert schedule.backtest is not None
    return schedule.backtest


def _earlier(schedule: Schedule, ax: Axes) -> None:
    """The highest capacity from the latest origins, end to end, over what then happened."""
    backtest = _backtest_of(schedule)
    count, top = len(backtest.origins), max(backtest.capacity)
    size = len(backtest.times) // count
    shown = int(np.clip(_MOST_STEPS // size, 1, count))
    edges, last = np.arange(shown * size + 1), slice(-shown * size, None)
    _observed(ax, edges, backtest.actual_mean[last], backtest.actual_peak[last])
    label = f"{percent(top, 6)} capacity, as scheduled then"
    ax.stairs(backtest.capacity[top][last], edges, baseline=None, color=_OURS, lw=1.2, label=label)
    starts, every = edges[:-1:size], -(-shown // _MOST_TICKS)
    for start in starts[1:]:
        ax.axvline(start, color="k", lw=0.6, ls=":")
    names = [_origin_name(schedule, origin) for origin in backtest.origins[-shown:]]
    ax.set_xticks(starts[::every], names[::every], ha="left")
    which = f"the last {shown} of {count}" if shown < count else f"{count}"
    ahead = describe_length(backtest.horizon, schedule.unit)
    ax.set_xlabel(f"backtest from {which} origin{'s' * (count > 1)}, each {ahead} ahead")
    _finish(ax, NAMES["queue"], (0, edges[-1]))


def _origin_name(schedule: Schedule, origin: Any) -> str:
    if isinstance(schedule.times, np.ndarray):
        return f"{origin:.6g}"
    return f"{origin:%a %d %b %H:%M:%S}".removesuffix(":00")


def _exceeded(schedule: Schedule, ax: Axes) -> None:
    """The time spent above each level's capacity, beside the observed quantiles and the aim."""
    backtest = _backtest_of(schedule)
    places, aims = np.arange(len(backtest.exceeded)), [100 * (1 - p) for p in backtest.exceeded]
    for shift, shares, colour, label in (
        (-0.2, backtest.exceeded, _OURS, "schedule"),
        (0.2, backtest.observed_exceeded, _RIVAL, "observed quantiles"),
    ):
        heights = [100 * share for share in shares.values()]
        bars = ax.bar(places + shift, heights, 0.38, color=colour, alpha=0.75, label=label)
        ax.bar_label(bars, fmt="%.1f", padding=4, bbox={"fc": "w", "ec": "none", "pad": 2})
    ax.hlines(aims, places - 0.45, places + 0.45, color="k", lw=1.2, label="aim")
    ax.set_xticks(places, [percent(level, 6) for level in backtest.exceeded])
    ax.set(xlabel="level of the capacity", ylabel="% of the time above it")
    ax.margins(y=0.15)
    with_legend(ax)


def _served(schedule: Schedule, ax: Axes) -> None:
    """The share that each set of servers served in time, and how many it had on average."""
    backtest: Any = _backtest_of(schedule)
    assert schedule.service_level is not None
    shares = 100 * np.array([backtest.service_level, backtest.erlang_c_service_level])
    names = [
        f"{name}\n{servers.mean():,.1f} servers"
        for name, servers in (("schedule", backtest.servers), ("Erlang C", backtest.erlang_c))
    ]
    bars = ax.barh(names, shares, 0.6, color=[_OURS, _RIVAL], alpha=0.75)
    ax.bar_label(bars, fmt="%.1f", label_type="center")
    ax.axvline(100 * schedule.service_level, color="k", lw=1.2, label="aim")
    ax.set(xlabel="% of the logged arrivals served in time", xlim=(0, 100), ylim=(1.6, -0.6))
    with_legend(ax)
