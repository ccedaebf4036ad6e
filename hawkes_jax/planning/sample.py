"""A log as it was known at one moment, and the queue that each candidate makes of it.

The backtest and the final capacity both come from here, so the one tests the other's whole method.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.models.queue import Queue
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.discrete import Empirical
from hawkes_jax.models.time_varying import shifted, varies_in_time
from hawkes_jax.planning import candidates, stays
from hawkes_jax.planning.candidates import CandidateFit, Specification
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.recent import Recent, recent_level

_FEWEST_RECENT_STAYS = 200


class Sample(NamedTuple):
    """A log with its level and its stays.

    Attributes:
        exposure: The log.
        source: A law of the stays, or a family to fit.
        recent: Its recent level.
        law: The one law of the stays at that level.
        notes: Those of the law's fit.
        completed: The log with each unknown stay drawn from the law.
    """

    exposure: Exposure
    source: Any
    recent: Recent
    law: Service
    notes: tuple[str, ...]
    completed: Exposure

    @classmethod
    def of(cls, exposure: Exposure, source: Any) -> "Sample":
        recent = recent_level(exposure)
        latest = exposure.since(recent.start).events
        latest = latest if stays.has_stays(latest, _FEWEST_RECENT_STAYS) else exposure.events
        law, notes = stays.service_law(source, latest)
        return cls(exposure, source, recent, law, notes, stays.with_imputed_stays(exposure, law))

    @property
    def rate(self) -> float:
        """That of the arrivals, at the recent level."""
        return self.recent.ratio * self.exposure.arrivals / self.exposure.length

    def time_shares(self, blocks: int = 1) -> np.ndarray:
        """The share of the time at the recent level with each number present, in equal blocks."""
        first = self.exposure.covered_by(self.recent.start) / self.exposure.length
        return self.completed.time_shares(float(first), blocks)

    def queue(
        self, spec: Specification, fit: Callable[[Specification, Exposure], CandidateFit]
    ) -> tuple[CandidateFit, Queue]:
        """A candidate's fit, and its queue at the recent level.

        Raises:
            ValueError: If the fit has no steady state.
        """
        part = self._part_for(spec)
        fitted, law = fit(spec, part), self.law
        candidates.require_stable(fitted)
        if varies_in_time(law):
            law = shifted(law, float(self.exposure.events.horizon - part.events.horizon))
        elif spec.is_seasonal and self.source is Empirical:
            by_arrival, gain = stays.stays_by_arrival(part, spec.hours // 24)
            fitted, law = fitted._replace(bic=fitted.bic - gain), by_arrival or law
        if part.length > self.exposure.since(self.recent.start).length:
            # The likelihood of a longer part cannot be compared with the others.
            fitted = fitted._replace(bic=math.inf)
        factor = self.rate * part.length / part.arrivals if self.recent.start else 1.0
        return fitted, Queue(candidates.scaled(fitted.arrivals, factor), law)

    def _part_for(self, spec: Specification) -> Exposure:
        """The time at the recent level, and any more before it that the candidate's cycle needs."""
        needed = (spec.period(self.exposure.events) or 0) * spec.cycles / self.exposure.length
        latest = float(self.exposure.time_at(max(1 - needed, 0)))
        return self.exposure.since(min(self.recent.start, latest))
