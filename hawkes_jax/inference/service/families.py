"""The search for the best law of each family with a density. Stays are in units of their mean.

A law of several phases grows from the best with one fewer. Rough trials from several starts run on
a summary of the stays, and only the winner is refined on all of them.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import expit, softmax

from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax.inference.mle import likelihood_errors
from hawkes_jax.inference.service.censoring import Stays, stay_log_likelihood
from hawkes_jax.inference.service.coxian import Octaves, coxian_log_likelihood, in_octaves
from hawkes_jax.models.service.continuous import Gamma, LogNormal, Weibull
from hawkes_jax.models.service.phase_type import (
    MOST_PHASES,
    Coxian,
    Erlang,
    Exponential,
    HyperExponential,
)
from hawkes_jax.numerics.minimize import Loss, Minimum, minimize_lbfgsb

_SUMMARY_BINS = 256
# Laws of up to this many phases share one compiled loss; the spare phases are never entered.
_SHARED_PHASES = 5


def law_at(family: Any, vector: Any, phases: int = 1, scale: float = 1.0) -> Any:
    """The law at a vector: logits of chances and then log rates, or two logarithms."""
    traced = isinstance(vector, jax.Array)
    values = (jnp if traced else np).exp(vector)
    if family is Exponential:
        return Exponential(rate=values[0] / scale)
    if family is Erlang:
        return Erlang(phases, mean=values[0] * scale)
    if family is LogNormal:
        return LogNormal(mean=values[0] * scale, variance=values[1] * (values[0] * scale) ** 2)
    if family is Gamma:
        return Gamma(shape=values[1], mean=values[0] * scale)
    if family is Weibull:
        return Weibull(shape=values[1], scale=values[0] * scale)
    logits, rates = vector[: len(vector) // 2], values[len(vector) // 2 :] / scale
    if family is Coxian:
        return Coxian(rates, (jax.nn.sigmoid if traced else expit)(logits))
    chances = jax.nn.softmax(jnp.pad(logits, (1, 0))) if traced else softmax(np.r_[0, logits])
    return HyperExponential(chances, rates)


@jax.jit(static_argnums=2)
@jax.value_and_grad
def _loss(vector: Array, stays: Any, family: Any) -> Array:
    """Minus the mean log-likelihood of `Stays`, or for a Coxian law of `Octaves`."""
    if family is Coxian:
        return -coxian_log_likelihood(law_at(family, vector), stays)
    return -stay_log_likelihood(law_at(family, vector), stays)


class Candidate(NamedTuple):
    """The best law of a family with a number of phases."""

    family: Any
    phases: int
    minimum: Minimum


class FamilySearch:
    """The fits to one set of stays, some of which are censored."""

    def __init__(self, values: np.ndarray, censored: np.ndarray) -> None:
        self.values, self.censored = values, censored
        self.stays, self.summary = self._weighted(summary=False), self._weighted(summary=True)

    @functools.cached_property
    def octaves(self) -> Octaves:
        return jax.device_put(in_octaves(self.values, self.censored))

    def _weighted(self, *, summary: bool) -> Stays:
        """Distinct values with weights that sum to one. A summary pools them in narrow bins."""
        columns = []
        for group in (self.values[~self.censored], self.values[self.censored]):
            points, counts = np.unique(group, return_counts=True)
            if summary and len(points) > _SUMMARY_BINS:
                log_stays = np.log(np.maximum(points, points[1]))
                totals = np.histogram(log_stays, _SUMMARY_BINS, weights=counts * points)[0]
                counts = np.histogram(log_stays, _SUMMARY_BINS, weights=counts)[0]
                points, counts = totals[counts > 0] / counts[counts > 0], counts[counts > 0]
            length = padded_length(len(points)) if len(points) else 0
            columns += [pad(points, length), pad(counts / len(self.values), length)]
        return jax.device_put(Stays(*columns))

    def _loss(self, family: Any, phases: int, stays: Stays | Octaves) -> Loss:
        """Minus the mean log-likelihood, by way of a compiled family that contains this one."""
        if family is Exponential:
            ended = np.mean(~self.censored)
            return lambda vector: (
                ended * (np.exp(vector[0]) - vector[0]),
                ended * np.expm1(vector),
            )
        stays = self.octaves if family is Coxian else stays
        container, full, used = family, np.zeros(2), np.arange(2)
        if family is Erlang:
            container, full, used = Gamma, np.log([1.0, phases]), np.arange(1)
        elif family in (Coxian, HyperExponential):
            size = max(phases, _SHARED_PHASES)
            full = np.r_[np.full(size - 1, -800.0), np.zeros(size)]
            used = np.r_[np.arange(phases - 1), size - 1 + np.arange(phases)]

        def loss(vector: np.ndarray) -> tuple:
            full[used] = vector
            if family is Coxian:
                full[used[-1] + 1 :] = vector[-1]  # A spare phase must not be the slowest.
            value, gradient = map(np.asarray, _loss(full.copy(), stays, container))
            return value, gradient[used]

        return loss

    def _best(self, family: Any, phases: int, starts: list[np.ndarray]) -> Candidate:
        """The maximum near the most promising of the starts."""
        if len(starts) > 1:
            rough = self._loss(family, phases, self.summary)
            trials = [minimize_lbfgsb(rough, start, radius=15, rough=True) for start in starts]
            starts = [min(trials, key=lambda trial: trial.loss).vector]
        minimum = minimize_lbfgsb(self._loss(family, phases, self.stays), starts[0], radius=20)
        return Candidate(family, phases, minimum)

    def candidates(self, family: Any, sizes: range | None) -> Iterator[Candidate]:
        """The best laws of a family, for each number of phases. `sizes` may be open for Erlang."""
        log_stays = np.log(self.values[self.values > 0])
        centre, spread = np.mean(log_stays), max(float(np.std(log_stays)), 1e-6)
        if family is Exponential:
            yield self._best(family, 1, [np.zeros(1)])
        elif family is LogNormal:
            start = centre + spread**2 / 2, spread**2 + math.log(-math.expm1(-(spread**2)))
            yield self._best(family, 1, [np.array(start)])
        elif family is Weibull:
            yield self._best(
                family, 1, [np.array([centre + 0.45 * spread, math.log(1.28 / spread)])]
            )
        elif family is Gamma:
            yield self._best(family, 1, [np.array([0, math.log(1 / spread + 1 / spread**2)])])
        elif family is Erlang:
            if sizes is None:
                shape = math.exp(next(self.candidates(Gamma, None)).minimum.vector[1])
                least = int(np.clip(shape, 1, MOST_PHASES - 1))
                sizes = range(least, least + 2)
            yield from (self._best(family, phases, [np.zeros(1)]) for phases in sizes)
        elif sizes is not None:
            best = self._best(family, 1, [np.zeros(1)])
            for phases in range(1, sizes[-1] + 1):
                if phases > 1:
                    best = self._best(
                        family, phases, self._starts_with_one_more_phase(best, log_stays)
                    )
                yield best

    def _starts_with_one_more_phase(
        self, fewer: Candidate, log_stays: np.ndarray
    ) -> list[np.ndarray]:
        """A new phase at each time scale, or an old one split in two."""
        logits, rates = np.split(fewer.minimum.vector, [fewer.phases - 1])
        scales = np.linspace(
            -log_stays.max(), -log_stays.min(), min(math.ceil(np.ptp(log_stays) / 1.5) + 1, 12)
        )
        if fewer.family is HyperExponential:
            return [np.r_[logits, np.max(logits, initial=0) - 3, rates, rate] for rate in scales]
        starts = [np.r_[logits, -3, rates, rate] for rate in (scales[0] + 1, rates[-1] - 1)]
        starts += [np.r_[4, logits, rate, rates] for rate in (scales[-1] - 1, rates[0] + 2)]
        for place in range(fewer.phases):
            split = np.insert(rates, place, rates[place])
            split[place : place + 2] += math.log(2) + np.array([0.1, -0.1])
            starts.append(np.r_[np.insert(logits, place, 4), split])
        equal = math.log(fewer.phases + 1) + np.linspace(0.2, -0.2, fewer.phases + 1)
        return [*starts, np.r_[np.full(fewer.phases, 3), equal]]

    def law(self, candidate: Candidate, scale: float) -> tuple[Any, dict[str, Any]]:
        """The law of a candidate for stays of this mean, and its standard errors."""
        family, phases, vector = candidate.family, candidate.phases, candidate.minimum.vector
        if family is HyperExponential:
            logits, rates = np.r_[0, vector[: phases - 1]], vector[phases - 1 :]
            order = np.argsort(-rates)
            vector = np.r_[logits[order][1:] - logits[order][0], rates[order]]
        loss = self._loss(family, phases, self.stays)
        rebuild = functools.partial(law_at, family, phases=phases, scale=scale)
        errors = likelihood_errors(loss, rebuild, vector, len(self.values))
        if family in (Coxian, HyperExponential) and phases > 1:
            # Nothing is held, so an error of zero is a chance that has run into its bound.
            errors = {path: np.where(error == 0, np.nan, error) for path, error in errors.items()}
        return rebuild(vector), errors
