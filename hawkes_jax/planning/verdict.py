"""What a backtest showed, in plain words."""

from collections.abc import Iterator

import numpy as np

from hawkes_jax.data.events import Events
from hawkes_jax.planning.backtest import EARLIER, Trial, is_level_with, missed
from hawkes_jax.planning.levels import least_levels

# A level or a rate that is off by more than this factor gets a note.
_FAR = 1.3


def percent(share: float) -> str:
    """A level as people write it."""
    return f"{100 * share:.6g} %"


def _exceeded(trial: Trial, levels: np.ndarray, at: int) -> str:
    assert trial.exceeded is not None
    share = f"{100 * trial.exceeded[at]:.2g} %" if trial.exceeded[at] < 0.995 else "100 %"
    return f"{percent(levels[at])} level was exceeded {share} of the time"


def verdict(chosen: Trial, refitted: Trial, trials: list[Trial], levels: np.ndarray) -> str:
    """Whether to believe the chosen model. `refitted` is scored on the whole log."""
    holding = [trial for trial in trials if not missed(trial, levels).any()]
    names = [trial.name for trial in holding]
    if chosen.name not in names:
        miss = _exceeded(chosen, levels, int(np.flatnonzero(missed(chosen, levels))[-1]))
        if not holding:
            return (
                f"No candidate holds on unseen data: even for {chosen.name}, the {miss}. Treat the "
                "capacity as a lower bound."
            )
        return (
            f"{chosen.name} is chosen, but does not hold on unseen data: its {miss}. For a safer "
            f"capacity choose {min(holding, key=lambda trial: trial.score or 0).name}, which held."
        )
    if (misses := np.flatnonzero(missed(refitted, levels))).size:
        widest = max(trials, key=lambda trial: trial.capacity[-1])
        other = f", or choose {widest.name}" * bool(widest.capacity[-1] > chosen.capacity[-1])
        return (
            f"{chosen.name} held on the later part, but that was a calm one: over the whole log "
            f"its {_exceeded(refitted, levels, int(misses[-1]))}. Go by the observed figures"
            f"{other}."
        )
    text = f"{chosen.name} holds on unseen data: its {_exceeded(chosen, levels, -1)}."
    if chosen.name == "poisson":
        return f"Poisson is enough: on unseen data its {_exceeded(chosen, levels, -1)}."
    if not chosen.fitted.form.excited:
        return f"{text} Poisson is enough once it follows the cycle."
    if names[0] == "poisson" and is_level_with(holding[0], chosen):
        return f"{text} Poisson is enough too: it held, and scored about as well."
    return text


def cautions(
    chosen: Trial, trials: list[Trial], events: Events, shares: np.ndarray, levels: np.ndarray
) -> Iterator[str]:
    """Notes on spare capacity, a drifting rate and a cycle that the chosen model ignores."""
    needed = least_levels(shares.mean(axis=0), levels)[-1]
    if chosen.capacity[-1] > _FAR * needed + 1:
        yield (
            f"The {percent(levels[-1])} level of {chosen.name} was {chosen.capacity[-1]:,} where "
            f"the later part needed {needed:,}, so its capacity may be too generous."
        )
    later = np.mean(events.times >= EARLIER * events.horizon)
    if not 1 / _FAR < (growth := later / (1 - later) * EARLIER / (1 - EARLIER)) < _FAR:
        yield (
            f"Arrivals came {growth:.2g} times as fast in the later part of the log. No candidate "
            "follows a trend: if this is one, plan from the recent part alone."
        )
    likeliest = min(trials, key=lambda trial: trial.fitted.bic).fitted.form
    if likeliest.cycles and not chosen.fitted.form.cycles:
        yield (
            f"The arrivals have a cycle, which {chosen.name} takes for bursts or ignores. That "
            f"served for one capacity at all hours; for forecasts or a capacity by hour, choose "
            f"{likeliest.name}."
        )
