"""What a backtest showed, in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hawkes_jax._utils.reporting import percent
from hawkes_jax._utils.time_units import WEEKDAYS, describe_length
from hawkes_jax.data.events import Events
from hawkes_jax.planning.backtest import Trial, exceeded_too_often, is_no_worse, missed
from hawkes_jax.planning.candidates import POISSON
from hawkes_jax.planning.quantiles import quantiles_of
from hawkes_jax.planning.recent import Recent

# A level or a rate that is off by more than this factor is remarked on.
_FAR = 1.3
_SCHEDULE = "For the coming days, see hawkes-jax schedule or hj.schedule."


def _far_above(numbers: np.ndarray, others: np.ndarray) -> np.ndarray:
    return numbers > _FAR * others + 1


def departures(capacity: np.ndarray, observed: np.ndarray, levels: np.ndarray) -> str:
    """A sentence to append on the levels whose capacity is far from the observed, or nothing."""
    sides = []
    for side, far in (
        ("above", _far_above(capacity, observed)),
        ("below", _far_above(observed, capacity)),
    ):
        figures = (
            f"{capacity[i]:,} against {observed[i]:,} at {percent(levels[i])}"
            for i in np.flatnonzero(far)
        )
        sides += [f"far {side} what was observed ({', '.join(figures)})"] * bool(far.any())
    return f" Beware: the capacity is {' and '.join(sides)}." if sides else ""


def short_hours(hourly: np.ndarray, spent: np.ndarray, levels: np.ndarray) -> Iterator[str]:
    """A note if the capacities by hour were exceeded too often, with the hours most to blame.

    `spent` has the log's time in each hour with 0, 1, 2, … in the system.
    """
    above = np.einsum("hn,hnl->hl", spent, np.arange(spent.shape[1])[:, None] > hourly[:, None])
    exceeded = above.sum(axis=0) / spent.sum()
    for at in map(int, np.flatnonzero(exceeded_too_often(exceeded, levels))[-1:]):
        figures = []
        for hour in np.sort(np.argsort(-above[:, at])[:3]):
            needed = quantiles_of(spent[hour] / (spent[hour].sum() or 1), levels)[at]
            day = f"{WEEKDAYS[hour // 24]} " * (len(hourly) > 24)
            if above[hour, at] and needed > hourly[hour, at]:
                figures.append(f"{hourly[hour, at]:,} against {needed:,} at {day}{hour % 24:02}:00")
        yield (
            f"Some hours needed more than their {percent(levels[at])} capacity by hour, which was "
            f"exceeded {100 * exceeded[at]:.3g} % of the time in all. It fell short of the "
            f"observed most often with {', '.join(figures)}."
        )


def moved_level(events: Events, recent: Recent) -> str:
    """Sentences to append if the capacity is for a recent level, or nothing."""
    if not recent.start:
        return ""
    length = describe_length(float(events.horizon) - recent.start, events.unit)
    return (
        f" The level has moved: in the last {length}, arrivals came {recent.ratio:.2f} times as "
        "fast as in the whole log. The capacity is for that recent level, and follows no trend. "
        f"{_SCHEDULE}"
    )


def what_if(growth: float) -> Iterator[str]:
    """A note on what a growth assumes."""
    if growth != 1:
        yield (
            f"This is a what-if for {growth:g} times the arrivals: the baseline is multiplied, and "
            "bursts and stays keep their size. The verdict and the observed figures are for the "
            "log as it was."
        )


class Evidence(NamedTuple):
    """All that a verdict rests on.

    Attributes:
        levels: The shares of the time, rising.
        trials: The candidates, scored on the later part.
        chosen: The one that was chosen on the earlier part.
        rival: The levels observed in the earlier part, scored on the later.
        refitted: The chosen one's fit to the whole log or its recent part, scored there.
        observed: The levels observed there.
        needed: Those of the later part.
        drift: The rate of arrivals in the later part over that in the earlier.
        has_moved: Whether the refit is to a recent part.
    """

    levels: np.ndarray
    trials: list[Trial]
    chosen: Trial
    rival: Trial
    refitted: Trial
    observed: np.ndarray
    needed: np.ndarray
    drift: float
    has_moved: bool = False

    @property
    def holds(self) -> bool:
        """Whether every level held, on the later part and where the model was refitted."""
        return not any(missed(each, self.levels).any() for each in (self.chosen, self.refitted))

    def verdict(self) -> str:
        """Whether to believe the chosen model."""
        if missed(self.chosen, self.levels).any():
            text = self._missed_later()
        else:
            text = self._held() if self.holds else self._missed_overall()
        text += self._beside_rival()
        return text + departures(self.refitted.capacity, self.observed, self.levels)

    def cautions(self) -> Iterator[str]:
        """Notes on spare capacity, a drifting rate and a cycle that the chosen model ignores."""
        chosen, spare = self.chosen, _far_above(self.chosen.capacity, self.needed)[-1]
        short = _far_above(self.observed, self.refitted.capacity).any()
        if self.holds and spare and not short and not self.has_moved:
            yield (
                f"The {percent(self.levels[-1])} level of {chosen.name} was "
                f"{chosen.capacity[-1]:,} where the later part needed {self.needed[-1]:,}, so its "
                "capacity may be too generous."
            )
        if not self.has_moved and not 1 / _FAR < self.drift < _FAR:
            yield (
                f"Arrivals came {self.drift:.2g} times as fast in the later part of the log. That "
                "is no clear and lasting move of the level, so the capacity is for the whole log. "
                f"{_SCHEDULE}"
            )
        likeliest = min(self.trials, key=lambda trial: trial.fitted.bic).fitted.spec
        if likeliest.cycles and not chosen.fitted.spec.cycles:
            yield (
                f"The arrivals have a cycle, which {chosen.name} takes for bursts or ignores. It "
                f"gives one capacity for all hours; for forecasts or a capacity by hour, choose "
                f"{likeliest.name}."
            )

    def _exceeded(self, trial: Trial) -> str:
        """How often the highest level that missed was exceeded, or else the highest of all."""
        at = max(np.flatnonzero(missed(trial, self.levels)), default=-1)
        share = f"{100 * trial.exceeded[at]:.2g} %" if trial.exceeded[at] < 0.995 else "100 %"
        return f"{percent(self.levels[at])} level was exceeded {share} of the time"

    def _beside_rival(self) -> str:
        """A sentence on how the quantiles observed in the earlier part did."""
        ours, theirs = self.chosen.losses, self.rival.losses
        if not is_no_worse(theirs, ours):
            outcome = "worse"
        elif not is_no_worse(ours, theirs):
            outcome = "better"
        else:
            outcome = "as well" if theirs.mean() <= ours.mean() else "about as well"
        held = "did not hold" if missed(self.rival, self.levels).any() else "held"
        return (
            f" The quantiles observed in the earlier part, which need no model, did {outcome} (a "
            f"loss of {theirs.mean():.2f} against {ours.mean():.2f}) and {held}."
        )

    def _holding(self) -> list[Trial]:
        """The trials that missed no level on the later part, from the simplest up."""
        return [trial for trial in self.trials if not missed(trial, self.levels).any()]

    def _missed_later(self) -> str:
        """The verdict if the chosen model missed a level on the later part."""
        name, miss = self.chosen.name, self._exceeded(self.chosen)
        misses = missed(self.chosen, self.levels)
        above = ", ".join(map(percent, self.levels[np.flatnonzero(misses)[-1] + 1 :]))
        rest = f" It held there at {above}." if above else ""
        if holding := self._holding():
            safer = min(holding, key=lambda trial: trial.score or 0)
            cost = ""
            if _far_above(safer.capacity, self.needed)[-1]:
                cost = (
                    f", though it gave {safer.capacity[-1]:,} at {percent(self.levels[-1])} where "
                    f"{self.needed[-1]:,} was needed"
                )
            return (
                f"{name} is chosen, but does not hold on unseen data: its {miss}.{rest} In "
                f"hindsight {safer.name} held at every level{cost}; to choose it now would be "
                "untested."
            )
        is_generous = _far_above(self.refitted.capacity, self.observed).any()
        if misses[-1] and not is_generous and not self.has_moved:
            rest = " Treat the capacity as a lower bound."
        return f"No candidate holds on unseen data: for {name}, which is chosen, the {miss}.{rest}"

    def _missed_overall(self) -> str:
        """The verdict if it held there, but its refit missed one where it was fitted."""
        at = np.flatnonzero(missed(self.refitted, self.levels))[-1]
        widest = max(self._holding(), key=lambda trial: trial.capacity[at])
        other = f", or choose {widest.name}" * bool(widest.capacity[at] > self.chosen.capacity[at])
        where = "recent part" if self.has_moved else "whole log"
        calm = self.drift < _FAR and self.needed[at] < self.observed[at]
        return (
            f"{self.chosen.name} held on the later part, but{' that was a calm one:' * bool(calm)} "
            f"over the {where} its {self._exceeded(self.refitted)}. Go by the observed figures"
            f"{other}."
        )

    def _held(self) -> str:
        """The verdict if every level held."""
        chosen, simplest = self.chosen, self._holding()[0]
        text = f"{chosen.name} holds on unseen data: its {self._exceeded(chosen)}."
        if departures(self.refitted.capacity, self.observed, self.levels):
            return text
        if chosen.fitted.spec == POISSON:
            return f"Poisson is enough: on unseen data its {self._exceeded(chosen)}."
        if not chosen.fitted.spec.excited:
            return f"{text} Poisson is enough once it follows the cycle."
        if simplest.fitted.spec == POISSON and is_no_worse(simplest.losses, chosen.losses):
            return f"{text} Poisson is enough too: it held, and scored about as well or better."
        return text
