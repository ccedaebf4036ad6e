"""The steps of a plan: compare the candidates, test the one that is chosen, and refit it."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax._utils.reporting import NoteKind, kind_of, marked
from hawkes_jax.inference.results import Fit
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.service.base import Service
from hawkes_jax.planning import backtest, candidates, stays, verdict
from hawkes_jax.planning.backtest import Trial
from hawkes_jax.planning.candidates import POISSON, Decays, Specification
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.levels import by_level
from hawkes_jax.planning.quantiles import (
    Quantiles,
    poisson_quantiles,
    quantiles_of,
    queue_quantiles,
)
from hawkes_jax.planning.results import Candidate, Plan
from hawkes_jax.planning.sample import Sample


class Final(NamedTuple):
    """The trial that was chosen, and its refit to all that is known, with that fit and queue."""

    chosen: Trial
    refitted: Trial
    fit: Fit[Any]
    queue: Queue


@dataclasses.dataclass
class Planner:
    """The options of one plan, and the notes that it gathers."""

    levels: np.ndarray
    choose: str | None
    growth: float
    progress: Callable[[str], Any]
    notes: list[str]
    # Why each candidate that failed was left out.
    reasons: dict[str, str] = dataclasses.field(default_factory=dict)

    def arrivals_alone(self, exposure: Exposure) -> Plan:
        """The plan of a log without stays: the arrivals of least BIC, and no capacity."""

        def trial(spec: Specification) -> Trial:
            fitted = candidates.fit_for_comparison(spec, exposure)
            candidates.require_stable(fitted)
            return Trial(fitted, Quantiles())

        chosen = self._pick(self._trials(exposure, trial)).fitted
        fit = chosen.fit or candidates.fit_in_full(chosen.spec, exposure).fit
        assert fit is not None
        text = marked(
            "The log has no stays, so there is no capacity: only the arrivals are fitted, and "
            "chosen by BIC. Pass `mean_stay`, or name the column of durations or ends."
        )
        return Plan(
            chosen=chosen.spec.name,
            verdict=text,
            model=candidates.scaled(fit.model, self.growth),
            fit=fit,
            events=exposure.events,
            outages=exposure.outages,
            growth=self.growth,
            notes=self._all_notes(text, fit.notes),
        )

    def capacity(self, exposure: Exposure, source: Any) -> Plan:
        """The plan of a log with stays, with a backtest if the log is long enough."""
        whole, training = Sample.of(exposure, source), backtest.training_part(exposure)
        obstacle = backtest.why_too_short(exposure, training, float(whole.law.mean))
        if not isinstance(source, Service) and not stays.has_stays(training.events):
            obstacle = obstacle or "no stay ends in its earlier part"
        lately = whole.time_shares()
        observed = quantiles_of(lately[0], self.levels)
        if obstacle:
            trials = self._trials(exposure, lambda spec: self._trial(whole, spec))
            final = self._refit(trials, whole)
            text = f"The log is too short to backtest: {obstacle}. The capacity is untested."
            text += verdict.departures(final.refitted.capacity, observed, self.levels)
            return self._plan(whole, trials, final, text)

        earlier = Sample.of(training, source)
        later = backtest.held_out_shares(stays.with_imputed_stays(exposure, earlier.law))
        rival = backtest.rival(earlier.completed.time_shares(), self.levels)
        trials = self._trials(training, lambda spec: self._trial(earlier, spec), " in the backtest")
        fitted = earlier.time_shares(backtest.BLOCKS)
        rival, *trials = (backtest.judged(x, fitted, later, self.levels) for x in (rival, *trials))
        final = self._refit(trials, whole)
        evidence = verdict.Evidence(
            levels=self.levels,
            trials=trials,
            chosen=final.chosen,
            rival=rival,
            refitted=backtest.scored(final.refitted, lately, self.levels),
            observed=observed,
            needed=quantiles_of(later.mean(axis=0), self.levels),
            drift=backtest.drift(exposure, training),
            has_moved=whole.recent.start > 0,
        )
        self.notes += evidence.cautions()
        return dataclasses.replace(
            self._plan(whole, trials, final, evidence.verdict()),
            holds=evidence.holds,
            split=float(training.events.horizon),
            observed_earlier=self._candidate(rival),
        )

    def _plan(self, whole: Sample, trials: list[Trial], final: Final, text: str) -> Plan:
        """All but the backtest's own fields. The verdict `text` is on the log's own demand."""
        events, recent, quantiles = whole.exposure.events, whole.recent, final.refitted.quantiles
        unknown = len(events) if events.durations is None else np.isnan(events.durations).sum()
        if unknown:
            self.notes.append(
                f"The observed figures and any backtest use simulated stays for {unknown:,} of the "
                f"{len(events):,} arrivals."
            )
        if quantiles.hourly is not None:
            spent = whole.completed.hourly_times(len(quantiles.hourly), recent.start)
            self.notes += verdict.short_hours(quantiles.hourly, spent, self.levels)
        queue = Queue(candidates.scaled(final.queue.arrivals, self.growth), final.queue.service)
        if self.growth != 1:
            try:
                quantiles = queue_quantiles(queue, self.levels)
            except ValueError as error:
                raise ValueError(
                    marked("`growth` is ") + f"{self.growth:g}. {error} Pass less."
                ) from None
        text += verdict.moved_level(events, recent)
        load = self.growth * whole.rate * float(whole.law.mean)
        return Plan(
            chosen=final.chosen.name,
            verdict=text,
            capacity=self._by_level(quantiles.overall.tolist()),
            observed=self._observed(whole.completed.time_shares()),
            poisson=self._by_level(poisson_quantiles(load, self.levels).tolist()),
            hourly=None if quantiles.hourly is None else self._by_level(quantiles.hourly.T),
            pmf=quantiles.pmf,
            candidates=tuple(map(self._candidate, trials)),
            model=queue,
            fit=final.fit,
            events=whole.completed.events,
            outages=whole.exposure.outages,
            growth=self.growth,
            recent_start=recent.start or None,
            recent_ratio=recent.ratio,
            observed_recent=self._observed(whole.time_shares()) if recent.start else {},
            notes=self._all_notes(text, (*final.fit.notes, *whole.notes)),
        )

    def _trial(self, sample: Sample, spec: Specification) -> Trial:
        fitted, queue = sample.queue(spec, candidates.fit_for_comparison)
        return Trial(fitted, queue_quantiles(queue, self.levels))

    def _refit(self, trials: list[Trial], whole: Sample) -> Final:
        """The winner's refit, or the runner-up's if that one has no steady state."""
        while True:
            chosen = self._pick(trials)
            self.progress(f"Fitting {chosen.name} on the whole log")
            try:
                fitted, queue = whole.queue(chosen.fitted.spec, candidates.fit_in_full)
                assert fitted.fit is not None
                refitted = Trial(fitted, queue_quantiles(queue, self.levels))
                return Final(chosen, refitted, fitted.fit, queue)
            except ValueError as error:
                self.reasons[chosen.name] = (
                    f"{chosen.name} was chosen, but is left out on the whole log. {error}"
                )
            trials = [trial for trial in trials if trial is not chosen]

    def _specifications(self, exposure: Exposure) -> list[Specification]:
        specs = candidates.specifications_for(exposure)
        for spec in candidates.SPECIFICATIONS:
            if spec.name == self.choose and spec not in specs:
                needs = ["a dated log with at least three days or two weeks"] * bool(spec.cycles)
                needs += [f"{candidates.FEWEST_FOR_DECAYS} events"] * (
                    spec.decays is Decays.SEVERAL
                )
                raise ValueError(
                    marked("`choose` is ") + f"{self.choose!r}, but that needs "
                    f"{' and '.join(needs)} to fit. Choose a simpler candidate."
                )
        return specs

    def _trials(
        self, exposure: Exposure, trial: Callable[[Specification], Trial], where: str = ""
    ) -> list[Trial]:
        """The trials of the candidates that a log supports. One that fails gets a note."""
        trials = []
        for spec in self._specifications(exposure):
            self.progress(f"Fitting {spec.name}{where}")
            try:
                trials.append(trial(spec))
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
        return by_level(self.levels, values)

    def _observed(self, shares: np.ndarray) -> dict[float, int]:
        return self._by_level(quantiles_of(shares[0], self.levels).tolist())

    def _candidate(self, trial: Trial) -> Candidate:
        return Candidate(
            name=trial.name,
            capacity=self._by_level(trial.capacity.tolist()),
            exceeded=None if trial.score is None else self._by_level(trial.exceeded.tolist()),
            score=trial.score,
            earlier_score=trial.earlier_score,
        )

    def _all_notes(self, text: str, of_fits: Iterable[str]) -> tuple[str, ...]:
        shown = (note for note in of_fits if kind_of(note) is NoteKind.GENERAL)
        return (text, *verdict.what_if(self.growth), *self.notes, *self.reasons.values(), *shown)
