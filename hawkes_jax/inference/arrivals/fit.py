"""Maximum likelihood for the arrivals.

A constant or periodic baseline gets a global search, which needs no start. `packing.py` lays out
the events, and `hawkes_fit.py` or `kernel_fit.py` searches them. A seasonality is estimated first,
by `seasonal.py`, and the search then runs in its operational time. Several streams are searched by
`inference/streams/`. Any other model gets a local search.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import xlogy

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import Lengths, describe_length, since_epoch, with_clock
from hawkes_jax._utils.validation import checked_key, is_traced, one_of, whole_number, with_fields
from hawkes_jax.data.events import Events, checked_logs, common_unit
from hawkes_jax.data.stamps import jittered, tied
from hawkes_jax.inference.alignment import aligned, elapsed, has_state
from hawkes_jax.inference.arrivals.hawkes_fit import fit_hawkes
from hawkes_jax.inference.arrivals.kernel_fit import fit_exponentials, fit_power_law
from hawkes_jax.inference.arrivals.notes import POISSON_NOTE, data_notes, seasonal_notes, summary_of
from hawkes_jax.inference.arrivals.packing import Cycle, scaled_events
from hawkes_jax.inference.arrivals.seasonal import in_operational_time, level_errors, shrunk_levels
from hawkes_jax.inference.arrivals.starting_model import (
    FAMILIES,
    baseline_levels,
    starting_model,
    varies,
    varying_baselines,
    with_own_marks,
)
from hawkes_jax.inference.coordinates import Fixed, free_paths, held_paths, is_held, with_free
from hawkes_jax.inference.likelihood import log_likelihood
from hawkes_jax.inference.mle import local_mle
from hawkes_jax.inference.results import (
    Fit,
    StandardErrors,
    estimates,
    for_caller,
    mean_mark,
    with_notes,
)
from hawkes_jax.inference.standard_errors import could_be_poisson
from hawkes_jax.inference.streams.fit import fit_streams
from hawkes_jax.inference.streams.start import checked_penalty
from hawkes_jax.models.baselines.periodic import PeriodicBaseline
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.kernels import KernelHawkes, SumExpHawkes
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.parameters import replaced


class _Selection(NamedTuple):
    """What a search chooses beyond the values: the number of decays, and the links to keep."""

    by_bic: bool = False
    penalty: float | str | None = None


def fit_arrivals(
    events: Events | Sequence[Events],
    *,
    family: type[Hawkes | KernelHawkes | MultivariateHawkes] | None = None,
    components: int | None = None,
    guess: Hawkes | KernelHawkes | MultivariateHawkes | None = None,
    fixed: Fixed = None,
    period: Lengths | None = None,
    bins: int = 24,
    cycle: str = "additive",
    ties: str = "strict",
    key: PRNGKeyArray | None = None,
    penalty: float | str | None = None,
) -> Fit[Any]:
    """The Hawkes process of greatest likelihood. It needs no start, and runs in float64.

    Decays from one per window upwards are searched; at slower ones a chance drift of the rate
    passes for excitation. The model keeps the unit of the events and the origin of the first
    window. A log's marks become its `Empirical` marks, and the likelihood is conditional on them.

    Args:
        events: A log, or several windows that share one model. Each starts without excitation.
        family: `Hawkes`, `SumExpHawkes`, `PowerLawHawkes` or `MultivariateHawkes`. By default the
            class of `guess`, or else `MultivariateHawkes` for a log with streams and `Hawkes` for
            one without. A family of one stream pools a log's streams.
        components: The number of decays of a `SumExpHawkes` or a `MultivariateHawkes`, which come
            fastest first. By default that of `guess` or `fixed`, or else BIC chooses it.
        guess: A model of the wanted form, with the values that `fixed` holds. With a kernel of your
            own, a sinusoidal or piecewise baseline or an initial state, the search is local and
            starts there.
        fixed: Attribute paths of `guess` to hold, or a dict of paths to set and hold.
        period: Fit a cycle of this period, a timedelta or in the events' unit. For a dated log its
            first bin starts at local midnight, on a Monday for a week.
        bins: The number of its bins. It is 24 whatever the period, so pass 168 for the hours of a
            week, which is what the command `hawkes-jax fit` takes for a week.
        cycle: `"additive"` for a `PeriodicBaseline`, or `"multiplicative"` for a `Seasonality`. The
            levels of that come from the counts in its bins, shrunk so that none is zero, and the
            likelihood is maximised over the rest.
        ties: With `"strict"` tied events do not excite each other. `"jitter"` spreads the stamps of
            a log with ties over the clock's resolution.
        key: The random key of the jitter. By default a fixed one.
        penalty: For streams, the weight of an L1 penalty that removes weak links: about those
            within √penalty standard errors of zero. The others are fitted again without it.
            `"auto"` chooses it on held-out time. Without one, about half of the absent links are
            exactly zero and the rest slightly above.

    Returns:
        The `Fit`, with standard errors from the observed information.

    Raises:
        ValueError: If there is no event or no time to fit, the events are traced or differ in unit,
            an option is not valid or conflicts with another, the guess has marks and the log none,
            or the held values make the events impossible.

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
        windows, notes = with_ties_spread(windows, key)
    with in_float64():
        options = {"guess": guess, "fixed": fixed, "period": period, "bins": bins, "cycle": cycle}
        start = starting_model(windows, family=family, components=components, **options)
        held = [*held_paths(fixed), "marks"]
        by_bic = components is None and guess is None and not {"jumps", "decays"} & set(held)
        selection = _Selection(by_bic, checked_penalty(penalty, start, held))
        search = _plain_fit if start.seasonality is None else _seasonal_fit
        fit = search(windows, start, held, selection)
        model = with_own_marks(fit.model, windows, fixed)
        summary = summary_of(model, windows)
    fit = with_notes(fit, after=[*notes, *data_notes(windows, summary)])
    return dataclasses.replace(fit, model=for_caller(model))


def with_ties_spread(
    windows: Sequence[Events], key: PRNGKeyArray | None = None
) -> tuple[list[Events], list[str]]:
    """The windows with the stamps of those that have ties jittered, and a note if any were."""
    windows, notes = list(windows), []
    if which := [i for i, window in enumerate(windows) if tied(window) and window.horizon]:
        keys = jax.random.split(jax.random.key(0) if key is None else key, len(windows))
        for i in which:
            windows[i], step = jittered(windows[i], keys[i])
            spread = describe_length(step, windows[i].unit)
            notes = [f"The log has ties, so its stamps were spread at random over {spread}."]
    return windows, notes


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


def _has_global_search(model: Any) -> bool:
    grids = {
        (float(x.period), float(x.offset), len(x.levels))
        if isinstance(x, PeriodicBaseline)
        else None
        for x in varying_baselines(model).values()
    }
    is_binned = len(grids) <= 1 and None not in grids
    is_known = isinstance(model, Hawkes) or type(model) in FAMILIES
    states = (getattr(model, name, None) for name in ("initial_intensity", "initial_excitation"))
    return is_binned and is_known and all(state is None for state in states)


def _cycle_of(part: Any, model: Any, windows: list[Events]) -> Cycle:
    """The bins of a model's periodic baseline or seasonality, placed on each window."""
    period, longest = float(part.period), max(float(window.horizon) for window in windows)
    # Past these limits the rounding of a time is no longer small beside a bin, or beside the log.
    if not 1e-13 * len(part.levels) <= period / longest <= 1e8:
        raise ValueError(
            f"period is {period:g}, which is too {'long' if period > longest else 'short'} to "
            f"place in a log of length {longest:g}. Pass it in the unit of the events."
        )
    offsets = [float(part.offset) + elapsed(model, window, ignore_state=True) for window in windows]
    return Cycle(period, len(part.levels), offsets)


def _plain_fit(windows: list[Events], start: Any, held: list[str], selection: _Selection) -> Fit:
    """The fit of a model with no seasonality. `start` has the held values."""
    if not _has_global_search(start):
        return _local_fit(windows, start, held, windows, selection)
    baselines = varying_baselines(start).values()
    cycle = _cycle_of(next(iter(baselines)), start, windows) if baselines else None
    if isinstance(start, MultivariateHawkes):
        return fit_streams(windows, start, held, cycle, **selection._asdict())
    (path, levels), mean = baseline_levels(start), mean_mark(start)
    events = scaled_events(
        windows,
        cycle,
        levels=np.atleast_1d(levels) if is_held(path, held) else None,
        mean_mark=None if start.marks is None else mean,
    )
    if isinstance(start, Hawkes):
        return fit_hawkes(events, start, held, mean)
    if isinstance(start, SumExpHawkes):
        return fit_exponentials(events, start, held, mean, by_bic=selection.by_bic)
    return fit_power_law(events, start, held, mean)


def _seasonal_fit(windows: list[Events], start: Any, held: list[str], selection: _Selection) -> Fit:
    """The levels from the counts, unless they are held, and then all else by its likelihood."""
    cycle = _cycle_of(start.seasonality, start, windows)
    is_free = not is_held("seasonality.levels", held)
    binned = scaled_events(windows, cycle)
    if is_free:
        start = replaced(
            start, "seasonality.levels", shrunk_levels(binned, cycle.period, start.unit)
        )
    levels = np.asarray(start.seasonality.levels) / np.mean(np.asarray(start.seasonality.levels))
    if not np.isfinite(log_speeds := float(np.sum(xlogy(binned.counts, levels)))):
        raise ValueError(
            "fixed holds a seasonality with a level of zero where the log has events. Free it."
        )
    warped = [in_operational_time(events, cycle, k, levels) for k, events in enumerate(windows)]
    if _has_global_search(start):
        fit = _plain_fit(warped, replaced(start, "seasonality", None), held, selection)
        model = replaced(fit.model, "seasonality", start.seasonality)
    else:
        fit = _local_fit(windows, start, [*held, "seasonality"], warped, selection)
        model, log_speeds = fit.model, 0.0
    of_levels = StandardErrors(levels=np.zeros(cycle.bins))
    if is_free:
        summary = summary_of(with_own_marks(model, windows, ()), windows)
        of_levels.levels = level_errors(binned, levels, cycle.period, summary.spectrum)
    return dataclasses.replace(
        with_notes(fit, after=seasonal_notes(binned) if is_free else ()),
        model=model,
        standard_errors=StandardErrors(**vars(fit.standard_errors) | {"seasonality": of_levels}),
        log_likelihood=fit.log_likelihood + log_speeds,
        aic=fit.aic - 2 * log_speeds + 2 * is_free * (np.count_nonzero(binned.exposures) - 1),
    )


def _on_shared_clock(windows: list[Events], model: Any) -> Any:
    """A model with an initial state, for windows that start at different moments.

    With nothing that varies in time it has no origin, so that each window starts in that state.
    Otherwise it needs its origin, and the state is that at the start of the earliest window.
    """
    if not varies(model) and model.seasonality is None:
        return with_clock(model, None, model.unit)
    earliest = min(windows, key=lambda window: since_epoch(window.origin, window.unit))
    moved = with_fields(aligned(model, earliest), marks=model.marks)
    return with_clock(moved, earliest.origin, model.unit)


def _local_fit(
    windows: list[Events], start: Any, held: list[str], warped: list[Events], selection: _Selection
) -> Fit:
    """A local search from `start`, and for a family from the best kernel at a constant baseline.

    `warped` has the windows in the operational time of any seasonality.
    """
    if selection.penalty is not None:
        raise ValueError(
            "penalty needs baselines that are constant or share one periodic grid, and no initial "
            "excitation. Leave it out, or simplify guess."
        )
    if has_state(start) and len({window.origin for window in windows}) > 1:
        start = _on_shared_clock(windows, start)
    starts = [start]
    state = "initial_intensity" if isinstance(start, Hawkes) else "initial_excitation"
    level, shape = "baseline", ()
    if isinstance(start, MultivariateHawkes):
        level, shape = "baselines", len(start.baselines)
    plain = with_fields(start, seasonality=None, **{level: np.ones(shape), state: None})
    if _has_global_search(plain):
        best = _plain_fit(warped, plain, ["marks"], _Selection()).model
        kernel = free_paths(plain, [level, "marks"])
        starts.append(with_free(start, {name: getattr(best, name) for name in kernel}, held))
    fit = local_mle(starts, lambda x: log_likelihood(x, windows), held, sum(map(len, windows)))
    notes = [] if fit.converged else ["The fit has not converged. Try another guess."]
    ratio, error = estimates(fit.model)["branching_ratio"], fit.standard_errors.branching_ratio
    holds_size = any(is_held(name, held) for name in ("jump", "jumps", "branching_ratio"))
    if not holds_size and could_be_poisson(ratio, error):
        notes.append(POISSON_NOTE)
    return with_notes(fit, before=notes)
