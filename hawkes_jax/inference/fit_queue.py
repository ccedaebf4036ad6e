"""Maximum likelihood for a whole queue."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import show
from hawkes_jax.data.events import Events, common_unit
from hawkes_jax.inference.arrivals.fit import checked_windows, fit_arrivals
from hawkes_jax.inference.arrivals.starting_model import checked_family
from hawkes_jax.inference.coordinates import Fixed, held_paths
from hawkes_jax.inference.results import Fit, StandardErrors
from hawkes_jax.inference.service.by_stream import fit_service_by_stream
from hawkes_jax.inference.service.fit import fit_service
from hawkes_jax.inference.streams.start import relabelled, stream_names
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.kernels import KernelHawkes
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.parameters import parameters
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.service.base import Service


def fit_queue(
    events: Events | Sequence[Events],
    family: type[Service] | None = None,
    *,
    phases: int | None = None,
    arrival_family: type[Hawkes | KernelHawkes | MultivariateHawkes] | None = None,
    components: int | None = None,
    guess: Queue | None = None,
    fixed: Fixed = None,
    period: Lengths | None = None,
    bins: int = 24,
    cycle: str = "additive",
    ties: str = "strict",
    key: PRNGKeyArray | None = None,
    penalty: float | str | None = None,
) -> Fit[Queue]:
    """Fit the arrivals and the stays of a log. Their likelihoods are separate, so this is exact.

    A stay that is still in service at the end of its window counts as censored there. Each stream
    gets its own law, unless `guess` has one for all. A stream in which fewer than 10 stays ended
    gets the law of all streams together.

    Args:
        events: A log with durations, or several windows that share one model.
        family: A class of service law, as in `fit_service`.
        phases: Its number of phases, as in `fit_service`.
        arrival_family: A class of arrivals, the `family` of `fit_arrivals`.
        components: Its number of decays, as in `fit_arrivals`.
        guess: A `Queue` of the wanted form, with the values that `fixed` holds.
        fixed: Paths to hold, such as `"service.mean"`, or a dict of paths to set and hold.
            `"service.1.mean"` is that of the stream at position 1 alone.
        period: The period of a cycle in the arrivals, as in `fit_arrivals`.
        bins: The number of its bins.
        cycle: `"additive"` or `"multiplicative"`, as in `fit_arrivals`.
        ties: `"strict"` or `"jitter"`, as in `fit_arrivals`.
        key: The random key of the jitter.
        penalty: The L1 penalty on the links between streams, as in `fit_arrivals`.

    Returns:
        The `Fit`, with the notes of both parts and the sum of their log-likelihoods.

    Raises:
        ValueError: If the events have no durations, or as `fit_arrivals` and `fit_service` do.

    Examples:
        >>> log = hj.Events([1, 2, 4], start=0, end=6, durations=[1, 3, math.inf])
        >>> print(hj.fit_queue(log, hj.Exponential).model.service.mean.round(6))
        3.0
    """
    windows = checked_windows(events)
    served, censored = map(np.concatenate, zip(*map(time_served, windows), strict=True))
    if guess is not None and not isinstance(guess, Queue):
        raise ValueError(f"guess is {show(guess)}. Pass a Queue.")
    if isinstance(family, type) and issubclass(family, Arrivals):
        raise ValueError(
            f"family is {family.__name__}, but it names the service law. Pass that class as "
            "arrival_family."
        )
    parts = {name: getattr(guess, name, None) for name in ("arrivals", "service")}
    held: dict[str, Any] = {name: {} for name in parts}
    for path in held_paths(fixed):
        name, _, rest = path.partition(".")
        if name not in parts:
            raise ValueError(f"fixed names {path!r}. Start each path with 'arrivals' or 'service'.")
        value = fixed[path] if isinstance(fixed, Mapping) else None
        if rest:
            held[name][rest] = value
            continue
        parts[name] = value or parts[name]
        if parts[name] is None:
            raise ValueError(f"fixed names {path!r}, with no value. Pass a dict, or a guess too.")
        whole: Any = parts[name]
        is_tuple = isinstance(whole, list | tuple)
        held[name] = [
            f"{k}." * is_tuple + within
            for k, part in enumerate(whole if is_tuple else [whole])
            for within, *_ in parameters(part)
        ]
    held = held if isinstance(fixed, Mapping) else {name: list(held[name]) for name in held}

    kind = checked_family(arrival_family, parts["arrivals"], windows, "arrival_family")
    names = stream_names(windows, parts["arrivals"]) if kind is MultivariateHawkes else ()
    options = {"phases": phases, "fixed": held["service"], "unit": common_unit("events", windows)}
    if len(names) < 2 or isinstance(laws := parts["service"], Service):
        service = fit_service(served, family, censored=censored, guess=parts["service"], **options)
    else:
        if laws is not None and not (isinstance(laws, list | tuple) and len(laws) == len(names)):
            raise ValueError(
                f"fixed sets service to {show(laws)}. Pass a law, or a list with one for each of "
                f"the {len(names)} streams."
            )
        streams = np.concatenate([np.asarray(relabelled(x, names).streams) for x in windows])
        service = fit_service_by_stream(
            served, censored, streams, names, family=family, guesses=laws, **options
        )
    arrivals = fit_arrivals(
        windows,
        family=arrival_family,
        components=components,
        guess=parts["arrivals"],
        fixed=held["arrivals"],
        period=period,
        bins=bins,
        cycle=cycle,
        ties=ties,
        key=key,
        penalty=penalty,
    )
    has_likelihood = service.log_likelihood is not None
    return Fit(
        model=Queue(arrivals.model, service.model),
        converged=arrivals.converged and service.converged,
        standard_errors=StandardErrors(
            arrivals=arrivals.standard_errors, service=service.standard_errors
        ),
        notes=arrivals.notes + service.notes,
        log_likelihood=arrivals.log_likelihood + service.log_likelihood if has_likelihood else None,
        aic=arrivals.aic + service.aic if has_likelihood else None,
        penalty=arrivals.penalty,
    )


def time_served(events: Events) -> tuple[np.ndarray, np.ndarray]:
    """The durations of a log, with unfinished ones censored at its end, and which those are."""
    if events.durations is None:
        raise ValueError(
            "events has no durations. Name a duration or end_time column when reading it, or use "
            "fit_arrivals."
        )
    censored = np.isinf(events.durations)
    return np.where(censored, events.horizon - events.times, events.durations), censored
