"""A model restarted at the end of a log."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax._utils.validation import is_traced
from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.data.stamps import moment_at
from hawkes_jax.inference.alignment import elapsed
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.hawkes import Hawkes, starting_excitation
from hawkes_jax.models.occupants import still_present
from hawkes_jax.models.parameters import in_precision
from hawkes_jax.models.queue import AnyModel, Queue, arrivals_of, phases_of, prepared

# Occupants less likely than this are dropped. A billion of them would not add up to 1e-9.
_NEGLIGIBLE = 1e-18


def condition(model: AnyModel, events: Events) -> AnyModel:
    """The model restarted at the end of a log. Its exact results and simulations are forecasts.

    Time 0 of the result is the end of the window, and a cycle keeps its place. The intensity is
    that of the moment, with any event at the very end included.

    Whoever stays past the end is an occupant of that age; a recorded later end is ignored. An
    unknown duration, or any in a log without durations, is present with the survival chance of its
    age.

    The model's own excitation and `initial_ages` age from its `origin` to the log's end, so the
    result can be conditioned on the next log. Nobody is taken to arrive in a gap between the two. A
    log that starts before that state is an error.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.3, 0.6, 1.1), hj.LogNormal(mean=1.5, variance=2.0))
        >>> log = hj.Events([1, 2, 4], start=0, end=5, durations=[0.5, math.inf, 9])
        >>> print(hj.condition(queue, log).initial_ages)
        [3. 1.]
    """
    if is_traced((model, events := checked_events(events))):
        raise ValueError("condition runs on the host. Call it outside jit, grad and vmap.")
    with in_float64():
        bare, horizon = prepared(model), float(events.horizon)
        arrivals, since_origin = arrivals_of(bare), elapsed(model, events) + horizon
        decay, ages = float(arrivals.decay), horizon - events.times
        excitation = (
            float(starting_excitation(arrivals)) * np.exp(-decay * since_origin)
            if arrivals.initial_intensity is not None
            else 0.0
        )
        excitation += float(arrivals.jump) * np.sum(np.exp(-decay * ages))
        baseline = arrivals.baseline
        baseline = jax.device_get(
            baseline._shifted(since_origin) if isinstance(baseline, Baseline) else baseline
        )
        occupants = None
        if isinstance(bare, Queue):
            occupants = _occupants(bare, events, since_origin)

    # The level is read after rounding, which may move the start across the edge of a bin.
    baseline = in_precision(baseline) if isinstance(baseline, Baseline) else baseline
    level = float(baseline(0.0) if isinstance(baseline, Baseline) else baseline)
    given, unit = arrivals_of(model), events.unit or arrivals_of(model).unit
    restarted = Hawkes(
        baseline,
        given.jump,
        given.decay,
        max(level + excitation, 0.0),
        origin=moment_at(events, horizon),
        unit=unit,
    )
    if not isinstance(model, Queue) or occupants is None:
        return restarted  # pyright: ignore[reportReturnType]
    service = in_precision(model.service)
    return Queue(restarted, service, initial_ages=occupants[0], initial_chances=occupants[1])  # pyright: ignore[reportReturnType]


def _occupants(queue: Queue, events: Events, since_origin: float) -> tuple[np.ndarray, np.ndarray]:
    """The ages at the end of the window of those who may be there, and their chances."""
    ages, horizon = events.horizon - events.times, events.horizon
    durations = np.full(len(ages), np.nan) if events.durations is None else events.durations
    # A stay that ends with the window, to rounding, has ended.
    chances = 1.0 * (durations - ages > 4 * np.spacing(horizon))
    if (unknown := np.isnan(durations)).any():
        padded = pad(ages[unknown], padded_length(int(unknown.sum())))
        chances[unknown] = np.asarray(queue.service.survival(padded))[: unknown.sum()]
    if queue.initial_ages is not None:
        ages = np.append(np.asarray(queue.initial_ages) + since_origin, ages)
        chances = np.append(jax.jit(still_present)(queue, jnp.asarray(since_origin)), chances)
    elif _left_in_phases(queue, since_origin) > _NEGLIGIBLE:
        raise ValueError(
            "The model has initial_phases, who are not in the log and have no ages. Pass "
            "Queue(model.arrivals, model.service), or give them as initial_ages."
        )
    kept = ~(chances <= _NEGLIGIBLE)
    return ages[kept], np.minimum(chances[kept], 1)


def _left_in_phases(queue: Queue, time: float) -> float:
    """The mean number of `initial_phases` who are still there after a time."""
    service = phases_of(queue)
    if service is None or queue.initial_phases is None or not np.any(queue.initial_phases):
        return 0.0
    return float(
        np.sum(np.asarray(queue.initial_phases) @ expm(np.asarray(service.generator) * time))
    )
