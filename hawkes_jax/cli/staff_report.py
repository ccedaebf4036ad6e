"""What `hawkes-jax staff` prints: one JSON object, or the same facts laid out for people."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from hawkes_jax._utils.reporting import percent
from hawkes_jax._utils.time_units import describe_length
from hawkes_jax.cli.terminal import show_table, show_text
from hawkes_jax.models.multi_server import Performance
from hawkes_jax.planning.steady_staffing import SteadyStaffing, spread_out
from hawkes_jax.simulation.simulate_performance import SimulatedPerformance

_MOST_ROWS = 9


def _row(staffing: SteadyStaffing, servers: int) -> dict[str, Any]:
    result = staffing.at(servers)
    errors = result.standard_errors if isinstance(result, SimulatedPerformance) else None
    return {
        "servers": servers,
        **{
            each.name: float(getattr(result, each.name)) for each in dataclasses.fields(Performance)
        },
        "service_level_error": None if errors is None else float(errors.service_level),
        "erlang_c_service_level": float(staffing.erlang_c.service_level(servers)),
    }


def _notes(staffing: SteadyStaffing, target: float, needed: int) -> Iterator[str]:
    model = staffing.model
    if isinstance(result := staffing.at(needed), SimulatedPerformance):
        warm_up = describe_length(float(result.warm_up), model.arrivals.unit)
        yield (
            f"This model has no exact result, so {result.arrivals:,.0f} arrivals were simulated "
            f"after a warm-up of {warm_up}. The ± is one standard error."
        )
        error = float(result.standard_errors.service_level)
        if any(abs(staffing.service_level(n) - target) < 2 * error for n in (needed - 1, needed)):
            yield "The target is within two standard errors, so the answer may be a little off."
    if staffing.period:
        yield (
            "The arrivals have a cycle, and these servers stay on through all of it. Erlang C is "
            "given the mean rate. For the servers of each hour, run hawkes-jax schedule on the log."
        )
    if model.patience is not None or model.waiting_room is not None:
        yield "Those who leave or are blocked count as late. Erlang C assumes that all wait."


def staff_facts(staffing: SteadyStaffing, target: float) -> dict[str, Any]:
    """The servers needed, Erlang C's, and the performance of some numbers around them."""
    needed, erlang = staffing.required(target), int(staffing.erlang_c.required(target))
    low = max(min(needed - 1, erlang), staffing.fewest)
    numbers = spread_out(low, max(needed + 1, erlang), _MOST_ROWS, low, needed, erlang)
    return {
        "servers": needed,
        "erlang_c": erlang,
        "service_level": target,
        "within": staffing.within,
        "unit": staffing.model.arrivals.unit,
        "rate": staffing.rate,
        "mean_stay": staffing.mean_stay,
        "branching_ratio": staffing.branching_ratio,
        "load": staffing.load,
        "table": [_row(staffing, servers) for servers in numbers],
        "notes": list(_notes(staffing, target, needed)),
    }


def show_staff(report: dict[str, Any]) -> None:
    """Print the facts of `staff_facts`."""
    unit, rows = report["unit"], report["table"]
    per = {None: "unit of time", "d": "day", "h": "hour", "min": "minute", "s": "second"}
    facts = [
        ("arrivals", f"{report['rate']:,.4g} per {per.get(unit, unit)}"),
        ("branching ratio", f"{report['branching_ratio']:.3g}"),
        ("mean stay", describe_length(report["mean_stay"], unit)),
        ("load", f"{report['load']:,.4g} servers"),
    ]
    show_table("Demand", facts, numeric=False)

    shares = {"abandon_probability": "leave", "blocking_probability": "blocked"}
    shares = {key: name for key, name in shares.items() if any(row[key] for row in rows)}
    shares["utilization"] = "busy"
    lines = [["servers", "in time", "Erlang C says", "mean wait", *shares.values()]]
    for row in rows:
        error = row["service_level_error"]
        level = f"{100 * row['service_level']:.1f}" + (f" ± {100 * error:.1f}" if error else "")
        wait = describe_length(row["mean_wait"], unit) if unit else f"{row['mean_wait']:.3g}"
        theirs, *others = (f"{100 * row[key]:.1f} %" for key in ("erlang_c_service_level", *shares))
        lines.append([f"{row['servers']:,}", f"{level} %", theirs, wait, *others])
    show_table("In the long run", lines)

    goal = f"{percent(report['service_level'])} within {describe_length(report['within'], unit)}"
    verdict = f"Servers needed for {goal}: {report['servers']:,}. "
    (theirs,) = (row for row in rows if row["servers"] == report["erlang_c"])
    if report["servers"] == report["erlang_c"]:
        verdict += "Erlang C says the same."
    else:
        verdict += (
            f"Erlang C says {report['erlang_c']:,}, which would serve "
            f"{100 * theirs['service_level']:.1f} % in time."
        )
    for text in (verdict, *(f"Note: {note}" for note in report["notes"])):
        show_text(text)
