"""The log-likelihood of one log or many: that of the arrivals, plus that of the stays."""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax._utils.validation import float_type, is_traced
from hawkes_jax.data.events import Events, checked_logs, is_padded, time_words
from hawkes_jax.data.stacking import in_stacks
from hawkes_jax.inference.alignment import elapsed, sequence_for
from hawkes_jax.inference.arrival_likelihood import arrival_log_likelihood, needs_times
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.inference.service.censoring import Stays, stay_log_likelihood, takes_zeros
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import Model, Queue, arrivals_of, outline_of, prepared, state_space_of

_FEW_LOGS = 4


def log_likelihood(model: Model, events: Events | Sequence[Events]) -> Float[Array, ""]:
    """The log-likelihood Σ log λ(tᵢ) − ∫ λ(t) dt over the window, with no constant dropped.

    Events with the same time do not excite each other; all of them excite what follows. For a
    `Queue` and a log with durations the stays count too: the density of each one that is known,
    and the survival to the window's end of each one still in service. A stay of zero counts as in
    `fit_service`. The cost is linear in the number of events.

    Args:
        model: A `Hawkes` or a `Queue`. If it has a unit, the events must not have another.
        events: The log, or a list of logs, whose log-likelihoods are added. No log excites another.

    Returns:
        A scalar, which is `-inf` if the model rules the log out.

    Raises:
        ValueError: If the units differ, the origins cannot be compared, or a log starts before the
            model's initial state.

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
    return _with_stays(total, bare, _padded_stays(timed) if timed else None)


def _of_arrivals(arrivals: Arrivals, logs: list[Events]) -> Array:
    """The sum over the logs. Many concrete ones go in a few stacks, so as to compile little."""
    bare, with_times = prepared(arrivals), needs_times(outline_of(arrivals))

    def sequence(events: Events) -> EventSequence:
        return sequence_for(arrivals, events, with_times=with_times)

    if len(logs) <= _FEW_LOGS or is_traced(logs) or any(map(is_padded, logs)):
        totals = (_of_sequence(bare, sequence(events)) for events in logs)
    else:
        for events in logs:
            elapsed(arrivals, events)  # This raises where a stack would give NaN.
        totals = (_of_stack(bare, jax.vmap(sequence)(x), count) for x, count in in_stacks(logs))
    return functools.reduce(operator.add, totals)


@jax.jit
@portable
def _of_sequence(arrivals: Arrivals, sequence: EventSequence) -> Array:
    return nan_unless(
        is_valid(arrivals), arrival_log_likelihood(state_space_of(arrivals), sequence)
    )


@jax.jit
@portable
def _of_stack(arrivals: Arrivals, sequences: EventSequence, count: int) -> Array:
    """The sum over the first `count` members of a stack."""
    each = jax.vmap(_of_sequence, (None, 0))(arrivals, sequences)
    return jnp.sum(jnp.where(jnp.arange(len(each)) < count, each, 0))


def _padded_stays(logs: Sequence[Events]) -> tuple[Array, Array]:
    """The durations of some logs and their ages at each window's end, in one of a few shapes."""
    library = jnp if is_traced(logs) else np
    ages = [sum(word[-1] - word[:-1] for word in time_words(log)) for log in logs]
    durations = library.concatenate([library.asarray(log.durations, float_type()) for log in logs])
    length = padded_length(len(durations))
    return pad(durations, length, np.nan), pad(library.concatenate(ages), length)


@jax.jit
@portable
def _with_stays(total: Array, queue: Queue, stays: tuple | None) -> Array:
    """`total` plus the log-likelihood of the `_padded_stays`, or NaN if the queue is not valid."""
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
