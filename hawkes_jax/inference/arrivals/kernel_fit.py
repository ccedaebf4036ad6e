"""The `Fit` of a sum of exponentials or a power law: its model, standard errors and notes."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hawkes_jax._utils.reporting import Note, NoteKind
from hawkes_jax.inference.arrivals.kernel_search import (
    GREATEST_EXPONENT,
    LEAST_EXPONENT,
    Peak,
    Search,
)
from hawkes_jax.inference.arrivals.notes import (
    CHANCE_GAIN,
    CHANCE_GAIN_AT_HELD_DECAY,
    IMPOSSIBLE,
    OUT_OF_STEPS_NOTE,
    POISSON_NOTE,
    bin_notes,
)
from hawkes_jax.inference.arrivals.packing import ScaledEvents
from hawkes_jax.inference.arrivals.starting_model import baseline_levels
from hawkes_jax.inference.coordinates import Fixed, is_held, with_free
from hawkes_jax.inference.results import Fit, make_fit
from hawkes_jax.inference.standard_errors import delta_method, missing_errors_note
from hawkes_jax.models.kernels import SumExpHawkes
from hawkes_jax.models.power_law import PowerLawHawkes
from hawkes_jax.numerics.minimize import finite_difference_jacobian

# From a kernel's coordinates to what is reported of it, by attribute path.
Report = Callable[[np.ndarray], dict[str, Any]]


def fit_exponentials(
    events: ScaledEvents, start: SumExpHawkes, fixed: Fixed, mean_mark: float, *, by_bic: bool
) -> Fit[SumExpHawkes]:
    """The best sum of as many exponentials as `start` has, or as BIC chooses."""
    search, rate, bins, count = Search(events), events.rate, len(events.exposures), len(start.jumps)
    jumps = np.asarray(start.jumps) * mean_mark / rate if is_held("jumps", fixed) else None
    decays = np.asarray(start.decays) / rate if is_held("decays", fixed) else None
    is_free, fewer = jumps is None and decays is None, -math.inf
    if by_bic:
        count, peak = search.exponentials_by_bic()
    else:
        peak = search.exponentials(count, jumps, decays)
        if is_free and count > 1 and search.may_suffice(count - 1):
            fewer = search.exponentials(count - 1).value
    sizes, log_decays = peak.maximum.point[bins:].reshape(2, -1)[:, :count]
    order = np.argsort(-log_decays, kind="stable") if is_free else np.arange(count)
    is_idle, at_limit = sizes[order] == 0, (log_decays[order] == search.slowest) & (decays is None)

    def report(point: np.ndarray) -> dict[str, Any]:
        sizes, log_decays = point.reshape(2, -1)[:, order]
        speeds = rate * np.exp(log_decays)
        own = sizes * (speeds if jumps is None else rate)
        return {
            "jumps": own / mean_mark,
            "decays": speeds,
            "branching_ratio": np.sum(own / speeds),
            "jump": own.sum() / mean_mark,
            "decay": own.sum() / np.sum(own / speeds) if own.any() else np.nan,
            "log ratios": -np.diff(log_decays),
        }

    values, errors = report(peak.maximum.point[bins:]), _standard_errors(events, peak, report)
    errors["jumps"][is_idle & (jumps is None)] = np.nan
    errors["decays"][(is_idle | at_limit) & (decays is None)] = np.nan
    if (at_limit & ~is_idle).any() or (is_idle.all() and jumps is None):
        errors |= dict.fromkeys(("branching_ratio", "jump", "decay"), np.nan)
    chance = count * (CHANCE_GAIN if decays is None else CHANCE_GAIN_AT_HELD_DECAY)
    notes: list[str] = [POISSON_NOTE] if jumps is None and _gain(events, peak) <= chance else []
    apart = values.pop("log ratios"), errors.pop("log ratios")
    if is_free:
        notes += _notes_on_decays(values["decays"], is_idle, *apart, peak.value - fewer)
    if (at_limit & ~is_idle).any() and POISSON_NOTE not in notes:
        notes.append(
            Note(
                "A decay is the slowest that the window can show, so that part acts as a moving "
                "level. It serves a forecast, but the branching ratio and the steady state mean "
                "little."
            )
        )
    free = count * ((jumps is None) + (decays is None))
    parameters = {name: values[name] for name in ("jumps", "decays")}
    return _fit(events, peak, start, fixed, parameters, errors, notes, free)


def _notes_on_decays(
    decays: np.ndarray, is_idle: np.ndarray, apart: np.ndarray, errors: np.ndarray, gain: float
) -> Iterator[str]:
    """Notes on parts that the log does not show. `gain` is that over one part fewer."""
    alike = ~(apart > 2 * errors) & ~is_idle[1:] & ~is_idle[:-1]
    for k in np.flatnonzero(alike):
        yield Note(
            f"The decays {decays[k]:.3g} and {decays[k + 1]:.3g} cannot be told apart, so only the "
            "sum of their parts means much. Fit fewer components.",
            NoteKind.FIT_ADVICE,
        )
    if len(decays) > 1 and not alike.any() and (is_idle.any() or gain <= 1.5 * CHANCE_GAIN):
        yield Note(
            f"The {len(decays)} decays cannot all be told apart: one fewer fits as "
            "well, but for chance. Fit fewer components.",
            NoteKind.FIT_ADVICE,
        )


def fit_power_law(
    events: ScaledEvents, start: PowerLawHawkes, fixed: Fixed, mean_mark: float
) -> Fit[PowerLawHawkes]:
    """The best power law."""
    search, rate = Search(events), events.rate
    scales = {"branching_ratio": 1, "exponent": 1, "cutoff": rate}
    held = {x: float(getattr(start, x)) * scales[x] if is_held(x, fixed) else None for x in scales}
    peak = search.power_law(*held.values())

    def report(point: np.ndarray) -> dict[str, Any]:
        ratio, exponent, cutoff = peak.terms.parameters(point)
        decay = (exponent - 1) / cutoff * rate
        own = {"branching_ratio": ratio, "exponent": exponent, "cutoff": cutoff / rate}
        return own | {"jump": ratio * decay / mean_mark, "decay": decay}

    size, inverse, log_speed = point = peak.maximum.point[-3:]
    values, errors = report(point), _standard_errors(events, peak, report)
    is_chance = held["branching_ratio"] is None and _gain(events, peak) <= 1.5 * CHANCE_GAIN
    notes: list[str] = [POISSON_NOTE] if is_chance else []
    unknown = []
    if size == 0:
        unknown = list(values)
    elif held["exponent"] is None and inverse == 1 / LEAST_EXPONENT:
        unknown = ["exponent", "branching_ratio", "decay"]
        notes.append(
            f"The exponent runs to 1, and was stopped at {LEAST_EXPONENT}: the memory outlasts the "
            "log. The kernel holds over the log's length, but its integral, the branching ratio, "
            "means nothing."
        )
    elif held["exponent"] is None and inverse < 2 * errors["exponent"] * inverse**2:
        notes.append(
            Note(
                "The log cannot tell the exponent from infinity, where the kernel is an "
                f"exponential of decay {values['decay']:.3g}. A Hawkes fits as well.",
                NoteKind.FIT_ADVICE,
            )
        )
    elif held["exponent"] is None and inverse == 1 / GREATEST_EXPONENT:
        unknown = ["exponent", "cutoff"]
        notes.append(
            Note(
                f"The exponent runs to infinity, and was stopped at {GREATEST_EXPONENT:g}: the "
                f"kernel is an exponential of decay {values['decay']:.3g}. Fit a Hawkes.",
                NoteKind.FIT_ADVICE,
            )
        )
    if held["cutoff"] is None and size > 0 and log_speed in (search.slowest, search.fastest):
        unknown = list(values)
        notes.append("The cutoff is at an end of the time scales that the log can show.")
    errors |= {name: np.nan for name in unknown if not is_held(name, fixed)}
    free = sum(x is None for x in held.values())
    return _fit(events, peak, start, fixed, {x: values[x] for x in held}, errors, notes, free)


def _gain(events: ScaledEvents, peak: Peak) -> float:
    """Over the log-likelihood of Poisson arrivals."""
    return peak.value - float(events.poisson_log_likelihood)


def _standard_errors(events: ScaledEvents, peak: Peak, report: Report) -> dict[str, Any]:
    """Those of what is reported, and of the `levels`. A coordinate on a bound is held there."""
    if not math.isfinite(peak.value):
        raise ValueError(IMPOSSIBLE)
    (point, _, information, _), bins = peak.maximum, len(events.exposures)
    curvatures = np.diag(information)
    free = (peak.box.low < point) & (point < peak.box.high) & (curvatures > 0)
    # In units of these scales the information has a unit diagonal.
    scales, values = curvatures[free] ** -0.5, report(point[bins:])
    steps = np.where(np.isinf(peak.box.radius), point, peak.box.radius)[bins:] * free[bins:]

    def flattened(move: np.ndarray) -> np.ndarray:
        return np.hstack(list(report(point[bins:] + steps * move).values()))

    own = finite_difference_jacobian(flattened, 0 * steps) / np.where(free[bins:], steps, 1)
    jacobian = np.vstack([events.rate * np.eye(bins, len(point)), np.pad(own, ((0, 0), (bins, 0)))])
    scaled = information[np.ix_(free, free)] * np.outer(scales, scales)
    jacobian = jacobian[:, free] * scales
    errors = delta_method(jacobian, scaled, least=1e-9, negligible=np.inf)
    errors[:bins][~free[:bins] & (events.levels is None)] = np.nan
    levels, *pieces = np.split(errors, np.cumsum([bins, *map(np.size, values.values())])[:-1])
    shaped = (x.reshape(np.shape(y))[()] for x, y in zip(pieces, values.values(), strict=True))
    return {"levels": levels} | dict(zip(values, shaped, strict=True))


def _fit(
    events: ScaledEvents,
    peak: Peak,
    start: Any,
    fixed: Fixed,
    values: dict[str, Any],
    errors: dict[str, Any],
    notes: list,
    free: int,
) -> Fit:
    """The fit with these values of a kernel, of which `free` were fitted, and the peak's levels."""
    levels, visited = peak.maximum.point[: len(events.exposures)], events.exposures > 0
    path, given = baseline_levels(start)
    of_levels, of_kernel = errors.pop("levels"), {name: errors[name] for name in values}
    notes = notes if peak.maximum.converged else [OUT_OF_STEPS_NOTE, *notes]
    notes += [*missing_errors_note(of_kernel), *bin_notes(events, levels)]
    if events.levels is None:
        levels = np.where(visited, levels, np.average(levels, weights=events.exposures))
        free += int(visited.sum())
    return make_fit(
        with_free(start, values | {path: events.rate * levels.reshape(np.shape(given))}, fixed),
        {path: of_levels.reshape(np.shape(given))[()]} | errors,
        notes,
        converged=bool(peak.maximum.converged),
        log_likelihood=peak.value + events.event_count * math.log(events.rate),
        free=free,
    )
