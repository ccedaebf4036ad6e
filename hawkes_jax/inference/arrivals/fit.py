"""Maximum likelihood for the arrivals.

A constant or periodic baseline gets a global search, which needs no start: `packing.py` lays out
the events, `profile_likelihood.py` maximises over all but the decay, and `decay_search.py` over the
decay, unless the short cut of `screening.py` applies. Any other model gets a local search.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import Lengths, describe_length, in_unit, since_epoch, with_clock
from hawkes_jax._utils.validation import (
    POSITIVE,
    checked_key,
    float_type,
    is_traced,
    one_of,
    show,
    whole_number,
)
from hawkes_jax.data.events import Events, checked_logs, common_unit
from hawkes_jax.data.stamps import jittered, place_in_cycle, tied
from hawkes_jax.inference.alignment import aligned, elapsed
from hawkes_jax.inference.arrivals.decay_search import (
    maximize_profile_likelihood,
    slowest_log_decay,
)
from hawkes_jax.inference.arrivals.notes import (
    BOUNDARY_NOTE,
    DRIFT_NOTE,
    OUT_OF_STEPS_NOTE,
    POISSON_NOTE,
    ModelSummary,
    bin_notes,
    data_notes,
)
from hawkes_jax.inference.arrivals.packing import Cycle, ScaledEvents, mean_rate, scaled_events
from hawkes_jax.inference.arrivals.profile_likelihood import standard_errors
from hawkes_jax.inference.arrivals.screening import screened_maximum
from hawkes_jax.inference.coordinates import Fixed, held_paths, is_held, with_fixed, with_free
from hawkes_jax.inference.likelihood import log_likelihood
from hawkes_jax.inference.mle import local_mle
from hawkes_jax.inference.results import Fit, for_caller, make_fit, with_notes
from hawkes_jax.inference.standard_errors import could_be_poisson
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.baselines.stepped import PeriodicBaseline
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.parameters import replaced

# Simulated Poisson logs seldom gain this much over the Poisson fit, with the decay free or held.
_CHANCE_GAIN, _CHANCE_GAIN_AT_HELD_DECAY = 3.0, 1.35


def fit_arrivals(
    events: Events | Sequence[Events],
    *,
    guess: Hawkes | None = None,
    fixed: Fixed = None,
    period: Lengths | None = None,
    bins: int = 24,
    ties: str = "strict",
    key: PRNGKeyArray | None = None,
) -> Fit[Hawkes]:
    """The Hawkes process of greatest likelihood. It needs no start, and runs in float64.

    Decays from one per window upwards are searched; at slower ones a chance drift of the rate
    passes for excitation. The model keeps the unit of the events and the origin of the first
    window.

    Args:
        events: A log, or several windows that share one model. Each starts without excitation.
        guess: A model of the wanted form, with the values that `fixed` holds. With a sinusoidal or
            piecewise baseline or an initial intensity, the search is local and starts there.
        fixed: Attribute paths of `guess` to hold, or a dict of paths to set and hold.
        period: Fit a `PeriodicBaseline` of this period, a timedelta or in the events' unit. For a
            dated log its first bin starts at local midnight, on a Monday for a week.
        bins: The number of its bins.
        ties: With `"strict"` tied events do not excite each other. `"jitter"` spreads the stamps of
            a log with ties over the clock's resolution.
        key: The random key of the jitter. By default a fixed one.

    Returns:
        The `Fit`, with standard errors from the observed information.

    Raises:
        ValueError: If there is no event or no time to fit, the events are traced or differ in unit,
            an option is not valid, or the held values make the events impossible.

    Examples:
        >>> events = hj.sample_events(hj.Hawkes(1.0, 0.5, 1.0), jax.random.key(0), 20_000.0)
        >>> fit = hj.fit_arrivals(events)
        >>> fit.converged, round(float(fit.model.branching_ratio), 1)
        (True, 0.5)
    """
    windows, notes = checked_windows(events), []
    bins = whole_number("bins", bins, least=1, most=2100)
    key = None if key is None else checked_key(key)
    if one_of("ties", ties, ("strict", "jitter")) == "jitter":
        keys = jax.random.split(jax.random.key(0) if key is None else key, len(windows))
        for i in np.flatnonzero([tied(window) and window.horizon for window in windows]):
            windows[i], step = jittered(windows[i], keys[i])
            spread = describe_length(step, windows[i].unit)
            notes[:] = [f"The log has ties, so its stamps were spread at random over {spread}."]
    with in_float64():
        start = _starting_model(windows, guess, fixed, period, bins)
        is_binned = isinstance(start.baseline, PeriodicBaseline) or not _varies(start)
        search = _global_fit if is_binned and start.initial_intensity is None else _local_fit
        fit = search(windows, start, fixed)
    model = fit.model
    cycle = float(model.baseline.period) if hasattr(model.baseline, "period") else None
    summary = ModelSummary(float(model.jump), float(model.decay), cycle, model.origin)
    fit = with_notes(fit, after=[*notes, *data_notes(windows, summary)])
    return dataclasses.replace(fit, model=for_caller(model))


def fit_many(list_of_events: Iterable[Events]) -> Fit[Hawkes]:
    """`fit_arrivals` of each log, as one `Fit` with a leading batch axis.

    Args:
        list_of_events: Logs of any lengths, in one unit. Each may be a list of windows.

    Returns:
        A `Fit` whose model is a batch for `jax.vmap`, with the logs' unit and no origin. A log that
        cannot be fitted is NaN and not `converged`, and its notes say why.

    Raises:
        ValueError: If this is not a list of one or more logs, or their units differ.

    Examples:
        >>> logs = [hj.Events([1.0, 2.0, 4.0], start=0, end=6), hj.Events([], start=0, end=6)]
        >>> fit = hj.fit_many(logs)
        >>> print(fit.model.baseline, fit.converged)
        [0.5 nan] [ True False]
    """
    logs = list(list_of_events) if isinstance(list_of_events, Iterable) else []
    parts = (part for log in logs for part in (log if isinstance(log, list | tuple) else [log]))
    if not logs or not all(isinstance(part, Events) for part in parts):
        raise ValueError("list_of_events must be a list of one or more Events. Pass [log, ...].")
    notes: list[tuple[str, ...]] = [()] * len(logs)
    usable = {}
    for i, events in enumerate(logs):
        try:
            usable[i] = checked_windows(events)
        except ValueError as error:
            notes[i] = (f"The log was not fitted. {error}",)
    unit = common_unit("list_of_events", [log for windows in usable.values() for log in windows])

    values, errors = np.full((2, 4, len(logs)), np.nan)
    errors = dict(zip(("baseline", "jump", "decay", "branching_ratio"), errors, strict=True))
    (baseline, jump, decay, maxima), converged = values, np.zeros(len(logs), bool)
    if rows := list(usable):
        with in_float64():
            fits = _global_fits([scaled_events(windows) for windows in usable.values()])
        values[:, rows] = [*map(np.ravel, jax.tree.leaves(fits.model)), fits.log_likelihood]
        converged[rows] = fits.converged
        for name, error in errors.items():
            error[rows] = np.ravel(getattr(fits.standard_errors, name))
        for i, own in zip(rows, fits.notes, strict=True):
            notes[i] = (*own, *data_notes(usable[i], ModelSummary(float(jump[i]), float(decay[i]))))
    model = _batch(
        *(jnp.asarray(x.astype(float_type())) for x in (baseline, jump, decay)), unit=unit
    )
    return make_fit(model, errors, notes, converged=converged, log_likelihood=maxima, free=3)


def checked_windows(events: Any) -> list[Events]:
    """One log or several as a list, if there is something to fit and they have one unit."""
    windows = checked_logs(events)
    if is_traced(windows):
        raise ValueError("A fit runs on the host. Call it outside jit, grad and vmap.")
    count, horizon = sum(map(len, windows)), sum(float(window.horizon) for window in windows)
    if count == 0 or horizon == 0:
        raise ValueError(
            f"events has {count} event(s) in a window of length {horizon:g}. A fit needs at least "
            + marked("one event and a window of some length: pass `start` and `end`.")
        )
    common_unit("events", windows)
    return windows


def _starting_model(
    windows: list[Events], guess: Any, fixed: Fixed, period: Any, bins: Any
) -> Hawkes:
    """A model of the kind to fit, with the held values, on the clock of the first window."""
    first, rate = windows[0], mean_rate(windows)
    if guess is None and held_paths(fixed) and not isinstance(fixed, Mapping):
        raise ValueError(f"fixed is {show(fixed)}, with no values. Pass a dict, or a guess too.")
    if guess is not None and not isinstance(guess, Hawkes):
        raise ValueError(f"guess is {show(guess)}. Pass a Hawkes.")
    model = Hawkes(rate / 2, rate / 2, rate) if guess is None else aligned(guess, first)
    unit = next((each.unit for each in (*windows, guess or model) if each.unit), None)
    if period is not None:
        length = float(POSITIVE.check("period", in_unit("period", period, unit)))
        if not _varies(model):
            cycle = PeriodicBaseline(
                np.full(bins, model.baseline), length, place_in_cycle(first, length)
            )
            model = replaced(model, "baseline", cycle)
        elif getattr(model.baseline, "period", None) != length:
            raise ValueError(
                f"period is {length:g}, but guess has its own baseline. Leave one out."
            )
    return with_clock(with_fixed(model, fixed), first.origin, unit)


def _varies(model: Hawkes) -> bool:
    return isinstance(model.baseline, Baseline)


def _batch(baseline: Any, jump: Any, decay: Any, *, unit: str | None = None) -> Hawkes:
    """A batch of models, which the constructor would refuse."""
    return jax.tree.structure(Hawkes(1.0, 0.0, 1.0, unit=unit)).unflatten([baseline, jump, decay])


def _global_fits(logs: Sequence[ScaledEvents], decay: float | None = None) -> Fit[Hawkes]:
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
    drifts, is_excited = at_limit & (gains > _CHANCE_GAIN), best.jump > 0
    for error in errors.values():
        error.T[(error.T != 0) & at_limit & is_excited] = np.nan
    chance = _CHANCE_GAIN if decay_is_free else _CHANCE_GAIN_AT_HELD_DECAY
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
        _batch(levels * rates[:, None], best.jump * rates, decays * rates),
        errors,
        notes,
        converged=best.converged & ~drifts,
        log_likelihood=best.log_likelihood + counts * np.log(rates),
        free=free,
    )


def _global_fit(windows: list[Events], start: Hawkes, fixed: Fixed) -> Fit[Hawkes]:
    """The global maximum for a constant or periodic baseline. `start` has the held values."""
    path, levels, cycle = "baseline", start.baseline, None
    if _varies(start):
        path, levels = "baseline.levels", start.baseline.levels
        offsets = [float(start.baseline.offset) + elapsed(start, window) for window in windows]
        cycle = Cycle(float(start.baseline.period), len(levels), offsets)
    held_levels = np.atleast_1d(levels) if is_held(path, fixed) else None
    held_jump = float(start.jump) if is_held("jump", fixed) else None
    events = scaled_events(windows, cycle, levels=held_levels, jump=held_jump)
    held_decay = float(start.decay) / events.rate if is_held("decay", fixed) else None
    fits = _global_fits([events], held_decay)
    if not np.isfinite(fits.log_likelihood[0]):
        raise ValueError("The events are impossible with the fixed values. Free the baseline.")

    def by_path(batch: Any, *names: str) -> dict[str, Any]:
        own = {path: batch.baseline.reshape(np.shape(levels))[()]}
        return own | {name: getattr(batch, name)[0] for name in names}

    fit = make_fit(
        with_free(start, by_path(fits.model, "jump", "decay"), fixed),
        by_path(fits.standard_errors, "jump", "decay", "branching_ratio"),
        fits.notes[0],
        converged=bool(fits.converged[0]),
    )
    return dataclasses.replace(
        fit, log_likelihood=float(fits.log_likelihood[0]), aic=float(fits.aic[0])
    )


def _on_shared_clock(windows: list[Events], model: Hawkes) -> Hawkes:
    """A model with an initial intensity, for windows that start at different moments.

    With a constant baseline it has no origin, so that each window starts at that intensity. A
    varying one needs its origin, and the intensity is that at the start of the earliest window.
    """
    if not _varies(model):
        return with_clock(model, None, model.unit)
    earliest = min(windows, key=lambda window: since_epoch(window.origin, window.unit))
    return with_clock(aligned(model, earliest), earliest.origin, model.unit)


def _local_fit(windows: list[Events], start: Hawkes, fixed: Fixed) -> Fit[Hawkes]:
    """A local search from `start`, and from the best jump and decay for a constant baseline."""
    if start.initial_intensity is not None and len({window.origin for window in windows}) > 1:
        start = _on_shared_clock(windows, start)
    constant = _global_fits([scaled_events(windows)]).model
    starts = start, with_free(start, {"jump": constant.jump[0], "decay": constant.decay[0]}, fixed)
    fit = local_mle(starts, lambda x: log_likelihood(x, windows), fixed, sum(map(len, windows)))
    notes = [] if fit.converged else ["The fit has not converged. Try another guess."]
    ratio, error = fit.model.jump / fit.model.decay, fit.standard_errors.branching_ratio
    if not is_held("jump", fixed) and could_be_poisson(ratio, error):
        notes.append(POISSON_NOTE)
    return with_notes(fit, before=notes)
