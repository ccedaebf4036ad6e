"""Maximum likelihood for the arrivals."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.time_units import Lengths, describe_length, in_unit, since_epoch, with_clock
from hawkes_jax._utils.validation import (
    POSITIVE,
    checked_key,
    is_traced,
    one_of,
    show,
    whole_number,
)
from hawkes_jax.data.events import Events, checked_logs, common_unit
from hawkes_jax.data.stamps import jittered, place_in_cycle, tied
from hawkes_jax.inference.alignment import aligned, elapsed
from hawkes_jax.inference.arrivals.decay_search import best_fits
from hawkes_jax.inference.arrivals.notes import Summary, log_notes
from hawkes_jax.inference.arrivals.scanned import (
    POISSON_NOTE,
    Cycle,
    from_optimum,
    mean_rate,
    to_sample,
)
from hawkes_jax.inference.arrivals.screening import screened_fit
from hawkes_jax.inference.coordinates import Fixed, held_paths, is_held, with_fixed
from hawkes_jax.inference.likelihood import log_likelihood
from hawkes_jax.inference.mle import Polished, local_mle
from hawkes_jax.inference.results import Fit, StandardErrors, for_caller
from hawkes_jax.inference.standard_errors import could_be_poisson, unpinned_note
from hawkes_jax.models.baselines.stepped import PeriodicBaseline
from hawkes_jax.models.hawkes import Hawkes, varies
from hawkes_jax.models.parameters import replaced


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
        form = _form(windows, guess, fixed, period, bins)
        binned = not varies(form) or isinstance(form.baseline, PeriodicBaseline)
        fit = _scanned if binned and form.initial_intensity is None else _polished
        found, own_notes = fit(windows, form, fixed)
    model = found.model
    cycle = float(model.baseline.period) if hasattr(model.baseline, "period") else None
    summary = Summary(float(model.jump), float(model.decay), cycle, model.origin)
    return Fit(
        model=for_caller(model),
        converged=found.converged,
        standard_errors=StandardErrors._of(found.errors),
        notes=(*own_notes, *notes, *log_notes(windows, summary)),
        log_likelihood=found.log_likelihood,
        aic=2 * found.size - 2 * found.log_likelihood,
    )


def checked_windows(events: Any) -> list[Events]:
    """One log or several as a list, if there is something to fit and they have one unit."""
    windows = checked_logs(events)
    if is_traced(windows):
        raise ValueError("A fit runs on the host. Call it outside jit, grad and vmap.")
    count, horizon = sum(map(len, windows)), sum(float(window.horizon) for window in windows)
    if count == 0 or horizon == 0:
        raise ValueError(
            f"events has {count} event(s) in a window of length {horizon:g}. A fit needs at least "
            "one event and a window of some length: pass start and end."
        )
    common_unit("events", windows)
    return windows


def _form(windows: list[Events], guess: Any, fixed: Fixed, period: Any, bins: Any) -> Hawkes:
    """A model of the form to fit, with the held values, on the clock of the first window."""
    first, rate = windows[0], mean_rate(windows)
    if guess is None and held_paths(fixed) and not isinstance(fixed, Mapping):
        raise ValueError(f"fixed is {show(fixed)}, with no values. Pass a dict, or a guess too.")
    if guess is not None and not isinstance(guess, Hawkes):
        raise ValueError(f"guess is {show(guess)}. Pass a Hawkes.")
    form = Hawkes(rate / 2, rate / 2, rate) if guess is None else aligned(guess, first)
    unit = next((each.unit for each in (*windows, guess or form) if each.unit), None)
    if period is not None:
        length = float(POSITIVE.check("period", in_unit("period", period, unit)))
        if not varies(form):
            cycle = PeriodicBaseline(
                np.full(bins, form.baseline), length, place_in_cycle(first, length)
            )
            form = replaced(form, "baseline", cycle)
        elif getattr(form.baseline, "period", None) != length:
            raise ValueError(
                f"period is {length:g}, but guess has its own baseline. Leave one out."
            )
    return with_clock(with_fixed(form, fixed), first.origin, unit)


def _scanned(windows: list[Events], form: Hawkes, fixed: Fixed) -> tuple[Polished, list[str]]:
    path, cycle, rate = "baseline.levels" if varies(form) else "baseline", None, mean_rate(windows)
    levels = np.atleast_1d(form.baseline.levels if varies(form) else form.baseline)
    if varies(form):
        offsets = [float(form.baseline.offset) + elapsed(form, window) for window in windows]
        cycle = Cycle(float(form.baseline.period), len(levels), offsets)
    jump, decay = (
        float(getattr(form, n)) if is_held(n, fixed) else None for n in ("jump", "decay")
    )
    sample = to_sample(windows, cycle, levels=levels if is_held(path, fixed) else None, jump=jump)
    tried = decay / rate if decay else 1.0 if jump == 0 else None
    simple = sample.is_plain and tried is None and len(windows) == 1
    optimum = (simple and screened_fit(sample)) or best_fits([sample], tried)[0]
    if not np.isfinite(optimum.best.log_likelihood):
        raise ValueError("The events are impossible with the fixed values. Free the baseline.")
    found = from_optimum(sample, optimum, rate, decay_is_free=decay is None)

    shape = slice(None, -3) if varies(form) else 0
    values = {
        path: found.levels if varies(form) else found.levels[0],
        "jump": found.jump,
        "decay": found.decay,
    }
    for name, value in values.items():
        form = form if is_held(name, fixed) else replaced(form, name, np.asarray(value))
    errors = dict(
        zip([*values, "branching_ratio"], [found.errors[shape], *found.errors[-3:]], strict=True)
    )
    if decay is None and jump == 0:
        errors["decay"] = np.nan
    return Polished(form, found.log_likelihood, found.converged, errors, found.size), found.notes


def _shared_start(windows: list[Events], form: Hawkes) -> Hawkes:
    """A form with an initial intensity, for windows that start at different moments.

    With a constant baseline it has no origin, so that each window starts at that intensity. A
    varying one needs its origin, and the intensity is that at the start of the earliest window.
    """
    if not varies(form):
        return with_clock(form, None, form.unit)
    earliest = min(windows, key=lambda window: since_epoch(window.origin, window.unit))
    return with_clock(aligned(form, earliest), earliest.origin, form.unit)


def _polished(windows: list[Events], form: Hawkes, fixed: Fixed) -> tuple[Polished, list[str]]:
    """A local search from the guess, and from the jump and decay of the flat fit."""
    if form.initial_intensity is not None and len({window.origin for window in windows}) > 1:
        form = _shared_start(windows, form)
    flat = _scanned(windows, _form(windows, None, None, None, None), None)[0].model
    other = form
    for name in ("jump", "decay"):
        other = other if is_held(name, fixed) else replaced(other, name, getattr(flat, name))

    found = local_mle(
        [form, other], lambda model: log_likelihood(model, windows), fixed, sum(map(len, windows))
    )
    notes = [] if found.converged else ["The fit has not converged. Try another guess."]
    ratio = found.model.jump / found.model.decay
    if not is_held("jump", fixed) and could_be_poisson(ratio, found.errors["branching_ratio"]):
        notes.append(POISSON_NOTE)
    return found, notes + unpinned_note(found.errors)
