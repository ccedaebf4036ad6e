"""Print the tables of docs/schedule_method.md: schedules of real logs, scored on what followed.

Each file of the folder has the columns `start`, a local time, and `duration_s`. Of its last 60
weeks the first 65 % are never scored, and the origins are spread evenly over the rest.
"""

import argparse
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import gmean

import hawkes_jax as hj

LEVELS, TARGET = np.array([0.5, 0.9, 0.95, 0.99]), 0.8
HOUR, WEEK, QUARTER = pd.Timedelta(hours=1), pd.Timedelta(weeks=1), pd.Timedelta(minutes=15)


class Score(NamedTuple):
    """Sums over origins. Each pair is the schedule's and then its rival's."""

    loss: np.ndarray
    exceeded: np.ndarray
    served: np.ndarray
    server_hours: np.ndarray
    arrivals: int


def read(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path)
    rows["start"] = pd.to_datetime(rows.start, format="ISO8601")
    rows["end"] = rows.start + pd.to_timedelta(rows.duration_s, unit="s")
    return rows[rows.start > rows.start.max() - 60 * WEEK].sort_values("start", kind="stable")


def readings(rows: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp) -> pd.Series:
    """The number in the system in the middle of each quarter of an hour."""
    at = pd.date_range(start + QUARTER / 2, end, freq=QUARTER)
    came, left = (
        pd.Index(x).sort_values().searchsorted(at, "right") for x in (rows.start, rows.end)
    )
    return pd.Series(came - left, at)


def hour_of_week(times: Any) -> np.ndarray:
    return np.asarray(24 * times.day_of_week + times.hour)


def score(rows: pd.DataFrame, origin: pd.Timestamp, horizon: pd.Timedelta) -> Score:
    """One schedule from the log as it was known at `origin`, against what a spreadsheet says."""
    past, within = rows[rows.start < origin], rows.duration_s.mean() / 9
    stays = past.duration_s.where(past.end <= origin, np.inf)
    known = hj.Events(past.start, end=origin, durations=stays, unit="s")
    result = hj.schedule(known, horizon, step=HOUR, service_level=TARGET, within=within)

    seen = readings(rows, rows.start.min().ceil("h"), origin)
    by_hour: Any = seen.groupby(hour_of_week(seen.index))
    observed = [by_hour.apply(np.quantile, p, method="inverted_cdf") for p in LEVELS]
    capacities = [list(result.capacity.values()), [x[hour_of_week(result.times)] for x in observed]]
    actual = readings(rows, origin, origin + horizon).to_numpy().reshape(-1, 4)
    errors, p = actual - np.array(capacities)[..., None], LEVELS[:, None, None]
    losses = (np.abs(errors) * np.where(errors > 0, p, 1 - p) / (p * (1 - p))).mean(axis=(1, 2, 3))

    later = rows[rows.start.between(origin, origin + horizon, "left")]
    coming = hj.Events(later.start, start=origin, end=origin + horizon, durations=later.duration_s)
    schedules: Any = result.servers, result.erlang_c
    served = [np.sum(hj.replay(coming, x, step=HOUR).waits <= within) for x in schedules]
    exceeded = np.mean(errors[:, -1] > 0, axis=(1, 2))
    return Score(losses, exceeded, np.array(served), np.sum(schedules, axis=1), len(later))


def figures(rows: pd.DataFrame, origins: int, midpoints: bool) -> list[float]:
    """A row of the table."""
    first, last = rows.start.min(), rows.start.max()
    horizon = WEEK if last - first > 12 * WEEK else 48 * HOUR
    moments = pd.date_range(first + 0.65 * (last - first), last - horizon, periods=2 * origins - 1)
    scores = [score(rows, moment, horizon) for moment in moments[int(midpoints) :: 2].floor("h")]
    total = Score(*(np.sum(values, axis=0) for values in zip(*scores, strict=True)))
    return [
        total.loss[0] / total.loss[1],
        *(total.exceeded / len(scores)),
        *(total.served / total.arrivals),
        total.server_hours[0] / total.server_hours[1],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.schedules", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="by default $HAWKES_JAX_DATA/panel")
    parser.add_argument("--origins", type=int, default=6, help="how many in each log")
    parser.add_argument("--midpoints", action="store_true", help="score halfway between those")
    options = parser.parse_args()
    folder = options.folder or Path(os.environ.get("HAWKES_JAX_DATA", "."), "panel")
    if not (paths := sorted(folder.glob("*.csv*"))):
        parser.error(f"{folder} has no CSV files. Pass a folder, or set HAWKES_JAX_DATA.")
    print("| Log | Loss | 99 % exceeded | Observed | Served in time | Erlang C | Server hours |")
    print("|---" * 7 + "|")
    table = []
    for path in paths:
        table.append(figures(read(path), options.origins, options.midpoints))
        cells = "{:.2f} | {:.1%} | {:.1%} | {:.0%} | {:.0%} | {:.2f}".format(*table[-1])
        print(f"| `{path.name.split('.')[0]}` | {cells.replace('%', ' %')} |", flush=True)
    losses, exceeded, observed, served, erlang_c, hours = np.transpose(table)
    held = (f"{np.sum(x <= 0.02)} hold" for x in (exceeded, observed))
    misses = (f"off by {100 * np.abs(x - TARGET).mean():.1f}" for x in (served, erlang_c))
    print(f"| All | {gmean(losses):.2f} |", " | ".join([*held, *misses]), f"| {gmean(hours):.2f} |")


if __name__ == "__main__":
    main()
