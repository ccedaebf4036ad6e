"""Fits of the law of a stay, by maximum likelihood with right censoring.

An open family or number of phases is chosen by the Bayesian information criterion (Schwarz,
"Estimating the dimension of a model", 1978).
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.reporting import with_progress
from hawkes_jax._utils.time_units import checked_unit, describe_length
from hawkes_jax._utils.validation import Numbers, show, whole_number
from hawkes_jax.data.timestamps import lengths
from hawkes_jax.inference.coordinates import Fixed, held_paths, with_fixed
from hawkes_jax.inference.mle import local_mle
from hawkes_jax.inference.results import Fit, for_caller, make_fit, with_notes
from hawkes_jax.inference.service.censoring import (
    kaplan_meier,
    kaplan_meier_sample,
    stay_log_likelihood,
    takes_zeros,
    usable_stays,
)
from hawkes_jax.inference.service.families import Candidate, FamilySearch
from hawkes_jax.inference.standard_errors import missing_errors_note
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.continuous import Gamma, LogNormal, Weibull
from hawkes_jax.models.service.discrete import Deterministic, Empirical
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.models.service.phase_type import (
    MOST_PHASES,
    Coxian,
    Erlang,
    Exponential,
    HyperExponential,
    PhaseType,
)

# What BIC chooses from. Of two that fit alike, the earlier wins.
_CHOICES = (Exponential, LogNormal, Gamma, Weibull, HyperExponential, Coxian)
FAMILIES = (*_CHOICES, Erlang, PhaseType, Deterministic, Empirical)
_MOST_PHASES = {HyperExponential: 20, Coxian: 20, PhaseType: 20, Erlang: MOST_PHASES, None: 20}
NOT_CONVERGED_NOTE = "The service fit has not converged. Try fewer phases or another family."


def fit_service(
    durations: Numbers,
    family: type[Service] | None = None,
    *,
    phases: int | None = None,
    censored: Numbers | None = None,
    guess: Service | None = None,
    fixed: Fixed = None,
    unit: str | None = None,
) -> Fit[Service]:
    """The service law of greatest likelihood. It needs no start, and runs in float64.

    Durations of NaN are unknown and left out. Tied ones count as exact. Most laws can raise their
    likelihood without bound on a duration of zero, so a zero counts as half of the shortest
    positive duration, except for `Exponential`, `Deterministic` and `Empirical`. Each rule adds a
    note.

    Args:
        durations: The stays: numbers, or with a `unit` timedeltas.
        family: A class of service law. `None` chooses by BIC among those with a density.
            `Empirical` is the Kaplan-Meier law and `Deterministic` its mean; they have no
            likelihood.
        phases: The number of phases, for a family that has them. `None` chooses by BIC, up to five
            or, for `Erlang`, without limit.
        censored: True for each stay that was still going on after its duration.
        guess: A law to start a local search from, instead of a family. It may be your own.
        fixed: Attribute paths of `guess` to hold, or a dict of paths to set and hold.
        unit: The unit of time of the durations and the law, for timedeltas and for the notes.

    Returns:
        The `Fit`, with standard errors from the observed information.

    Raises:
        ValueError: If no stay has ended, a duration is negative or infinite, the options do not
            agree, or the stays are so alike that no law of the family fits best.

    Examples:
        >>> float(hj.fit_service([1.0, 2.0, 3.0], hj.Exponential).model.rate)
        0.5
    """
    family = _checked_family(family, phases, guess, fixed)
    unit = None if unit is None else checked_unit("unit", unit)
    values, is_censored, notes = usable_stays(
        durations, censored, unit, lift_zeros=not takes_zeros(family)
    )
    ended = values[~is_censored]
    # A law that is concentrated ever more closely on one length then has no greatest likelihood.
    alike = np.ptp(ended) == 0 and values.max() == ended[0]
    if family in (Deterministic, Empirical) or (family is None and alike and len(ended) > 2):
        return _without_density(
            family or Deterministic, values, is_censored, notes, guess, fixed, unit
        )
    if alike and family in (LogNormal, Gamma, Weibull) and not held_paths(fixed):
        raise ValueError(_why_unbounded(family, values, is_censored, unit))
    with in_float64():
        if guess is None:
            fit = _best_by_bic(
                family, phases, values, is_censored, notes, few=alike or len(ended) < 5
            )
            fit = _local_fit(fit.model, fixed, values, is_censored) if held_paths(fixed) else fit
        else:
            fit = _local_fit(guess, fixed, values, is_censored)
    zeros = np.any(lengths("durations", durations, unit) == 0)
    if family is None and zeros and type(fit.model) is Exponential:
        return fit_service(durations, Exponential, censored=censored, unit=unit)
    if not fit.converged:
        notes.append(NOT_CONVERGED_NOTE)
    return dataclasses.replace(with_notes(fit, before=notes), model=for_caller(fit.model))


def _local_fit(
    guess: Service, fixed: Fixed, values: np.ndarray, censored: np.ndarray
) -> Fit[Service]:
    """The maximum of the likelihood near `guess`."""
    stays, count = FamilySearch(values, censored).stays, len(values)
    start = with_fixed(guess, fixed)
    return local_mle([start], lambda law: count * stay_log_likelihood(law, stays), fixed, count)


def _why_unbounded(family: type, values: np.ndarray, censored: np.ndarray, unit: str | None) -> str:
    """The error for stays so alike that the likelihood of this family has no maximum."""
    longest = f"{values.max():g} {unit or ''}".strip()
    if not censored.any():
        return f"Every duration is {longest}, so no {family.__name__} fits best. Use Deterministic."
    ended = "Only one stay has" if np.sum(~censored) == 1 else f"{np.sum(~censored):,} stays have"
    return (
        f"{ended} ended, after {longest}, and none of the {censored.sum():,} censored durations is "
        f"longer, so no {family.__name__} fits best. Use Exponential, or wait for more to end."
    )


def _checked_family(family: Any, phases: Any, guess: Any, fixed: Fixed) -> Any:
    """The class of law to fit, or `None` for an open choice, if the options agree."""
    if guess is not None:
        if not isinstance(guess, Service) or family not in (None, type(guess)) or phases:
            raise ValueError(
                f"guess is {show(guess)}. Pass a service law, and no family or phases."
            )
        if isinstance(guess, PeriodicService):
            raise ValueError(
                "guess is a PeriodicService, and durations alone do not say in which bin a stay "
                "began. Pass the log and a Queue to fit_queue."
            )
        return type(guess)
    if not any(family is known for known in (None, *FAMILIES)):
        name = getattr(family, "__name__", None) or show(family)
        raise ValueError(
            f"family is {name}. Pass a class such as hj.LogNormal, or None. Pass a law of your own "
            "as guess."
        )
    if held_paths(fixed) and (family is None or not isinstance(fixed, Mapping)):
        raise ValueError(f"fixed is {show(fixed)}. Pass a guess too, or a family and a dict.")
    if phases is not None:
        whole_number("phases", phases, least=1, most=_MOST_PHASES.get(family, 1))
    return family


def _without_density(
    family: Any,
    values: np.ndarray,
    censored: np.ndarray,
    notes: list[str],
    guess: Any,
    fixed: Fixed,
    unit: str | None,
) -> Fit[Service]:
    """The Kaplan-Meier law, or the fixed stay at its mean. Neither has a likelihood."""
    stays, errors = kaplan_meier_sample(values, censored), {}
    if (left := kaplan_meier(values, censored)[1][-1]) > 0:
        notes.append(
            f"The longest stay had not ended, so {left:.2%} of the law is put at "
            f"{describe_length(values.max(), unit)}. The real tail is longer."
        )
    model = Empirical(stays) if family is Empirical else Deterministic(stays.mean())
    if family is Deterministic:
        errors["duration"] = np.std(stays) / math.sqrt(np.sum(~censored))
        spread = (
            f"vary, with a standard deviation of {describe_length(float(np.std(stays)), unit)}"
            if np.ptp(stays)
            else "that ended are all alike"
            if censored.any()
            else "are all alike"
        )
        notes.append(f"The stays {spread}. The fixed stay is their mean.")
    if held_paths(fixed):
        model, errors = with_fixed(guess or model, fixed), dict.fromkeys(errors, 0.0)
    return make_fit(model, errors, notes, converged=True)


def _best_by_bic(
    family: Any,
    phases: Any,
    values: np.ndarray,
    censored: np.ndarray,
    notes: list[str],
    *,
    few: bool,
) -> Fit[Service]:
    """The law of least BIC, k log n − 2ℓ for k parameters and n stays that ended. It adds `notes`.

    With `few` distinct stays, an open choice is the exponential law.
    """
    ended = int(np.sum(~censored))
    scale = float(np.sum(values)) / ended
    search = FamilySearch(values / scale, censored)
    families = [Coxian if family is PhaseType else family]
    if family is None:
        families = [HyperExponential, Coxian] if phases else _CHOICES[: 1 if few else None]

    def size(candidate: Candidate) -> int:
        return len(candidate.minimum.vector) + (candidate.family is Erlang and phases is None)

    def bic(candidate: Candidate) -> float:
        return size(candidate) * math.log(ended) + 2 * len(values) * candidate.minimum.loss

    tried: list[Candidate] = []
    for each in with_progress(families, len(families), "Fitting stays"):
        sizes = (
            range(int(phases), int(phases) + 1)
            if phases
            else None
            if each is Erlang
            else range(1, 6)
        )
        own: list[Candidate] = []
        for candidate in search.candidates(each, sizes):
            own.append(candidate)
            if phases is None and len(own) > 2 and min(map(bic, own[-2:])) > min(map(bic, own)):
                break
        tried += own
    allowed = [candidate for candidate in tried if phases in (None, candidate.phases)]
    best = next(
        candidate for candidate in allowed if bic(candidate) <= min(map(bic, allowed)) + 1e-2
    )

    fewer = [c for c in tried if c.family is best.family and c.phases == best.phases - 1]
    if (
        best.family is not Erlang
        and fewer
        and (fewer[0].minimum.loss - best.minimum.loss) * len(values) < 1e-3
    ):
        notes.append(f"{best.phases} phases fit no better than {best.phases - 1}.")
    regular = not censored.any() and len(values) >= 30 and np.std(values) < 0.7 * scale
    if regular and best.family in (Exponential, HyperExponential):
        notes.append(
            f"The stays' standard deviation is {np.std(values) / scale:.2f} of their mean, and no "
            "mixture of exponentials has less than 1. That understates the variance of the number "
            "in the system, so try another family."
        )
    law, errors = search.law(best, scale)
    if family is PhaseType:
        law = PhaseType(law.initial, law.generator)
        errors = {
            "initial": np.nan * np.asarray(law.initial),
            "generator": np.nan * np.asarray(law.generator),
        }
        notes.append("The law is in Coxian form, which covers every walk that never turns back.")
    return make_fit(
        jax.device_get(law),
        errors,
        missing_errors_note(errors),
        converged=best.minimum.converged,
        log_likelihood=-best.minimum.loss * len(values) - ended * math.log(scale),
        free=size(best),
    )
