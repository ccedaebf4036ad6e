"""What `hawkes-jax fit` does: check the flags, fit a log, test the fit, and write the results."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from hawkes_jax._utils.time_units import convert
from hawkes_jax._utils.validation import one_of
from hawkes_jax.cli import commands, terminal
from hawkes_jax.cli.fit_facts import fit_facts
from hawkes_jax.cli.fit_report import show_fit
from hawkes_jax.cli.flags import figure_for, law_of, require_targets, save_page, seconds_of
from hawkes_jax.cli.options import Reading
from hawkes_jax.cli.report import log_facts
from hawkes_jax.data.events import Events
from hawkes_jax.inference.arrivals.fit import checked_windows, fit_arrivals
from hawkes_jax.inference.fit_queue import fit_queue
from hawkes_jax.inference.results import Fit, with_notes
from hawkes_jax.io.reader.reader import read_log
from hawkes_jax.io.serialization import save
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.kernels import SumExpHawkes
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.power_law import PowerLawHawkes
from hawkes_jax.planning.exposure import Exposure, between, exposure_of
from hawkes_jax.planning.stays import has_stays

_FAMILIES = {
    "hawkes": Hawkes,
    "sum-exp": SumExpHawkes,
    "power-law": PowerLawHawkes,
    "multivariate": MultivariateHawkes,
}
_PERIODS = {"day": "1d", "daily": "1d", "week": "1w", "weekly": "1w"}
_WEEK = 7 * 24 * 3600


class Form(NamedTuple):
    """The flags that say what to fit, as they were typed."""

    family: str | None
    stream: str | None
    mark: str | None
    components: int | None
    penalty: str | None
    period: str | None
    bins: int | None
    cycle: str | None
    ties: str
    service: str | None
    phases: int | None


def run_fit(
    file: Path,
    reading: Reading,
    form: Form,
    picture: Path | None,
    model_file: Path | None,
    *,
    whole_window: bool,
    json_output: bool,
) -> None:
    """Check every flag, then fit, then write what was asked for."""
    options, seconds = _arrival_options(form), _period_of(form, reading)
    wants_stays = (form.service or "").lower() != "none"
    law = law_of(form.service) if wants_stays else None
    require_targets(file, picture, model_file)
    figure = None if picture is None else figure_for(picture)
    commands.set_up_jax()
    log = read_log(file, **vars(reading), mark=form.mark, stream=form.stream)
    checked_windows(log.events)
    used, notes = exposure_of(log.events, [] if whole_window else commands.open_parts(reading))
    if seconds is not None:
        options |= _cycle_options(form, seconds, used)
    windows = used.windows() if seconds else _covered(used)
    with_stays = wants_stays and has_stays(used.events)
    if not with_stays:
        _refuse_service_flags(file, form, wants_stays)
    if form.stream is not None and options["family"] is not MultivariateHawkes:
        notes.append(f"--family {form.family} has one stream, so the log's streams are pooled.")
    with terminal.progress() as progress:
        progress("Fitting")
        fit = with_notes(_fitted(windows, options, law, form.phases, with_stays), before=notes)
        progress("Testing the residuals")
        report = log_facts(file, log, used) | fit_facts(fit, windows)
    # The files come first, so that they are there even if a pipe closes early.
    if model_file is not None:
        save(fit.model, model_file)
    if picture is not None:
        from hawkes_jax.plots.fit_page import FittedLog, fit_page

        save_page(fit_page, FittedLog(fit.model, used.events, windows), file, figure, picture)
    (terminal.show_json if json_output else show_fit)(report)


def _family_of(form: Form) -> type:
    """The class that --family names, in any spelling, or else the one that the flags call for."""
    if form.family is None:
        several = form.components not in (None, 1)
        return MultivariateHawkes if form.stream else SumExpHawkes if several else Hawkes

    def key(text: str) -> str:
        return re.sub(r"[\W_]|hawkes$", "", text.lower())

    alike = (name for name in _FAMILIES if form.family and key(name) == key(form.family))
    family = _FAMILIES[one_of("--family", next(alike, form.family), list(_FAMILIES))]
    if family is MultivariateHawkes and form.stream is None:
        raise ValueError(f"--family is {form.family!r}. Name the column of labels with --stream.")
    return family


def _arrival_options(form: Form) -> dict[str, Any]:
    """The arguments of `fit_arrivals`, but for those of a cycle."""
    family, count = _family_of(form), form.components
    if count is not None and count < 1:
        raise ValueError(f"--components is {count}. Pass a number of decays, such as 2.")
    if count is not None and (family is PowerLawHawkes or (family is Hawkes and count > 1)):
        raise ValueError(
            f"--components is {count}, but --family {form.family} has no number of decays to "
            "choose. Leave one out."
        )
    ties = one_of("--ties", form.ties.lower(), ("strict", "jitter"))
    options = {"family": family, "components": count, "ties": ties}
    if form.penalty is None:
        return options
    if family is not MultivariateHawkes:
        raise ValueError(
            f"--penalty is {form.penalty!r}, but it removes links between streams, and this model "
            "has one stream. Leave it out, or fit the streams of --stream."
        )
    return options | {"penalty": _penalty_of(form.penalty)}


def _penalty_of(text: str) -> float | str:
    if text.lower() == "auto":
        return "auto"
    if not re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[+-]?\d{1,2})?", text):
        raise ValueError(f"--penalty is {text!r}. Pass a number that is not negative, or auto.")
    return float(text)


def _period_of(form: Form, reading: Reading) -> float | None:
    """The seconds of --period, without which a cycle's other flags are refused."""
    if form.period is not None:
        text = _PERIODS.get(form.period.lower(), form.period)
        return seconds_of("--period", text, reading.unit or "h")
    for flag, value in (("--cycle", form.cycle), ("--bins", form.bins)):
        if value is not None:
            raise ValueError(f"{flag} is {value!r}, with no --period. Pass one, such as 1d.")
    return None


def _cycle_options(form: Form, seconds: float, used: Exposure) -> dict[str, Any]:
    """The arguments of a cycle. A week has a bin for each hour, and any other period 24."""
    kind = one_of("--cycle", (form.cycle or "additive").lower(), ("additive", "multiplicative"))
    bins = (168 if seconds == _WEEK else 24) if form.bins is None else form.bins
    return {"period": convert(seconds, "s", str(used.events.unit)), "bins": bins, "cycle": kind}


def _covered(used: Exposure) -> list[Events]:
    """The stretches between the outages. With no cycle, a change of the clocks cuts nothing."""
    if not used.outages:
        return [used.events]
    return [between(used.events, *span) for span in used.spans.tolist()]


def _refuse_service_flags(file: Path, form: Form, wants_stays: bool) -> None:
    if not wants_stays and form.phases is not None:
        raise ValueError(f"--phases is {form.phases}, but --service is 'none'. Leave one out.")
    if wants_stays and (form.service, form.phases) != (None, None):
        raise ValueError(
            f"No finished stays were found in {file}. Name their column with --duration or "
            "--end-time, or leave out --service and --phases."
        )


def _fitted(
    windows: list[Events], options: dict[str, Any], law: Any, phases: int | None, with_stays: bool
) -> Fit[Any]:
    """The library's fit. An error that begins with one of its arguments names the flag."""
    try:
        if not with_stays:
            return fit_arrivals(windows, **options)
        others = {name: value for name, value in options.items() if name != "family"}
        return fit_queue(windows, law, phases=phases, arrival_family=options["family"], **others)
    except ValueError as error:
        message = terminal.with_flags(error.args[0])
        flagged = re.sub(r"^(?=(bins|components|cycle|penalty|period|phases) )", "--", message)
        raise ValueError(flagged) from None
