"""One page on a plan."""

import datetime
import textwrap
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import poisson

from hawkes_jax._utils.reporting import percent
from hawkes_jax._utils.time_units import WEEKDAYS, convert
from hawkes_jax._utils.validation import show
from hawkes_jax.data.events import Events
from hawkes_jax.inference.diagnostics import residuals
from hawkes_jax.models.queue import Queue, arrivals_of, outline_of, state_space_of
from hawkes_jax.planning.candidates import POISSON, scaled
from hawkes_jax.planning.exposure import Exposure, occupancy_steps
from hawkes_jax.planning.quantiles import quantiles_of
from hawkes_jax.planning.results import Plan
from hawkes_jax.planning.verdict import what_if
from hawkes_jax.plots.canvas import (
    NAMES,
    mixed_as_in,
    page_figure,
    set_heading,
    time_label,
    with_legend,
)
from hawkes_jax.plots.fits import exponential_quantiles

_COLUMNS = 1500


def plan_page(plan: Plan, *, title: str = "", figure: Figure | None = None) -> Figure:
    """The log with its capacities, the distributions, the backtest and the fit's residuals.

    Args:
        plan: A result of `hawkes_jax.plan`. Without stays, the page shows the arrivals.
        title: Plain text to put before the verdict.
        figure: An empty figure to draw on.

    Returns:
        The figure that was drawn on.

    Raises:
        ValueError: If `plan` is not a `Plan`.
    """
    if not isinstance(plan, Plan):
        raise ValueError(f"plan is {show(plan)}. Pass the result of hawkes_jax.plan.")
    top = _occupancy if plan.capacity else _arrivals
    panels = [_distribution] * bool(plan.capacity) + [_backtest] * (plan.split is not None)
    panels += [_residuals] + [_cycle] * outline_of(plan.model).has_cycle
    # Two panels a row, and an odd one out is as wide as the first.
    cells = [0, 0, *range(1, len(panels) + 1), *[len(panels)] * (len(panels) % 2)]
    rows = np.reshape(cells, (-1, 2)).tolist()
    text = " ".join([plan.verdict, *what_if(plan.growth)])
    lines = textwrap.wrap(text, 120, break_on_hyphens=False)
    height = 3.3 * len(rows) + 0.3 + 0.2 * len(lines)
    figure = page_figure(figure, 11, height)
    axes: Any = figure.subplot_mosaic(rows)
    for cell, draw in enumerate([top, *panels]):
        draw(plan, axes[cell])
    set_heading(figure, title, *lines)
    return figure


def _colours(plan: Plan) -> Any:
    return plt.get_cmap("plasma")(np.linspace(0.05, 0.75, len(plan.capacity)))


def _on_clock(plan: Plan, ax: Axes, times: Any) -> Any:
    """Times as the horizontal axis shows them: as dates, if the log has them."""
    origin, unit = plan.events.origin, plan.events.unit
    if not isinstance(origin, datetime.datetime) or unit is None:
        ax.set_xlabel(time_label(plan.model, "time from the start of the log"))
        return times
    locator = mdates.AutoDateLocator()
    ax.xaxis.set(major_locator=locator, major_formatter=mdates.ConciseDateFormatter(locator))
    return mdates.date2num(origin.replace(tzinfo=None)) + convert(times, unit, "d")


def _shade_outages(plan: Plan, ax: Axes) -> None:
    for rank, span in enumerate(plan.outages):
        label = None if rank else "left out"
        ax.axvspan(*_on_clock(plan, ax, np.array(span)), fc="w", ec="0.7", hatch="//", label=label)


def _envelope(events: Events) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Equal columns of time, and the fewest and the most in the system during each."""
    edges, numbers = occupancy_steps(events)
    cuts = np.linspace(0, events.horizon, _COLUMNS + 1)
    starts = np.union1d(edges[:-1], cuts[:-1])
    values = numbers[np.searchsorted(edges[:-1], starts, side="right") - 1]
    first = np.searchsorted(starts, cuts[:-1])
    return cuts, np.minimum.reduceat(values, first), np.maximum.reduceat(values, first)


def _occupancy(plan: Plan, ax: Axes) -> None:
    """The number in the system over the log, with a line at each capacity."""
    cuts, fewest, most = _envelope(plan.events)
    cuts = _on_clock(plan, ax, cuts)
    ax.stairs(most, cuts, baseline=fewest, fill=True, color="0.45", lw=0.5, ec="0.45")
    for (level, capacity), colour in zip(plan.capacity.items(), _colours(plan), strict=True):
        ax.axhline(capacity, color=colour, lw=1.2, label=f"{percent(level)}: {capacity:,}")
    level = max(plan.poisson)
    label = f"Poisson's {percent(level)}: {plan.poisson[level]:,}"
    ax.axhline(plan.poisson[level], color="k", lw=1, ls=":", label=label)
    if plan.split is not None:
        split = _on_clock(plan, ax, plan.split)
        ax.axvspan(split, cuts[-1], color="0.93", zorder=0, label="held out")
    if plan.recent_start is not None:
        start = _on_clock(plan, ax, plan.recent_start)
        ax.axvline(start, color="C2", lw=1.5, ls="--", label="recent level begins")
    _shade_outages(plan, ax)
    ax.set(ylabel=NAMES["queue"], xlim=(cuts[0], cuts[-1]), ylim=(0, None))
    ax.locator_params(axis="y", integer=True)
    with_legend(ax, columns=7 if plan.recent_start is None else 4)


def _arrivals(plan: Plan, ax: Axes) -> None:
    """The rate of arrivals over a log that has no stays."""
    events = plan.events
    counts, cuts = np.histogram(events.times, min(len(events) // 5 + 1, 300), (0, events.horizon))
    ax.stairs(counts / np.diff(cuts), _on_clock(plan, ax, cuts), fill=True, color="0.45")
    ax.set_ylabel(f"arrivals per {events.unit or 'unit of time'}")
    ax.margins(x=0)
    _shade_outages(plan, ax)
    if plan.outages:
        with_legend(ax)


def _distribution(plan: Plan, ax: Axes) -> None:
    """The observed distribution of the number in the system, the model's and a Poisson one."""
    assert plan.pmf is not None
    assert isinstance(plan.model, Queue)
    exposure = Exposure(plan.events, plan.outages)
    first = float(exposure.covered_by(plan.recent_start or 0.0)) / exposure.length
    (observed,) = exposure.time_shares(first)
    last = max(np.flatnonzero(observed)[-1], *plan.capacity.values()) + 1
    laws = mixed_as_in(plan.model, plan.events, plan.events.times)
    rate = plan.growth * plan.recent_ratio * exposure.arrivals / exposure.length
    load = rate * sum(share * float(x.mean) for share, x in laws)
    edges, floor = np.arange(last + 2) - 0.5, observed.max() * 1e-4

    def shown(chances: np.ndarray) -> np.ndarray:
        return np.maximum(np.pad(chances, (0, last + 1))[: last + 1], floor / 10)

    label = "observed" if plan.recent_start is None else "recent"
    ax.stairs(shown(observed), edges, fill=True, color="0.8", label=label)
    ax.stairs(shown(plan.pmf), edges, color="C0", lw=1.5, baseline=None, label=plan.chosen)
    if plan.chosen != POISSON.name:
        flat = poisson.pmf(np.arange(last + 1), load)
        ax.stairs(shown(flat), edges, color="k", ls=":", baseline=None, label="poisson")
    ax.set(xlabel=NAMES["queue"], ylabel="share of the time", yscale="log")
    ax.set(xlim=(edges[0], edges[-1]), ylim=(floor, None))
    ax.locator_params(axis="x", integer=True)
    with_legend(ax)


def _backtest(plan: Plan, ax: Axes) -> None:
    """How often each candidate was exceeded at each level, and the rival. The chosen is bold."""
    tested = [*plan.candidates, *filter(None, [plan.observed_earlier])]
    rows = np.arange(len(tested))
    ax.axhspan(len(plan.candidates) - 0.5, len(tested) - 0.5, color="0.93", zorder=0)
    for level, colour in zip(plan.capacity, _colours(plan), strict=True):
        shares = [100 * (candidate.exceeded or {})[level] for candidate in tested]
        ax.axvline(100 * (1 - level), color=colour, lw=0.8)
        ax.plot(shares, rows, "o", color=colour, clip_on=False, label=percent(level))
    least = 10 ** np.floor(np.log10(100 * (1 - max(plan.capacity))) - 0.99)
    ax.set_xscale("symlog", linthresh=least, linscale=0.4)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_yticks(rows, [each.name for each in tested])
    for label in ax.get_yticklabels():
        label.set_fontweight("bold" if label.get_text() == plan.chosen else "normal")
    losses = ax.secondary_yaxis("right")
    losses.set_yticks(rows, [f"{each.score:.2f}" for each in tested])
    losses.set_ylabel("loss")
    ax.set(xlim=(0, 100), ylim=(len(rows) - 0.5, -0.5))
    ax.set_xlabel("% of the held-out time above each level; lines are the aim")
    with_legend(ax)


def _residuals(plan: Plan, ax: Axes) -> None:
    windows = Exposure(plan.events, plan.outages).since(plan.recent_start or 0.0).windows()
    model = scaled(arrivals_of(plan.model), 1 / plan.growth)
    exponential_quantiles(np.concatenate([residuals(model, each) for each in windows]), ax)


def _cycle(plan: Plan, ax: Axes) -> None:
    """The capacity in each hour of the cycle, or without stays the baseline."""
    form: Any = state_space_of(plan.model)
    if form.clock is None:
        rates = np.asarray(form.baselines[0].levels)
    else:
        rates = np.asarray(form.baselines[0] * form.clock.cycle.levels)
    edges = np.arange(len(rates) + 1)
    if plan.hourly is None:
        ax.stairs(rates, edges, baseline=None, label="baseline")
        ax.set_ylabel(f"arrivals per {plan.events.unit}")
    else:
        for (level, values), colour in zip(plan.hourly.items(), _colours(plan), strict=True):
            ax.stairs(values, edges, color=colour, baseline=None, label=percent(level))
        top, exposure = max(plan.hourly), Exposure(plan.events, plan.outages)
        spent = exposure.hourly_times(len(rates), plan.recent_start or 0.0)
        needed = [quantiles_of(each / each.sum(), top) if each.any() else np.nan for each in spent]
        label = f"{'observed' if plan.recent_start is None else 'recent'} {percent(top)}"
        ax.plot(edges[:-1] + 0.5, np.array(needed), "k.", ms=3, label=label)
        ax.set_ylabel("capacity in each hour")
        ax.locator_params(axis="y", integer=True)
    if len(rates) == 24:
        ax.set(xticks=edges[::3], xlabel="hour of the day")
    else:
        ax.set_xticks(edges[:-1:24], WEEKDAYS, ha="left")
    ax.set(xlim=(0, len(rates)), ylim=(0, None))
    with_legend(ax)
