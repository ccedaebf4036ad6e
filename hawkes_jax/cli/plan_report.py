"""What `plan` prints: one JSON object, or the same facts laid out for people."""

from pathlib import Path
from typing import Any

from hawkes_jax._utils.time_units import WEEKDAYS, describe_length
from hawkes_jax.cli.report import log_facts, log_rows
from hawkes_jax.cli.terminal import show_table, show_text, with_flags
from hawkes_jax.inference.results import estimates, format_value
from hawkes_jax.io.reader.reader import Log
from hawkes_jax.models.queue import Queue, arrivals_of
from hawkes_jax.planning.candidates import FORMS
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.results import Plan
from hawkes_jax.planning.verdict import percent


def _keyed(values: dict[float, Any]) -> dict[str, Any]:
    return {str(level): value for level, value in values.items()}


def as_json(file: Path, log: Log, plan: Plan) -> dict[str, Any]:
    """The report as plain values. The keys are documented in docs/command.md."""
    service = hourly = None
    if isinstance(plan.model, Queue):
        law = plan.model.service
        service = {"family": type(law).__name__, **estimates(law), "mean": float(law.mean)}
    if plan.hourly is not None:
        hourly = _keyed({level: values.tolist() for level, values in plan.hourly.items()})
    candidates = [
        {
            "name": each.name,
            "capacity": _keyed(each.capacity),
            "exceeded": _keyed(each.exceeded or dict.fromkeys(each.capacity)),
            "score": each.score,
        }
        for each in plan.candidates
    ]
    return log_facts(file, log, Exposure(plan.events, plan.outages)) | {
        "chosen": plan.chosen,
        "holds": plan.holds,
        **{name: _keyed(getattr(plan, name)) for name in ("capacity", "observed", "poisson")},
        "hourly": hourly,
        "candidates": candidates,
        "arrivals": estimates(arrivals_of(plan.model)),
        "service": service,
        "converged": plan.fit.converged,
        "notes": [with_flags(note) for note in plan.notes],
    }


def show_report(report: dict[str, Any]) -> None:
    """Print the report for people, with the answer last, where the eye lands."""
    levels = [percent(float(level)) for level in report["capacity"]]
    show_table(f"Read {report['file']}", log_rows(report), numeric=False)
    if report["holds"] is not None:
        rows = [["", *levels, "loss"]] + [_tested(each) for each in report["candidates"]]
        show_table("Backtest: each capacity, and the held-out time spent above it", rows)
    show_table(
        f"Chosen and fitted to the whole log: {report['chosen']}", _model(report), numeric=False
    )
    if report["hourly"]:
        _show_hours(report["hourly"])
    if levels:
        names = {"capacity": report["chosen"], "observed": "observed", "poisson": "Poisson"}
        rows = [[name, *(f"{k:,}" for k in report[key].values())] for key, name in names.items()]
        rows = rows[:2] if report["chosen"] == "poisson" else rows
        show_table("Capacity that is enough for this share of the time", [["", *levels], *rows])
    verdict, *notes = report["notes"]
    for text in (verdict, *(f"Note: {note}" for note in notes)):
        show_text(text)


def _tested(candidate: dict[str, Any]) -> list[str]:
    pairs = zip(candidate["capacity"].values(), candidate["exceeded"].values(), strict=True)
    cells = [f"{capacity:,} {f'({100 * share:.1f} %)':>8}" for capacity, share in pairs]
    return [candidate["name"], *cells, f"{candidate['score']:.2f}"]


def _model(report: dict[str, Any]) -> list[tuple[str, str]]:
    unit, arrivals = report["unit"], report["arrivals"]
    baseline = arrivals.get("baseline", arrivals.get("baseline.levels"))
    rows = [("baseline", f"{format_value(baseline)} per {unit}")]
    if any(form.excited for form in FORMS if form.name == report["chosen"]):
        rows += [(name, f"{format_value(arrivals[name])} per {unit}") for name in ("jump", "decay")]
        rows.append(("branching ratio", f"{arrivals['branching_ratio']:.3g} (jump / decay)"))
    if service := report["service"]:
        rows.append(
            ("stays", f"{service['family']}, mean {describe_length(service['mean'], unit)}")
        )
    return rows


def _show_hours(hourly: dict[str, list[int]]) -> None:
    """A day shows every level, and a week the highest."""
    level, highest = list(hourly.items())[-1]
    title, columns = "Capacity in each hour", {percent(float(k)): v for k, v in hourly.items()}
    if len(highest) > 24:
        title += f", at {percent(float(level))} (--json has every level)"
        columns = {day: highest[24 * i : 24 * i + 24] for i, day in enumerate(WEEKDAYS)}
    rows = [[f"{h:02}:00", *(f"{values[h]:,}" for values in columns.values())] for h in range(24)]
    show_table(title, [["", *columns], *rows])
