"""A schedule for people, in 80 columns."""

import textwrap
from collections.abc import Iterable
from typing import Any

from hawkes_jax._utils.reporting import percent
from hawkes_jax._utils.time_units import convert, describe_length
from hawkes_jax.cli.report import log_rows
from hawkes_jax.cli.step_tables import (
    CLOSED,
    REPEATED,
    WIDTH,
    Place,
    by_day,
    clock_times,
    in_blocks,
    places_of,
    suits_days,
)
from hawkes_jax.cli.terminal import show_table, show_text

Report = dict[str, Any]


def show_schedule(report: Report) -> None:
    """Print what was read, the steps, the whole horizon, the backtest and the notes."""
    places = places_of([step["start"] for step in report["schedule"]], report["unit"])
    seconds = convert(report["step"], report["unit"], "s")
    rows = [*log_rows(report), ("schedule", _extent(report, places, seconds))]
    show_table(f"Read {report['file']}", _wrapped(rows), numeric=False)
    (_show_days if suits_days(seconds, len(places)) else _show_steps)(report, places, seconds)
    _show_whole_horizon(report)
    if report["backtest"] is not None:
        _show_backtest(report)
    verdict, *notes = report["notes"]
    if suits_days(seconds, len(places)) and not all(x["arrivals"] for x in report["schedule"]):
        notes.append(f"The tables leave out closed days and times, or mark them with {CLOSED}.")
    if any(place.repeated for place in places):
        notes.append(f"The clocks go back, and {REPEATED} marks a time that they show again.")
    for text in (verdict, *(f"Note: {note}" for note in notes)):
        show_text(text, widest=WIDTH)


def _extent(report: Report, places: list[Place], seconds: float) -> str:
    """The steps, their start and their clock, in words."""
    first, zone = places[0], report["timezone"]
    start = f"{' '.join(first.day)}, {clock_times([first], seconds)[0]}"
    if not isinstance(report["schedule"][0]["start"], str):
        start += " (day 1 begins at time 0)"
    count = f"{len(places):,} step{'s' * (len(places) > 1)}"
    text = f"{count} of {_length(report, 'step')} from {start}" + f" ({zone})" * bool(zone)
    return text + f", with {report['growth']:g} times the arrivals" * (report["growth"] != 1)


def _wrapped(rows: list[tuple[str, str]]) -> list[tuple[str, str]]:
    room = WIDTH - 4 - max(len(name) for name, _ in rows)
    return [
        ("" if number else name, line)
        for name, text in rows
        for number, line in enumerate(textwrap.wrap(text, room, break_on_hyphens=False))
    ]


def _length(report: Report, key: str) -> str:
    return describe_length(report[key], report["unit"])


def _levels(report: Report) -> list[str]:
    return [percent(float(level), 6) for level in report["overall"]]


def _target(report: Report) -> str:
    """The service level in words."""
    wait = f"within {_length(report, 'within')}" if report["within"] else "at once"
    patience = (
        f", with a mean patience of {_length(report, 'patience')}" if report["patience"] else ""
    )
    return f"{percent(report['service_level'], 6)} {wait}{patience}"


def _show_blocks(title: str, blocks: Iterable[list[list[str]]]) -> None:
    *first, last = textwrap.wrap(title, WIDTH)
    for line in first:
        show_text(line, widest=WIDTH)
    for number, rows in enumerate(blocks):
        show_table("Continued" if number else last, rows)


def _show_days(report: Report, places: list[Place], seconds: float) -> None:
    """The highest level's capacities by day, and any servers."""
    steps, level = report["schedule"], list(report["overall"])[-1]
    title = f"Capacity that is enough for {_levels(report)[-1]} of each step"
    title += " (--csv has every level)" * (len(report["overall"]) > 1)
    cells = [
        f"{step['capacity'][level]:,}" if step["arrivals"] or step["capacity"][level] else CLOSED
        for step in steps
    ]
    _show_blocks(title, by_day(places, seconds, cells))
    if report["service_level"] is not None:
        width = len(f"({max(step['erlang_c'] for step in steps):,})")
        cells = [
            f"{x['servers']:,} " + f"({x['erlang_c']:,})".rjust(width) if x["servers"] else CLOSED
            for x in steps
        ]
        title = f"Servers to serve {_target(report)} (Erlang C's in brackets)"
        _show_blocks(title, by_day(places, seconds, cells))


def _show_steps(report: Report, places: list[Place], seconds: float) -> None:
    """A row for each step, with every level."""
    steps, clocks = report["schedule"], clock_times(places, seconds)
    width = max(len(place.day[1]) for place in places)
    labels = [f"{x.day[0]} {x.day[1]:>{width}} {y}" for x, y in zip(places, clocks, strict=True)]
    columns = [[name, *(f"{x[name]:,.1f}" for x in steps)] for name in ("arrivals", "mean")]
    for name, level in zip(_levels(report), report["overall"], strict=True):
        columns.append([name, *(f"{step['capacity'][level]:,}" for step in steps)])
    title = "Arrivals, mean number in the system and capacities of each step"
    if report["service_level"] is not None:
        title += f", and the servers to serve {_target(report)}"
        for name, key in (("servers", "servers"), ("Erlang C", "erlang_c")):
            columns.append([name, *(f"{step[key]:,}" for step in steps)])
    _show_blocks(title, in_blocks(["", *labels], columns))


def _show_whole_horizon(report: Report) -> None:
    """The one capacity for all the steps, beside what following the steps takes."""
    steps = report["schedule"]

    def summary(numbers: list[int]) -> list[str]:
        return [f"{sum(numbers) / len(numbers):,.1f}", f"{max(numbers):,}"]

    rows = [["", "one for all steps", "mean step", "busiest step"]]
    for name, (level, overall) in zip(_levels(report), report["overall"].items(), strict=True):
        numbers = [step["capacity"][level] for step in steps]
        rows.append([f"capacity at {name}", f"{overall:,}", *summary(numbers)])
    if report["service_level"] is not None:
        rows[0].append("server-hours")
        for name, key in (("servers", "servers"), ("Erlang C", "erlang_c")):
            numbers = [step[key] for step in steps]
            hours = sum(numbers) * convert(report["step"], report["unit"], "h")
            rows.append([name, "", *summary(numbers), f"{hours:,.{0 if hours >= 100 else 2}f}"])
    arrivals = sum(step["arrivals"] for step in steps)
    show_table(f"The whole {_length(report, 'horizon')}, with about {arrivals:,.0f} arrivals", rows)


def _show_backtest(report: Report) -> None:
    """The schedule's record beside that of its rivals."""
    backtest = report["backtest"]
    columns = [
        [
            name,
            _share(1 - float(level)),
            *(_share(backtest[key][level]) for key in ("exceeded", "observed_exceeded")),
        ]
        for name, level in zip(_levels(report), report["overall"], strict=True)
    ]
    columns.append(["loss", "", *(f"{backtest[key]:,.2f}" for key in ("loss", "observed_loss"))])
    title = "Backtest: the time spent above each step's capacity"
    _show_blocks(title, in_blocks(["", "aim", "schedule", "observed quantiles"], columns))
    if backtest["service_level"] is not None:
        ours, theirs = backtest["service_level"], backtest["erlang_c_service_level"]
        rows = [
            ["", "served in time", "mean servers"],
            ["aim", _share(report["service_level"]), ""],
            ["schedule", _share(ours), f"{backtest['mean_servers']:,.1f}"],
            ["Erlang C", _share(theirs), f"{backtest['mean_erlang_c']:,.1f}"],
        ]
        show_table("Backtest: the servers, replayed on the logged arrivals", rows)


def _share(share: float) -> str:
    return f"{100 * share:.1f} %"
