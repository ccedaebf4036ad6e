"""The log-likelihood of one log or many: that of the arrivals, plus that of the stays."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax._utils.validation import (
    NON_NEGATIVE,
    Numbers,
    check_length,
    float_type,
    is_traced,
    show,
    with_fields,
)
from hawkes_jax.data.events import Events, is_padded, time_words
from hawkes_jax.data.stacking import in_stacks
from hawkes_jax.inference.alignment import elapsed, logs_for, sequence_for
from hawkes_jax.inference.arrival_likelihood import arrival_log_likelihood, needs_times
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.inference.service.censoring import Stays, stay_log_likelihood, takes_zeros
from hawkes_jax.inference.stay_laws import all_laws, law_positions, law_streams
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.parameters import is_valid, stacked
from hawkes_jax.models.queue import Model, Queue, arrivals_of, outline_of, prepared, state_space_of
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.phase_type import Coxian, PhaseType
from hawkes_jax.models.service.phases import log_survival_or_density
from hawkes_jax.numerics.loops import map_batches, map_rows, unfused

_FEW_LOGS = 4
# Each member of a stack has a gradient in all the jumps. This many numbers are held at once.
_STACKED_JUMPS = 2**22
_MARKS = NON_NEGATIVE.but(ndim=1, remedy="Pass the factor of each event's jumps.")


def log_likelihood(
    model: Model, events: Events | Sequence[Events], *, marks: Numbers | None = None
) -> Float[Array, ""]:
    """The log-likelihood Σ log λ(tᵢ) − ∫ λ(t) dt over the window, with no constant dropped.

    Events with the same time do not excite each other; all of them excite what follows. For a
    `Queue` and a log with durations the stays count too: the density of each one that is known,
    and the survival to the window's end of each one still in service. A stay of zero counts as in
    `fit_queue`. The cost is linear in the number of events.

    With several streams each event has the intensity and the service law of its own, and the
    integral is over all. They are matched by name. A model of one stream pools the log's.

    It is conditional on the marks: their own density is left out. A model without `marks` ignores
    the log's.

    Args:
        model: An arrival process or a `Queue`. If it has a unit, the events must not have another.
        events: The log, or a list of logs, whose log-likelihoods are added. No log excites another.
        marks: Marks in place of the log's, in the order of `events.times`; for a list of logs, a
            list of them. They may be traced, so a function that gives them can be fitted too.

    Returns:
        A scalar, which is `-inf` if the model rules the log out.

    Raises:
        ValueError: If the units differ, the origins cannot be compared, a log starts before the
            model's initial state, the model has marks or streams and a log has none, or a log has
            a stream that the model lacks.

    Examples:
        >>> events = hj.Events([1.0, 2.0, 4.0], start=0, end=5)
        >>> print(hj.log_likelihood(hj.Hawkes(1.3, 0.6, 1.1), events).round(3))
        -6.932
    """
    bare, logs = prepared(model), logs_for(model, events, traceable=True)
    if marks is not None:
        logs = _with_marks(model, logs, marks if isinstance(events, list | tuple) else [marks])
    total = _of_arrivals(arrivals_of(model), logs)
    return add_stays(total, model, logs, bare) if isinstance(model, Queue) else total


def add_stays(total: Any, queue: Queue, logs: Sequence[Events], bare: Any = None) -> Array:
    """`total` plus the log-likelihood of any stays. `bare` is the `prepared` queue, if at hand."""
    timed = [log for log in logs if log.durations is not None]
    stays = _padded_stays(queue, timed) if timed else None
    return _with_stays(total, prepared(queue) if bare is None else bare, stays)


def _with_marks(model: Model, logs: list[Events], marks: Any) -> list[Events]:
    """The logs with these marks, one array for each."""
    if arrivals_of(model).marks is None:
        raise ValueError(
            "marks is given, but the model has no marks and would ignore them. Give it their law, "
            "as in Hawkes(..., marks=Empirical(values))."
        )
    is_list = hasattr(marks, "__len__") and getattr(marks, "ndim", 1) > 0
    if not is_list or len(marks) != len(logs):
        raise ValueError(f"marks is {show(marks)}. Pass a list with an array for each log.")
    marks = [_MARKS.check("marks", each) for each in marks]
    for each, log in zip(marks, logs, strict=True):
        check_length("marks", each, len(log), "one for each event")
    return [with_fields(log, marks=each) for each, log in zip(marks, logs, strict=True)]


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
    valid = unfused(is_valid, lax.stop_gradient(arrivals))
    if sequence.marks is not None:
        valid &= jnp.all(_MARKS.holds(sequence.marks) | ~sequence.is_event)
    return nan_unless(valid, arrival_log_likelihood(state_space_of(arrivals), sequence))


@jax.jit
@portable
def _of_stack(arrivals: Arrivals, sequences: EventSequence, count: int) -> Array:
    """The sum over the first `count` members of a stack."""
    members, most = len(sequences.gaps), max(_STACKED_JUMPS // outline_of(arrivals).jumps.size, 1)
    if members <= most:
        each = jax.vmap(_of_sequence, (None, 0))(arrivals, sequences)
    else:
        each = map_batches(
            lambda k: _of_sequence(arrivals, jax.tree.map(lambda x: x[k], sequences)),
            jnp.arange(members),
            most,
        )
    return jnp.sum(jnp.where(jnp.arange(len(each)) < count, each, 0))


class _LoggedStays(NamedTuple):
    """The durations of some logs, their ages at each window's end and any `law_positions`."""

    durations: Array
    ages: Array
    laws: Array | None


def _padded_stays(queue: Queue, logs: Sequence[Events]) -> _LoggedStays:
    library = jnp if is_traced(logs) else np
    ages = [sum(word[-1] - word[:-1] for word in time_words(log)) for log in logs]
    durations = library.concatenate([library.asarray(log.durations, float_type()) for log in logs])
    length = padded_length(len(durations))
    each: list[Any] = [law_positions(queue, log) for log in logs]
    join = jnp if is_traced(each) else np
    laws = None if each[0] is None else pad(join.concatenate(each), length)
    ages = pad(library.concatenate(ages), length)
    return _LoggedStays(pad(durations, length, np.nan), ages, laws)


def _zeros_lifted(queue: Queue, stays: _LoggedStays) -> Array:
    """The durations, with half of the shortest positive stay in place of each zero.

    With a law for each stream it is the shortest of that stream, if that has one.
    """
    served = jnp.where(jnp.isinf(stays.durations), stays.ages, stays.durations)
    positive = jnp.where(served > 0, served, jnp.inf)
    shortest = jnp.min(positive)
    if isinstance(queue.service, tuple):
        streams = jnp.asarray(law_streams(queue))[stays.laws]
        own = jax.ops.segment_min(positive, streams, len(queue.service))[streams]
        shortest = jnp.where(own < jnp.inf, own, shortest)
    return jnp.where((stays.durations == 0) & (shortest < jnp.inf), shortest / 2, stays.durations)


def _of_stays(law: Service, stays: _LoggedStays, lifted: Array, position: Any = None) -> Array:
    """The log-likelihood of the stays whose law is at this position, or of all."""
    durations, ages = stays.durations if takes_zeros(type(law)) else lifted, stays.ages
    is_open, counted = jnp.isinf(durations), position is None or stays.laws == position
    if type(law) is Coxian or type(law) is PhaseType:
        known = counted & ~jnp.isnan(durations)
        served = jnp.where(known, jnp.where(is_open, ages, durations), 0)
        return jnp.sum(jnp.where(known, log_survival_or_density(law, served, is_open | ~known), 0))
    ended, censored = (1.0 * (counted & kind) for kind in (jnp.isfinite(durations), is_open))
    return stay_log_likelihood(law, Stays(durations, ended, ages, censored))


@jax.jit
@portable
def _with_stays(total: Array, queue: Queue, stays: _LoggedStays | None) -> Array:
    """`total` plus the log-likelihood of the `_padded_stays`, or NaN if the queue is not valid."""
    if stays is not None:
        lifted = _zeros_lifted(queue, stays)
        if stays.laws is None:
            total += _of_stays(queue.service, stays, lifted)
        else:
            for group in stacked(all_laws(queue)):
                total += jnp.sum(map_rows(lambda x: _of_stays(x[1], stays, lifted, x[0]), group))
    return nan_unless(is_valid(queue), total)
