"""A schedule for programs: as plain values for JSON, and as CSV. See docs/schedule.md."""

import csv
import io
from typing import Any

import pandas as pd

from hawkes_jax._utils.time_units import convert, zone_name
from hawkes_jax.cli.report import keyed
from hawkes_jax.planning.scheduling.results import Backtest, Schedule, capacity_column, step_edges


def schedule_facts(
    result: Schedule, patience: float | None, mean_stay: float | None
) -> dict[str, Any]:
    """The keys that follow those on the reading of the log."""
    size, edges = len(result.times), _plain_moments(step_edges(result))
    columns = {
        "start": edges[:-1],
        "end": edges[1:],
        "arrivals": result.arrivals.tolist(),
        "mean": result.mean.tolist(),
        "capacity": [keyed({p: x[i] for p, x in result.capacity.items()}) for i in range(size)],
        "servers": [None] * size if result.servers is None else result.servers.tolist(),
        "erlang_c": [None] * size if result.erlang_c is None else result.erlang_c.tolist(),
    }
    first = result.times[0]
    return {
        "timezone": zone_name(first) or (first.tzname() if hasattr(first, "tzname") else None),
        "horizon": size * result.step,
        "step": result.step,
        "period": result.period,
        "growth": result.growth,
        "mean_stay": mean_stay,
        "service_level": result.service_level,
        "within": result.within,
        "patience": patience,
        "schedule": [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ],
        "overall": keyed(result.overall),
        "standard_error": keyed(result.standard_error),
        "backtest": result.backtest and _backtest_facts(result.backtest),
        "notes": list(result.notes),
    }


def _backtest_facts(backtest: Backtest) -> dict[str, Any]:
    by_level = ("exceeded", "observed_exceeded", "overall_exceeded", "holds")
    numbers = ("loss", "observed_loss", "service_level", "erlang_c_service_level")
    staffed = {"mean_servers": backtest.servers, "mean_erlang_c": backtest.erlang_c}
    return {
        "origins": _plain_moments(backtest.origins),
        "horizon": backtest.horizon,
        **{name: keyed(getattr(backtest, name)) for name in by_level},
        **{name: getattr(backtest, name) for name in numbers},
        **{name: None if x is None else float(x.mean()) for name, x in staffed.items()},
    }


def _plain_moments(moments: Any) -> list[Any]:
    """ISO texts, with an offset if the zone is known, or numbers."""
    if isinstance(moments, pd.DatetimeIndex):
        return [moment.isoformat() for moment in moments]
    return moments.tolist()


def as_csv(report: dict[str, Any]) -> str:
    """A row for each step. The times of an undated log are in the unit of its own column."""
    steps, unit = report["schedule"], report["unit"]

    def written(moment: str | float) -> str:
        if isinstance(moment, str):
            return moment
        return f"{convert(moment, unit, report['column_units']['time'] or unit):.13g}"

    levels = [capacity_column(float(level)) for level in report["overall"]]
    staffing = [] if report["service_level"] is None else ["servers", "erlang_c"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["start", "end", "arrivals", "mean", *levels, *staffing])
    for step in steps:
        span = [written(step[name]) for name in ("start", "end")]
        means = [f"{step[name]:.3f}" for name in ("arrivals", "mean")]
        writer.writerow([*span, *means, *step["capacity"].values(), *map(step.get, staffing)])
    return text.getvalue()
