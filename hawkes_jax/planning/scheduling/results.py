"""What `schedule` returns."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from hawkes_jax._utils.reporting import percent, table
from hawkes_jax._utils.time_units import convert, describe_length
from hawkes_jax.models.queue import Queue
from hawkes_jax.planning.results import note_lines


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Backtest:
    """How the schedules that would have been made at earlier origins did on what followed.

    Each was made from the log as it was known at its origin, margins included, and without growth.
    The rival of a capacity is the quantile observed until the origin at that time of the cycle.
    The arrays have an entry for each step of each origin, in the order of time.

    Attributes:
        origins: When each schedule began, written like `Schedule.times`.
        horizon: How far each looked ahead, in the log's unit. A short log shortens it.
        exceeded: For each level, the share of the time with more in the system than the capacity.
            Steps that were closed and stayed empty do not count.
        observed_exceeded: The same for the observed quantiles.
        overall_exceeded: The share of all the time above each origin's `overall` capacity.
        holds: For each level p, whether `exceeded` is at most 2 (1 − p), and at most 1.1 − p.
            Below p = 0.89 that is stricter than the rule of `Plan.holds`.
        loss: The pinball loss, with level p weighted by 1 / p (1 − p). Less is better.
        observed_loss: The same for the observed quantiles.
        service_level: The share of the logged arrivals that the servers would have served in time.
            It is `None` if no servers were asked for, as are the next three.
        erlang_c_service_level: The same for Erlang C's servers.
        servers: The servers of each step.
        erlang_c: Erlang C's servers.
        times: The start of each step.
        capacity: For each level, the capacity of each step.
        actual_mean: The mean number that was in the system during each step.
        actual_peak: The largest number that was in the system during each step.
    """

    origins: Any
    horizon: float
    exceeded: dict[float, float]
    observed_exceeded: dict[float, float]
    overall_exceeded: dict[float, float]
    holds: dict[float, bool]
    loss: float
    observed_loss: float
    service_level: float | None = None
    erlang_c_service_level: float | None = None
    servers: np.ndarray | None = None
    erlang_c: np.ndarray | None = None
    times: Any
    capacity: dict[float, np.ndarray]
    actual_mean: np.ndarray
    actual_peak: np.ndarray

    def __repr__(self) -> str:
        rows = [
            ("exceeded at", *(percent(level, 6) for level in self.exceeded), "loss"),
            ("schedule", *(f"{x:.1%}" for x in self.exceeded.values()), f"{self.loss:.3g}"),
            (
                "observed quantiles",
                *(f"{x:.1%}" for x in self.observed_exceeded.values()),
                f"{self.observed_loss:.3g}",
            ),
        ]
        count = len(self.origins)
        lines = [f"Backtest from {count} origin{'s' * (count > 1)}", *table(rows, numeric=True)]
        if self.service_level is not None:
            rival = f"{self.erlang_c_service_level:.1%} with Erlang C"
            lines.append(f"  served in time: {self.service_level:.1%}, and {rival}")
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Schedule:
    """Capacities and servers for each step ahead, and the evidence. It prints as a summary.

    The arrays are NumPy's, with an entry for each step. The number in the system is that if nobody
    has to wait.

    Attributes:
        times: The start of each step. For a dated log it is a `pandas.DatetimeIndex` in the log's
            zone, and otherwise an array of numbers written like the log's own times.
        step: The length of every step, in `unit`.
        unit: The log's unit of time, or `None`.
        capacity: For each level, the least number that is enough for that share of each step.
        overall: For each level, the least single number that is enough for that share of the whole
            horizon. It is not a bound on the peak, and the busiest steps exceed it more often.
        servers: The servers that reach `service_level` over the horizon, or `None` without one.
        erlang_c: What Erlang C gives for each step alone, at the mean rate of that time of the
            cycle in the last four weeks. It ignores patience. `None` without a `service_level`.
        service_level: The share to be served in time that was asked for, or `None`.
        within: The longest wait that is in time, in `unit`, or `None`.
        growth: The factor on the arrivals.
        mean: The mean number in the system.
        lower: The 5 % quantile of that number, for the lower edge of a band.
        arrivals: The mean number of arrivals. It is 0 in a closed step.
        period: The length of the cycle that was fitted, in `unit`, or `None` if there is none.
        margin: What the errors at earlier origins add to the model's spread: 0.2 is a fifth more,
            and a negative margin narrows it.
        observed_weight: The share of each capacity that comes from the observed quantiles, moved to
            the level of the model. It is 0 unless that clearly helped at earlier origins.
        standard_error: For each level, the Monte Carlo error of a step's capacity before it is
            rounded up, as a root mean square over the steps.
        past_times: The start of each step of the recent past, up to two horizons of it.
        past_mean: The mean number in the system during each of those.
        past_peak: The largest number during each of those.
        model: The fitted queue with time 0 at the log's end. It has `growth`, but neither `margin`
            nor `observed_weight`.
        backtest: How the same method did earlier in the log, or `None` if that is too short.
        notes: All that a user should know, beginning with what the backtest showed.
    """

    times: Any
    step: float
    unit: str | None
    capacity: dict[float, np.ndarray]
    overall: dict[float, int]
    servers: np.ndarray | None = None
    erlang_c: np.ndarray | None = None
    service_level: float | None = None
    within: float | None = None
    growth: float
    mean: np.ndarray
    lower: np.ndarray
    arrivals: np.ndarray
    period: float | None
    margin: float
    observed_weight: float
    standard_error: dict[float, float]
    past_times: Any
    past_mean: np.ndarray
    past_peak: np.ndarray
    model: Queue
    backtest: Backtest | None
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each step, with the columns that `hawkes-jax schedule --csv` writes.

        Returns:
            `start`, `end`, `arrivals` and `mean`, a column such as `capacity_99` for each level,
            and then `servers` and `erlang_c` if a service level was asked for.
        """
        edges = step_edges(self)
        columns = {"start": edges[:-1], "end": edges[1:]}
        columns |= {"arrivals": self.arrivals, "mean": self.mean}
        columns |= {capacity_column(level): values for level, values in self.capacity.items()}
        if self.servers is not None:
            columns |= {"servers": self.servers, "erlang_c": self.erlang_c}
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        def row(name: str, values: np.ndarray, overall: Any = "") -> tuple[str, ...]:
            return name, str(values.min()), f"{values.mean():.1f}", str(values.max()), str(overall)

        rows: list[tuple[str, ...]] = [("", "least", "mean", "most", "overall")]
        for level, values in self.capacity.items():
            rows.append(row(f"capacity at {percent(level, 6)}", values, self.overall[level]))
        if self.servers is not None and self.erlang_c is not None:
            rows += [row("servers", self.servers), row("Erlang C", self.erlang_c)]
        step = describe_length(self.step, self.unit)
        start = f"{first:.10g}" if isinstance(first := self.times[0], float) else first
        count = len(self.times)
        lines = [f"Schedule of {count:,} step{'s' * (count > 1)} of {step} from {start}"]
        lines += [*table(rows, numeric=True), *([repr(self.backtest)] if self.backtest else [])]
        return "\n".join([*lines, *note_lines(self.notes)])


def step_edges(result: Schedule) -> Any:
    """The start of each step, and the end of the last."""
    times, step = result.times, result.step
    if not isinstance(times, pd.DatetimeIndex):
        return np.append(times, times[-1] + step)
    length = np.timedelta64(round(convert(step, str(result.unit), "ns")), "ns")
    return times.append(times[-1:] + length)


def capacity_column(level: float) -> str:
    """The name of a level's column in a table."""
    return f"capacity_{100 * level:g}"
