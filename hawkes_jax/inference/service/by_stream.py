"""A law of the stays for each stream. The streams' likelihoods are separate."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.reporting import Note, kind_of, with_progress
from hawkes_jax._utils.stream_names import Names
from hawkes_jax.inference.coordinates import Fixed, held_paths
from hawkes_jax.inference.results import Fit, StandardErrors
from hawkes_jax.inference.service.censoring import Stays, stay_log_likelihood, takes_zeros
from hawkes_jax.inference.service.fit import fit_service
from hawkes_jax.inference.streams.notes import listed
from hawkes_jax.models.parameters import in_precision
from hawkes_jax.models.service.phase_type import Coxian, HyperExponential

# A stream in which fewer stays have ended gets the law of all streams together.
FEWEST_STAYS = 10
# More streams than this share a family, which is faster to fit and to compute with.
MOST_OWN_FAMILIES = 8
_MOST_NOTES = 8


def fit_service_by_stream(
    durations: np.ndarray,
    censored: np.ndarray,
    streams: np.ndarray,
    names: Names,
    *,
    family: Any,
    phases: int | None,
    guesses: Any,
    fixed: Fixed,
    unit: str | None,
) -> Fit[Any]:
    """A `Fit` whose model is a tuple of laws. `streams` has each stay's position in `names`.

    A path of `fixed` that starts with a position is for that stream, and any other for all.
    """
    members = [np.flatnonzero((streams == k) & ~np.isnan(durations)) for k in range(len(names))]
    ended = np.array([np.sum(~censored[own]) * durations[own].any() for own in members])
    held = [held_in_stream(fixed, k, len(names)) for k in range(len(names))]
    options = {"family": family, "phases": phases, "unit": unit}

    def fit_of(which: Any, **more: Any) -> Fit:
        return fit_service(durations[which], censored=censored[which], **options, **more)

    @functools.cache
    def pooled() -> Fit:
        shared = held_in_stream(fixed, None, len(names))
        return fit_of(slice(None), guess=guesses and guesses[np.argmax(ended)], fixed=shared)

    notes = []
    if family is None and guesses is None and np.sum(ended >= FEWEST_STAYS) > MOST_OWN_FAMILIES:
        law = fit_of(members[np.argmax(ended)]).model
        has_phases = isinstance(law, Coxian | HyperExponential)
        options |= {"family": type(law), "phases": law.phases if has_phases else None}
        notes.append(
            f"All laws are of the family that suits the largest stream, {type(law).__name__}."
        )

    fits, borrows = [], np.zeros(len(names), bool)
    for k, own in enumerate(with_progress(members, len(names), "Fitting stays")):
        is_alike = ended[k] > 0 and np.ptp(durations[own][~censored[own]]) == 0
        has_no_best = is_alike and not (options["family"] is None or takes_zeros(options["family"]))
        is_set = any(path.startswith(f"{k}.") for path in held_paths(fixed))
        is_set |= bool(held[k]) and not isinstance(fixed, Mapping)  # Its guess has the values.
        borrows[k] = (ended[k] < FEWEST_STAYS or has_no_best) and not is_set
        # A law with held values of its own is not borrowed. If no stay ended, it is fitted to all.
        which = own if ended[k] else slice(None)
        fits.append(
            pooled() if borrows[k] else fit_of(which, guess=guesses and guesses[k], fixed=held[k])
        )
        if not ended[k] and not borrows[k] and fits[k].log_likelihood is not None:
            value = _log_likelihood(fits[k].model, durations, censored, [own])
            aic = fits[k].aic + 2 * (fits[k].log_likelihood - value)
            fits[k] = dataclasses.replace(fits[k], log_likelihood=value, aic=aic, notes=())
    if borrows.any():
        notes.append(
            f"Too few different stays ended in the {listed(names, borrows)}, so the law there is "
            "that of all streams together."
        )
    if unknown := np.isnan(durations).sum():
        notes.append(f"{unknown:,} of {len(durations):,} durations are unknown and left out.")

    own_fits = [fit for fit, borrowed in zip(fits, borrows, strict=True) if not borrowed]
    total = aic = None
    if all(fit.log_likelihood is not None for fit in fits):
        total, aic = sum(x.log_likelihood for x in own_fits), sum(x.aic for x in own_fits)
        if borrows.any():
            rest = [members[k] for k in np.flatnonzero(borrows)]
            value = _log_likelihood(pooled().model, durations, censored, rest)
            total, aic = total + value, aic + pooled().aic + 2 * (pooled().log_likelihood - value)
    return Fit(
        model=tuple(fit.model for fit in fits),
        converged=all(fit.converged for fit in fits),
        standard_errors=StandardErrors(**{str(k): x.standard_errors for k, x in enumerate(fits)}),
        notes=(*notes, *_named_notes(fits, borrows, names)),
        log_likelihood=total,
        aic=aic,
    )


def held_in_stream(fixed: Fixed, stream: int | None, count: int) -> Any:
    """What `fixed` holds of one stream's law, or with `None` of every law."""
    own = {}
    for path in held_paths(fixed):
        first, _, rest = path.partition(".")
        if first.isdigit() and not (rest and int(first) < count):
            raise ValueError(
                f"fixed names 'service.{path}'. Name a parameter of one of the {count} streams' "
                "laws, as in 'service.0.mean'."
            )
        if not first.isdigit() or int(first) == stream:
            own[rest if first.isdigit() else path] = path
    return (
        {name: fixed[path] for name, path in own.items()} if isinstance(fixed, Mapping) else [*own]
    )


def _log_likelihood(
    law: Any, durations: np.ndarray, censored: np.ndarray, members: list[np.ndarray]
) -> float:
    """That of some streams' stays under the law of all, with `log_likelihood`'s rule for zeros."""

    def ended_in(own: np.ndarray) -> np.ndarray:
        values = durations[own] if durations[own].any() else durations
        least = 0 if takes_zeros(type(law)) else np.min(values[values > 0]) / 2
        return np.maximum(durations[own][~censored[own]], least)

    ended = np.concatenate([ended_in(own) for own in members])
    going_on = np.concatenate([durations[own][censored[own]] for own in members])
    with in_float64():
        stays: Any = ended, np.ones(len(ended)), going_on, np.ones(len(going_on))
        return float(stay_log_likelihood(in_precision(law), Stays(*stays)))


def _named_notes(fits: list[Fit], borrows: np.ndarray, names: Names) -> list[str]:
    """The notes of the streams' own fits, those of a fit that has not converged first."""
    order = sorted(np.flatnonzero(~borrows), key=lambda k: bool(fits[k].converged))
    notes: list[str] = [
        Note(f"Stream {names[k]!r}: {note}", kind_of(note)) for k in order for note in fits[k].notes
    ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [
            f"There are {len(notes) - _MOST_NOTES:,} more notes on the stays. fit_service gives "
            "those of one stream."
        ]
    return notes
