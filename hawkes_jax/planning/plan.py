"""From a log to a backtested capacity."""

import dataclasses
import datetime
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax._utils.reporting import NoteKind, kind_of, marked
from hawkes_jax._utils.validation import Constraint, checked_function, one_of, show, with_fields
from hawkes_jax.data.coverage import PARTS
from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.inference.arrivals.fit import checked_windows
from hawkes_jax.inference.results import for_caller
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.service.base import Service
from hawkes_jax.planning import backtest, candidates
from hawkes_jax.planning.backtest import Trial
from hawkes_jax.planning.candidates import POISSON, SPECIFICATIONS, Specification
from hawkes_jax.planning.exposure import Exposure, exposure_of
from hawkes_jax.planning.quantiles import (
    Quantiles,
    poisson_quantiles,
    quantiles_of,
    queue_quantiles,
)
from hawkes_jax.planning.results import Candidate, Plan
from hawkes_jax.planning.verdict import Evidence, departures, short_hours

USUAL_LEVELS = (0.5, 0.9, 0.95, 0.99)
LEVELS = Constraint(
    lambda p: (p >= 1e-6) & (p <= 1 - 1e-6),
    "lie from 0.000001 to 0.999999",
    "Pass shares of the time, such as 0.99.",
    ndim=None,
)


def plan(
    events: Events,
    *,
    levels: float | Sequence[float] = USUAL_LEVELS,
    service: Service | type[Service] | None = None,
    mean_stay: float | datetime.timedelta | None = None,
    choose: str | None = None,
    whole_window: bool = False,
    progress: Callable[[str], Any] | None = None,
) -> Plan:
    """How many places a log calls for, and whether to believe it. It runs on the host in float64.

    Poisson and Hawkes arrivals, flat and with daily and weekly cycles, are fitted to the first 70 %
    of the window. Each one's quantiles of the number in the system at a random moment are scored on
    the rest by their pinball loss. The winner is then fitted to the whole log.

    A few stray events far from the rest, and any long outage, are left out with a note. A `start`
    or an `end` that lies beyond the events is obeyed.

    Args:
        events: The log. Cycles are tried only if it is dated.
        levels: The shares of the time for which the capacity should be enough.
        service: A class of law to fit to the stays, or a law to use as it is. By default the
            empirical law of the log.
        mean_stay: The mean of exponential stays, or of fixed ones with `service=Deterministic`, in
            the unit of the events or as a timedelta. Stays drawn from that law stand in for any in
            the log.
        choose: The name of a candidate to use, whichever wins.
        whole_window: Use the window as it is, with any strays and outages.
        progress: Called with a few words as each step begins.

    Returns:
        The chosen model, its capacity for each level, the backtest and a verdict.

    Raises:
        ValueError: If an argument is invalid, the log has no event or no length, or the candidate
            to `choose` cannot be fitted or has no steady state.

    Examples:
        >>> result = hj.plan(hj.read_events("examples/simulated_visits.csv", unit="h"))
        >>> result.chosen, result.holds, result.capacity[0.99] > result.poisson[0.99]
        ('hawkes', True, True)
    """
    if not isinstance(whole_window, bool | np.bool_):
        raise ValueError(f"whole_window is {show(whole_window)}. Pass True or False.")
    parts = () if whole_window else PARTS
    return plan_without(parts, events, levels, service, mean_stay, choose, progress)


def plan_without(
    parts: Collection[str],
    events: Events,
    levels: Any,
    service: Any,
    mean_stay: Any,
    choose: str | None,
    progress: Callable[[str], Any] | None,
) -> Plan:
    """`plan`, leaving out only these of the `PARTS` that a log can have."""
    checked_windows(checked_events(events))
    events = with_fields(events, marks=None)
    notify = checked_function("progress", (lambda _: None) if progress is None else progress)
    if choose is not None:
        one_of("choose", choose, [spec.name for spec in SPECIFICATIONS])
    with jax.enable_x64(True):
        shares = np.unique(LEVELS.check("levels", levels))
        if shares.size == 0:
            raise ValueError("levels is empty. Pass shares of the time, such as [0.9, 0.99].")
        exposure, notes = exposure_of(events, parts)
        planner = _Planner(shares, choose, notify, notes)
        if (source := candidates.checked_service(exposure.events, service, mean_stay)) is None:
            result = planner.arrivals_alone(exposure)
        else:
            bare = exposure._replace(events=with_fields(exposure.events, durations=None))
            result = planner.capacity(exposure if mean_stay is None else bare, source)
    fit = dataclasses.replace(result.fit, model=for_caller(result.fit.model))
    return dataclasses.replace(result, model=for_caller(result.model), fit=fit)


@dataclasses.dataclass
class _Planner:
    """The options of one plan, and the notes that it gathers."""

    levels: np.ndarray
    choose: str | None
    progress: Callable[[str], Any]
    notes: list[str]
    # Why each candidate that failed was left out.
    reasons: dict[str, str] = dataclasses.field(default_factory=dict)

    def arrivals_alone(self, exposure: Exposure) -> Plan:
        """The plan of a log without stays: the arrivals of least BIC, and no capacity."""
        chosen = self._pick(self._trials(exposure, None))
        text = marked(
            "The log has no stays, so there is no capacity: only the arrivals are fitted, and "
            "chosen by BIC. Pass `mean_stay`, or name the column of durations or ends."
        )
        fit = chosen.fitted.fit
        return Plan(
            chosen=chosen.name,
            verdict=text,
            model=fit.model,
            fit=fit,
            events=exposure.events,
            outages=exposure.outages,
            notes=self._all_notes(text, fit.notes),
        )

    def capacity(self, exposure: Exposure, source: Any) -> Plan:
        """The plan of a log with stays, with a backtest if the log is long enough."""
        events, training = exposure.events, backtest.training_part(exposure)
        law, law_notes = candidates.service_law(source, events)
        whole = candidates.with_imputed_stays(exposure, law)
        overall = whole.time_shares()
        observed = quantiles_of(overall[0], self.levels)
        obstacle = backtest.why_too_short(exposure, training, float(law.mean))
        if not isinstance(source, Service) and not candidates.has_stays(training.events):
            obstacle = obstacle or "no stay ends in its earlier part"
        if obstacle:
            trials = self._trials(exposure, law)
            final, holds = self._pick(trials), None
            text = f"The log is too short to backtest: {obstacle}. The capacity is untested."
            text += departures(final.capacity, observed, self.levels)
        else:
            early_law = candidates.service_law(source, training.events)[0]
            shares = backtest.held_out_shares(candidates.with_imputed_stays(exposure, early_law))
            trials = self._trials(training, early_law, " in the backtest")
            trials = [backtest.scored(trial, shares, self.levels) for trial in trials]
            trials, chosen, final = self._refit(trials, exposure, law)
            refitted = backtest.scored(final, overall, self.levels)
            needed = quantiles_of(shares.mean(axis=0), self.levels)
            growth = backtest.growth(exposure, training)
            evidence = Evidence(self.levels, trials, chosen, refitted, observed, needed, growth)
            text, holds = evidence.verdict(), evidence.holds
            self.notes += evidence.cautions()
        unknown = len(events) if events.durations is None else np.isnan(events.durations).sum()
        if unknown:
            self.notes.append(
                f"The observed figures and any backtest use simulated stays for {unknown:,} of the "
                f"{len(events):,} arrivals."
            )
        fit, (pmf, capacity, hourly) = final.fitted.fit, final.quantiles
        if hourly is not None:
            self.notes += short_hours(hourly, whole.hourly_times(len(hourly)), self.levels)
        load = exposure.arrivals / exposure.length * float(law.mean)
        return Plan(
            chosen=final.name,
            verdict=text,
            holds=holds,
            capacity=self._by_level(capacity.tolist()),
            observed=self._by_level(observed.tolist()),
            poisson=self._by_level(poisson_quantiles(load, self.levels).tolist()),
            hourly=None if hourly is None else self._by_level(hourly.T),
            pmf=pmf,
            candidates=tuple(map(self._candidate, trials)),
            model=Queue(fit.model, law),
            fit=fit,
            events=whole.events,
            outages=exposure.outages,
            split=None if obstacle else float(training.events.horizon),
            notes=self._all_notes(text, (*fit.notes, *law_notes)),
        )

    def _refit(
        self, trials: list[Trial], exposure: Exposure, law: Service
    ) -> tuple[list[Trial], Trial, Trial]:
        """The trials that stay in, the best one that is stable on the whole log, and its refit."""
        while True:
            chosen = self._pick(trials)
            if refitted := self._trials(exposure, law, " on the whole log", chosen.fitted.spec):
                return trials, chosen, refitted[0]
            trials = [trial for trial in trials if trial is not chosen]

    def _specifications(self, exposure: Exposure) -> list[Specification]:
        specs = candidates.specifications_for(exposure)
        if self.choose not in (None, *(spec.name for spec in specs)):
            raise ValueError(
                marked("`choose` is ") + f"{self.choose!r}, but that cycle needs a dated log with "
                "at least three days or two weeks to fit. Choose a shorter cycle or none."
            )
        return specs

    def _trials(
        self, exposure: Exposure, law: Service | None, where: str = "", *only: Specification
    ) -> list[Trial]:
        """The trials of all candidates, or `only` of some. One that fails is left out and noted."""
        trials = []
        for spec in only or self._specifications(exposure):
            self.progress(f"Fitting {spec.name}{where}")
            fitted = candidates.fit_candidate(spec, exposure)
            try:
                candidates.require_stable(fitted)
                quantiles = Quantiles()
                if law is not None:
                    quantiles = queue_quantiles(Queue(fitted.fit.model, law), self.levels)
                trials.append(Trial(fitted, quantiles))
            except ValueError as error:
                self.reasons[spec.name] = f"{spec.name} is left out{where}. {error}"
        return trials

    def _pick(self, trials: list[Trial]) -> Trial:
        """The trial that the caller chose, or else the winner."""
        allowed = [trial for trial in trials if self.choose in (None, trial.name)]
        if not allowed:
            raise ValueError(self.reasons[self.choose or POISSON.name])
        return backtest.winner(allowed)

    def _by_level(self, values: Iterable[Any]) -> dict[float, Any]:
        return dict(zip(self.levels.tolist(), values, strict=True))

    def _candidate(self, trial: Trial) -> Candidate:
        return Candidate(
            name=trial.name,
            capacity=self._by_level(trial.capacity.tolist()),
            exceeded=None if trial.score is None else self._by_level(trial.exceeded.tolist()),
            score=trial.score,
        )

    def _all_notes(self, text: str, of_fits: Iterable[str]) -> tuple[str, ...]:
        shown = (note for note in of_fits if kind_of(note) is NoteKind.GENERAL)
        return (text, *self.notes, *self.reasons.values(), *shown)
