"""The likelihood of a log."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.inference.alignment import aligned
from hawkes_jax.inference.sweep import sweep
from hawkes_jax.models.base import is_valid
from hawkes_jax.models.hawkes import (
    Hawkes,
    unexcited_count,
    unexcited_intensity,
    varies,
)
from hawkes_jax.models.queue import Model, Queue, arrivals_of
from hawkes_jax.models.service import Service
from hawkes_jax.numerics.arguments import is_traced
from hawkes_jax.numerics.padding import pad, padded_length
from hawkes_jax.numerics.recurrence import fading_sums
from hawkes_jax.numerics.undefined import nan_unless


class Gaps(NamedTuple):
    """What the arrivals' likelihood needs of a log, padded with zeros.

    Attributes:
        waits: The waits before each event and after the last.
        joining: How many events join the excitation as each wait begins. They join when time next
            moves on, so a group of ties joins all at once.
        count: The number of events.
        horizon: The length of the window.
        times: The times of the events, at which a varying baseline is read.
    """

    waits: Float[Array, " padded"]
    joining: Float[Array, " padded"]
    count: Any
    horizon: Any
    times: Float[Array, " padded"]

    @property
    def is_event(self) -> Array:
        return jnp.arange(len(self.waits)) < self.count


class Stays(NamedTuple):
    """Stays that ended and stays that were cut off, each with weights. Padding has weight zero."""

    ended: Float[Array, " ended"]
    ended_weights: Float[Array, " ended"]
    cut_off: Float[Array, " cut_off"]
    cut_off_weights: Float[Array, " cut_off"]


def log_likelihood(model: Model, events: Events) -> Float[Array, ""]:
    """The log-likelihood Σ log λ(tᵢ) − ∫ λ(t) dt over the window, with no constant dropped.

    Events with the same time do not excite each other; all of them excite what follows. For a
    `Queue` and a log with durations the stays count too: the density of each one that is known,
    and the survival to the window's end of each one still in service. The cost is linear in the
    number of events.

    Args:
        model: A `Hawkes` or a `Queue`. If it has a unit, the events must not have another.
        events: The log.

    Examples:
        >>> events = hj.Events([1.0, 2.0, 4.0], start=0, end=5)
        >>> print(hj.log_likelihood(hj.Hawkes(1.3, 0.6, 1.1), events).round(3))
        -6.932
    """
    events = checked_events(events)
    bare = aligned(model, events)
    stays = None
    if isinstance(model, Queue) and events.durations is not None:
        stays = padded_stays(events.durations, events.horizon - events.times)
    arrivals = arrivals_of(bare)
    if varies(arrivals) or arrivals.initial_intensity is not None:
        return _log_likelihood(bare, padded_gaps(events), stays)
    # Traced gaps already have a shape of their own, so padding them would share nothing.
    waits = events.gaps
    if not is_traced(waits):
        waits = pad(np.asarray(waits), padded_length(len(waits)), front=True)
    return _log_likelihood(bare, (waits, len(events)), stays)


def joining_counts(gaps: Any) -> Any:
    """How many events join the excitation as each gap begins."""
    library = np if isinstance(gaps, np.ndarray) else jnp
    moving: Any = library.where(gaps > 0, library.arange(len(gaps)), 0)
    group = np.maximum.accumulate(moving) if library is np else lax.cummax(moving)
    return library.diff(group, prepend=0).astype(gaps.dtype)


def padded_gaps(events: Events) -> Gaps:
    """The gaps of a log, in one of a few shapes."""
    joining = joining_counts(events.gaps)
    length = padded_length(len(joining))
    return Gaps(
        pad(events.gaps, length),
        pad(joining, length),
        len(events),
        events.horizon,
        pad(events.times, length),
    )


def padded_stays(durations: Any, ages: Any) -> Stays:
    """The stays of a log, in one of a few shapes. An infinite duration is cut off at its age."""
    library = np if isinstance(durations, np.ndarray) else jnp
    columns = durations, library.isfinite(durations) * 1.0, ages, library.isinf(durations) * 1.0
    return Stays(*(pad(column, padded_length(len(durations))) for column in columns))


@jax.jit
def _log_likelihood(model: Model, gaps: Gaps | tuple[Array, Array], stays: Stays | None) -> Array:
    arrivals = arrivals_of(model)
    if isinstance(gaps, Gaps):
        total = arrival_log_likelihood(arrivals, gaps)
    else:
        total = _flat(jnp.stack([arrivals.baseline, arrivals.jump, arrivals.decay]), *gaps)
    if isinstance(model, Queue) and stays is not None:
        total += stay_log_likelihood(model.service, stays)
    return nan_unless(is_valid(model), total)


@jax.custom_jvp
def _flat(point: Array, waits: Array, count: Array) -> Array:
    """The log-likelihood at a constant baseline, a jump and a decay.

    One sweep gives it and its gradient. Any other derivative is left to `_flat_by_autodiff`.
    """
    return sweep(point, waits, count, order=0)[0]


@functools.partial(_flat.defjvp, symbolic_zeros=True)
def _flat_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    if isinstance(tangents[1], SymbolicZero):
        value, gradient = _flat_with_gradient(*primals)
        return value, jnp.sum(gradient * tangents[0])
    moved = tuple(jnp.zeros(x.shape) if isinstance(x, SymbolicZero) else x for x in tangents[:2])
    return jax.jvp(functools.partial(_flat_by_autodiff, count=primals[2]), primals[:2], moved)


@jax.custom_jvp
def _flat_with_gradient(point: Array, waits: Array, count: Array) -> tuple[Array, ...]:
    return sweep(point, waits, count, order=1)


@_flat_with_gradient.defjvp
def _flat_with_gradient_jvp(primals: tuple, tangents: tuple) -> tuple:
    both = jax.value_and_grad(_flat_by_autodiff)
    return jax.jvp(lambda *free: both(*free, primals[2]), primals[:2], tangents[:2])


def _flat_by_autodiff(point: Array, waits: Array, count: Array) -> Array:
    waits = jnp.roll(waits, count + 1)
    excitation, integral = unit_excitation(point[2], waits, joining_counts(waits))
    intensity = jnp.where(jnp.arange(len(waits)) < count, point[0] + point[1] * excitation, 1)
    return jnp.sum(jnp.log(intensity)) - point[0] * jnp.sum(waits) - point[1] * integral


def unit_excitation(
    decay: Array, waits: Array, joining: Array
) -> tuple[Float[Array, " padded"], Float[Array, ""]]:
    """The excitation for a jump of one: just before each event, and integrated over the window."""
    fades = decay * waits
    before = fading_sums(fades, joining * jnp.exp(-fades))
    after = jnp.pad(before[:-1], (1, 0)) + joining
    return before, -jnp.sum(after * jnp.expm1(-fades)) / decay


def arrival_log_likelihood(arrivals: Hawkes, gaps: Gaps) -> Float[Array, ""]:
    """The log-likelihood of the arrival times alone."""
    jump, decay = arrivals.jump, arrivals.decay
    excitation, integral = unit_excitation(decay, gaps.waits, gaps.joining)
    intensity = unexcited_intensity(arrivals, gaps.times) + jump * excitation
    expected = unexcited_count(arrivals, gaps.horizon) + jump * integral
    return jnp.sum(jnp.log(jnp.where(gaps.is_event, intensity, 1))) - expected


def stay_log_likelihood(service: Service, stays: Stays) -> Float[Array, ""]:
    """The log-likelihood of the stays alone."""

    def total(curve: Any, lengths: Array, weights: Array) -> Array:
        if len(lengths) == 0:
            return jnp.zeros(())
        safe = jnp.where(weights > 0, lengths, lax.stop_gradient(service.mean))
        return jnp.sum(weights * curve(safe))

    ended = total(service.log_density, stays.ended, stays.ended_weights)
    return ended + total(service.log_survival, stays.cut_off, stays.cut_off_weights)
