"""The `Fit` of a `Hawkes`, from the global maximum of its profile likelihood."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.inference.arrivals.decay_search import (
    maximize_profile_likelihood,
    slowest_log_decay,
)
from hawkes_jax.inference.arrivals.notes import (
    BOUNDARY_NOTE,
    CHANCE_GAIN,
    CHANCE_GAIN_AT_HELD_DECAY,
    DRIFT_NOTE,
    IMPOSSIBLE,
    OUT_OF_STEPS_NOTE,
    POISSON_NOTE,
    bin_notes,
)
from hawkes_jax.inference.arrivals.packing import ScaledEvents
from hawkes_jax.inference.arrivals.profile_likelihood import standard_errors
from hawkes_jax.inference.arrivals.screening import screened_maximum
from hawkes_jax.inference.arrivals.starting_model import baseline_levels
from hawkes_jax.inference.coordinates import Fixed, is_held, with_free
from hawkes_jax.inference.results import Fit, make_fit
from hawkes_jax.models.hawkes import Hawkes


def batch_of(baseline: Any, jump: Any, decay: Any, *, unit: str | None = None) -> Hawkes:
    """A batch of models, which the constructor would refuse."""
    return jax.tree.structure(Hawkes(1.0, 0.0, 1.0, unit=unit)).unflatten([baseline, jump, decay])


def fit_hawkes_batch(logs: Sequence[ScaledEvents], decay: float | None = None) -> Fit[Hawkes]:
    """The global maxima of logs that hold the same parameters, as a batch in the logs' own time.

    The batch's baseline has a row of levels for each log. `decay` is a held one, in mean gaps.
    """
    first, decay_is_free = logs[0], decay is None
    # With the jump held at zero, every decay is as good as any other.
    tried = 1.0 if decay_is_free and first.jump == 0 else decay
    screened = screened_maximum(first) if len(logs) == 1 and tried is None else None
    best, information = screened or maximize_profile_likelihood(logs, tried)
    errors = standard_errors(first, best, information, decay_is_free=tried is None)

    with np.errstate(invalid="ignore"):  # Held values can make both impossible.
        gains = best.log_likelihood - [events.poisson_log_likelihood for events in logs]
    at_limit = (best.log_decay == [slowest_log_decay(events) for events in logs]) & (tried is None)
    drifts, is_excited = at_limit & (gains > CHANCE_GAIN), best.jump > 0
    for error in errors.values():
        error.T[(error.T != 0) & at_limit & is_excited] = np.nan
    chance = CHANCE_GAIN if decay_is_free else CHANCE_GAIN_AT_HELD_DECAY
    applies = {
        OUT_OF_STEPS_NOTE: ~best.converged,
        DRIFT_NOTE: drifts,
        POISSON_NOTE: (gains <= chance) & (first.jump is None),
        BOUNDARY_NOTE: np.isnan(errors["jump"]) | (np.isnan(errors["decay"]) & is_excited),
    }
    notes = [
        (*(note for note, where in applies.items() if where[i]), *bin_notes(events, best.levels[i]))
        for i, events in enumerate(logs)
    ]

    levels, visited = best.levels, first.exposures > 0
    if first.levels is None and not visited.all():
        levels = np.where(visited, levels, np.average(levels, 1, first.exposures, keepdims=True))
    if decay_is_free and tried is not None:
        errors["decay"][:] = np.nan
    free = (first.levels is None) * int(visited.sum()) + (first.jump is None) + (tried is None)
    rates, counts = np.array([(events.rate, events.event_count) for events in logs]).T
    decays = np.where(is_excited | (not decay_is_free), np.exp(best.log_decay), 1)
    errors |= {name: (errors[name].T * rates).T for name in ("baseline", "jump", "decay")}
    return make_fit(
        batch_of(levels * rates[:, None], best.jump * rates, decays * rates),
        errors,
        notes,
        converged=best.converged & ~drifts,
        log_likelihood=best.log_likelihood + counts * np.log(rates),
        free=free,
    )


def fit_hawkes(events: ScaledEvents, start: Hawkes, fixed: Fixed, mean_mark: float) -> Fit[Hawkes]:
    """The global maximum for a constant or periodic baseline. `start` has the held values."""
    if is_held("jump", fixed):
        events = events._replace(jump=np.asarray(float(start.jump) * mean_mark / events.rate))
    held_decay = float(start.decay) / events.rate if is_held("decay", fixed) else None
    fits, (path, levels) = fit_hawkes_batch([events], held_decay), baseline_levels(start)
    if not np.isfinite(fits.log_likelihood[0]):
        raise ValueError(IMPOSSIBLE)

    def by_path(batch: Any, *names: str) -> dict[str, Any]:
        own = {
            path: batch.baseline.reshape(np.shape(levels))[()],
            "jump": batch.jump[0] / mean_mark,
        }
        return own | {name: getattr(batch, name)[0] for name in names}

    fit = make_fit(
        with_free(start, by_path(fits.model, "decay"), fixed),
        by_path(fits.standard_errors, "decay", "branching_ratio"),
        fits.notes[0],
        converged=bool(fits.converged[0]),
    )
    return dataclasses.replace(
        fit, log_likelihood=float(fits.log_likelihood[0]), aic=float(fits.aic[0])
    )
