"""The likelihood of a log."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax._utils.validation import float_type, is_traced
from hawkes_jax.data.events import Events, checked_logs, is_padded, time_words
from hawkes_jax.data.stacking import in_stacks
from hawkes_jax.inference.alignment import elapsed, on_model_clock, start_words
from hawkes_jax.inference.service.censoring import takes_zeros
from hawkes_jax.inference.sweep import sweep
from hawkes_jax.models.hawkes import Hawkes, background_compensator, background_intensity, varies
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import Model, Queue, arrivals_of, prepared
from hawkes_jax.models.service.base import Service
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.linear_recurrence import exponential_filter

_FEW_LOGS = 4


class Gaps(NamedTuple):
    """What the arrivals' likelihood needs of a log, padded with zeros.

    Attributes:
        waits: The waits before each event and after the last.
        joining: How many events join the excitation as each wait begins. They join when time next
            moves on, so a group of ties joins all at once.
        count: The number of events.
        ends: The time at which each wait ends, as `time_words` gives it.
        start: The log's start on the model's clock, as `start_words` gives it.
    """

    waits: Float[Array, " padded"]
    joining: Float[Array, " padded"]
    count: Any
    ends: tuple[Float[Array, " padded"], ...]
    start: Float[Array, " words"]

    @property
    def is_event(self) -> Array:
        return jnp.arange(len(self.waits)) < self.count

    @property
    def edges(self) -> DoubleWord:
        """On the model's clock, the start of the log and then the end of each wait."""
        return on_model_clock(self.start, tuple(jnp.pad(word, (1, 0)) for word in self.ends))


class Stays(NamedTuple):
    """Stays that ended and stays that were cut off, each with weights. Padding has weight zero."""

    ended: Float[Array, " ended"]
    ended_weights: Float[Array, " ended"]
    cut_off: Float[Array, " cut_off"]
    cut_off_weights: Float[Array, " cut_off"]


def log_likelihood(model: Model, events: Events | Sequence[Events]) -> Float[Array, ""]:
    """The log-likelihood Σ log λ(tᵢ) − ∫ λ(t) dt over the window, with no constant dropped.

    Events with the same time do not excite each other; all of them excite what follows. For a
    `Queue` and a log with durations the stays count too: the density of each one that is known,
    and the survival to the window's end of each one still in service. A stay of zero counts as in
    `fit_service`. The cost is linear in the number of events.

    Args:
        model: A `Hawkes` or a `Queue`. If it has a unit, the events must not have another.
        events: The log, or a list of logs, whose log-likelihoods are added. No log excites another.

    Examples:
        >>> events = hj.Events([1.0, 2.0, 4.0], start=0, end=5)
        >>> print(hj.log_likelihood(hj.Hawkes(1.3, 0.6, 1.1), events).round(3))
        -6.932
    """
    logs, bare = checked_logs(events, traceable=True), prepared(model)
    total = _of_arrivals(arrivals_of(model), logs)
    timed = [log for log in logs if log.durations is not None]
    if not isinstance(bare, Queue):
        return total
    return _with_stays(total, bare, padded_stays(timed) if timed else None)


def _of_arrivals(arrivals: Hawkes, logs: list[Events]) -> Array:
    """The sum over the logs. Many concrete ones go in a few stacks, so as to compile little."""
    if len(logs) <= _FEW_LOGS or is_traced(logs) or any(map(is_padded, logs)):
        return functools.reduce(operator.add, (_of_one(arrivals, log) for log in logs))
    for log in logs:
        elapsed(arrivals, log)  # This raises where a stack would give NaN.
    totals = (_of_stack(arrivals, *stacked) for stacked in in_stacks(logs))
    return functools.reduce(operator.add, totals)


def _of_one(arrivals: Hawkes, events: Events) -> Array:
    bare, start = prepared(arrivals), start_words(arrivals, events)
    if varies(arrivals) or arrivals.initial_intensity is not None:
        return _log_likelihood(bare, padded_gaps(events, start))
    waits = events.gaps
    if is_padded(events):
        waits = jnp.roll(waits, len(events) - events.count)
    elif not is_traced(waits):  # Traced gaps already have a shape of their own.
        waits = pad(np.asarray(waits), padded_length(len(waits)), front=True)
    return _log_likelihood(bare, (waits, events.count))


def _of_stack(arrivals: Hawkes, stack: Events, count: int) -> Array:
    starts = jax.vmap(lambda log: start_words(arrivals, log))(stack)
    return _stack_log_likelihood(prepared(arrivals), stack, starts, count)


@jax.jit
@portable
def _stack_log_likelihood(arrivals: Hawkes, stack: Events, starts: Array, count: int) -> Array:
    each = jax.vmap(lambda *log: _log_likelihood(arrivals, padded_gaps(*log)))(stack, starts)
    return jnp.sum(jnp.where(jnp.arange(len(each)) < count, each, 0))


def joining_counts(gaps: Any) -> Any:
    """How many events join the excitation as each gap begins."""
    library = np if isinstance(gaps, np.ndarray) else jnp
    moving: Any = library.where(gaps > 0, library.arange(len(gaps)), 0)
    group = np.maximum.accumulate(moving) if library is np else lax.cummax(moving)
    return library.diff(group, prepend=0).astype(gaps.dtype)


def padded_gaps(events: Events, start: Array) -> Gaps:
    """The gaps of a log, in one of a few shapes. Traced ones already have a shape of their own."""
    length = len(events.gaps) if is_traced(events) else padded_length(len(events.gaps))
    waits = events.gaps if is_traced(events) else np.asarray(events.gaps)
    ends = tuple(pad(word, length, word[-1]) for word in time_words(events))
    return Gaps(pad(waits, length), pad(joining_counts(waits), length), events.count, ends, start)


def padded_stays(logs: Sequence[Events]) -> tuple[Array, Array]:
    """The durations of some logs and their ages at each window's end, in one of a few shapes."""
    library = jnp if is_traced(logs) else np
    ages = [sum(word[-1] - word[:-1] for word in time_words(log)) for log in logs]
    durations = library.concatenate([library.asarray(log.durations, float_type()) for log in logs])
    length = padded_length(len(durations))
    return pad(durations, length, np.nan), pad(library.concatenate(ages), length)


@jax.jit
@portable
def _with_stays(total: Array, queue: Queue, stays: tuple | None) -> Array:
    if stays is not None:
        durations, ages = stays
        is_open = jnp.isinf(durations)
        if not takes_zeros(type(queue.service)):
            served = jnp.where(is_open, ages, durations)
            shortest = jnp.min(jnp.where(served > 0, served, jnp.inf))
            durations = jnp.where((durations == 0) & (shortest < jnp.inf), shortest / 2, durations)
        weighted = Stays(durations, 1.0 * jnp.isfinite(durations), ages, 1.0 * is_open)
        total += stay_log_likelihood(queue.service, weighted)
    return nan_unless(is_valid(queue), total)


@jax.jit
@portable
def _log_likelihood(arrivals: Hawkes, gaps: Gaps | tuple[Array, Array]) -> Array:
    if isinstance(gaps, Gaps):
        total = arrival_log_likelihood(arrivals, gaps)
    else:
        total = _flat(jnp.stack([arrivals.baseline, arrivals.jump, arrivals.decay]), *gaps)
    return nan_unless(is_valid(arrivals), total)


@jax.custom_jvp
@portable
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
    moved = tuple(
        jnp.zeros_like(x) if isinstance(t, SymbolicZero) else t
        for x, t in zip(primals[:2], tangents, strict=False)
    )
    return jax.jvp(functools.partial(_flat_by_autodiff, count=primals[2]), primals[:2], moved)


@jax.custom_jvp
@portable
def _flat_with_gradient(point: Array, waits: Array, count: Array) -> tuple[Array, ...]:
    return sweep(point, waits, count, order=1)


@_flat_with_gradient.defjvp
def _flat_with_gradient_jvp(primals: tuple, tangents: tuple) -> tuple:
    both = jax.value_and_grad(_flat_by_autodiff)
    return jax.jvp(lambda *free: both(*free, primals[2]), primals[:2], tangents[:2])


@portable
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
    before = exponential_filter(fades, joining * jnp.exp(-fades))
    after = jnp.pad(before[:-1], (1, 0)) + joining
    return before, -jnp.sum(after * jnp.expm1(-fades)) / decay


def arrival_log_likelihood(arrivals: Hawkes, gaps: Gaps) -> Float[Array, ""]:
    """The log-likelihood of the arrival times alone."""
    jump, decay = arrivals.jump, arrivals.decay
    excitation, integral = unit_excitation(decay, gaps.waits, gaps.joining)
    edges = gaps.edges
    intensity = background_intensity(arrivals, edges)[1:] + jump * excitation
    first, last = (DoubleWord(edges.high[k], edges.low[k]) for k in (0, -1))
    expected = background_compensator(arrivals, first, last, gaps.ends[0][-1]) + jump * integral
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
