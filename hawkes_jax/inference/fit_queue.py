"""Maximum likelihood for a whole queue."""

import functools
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
from hawkes_jax.inference.results import Fit, StandardErrors, with_notes
from hawkes_jax.inference.service.by_stream import fit_service_by_stream
from hawkes_jax.inference.service.censoring import usable_stays
from hawkes_jax.inference.service.fit import fit_service
from hawkes_jax.inference.service.periodic import fit_periodic_service
from hawkes_jax.inference.streams.start import relabelled, stream_names
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.kernels import KernelHawkes
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.parameters import parameters
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.models.streams import laws_in

_PARTS = {
    "arrivals": (Arrivals, "an arrival process, such as a Hawkes"),
    "service": (Service, "a law, or a list with one for each stream"),
}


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
    gets the law of all streams together. A stay of zero counts as in `fit_service`, among the stays
    of its stream if that has its own law. If `guess` has a `PeriodicService`, a local search fits
    the law of each bin to the stays that began in it.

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
        bins: The number of its bins, which is 24 whatever the period.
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
    arrival_guess, arrivals_held = _part("arrivals", guess, fixed)
    laws, service_held = _part("service", guess, fixed)
    kind = checked_family(arrival_family, arrival_guess, windows, "arrival_family")
    names = stream_names(windows, arrival_guess) if kind is MultivariateHawkes else ()
    if laws is not None and not isinstance(laws, Service) and not 1 < len(laws) == len(names):
        raise ValueError(
            f"fixed sets service to {show(laws)}. Pass a law"
            + (f", or a list with one for each of the {len(names)} streams." if names[1:] else ".")
        )
    options = {"phases": phases, "fixed": service_held, "unit": common_unit("events", windows)}
    of_arrivals = functools.partial(
        fit_arrivals,
        windows,
        family=arrival_family,
        components=components,
        guess=arrival_guess,
        fixed=arrivals_held,
        period=period,
        bins=bins,
        cycle=cycle,
        ties=ties,
        key=key,
        penalty=penalty,
    )
    if laws is not None and any(isinstance(law, PeriodicService) for law in laws_in(laws)):
        if family is not None or phases is not None:
            raise ValueError(
                "guess has a PeriodicService, with its laws. Pass no family or phases."
            )
        notes = usable_stays(served, censored, options["unit"], lift_zeros=False)[2]
        arrivals = of_arrivals()
        given = Queue(arrivals.model if arrival_guess is None else arrival_guess, laws)
        service = fit_periodic_service(windows, arrivals.model, given, service_held)
        service = with_notes(service, before=notes)
    elif len(names) < 2 or isinstance(laws, Service):
        service = fit_service(served, family, censored=censored, guess=laws, **options)
        arrivals = of_arrivals()
    else:
        streams = np.concatenate([np.asarray(relabelled(x, names).streams) for x in windows])
        service = fit_service_by_stream(
            served, censored, streams, names, family=family, guesses=laws, **options
        )
        arrivals = of_arrivals()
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


def _part(name: str, guess: Queue | None, fixed: Fixed) -> tuple[Any, Fixed]:
    """The guess of the arrivals or the service, and what `fixed` holds by paths within that."""
    paths, part = held_paths(fixed), getattr(guess, name, None)
    for path in paths:
        if path.partition(".")[0] not in _PARTS:
            raise ValueError(f"fixed names {path!r}. Start each path with 'arrivals' or 'service'.")
    within = {x.removeprefix(f"{name}."): x for x in paths if x.startswith(f"{name}.")}
    values = fixed if isinstance(fixed, Mapping) else None
    if name not in paths:
        return part, list(within) if values is None else {x: values[within[x]] for x in within}
    if values is not None and within:
        raise ValueError(f"fixed sets {name} and {name}.{next(iter(within))}. Leave one out.")
    if values is not None and values[name] is not None:
        part = values[name]
    if part is None:
        raise ValueError(f"fixed names {name!r}, with no value. Pass a dict, or a guess too.")
    is_list = name == "service" and isinstance(part, list | tuple)
    members = {f"{k}.": law for k, law in enumerate(part)} if is_list else {"": part}
    kind, example = _PARTS[name]
    if not all(isinstance(each, kind) for each in members.values()):
        raise ValueError(f"fixed sets {name} to {show(part)}. Pass {example}.")
    held = [path for prefix, each in members.items() for path, *_ in parameters(each, prefix)]
    return tuple(part) if is_list else part, held


def time_served(events: Events) -> tuple[np.ndarray, np.ndarray]:
    """The durations of a log, with unfinished ones censored at its end, and which those are."""
    if events.durations is None:
        raise ValueError(
            "events has no durations. Name a duration or end_time column when reading it, or use "
            "fit_arrivals."
        )
    censored = np.isinf(events.durations)
    return np.where(censored, events.horizon - events.times, events.durations), censored
