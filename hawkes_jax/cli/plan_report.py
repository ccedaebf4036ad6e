"""What `hawkes-jax plan` prints: one JSON object, or the same facts laid out for people."""

from pathlib import Path
from typing import Any

import numpy as np

from hawkes_jax._utils.reporting import percent
from hawkes_jax._utils.time_units import WEEKDAYS, describe_length
from hawkes_jax.cli.report import keyed, log_facts, log_rows, span_facts
from hawkes_jax.cli.terminal import show_table, show_text, with_flags
from hawkes_jax.inference.results import estimates, format_value
from hawkes_jax.io.reader.reader import ParsedLog
from hawkes_jax.models.kernels import SumExpHawkes
from hawkes_jax.models.queue import Queue, arrivals_of
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.planning.candidates import POISSON, SPECIFICATIONS, branching_ratio
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.results import Candidate, Plan


def _candidate_facts(candidate: Candidate) -> dict[str, Any]:
    return {
        "name": candidate.name,
        "capacity": keyed(candidate.capacity),
        "exceeded": keyed(candidate.exceeded or dict.fromkeys(candidate.capacity)),
        "score": candidate.score,
        "earlier_score": candidate.earlier_score,
    }


def _arrival_facts(model: Any) -> dict[str, Any]:
    """The parameters. Several decays are also summed up as one jump and one decay."""
    if not isinstance(model, SumExpHawkes):
        return estimates(model)
    jump, ratio = float(np.sum(np.asarray(model.jumps))), branching_ratio(model)
    decay = jump / ratio if ratio else float(np.asarray(model.decays)[0])
    return estimates(model) | {"jump": jump, "decay": decay}


def _service_facts(model: Queue) -> dict[str, Any]:
    """The parameters and the mean. Laws by the time of arrival weigh as their arrivals do."""
    law, facts = model.service, {"family": type(model.service).__name__}
    if not isinstance(law, PeriodicService):
        return facts | estimates(law) | {"mean": float(law.mean)}
    means = np.array([float(each.mean) for each in law.laws])
    assert model.arrivals.seasonality is not None
    shares = np.reshape(np.asarray(model.arrivals.seasonality.levels), (len(means), -1)).sum(axis=1)
    return facts | {"means": means.tolist(), "mean": float(np.average(means, weights=shares))}


def plan_facts(file: Path, log: ParsedLog, plan: Plan) -> dict[str, Any]:
    """The report as plain values. The keys are documented in docs/command.md."""
    hourly = recent = None
    if plan.hourly is not None:
        hourly = keyed(plan.hourly)
    if plan.recent_start is not None:
        recent = span_facts(plan.events, plan.recent_start, float(plan.events.horizon))
        recent |= {"ratio": plan.recent_ratio, "observed": keyed(plan.observed_recent)}
    return log_facts(file, log, Exposure(plan.events, plan.outages)) | {
        "chosen": plan.chosen,
        "holds": plan.holds,
        **{name: keyed(getattr(plan, name)) for name in ("capacity", "observed", "poisson")},
        "hourly": hourly,
        "growth": plan.growth,
        "recent": recent,
        "candidates": [_candidate_facts(each) for each in plan.candidates],
        "observed_earlier": plan.observed_earlier and _candidate_facts(plan.observed_earlier),
        "arrivals": _arrival_facts(arrivals_of(plan.model)),
        "service": _service_facts(plan.model) if isinstance(plan.model, Queue) else None,
        "converged": plan.fit.converged,
        "notes": [with_flags(note) for note in plan.notes],
    }


def show_plan(report: dict[str, Any], *, is_named: bool) -> None:
    """Print the report for people, with the answer last. The user may have named the candidate."""
    levels = [percent(float(level)) for level in report["capacity"]]
    show_table(f"Read {report['file']}", log_rows(report), numeric=False)
    if report["holds"] is not None:
        rows = map(_backtest_row, [*report["candidates"], report["observed_earlier"]])
        title = "Backtest: each capacity from the first 70 %, and the later time spent above it"
        show_table(title, [["", *levels, "loss"], *rows])
    recent, grown = report["recent"], f", for {report['growth']:g} times the arrivals"
    grown *= report["growth"] != 1
    how = "Chosen" if report["holds"] is None else "Chosen on the first 70 %,"
    how = "Named by --choose," if is_named else how
    where = "the recent level" if recent else "the whole log"
    title = f"{how} and fitted to {where}{grown}: {report['chosen']}"
    show_table(title, _model_rows(report), numeric=False)
    if report["hourly"]:
        _show_hours(report["hourly"])
    if levels:
        title = f"Capacity that is enough for this share of the time{grown}"
        show_table(title, [["", *levels], *_capacity_rows(report)])
    verdict, *notes = report["notes"]
    for text in (verdict, *(f"Note: {note}" for note in notes)):
        show_text(text)


def _backtest_row(candidate: dict[str, Any]) -> list[str]:
    pairs = zip(candidate["capacity"].values(), candidate["exceeded"].values(), strict=True)
    cells = [f"{capacity:,} {f'({100 * share:.1f} %)':>8}" for capacity, share in pairs]
    return [candidate["name"], *cells, f"{candidate['score']:.2f}"]


def _capacity_rows(report: dict[str, Any]) -> list[list[str]]:
    observed = "observed" if report["growth"] == 1 else "observed without growth"
    rows = {report["chosen"]: report["capacity"], observed: report["observed"]}
    if recent := report["recent"]:
        length = describe_length(recent["length"], report["unit"])
        rows[f"{observed}, last {length}"] = recent["observed"]
    if report["chosen"] != POISSON.name:
        rows["Poisson"] = report["poisson"]
    return [[name, *(f"{k:,}" for k in values.values())] for name, values in rows.items()]


def _model_rows(report: dict[str, Any]) -> list[tuple[str, str]]:
    unit, arrivals = report["unit"], report["arrivals"]
    baseline = arrivals.get("baseline", arrivals.get("baseline.levels"))
    rows = [("baseline", f"{format_value(baseline)} per {unit}")]
    if factors := arrivals.get("seasonality.levels"):
        rows.append(("cycle's factors", format_value(factors, 3)))
    if any(spec.excited for spec in SPECIFICATIONS if spec.name == report["chosen"]):
        names = ("jumps", "decays") if "jumps" in arrivals else ("jump", "decay")
        rows += [(name, f"{format_value(arrivals[name])} per {unit}") for name in names]
        ratio = "sum of jump / decay" if "jumps" in arrivals else "jump / decay"
        rows.append(("branching ratio", f"{arrivals['branching_ratio']:.3g} ({ratio})"))
    if service := report["service"]:
        law, mean = service["family"], describe_length(service["mean"], unit)
        if means := service.get("means"):
            least, most = (describe_length(each(means), unit) for each in (min, max))
            law, mean = "by the time of arrival", f"{mean} ({least} to {most})"
        rows.append(("stays", f"{law}, mean {mean}"))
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
