"""Maximum likelihood for stays whose law depends on the bin of a cycle in which they began."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax.data.events import Events
from hawkes_jax.inference.alignment import elapsed, logs_for
from hawkes_jax.inference.coordinates import Fixed, held_paths, with_fixed
from hawkes_jax.inference.likelihood import add_stays
from hawkes_jax.inference.mle import local_mle
from hawkes_jax.inference.results import Fit, for_caller, with_notes
from hawkes_jax.inference.service.by_stream import held_in_stream
from hawkes_jax.inference.service.fit import NOT_CONVERGED_NOTE
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.time_varying import shifted


def fit_periodic_service(
    windows: Sequence[Events], arrivals: Arrivals, guess: Queue, fixed: Fixed
) -> Fit[Any]:
    """The best service near that of `guess`, on the clock of the fitted `arrivals`.

    The paths of `fixed` are those within the service, as for `fit_service_by_stream`.
    """
    first = next((each for each in windows if each.origin == arrivals.origin), windows[0])
    count = len(guess.service) if isinstance(guess.service, tuple) else 0
    by_law = {f"service.{k}.": held_in_stream(fixed, k, count) for k in range(count)}
    values = {
        prefix + path: own[path] if isinstance(own, Mapping) else None
        for prefix, own in (by_law or {"service.": fixed}).items()
        for path in held_paths(own)
    }
    with in_float64():
        service = shifted(guess, elapsed(guess, first, ignore_state=True)).service
        start = Queue(arrivals, service)
        start = with_fixed(start, values if isinstance(fixed, Mapping) else list(values))
        logs, stays = logs_for(start, windows), sum(map(len, windows))
        fit = local_mle([start], lambda x: add_stays(0.0, x, logs), ["arrivals", *values], stays)
    return dataclasses.replace(
        with_notes(fit, before=() if fit.converged else [NOT_CONVERGED_NOTE]),
        model=for_caller(fit.model).service,
        standard_errors=fit.standard_errors.service,
    )
