"""Maximum likelihood for the law of a stay."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import minimize

from hawkes_jax.data.offsets import lengths
from hawkes_jax.inference.fit import Fit
from hawkes_jax.inference.likelihood import Stays, stay_log_likelihood
from hawkes_jax.models.phase_type import Exponential, HyperExponential
from hawkes_jax.models.service import Service
from hawkes_jax.numerics.arguments import Numbers, show, whole_number
from hawkes_jax.numerics.padding import pad, padded_length

_MOST_PHASES, _MOST_PHASES_TRIED = 20, 5
_SUMMARY_BINS = 256
# The mean log-likelihood of a stay has no slope above this at a maximum.
_FLAT = 1e-6


class _Mixture(NamedTuple):
    """Log weights and log rates, for stays in units of their mean, and the mean log-likelihood."""

    vector: np.ndarray
    log_likelihood: float
    converged: bool


def fit_service(
    durations: Numbers,
    family: type[Service] | None = None,
    *,
    phases: int | None = None,
    censored: Numbers | None = None,
) -> Fit[Service]:
    """The service law of greatest likelihood, with no starting guess.

    Durations of NaN are unknown and left out. A mixture can raise its likelihood without bound on a
    duration of zero, so unless the family is `Exponential` a zero counts as half of the shortest
    positive duration. Each rule adds a note when it applies.

    Args:
        durations: The stays.
        family: `Exponential` or `HyperExponential`. `None` chooses by BIC.
        phases: The number of phases of a `HyperExponential`. `None` chooses up to five by BIC.
        censored: True for each stay that was still going on after its duration.

    Example:
        >>> float(hj.fit_service([1.0, 2.0, 3.0], hj.Exponential).model.rate)
        0.5
    """
    sizes = _sizes(family, phases)
    values, cut, notes = _sample(durations, censored, lift_zeros=family is not Exponential)
    ended, scale = int(np.sum(~cut)), float(np.sum(values) / np.sum(~cut))
    with jax.enable_x64(True):
        fits = dict(enumerate(_mixtures(values / scale, cut, sizes[-1]), start=1))

    def log_likelihood(size: int) -> float:
        return fits[size].log_likelihood * len(values) - ended * math.log(scale)

    size = min(sizes, key=lambda k: (2 * k - 1) * math.log(ended) - 2 * log_likelihood(k))
    log_weights, log_rates = np.split(fits[size].vector, 2)
    order = np.argsort(-log_rates)
    weights, rates = (
        np.exp(log_weights - log_weights.max())[order],
        np.exp(log_rates)[order] / scale,
    )
    model = Exponential(rate=rates[0])
    if size > 1 or family is HyperExponential:
        model = HyperExponential(weights / weights.sum(), rates)
    if not fits[size].converged:
        notes.append("The service fit has not converged. Try fewer phases.")
    if size > 1 and log_likelihood(size) < log_likelihood(size - 1) + 1e-3:
        notes.append(
            f"{size} phases fit no better than {size - 1}, so their parameters mean little."
        )
    if not cut.any() and len(values) >= 30 and np.std(values) < 0.7 * scale:
        notes.append(
            f"The stays' standard deviation is {np.std(values) / scale:.2f} of their mean, and no "
            "mixture of exponentials has less than 1. The fit spreads bursts out more than the "
            "real stays do, which understates the variance of the number in the system."
        )
    return Fit(
        model=model,
        converged=fits[size].converged,
        log_likelihood=log_likelihood(size),
        aic=2 * (2 * size - 1) - 2 * log_likelihood(size),
        notes=tuple(notes),
    )


def _sizes(family: Any, phases: Any) -> range:
    """The numbers of phases to choose from."""
    if family not in (None, Exponential, HyperExponential):
        name = getattr(family, "__name__", None) or show(family)
        raise ValueError(f"family is {name}. Pass hj.Exponential, hj.HyperExponential or None.")
    most = 1 if family is Exponential else _MOST_PHASES
    if phases is None:
        return range(1, min(most, _MOST_PHASES_TRIED) + 1)
    phases = whole_number("phases", phases, least=1, most=most)
    return range(phases, phases + 1)


def _sample(
    durations: Any, censored: Any, *, lift_zeros: bool
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The usable durations, which of them are censored, and notes on the rules that applied."""
    values = lengths("durations", durations, None)
    cut = np.zeros(len(values), dtype=bool) if censored is None else np.asarray(censored)
    if cut.shape != values.shape or not np.isin(cut, (0, 1)).all():
        raise ValueError(f"censored is {show(cut)}. Pass True or False for each of the durations.")
    if np.isinf(values).any():
        raise ValueError(
            "durations holds inf. Pass the time served so far and mark it in censored, or use "
            "fit_queue, which does so."
        )
    known, notes = ~np.isnan(values), []
    if not known.all():
        notes.append(f"{np.sum(~known):,} of {len(values):,} durations are unknown and left out.")
    values, cut = values[known], cut[known].astype(bool)
    if cut.all() or not np.any(values > 0):
        raise ValueError(
            f"durations has {np.sum(~cut)} finished stay(s), in a total time of {values.sum():g}. "
            "A fit needs a finished stay and some time spent."
        )
    if cut.any():
        notes.append(f"{cut.sum():,} of {len(values):,} stays had not ended and count as censored.")
    zero = (values == 0) & ~cut
    if lift_zeros and zero.any():
        values = np.where(zero, np.min(values[values > 0]) / 2, values)
        notes.append(
            f"{zero.sum():,} of {len(values):,} durations are zero and count as "
            f"{values[zero][0]:.3g}, half of the shortest positive one."
        )
    return values, cut, notes


def _stays(values: np.ndarray, cut: np.ndarray, *, summary: bool) -> Stays:
    """Distinct values with weights that sum to one. A summary pools them in narrow bins."""
    columns = []
    for group in (values[~cut], values[cut]):
        points, counts = np.unique(group, return_counts=True)
        if summary and len(points) > _SUMMARY_BINS:
            logs = np.log(np.maximum(points, points[1]))
            totals = np.histogram(logs, _SUMMARY_BINS, weights=counts * points)[0]
            counts = np.histogram(logs, _SUMMARY_BINS, weights=counts)[0]
            points, counts = totals[counts > 0] / counts[counts > 0], counts[counts > 0]
        length = padded_length(len(points))
        columns += [pad(points, length), pad(counts / len(values), length)]
    return jax.device_put(Stays(*columns))


@jax.jit
@jax.value_and_grad
def _loss(vector: Array, stays: Stays) -> Array:
    log_weights, log_rates = jnp.split(vector, 2)
    service = HyperExponential(jax.nn.softmax(log_weights), jnp.exp(log_rates))
    return -stay_log_likelihood(service, stays)


def _climb(start: np.ndarray, stays: Stays) -> _Mixture:
    found = minimize(
        lambda vector: jax.device_get(_loss(vector, stays)),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-60, 60)] * len(start),
        options={"maxiter": 1000, "maxcor": 30, "ftol": 1e-15, "gtol": _FLAT / 1000},
    )
    return _Mixture(found.x, -float(found.fun), bool(np.max(np.abs(found.jac)) <= _FLAT))


def _mixtures(values: np.ndarray, cut: np.ndarray, most: int) -> Iterator[_Mixture]:
    """The best mixtures of 1 to `most` exponentials.

    Each is the one before plus a new phase, which is tried at every time scale of the data. The
    trials run on a summary, and only the winner is polished on all the stays.
    """
    best = _Mixture(np.zeros(2), -float(np.mean(~cut)), True)
    yield best
    if most == 1:
        return
    summary, whole = _stays(values, cut, summary=True), _stays(values, cut, summary=False)
    logs = np.log(values[values > 0])
    new_rates = np.linspace(-logs.max(), -logs.min(), min(math.ceil(np.ptp(logs) / 1.5) + 1, 12))
    for _ in range(1, most):
        log_weights, log_rates = np.split(best.vector, 2)
        log_weights = np.append(log_weights - log_weights.max(), -3)
        starts = (np.concatenate([log_weights, log_rates, [rate]]) for rate in new_rates)
        trial = max(
            (_climb(start, summary) for start in starts), key=lambda fit: fit.log_likelihood
        )
        best = _climb(trial.vector, whole)
        yield best
