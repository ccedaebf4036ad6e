"""A forecast as plain values, and laid out for people."""

from typing import Any

import numpy as np

from hawkes_jax._utils.reporting import percent, short_labels
from hawkes_jax.cli.report import log_rows, plain_moment, plain_name, shown_moment
from hawkes_jax.cli.terminal import show_table, show_text, with_flags
from hawkes_jax.planning.forecast import Forecast, StreamForecast

_STREAMS_A_TABLE = 4


def forecast_facts(result: Forecast, hours: np.ndarray, levels: np.ndarray) -> dict[str, Any]:
    """A forecast for these hours ahead. The keys are documented in docs/command.md."""
    keys = list(map(str, levels))
    rows = [
        {
            "time": plain_moment(moment),
            "hours": float(hours[i]),
            "mean": float(result.mean[i]),
            "capacity": dict(zip(keys, result.capacity[i].tolist(), strict=True)),
        }
        for i, moment in enumerate(result.moments)
    ]
    return {
        "of": result.of,
        "forecast": rows,
        "streams": [_stream_facts(stream, keys) for stream in result.streams] or None,
        "notes": [*map(with_flags, result.notes)],
    }


def _stream_facts(stream: StreamForecast, levels: list[str]) -> dict[str, Any]:
    capacity = None
    if stream.capacity is not None:
        capacity = dict(zip(levels, stream.capacity.T.tolist(), strict=True))
    return {"name": plain_name(stream.name), "mean": stream.mean.tolist(), "capacity": capacity}


def show_forecast(report: dict[str, Any]) -> None:
    """Print the facts of `forecast_facts` for people."""
    show_table(f"Read {report['file']}", log_rows(report), numeric=False)
    levels = [percent(float(level)) for level in report["forecast"][0]["capacity"]]
    rows = [
        [
            shown_moment(row["time"]),
            f"{row['hours']:.4g}",
            f"{row['mean']:,.1f}",
            *(f"{number:,}" for number in row["capacity"].values()),
        ]
        for row in report["forecast"]
    ]
    what = "Number in the system" if report["of"] == "queue" else "Arrivals from the log's end"
    what += ", in all streams" * bool(report["streams"])
    title = f"{what}: the mean, and what is enough with each chance"
    show_table(title, [["", "hours", "mean", *levels], *rows])
    _show_streams(report["streams"] or [], [row[0] for row in rows], levels[-1])
    for note in report["notes"]:
        show_text(f"Note: {note}")


def _show_streams(streams: list[dict[str, Any]], moments: list[str], level: str) -> None:
    """The mean and the highest level of each stream that has its capacities."""
    columns = []
    for name, stream in zip(short_labels(x["name"] for x in streams), streams, strict=True):
        if stream["capacity"]:
            highest = [f"({number:,})" for number in list(stream["capacity"].values())[-1]]
            width, pairs = max(map(len, highest)), zip(stream["mean"], highest, strict=True)
            columns.append([name, *(f"{mean:,.1f} {most:>{width}}" for mean, most in pairs)])
    title = f"By stream: the mean, and in brackets what is enough with a chance of {level}"
    for first in range(0, len(columns), _STREAMS_A_TABLE):
        some = columns[first : first + _STREAMS_A_TABLE]
        show_table(title, list(zip(["", *moments], *some, strict=True)))
    if len(columns) < len(streams):
        show_text(
            f"That is {len(columns)} of the {len(streams):,} streams. Name others with --show; "
            "--json has the means of all."
        )
