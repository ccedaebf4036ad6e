"""Right-censored stays: their likelihood, their empirical law, and the rules for odd durations.

The empirical law is the product-limit estimate S(x) = Π (1 − 1 / at risk) over the stays that ended
by x (Kaplan and Meier, "Nonparametric estimation from incomplete observations", 1958).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.time_units import describe_length
from hawkes_jax._utils.validation import host_floats, show
from hawkes_jax.data.timestamps import lengths
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.discrete import Deterministic, Empirical
from hawkes_jax.models.service.phase_type import Exponential


class Stays(NamedTuple):
    """Stays that ended and right-censored stays, each with weights. Padding has weight zero."""

    ended: Float[Array, " ended"]
    ended_weights: Float[Array, " ended"]
    censored: Float[Array, " censored"]
    censored_weights: Float[Array, " censored"]


def stay_log_likelihood(service: Service, stays: Stays) -> Float[Array, ""]:
    """Σ w log f(x) over the stays that ended, plus Σ w log S(x) over the censored ones."""

    def total(curve: Any, durations: Array, weights: Array) -> Array:
        if len(durations) == 0:
            return jnp.zeros(())
        safe = jnp.where(weights > 0, durations, lax.stop_gradient(service.mean))
        return jnp.sum(weights * curve(safe))

    ended = total(service.log_density, stays.ended, stays.ended_weights)
    return ended + total(service.log_survival, stays.censored, stays.censored_weights)


def takes_zeros(family: Any) -> bool:
    """Whether a class of law takes a stay of zero as it is.

    Any other could raise its likelihood without bound on one, so there a zero counts as half of the
    shortest positive stay.
    """
    return family in (Exponential, Deterministic, Empirical)


def usable_stays(
    durations: Any, censored: Any, unit: str | None, *, lift_zeros: bool
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The usable durations, which of them are censored, and notes on the rules that applied."""
    values = lengths("durations", durations, unit)
    censored = (
        np.zeros(len(values), bool) if censored is None else host_floats("censored", censored)
    )
    if censored.shape != values.shape or not np.isin(censored, (0, 1)).all():
        raise ValueError(
            f"censored is {show(censored)}. Pass True or False for each of the durations."
        )
    if np.isinf(values).any():
        raise ValueError(
            "durations holds inf. Pass the time served so far and mark it in censored, or use "
            "fit_queue, which does so."
        )
    known, notes = ~np.isnan(values), []
    if not known.all():
        notes.append(f"{np.sum(~known):,} of {len(values):,} durations are unknown and left out.")
    values, censored = values[known], censored[known].astype(bool)
    if censored.all() or not np.any(values > 0):
        raise ValueError(
            f"durations has {np.sum(~censored)} finished stay(s), in a total time of "
            f"{values.sum():g}. A fit needs a finished stay and some time spent."
        )
    if censored.any():
        notes.append(
            f"{censored.sum():,} of {len(values):,} stays had not ended and count as censored."
        )
    zero = (values == 0) & ~censored
    if lift_zeros and zero.any():
        values = np.where(zero, np.min(values[values > 0]) / 2, values)
        notes.append(
            f"{zero.sum():,} of {len(values):,} durations are zero and count as "
            f"{describe_length(values[zero][0], unit)}, half of the shortest positive one."
        )
    if (
        lift_zeros
        and len(values) >= 30
        and (distinct := len(np.unique(values))) < 0.1 * len(values)
    ):
        notes.append(
            f"The {len(values):,} durations are tied on {distinct:,} values, and count as exact. "
            "If they are coarsely rounded, the law is too."
        )
    return values, censored, notes


def kaplan_meier(values: np.ndarray, censored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted durations, and the estimated chance of staying longer than each."""
    order = np.lexsort((censored, values))
    return values[order], np.cumprod(1 - ~censored[order] / np.arange(len(values), 0, -1))


def kaplan_meier_sample(values: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """Equally likely stays with the Kaplan-Meier law. What it leaves over goes to the longest."""
    if not censored.any():
        return values
    ordered, survival = kaplan_meier(values, censored)
    count = max(len(values), 500)
    indices = np.searchsorted(1 - survival, (np.arange(count) + 0.5) / count)
    return ordered[np.minimum(indices, len(values) - 1)]
