"""Residual analysis: how well a model of the arrivals describes a log.

By the time-rescaling theorem the compensator Λ(t) = ∫ λ turns the events into a Poisson process of
rate 1, so the residuals Λ(tᵢ) − Λ(tᵢ₋₁) are independent unit exponentials (Ogata, "Statistical
models for earthquake occurrences and residual analysis for point processes", 1988). With several
streams each has its own compensator, and the results are independent Poisson processes (Meyer,
"Démonstration simplifiée d'un théorème de Knight", 1971).
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import in_float64, portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import is_traced, show
from hawkes_jax.data.events import Events
from hawkes_jax.inference.alignment import logs_for, sequence_for, streams_for
from hawkes_jax.inference.intensity import compensator_increments
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import Model, arrivals_of, prepared, state_space_of
from hawkes_jax.models.streams import chosen_streams, names_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class GoodnessOfFit:
    """Tests of the residuals. A small p-value rejects the model.

    Attributes:
        statistic: The Kolmogorov-Smirnov distance from the unit exponential law.
        p_value: Its p-value. It is too kind to a model that was fitted to the same log.
        serial_correlation: The rank correlation of each residual with the next.
        serial_p_value: Its p-value.
        notes: What limits the tests.
        by_stream: For a model of several streams, the same tests of each one, by its name. Those of
            a stream without events are NaN.
    """

    statistic: float
    p_value: float
    serial_correlation: float
    serial_p_value: float
    notes: tuple[str, ...]
    by_stream: Mapping[Any, "GoodnessOfFit"] = dataclasses.field(
        default_factory=dict, repr=False, hash=False
    )


class _Rescaled(NamedTuple):
    """A log's residuals with their streams, and each stream's compensator after its last event."""

    residuals: Any
    streams: Any
    left: Any


def residuals(
    model: Model, events: Events | Sequence[Events], *, stream: Any = None
) -> Float[Array, " events"]:
    """The integral of the intensity over the gap before each event.

    Under the model these are independent unit exponentials. With several streams it is the integral
    of the intensity of the event's own stream, since that stream's event before.

    Args:
        model: An arrival process or a `Queue`.
        events: The log, or a list of logs, which gives theirs end to end.
        stream: The name of one of the model's streams, or a list of names, to keep only their
            events. The log must then be concrete.

    Returns:
        One for each event. That of an event tied within its stream is zero, and that of a stack's
        padding NaN.

    Raises:
        ValueError: If the model has no such `stream`, or as `log_likelihood` does.

    Examples:
        >>> print(hj.residuals(hj.Hawkes(2.0, 0.0, 1.0), hj.Events([1.0, 1.5], start=0, end=3)))
        [2. 1.]
    """
    bare, logs = prepared(model), logs_for(model, events, traceable=True)
    chosen = chosen_streams(arrivals_of(model), stream)
    if not chosen.all() and is_traced([log.streams for log in logs]):
        raise ValueError(
            "stream is given and events is traced, so the number of residuals is not known. Leave "
            "it out, and mask the result by events.streams."
        )
    rescaled = (_rescaled(model, bare, log) for log in logs)
    each = [x.residuals if chosen.all() else x.residuals[chosen[x.streams]] for x in rescaled]
    return jnp.concatenate(each) if is_traced(each) else jnp.asarray(np.concatenate(each))


def _rescaled(model: Model, bare: Model, events: Events) -> _Rescaled:
    """Concrete residuals are cut to length on the host, which compiles nothing."""
    sequence, count = sequence_for(model, events), len(events)
    values, left = (x if is_traced(x) else np.asarray(x) for x in _residuals(bare, sequence))
    streams = np.zeros(count, np.int32) if sequence.streams is None else streams_for(model, events)
    return _Rescaled(values[:count], streams, left)


@jax.jit
@portable
def _residuals(model: Model, sequence: EventSequence) -> tuple[Array, Array]:
    """The `compensator_increments`, with NaN after the last event."""
    increments, left = compensator_increments(state_space_of(model), sequence)
    increments, left = nan_unless(is_valid(model), (increments, left))
    return jnp.where(sequence.is_event, increments, jnp.nan), left


def goodness_of_fit(
    model: Model, events: Events | Sequence[Events], *, stream: Any = None
) -> GoodnessOfFit:
    """Test whether the residuals are unit exponentials and uncorrelated. It runs on the host.

    A list of logs is tested on its pooled residuals. The end of a window is likeliest to cut off a
    long gap, so many short logs would reject even the true model. Those are joined instead: what is
    left of one after its last event is added to the next one's first residual, and a note says so.

    Several streams are pooled in the same way, one after another. A large one can hide a small
    one's misfit, so `by_stream` has the tests of each.

    Args:
        model: An arrival process or a `Queue`.
        events: The log, or a list of logs.
        stream: The name of one of the model's streams, or a list of names, to test only those.

    Returns:
        The statistics and their p-values. A small one rejects the model.

    Raises:
        ValueError: If there is no event, an argument is traced, the model has no such `stream`,
            or as `log_likelihood` does.

    Examples:
        >>> regular = hj.Events(range(1, 200), start=0, end=200)
        >>> hj.goodness_of_fit(hj.Hawkes(1.0, 0.0, 1.0), regular).p_value < 1e-6
        True
    """
    if is_traced((model, events)):
        raise ValueError("goodness_of_fit runs on the host. Under a transformation use residuals.")
    with in_float64():
        bare, logs = prepared(model), logs_for(model, events)
        names, chosen = names_of(arrivals_of(model)), chosen_streams(arrivals_of(model), stream)
        if not any(map(len, logs)):
            raise ValueError("events is empty. A test needs at least one event.")
        by_log = [_windows(_rescaled(model, bare, log), log) for log in logs]
    windows = {names[k]: [each[k] for each in by_log] for k in np.flatnonzero(chosen)}
    if not any(len(each.residuals) for own in windows.values() for each in own):
        raise ValueError(
            f"stream is {show(stream)}, which has no event. A test needs at least one."
        )
    if len(names) == 1:
        return _tested(windows[names[0]], "logs")
    by_stream = {name: _tested(own, "logs") for name, own in windows.items()}
    pooled = [each for own in windows.values() for each in own]
    tests = _tested(pooled, "streams" if len(windows) > 1 else "logs")
    return dataclasses.replace(tests, by_stream=by_stream)


class _Window(NamedTuple):
    """One stream of one log: its residuals, what is left after them, and its tied events."""

    residuals: np.ndarray
    left: float
    ties: int


def _windows(rescaled: _Rescaled, events: Events) -> list[_Window]:
    """The window of each of the model's streams."""
    # NumPy sorts integers of 16 bits in linear time.
    order = np.argsort(rescaled.streams.astype(np.int16), kind="stable")
    ends = np.cumsum(np.bincount(rescaled.streams, minlength=len(rescaled.left)))
    instants = np.cumsum(events.gaps[:-1] > 0)
    return [
        _Window(rescaled.residuals[own], left, int(np.sum(np.diff(instants[own]) == 0)))
        for own, left in zip(np.split(order, ends[:-1]), rescaled.left, strict=True)
    ]


def _tested(windows: list[_Window], kind: str) -> GoodnessOfFit:
    """The tests of the pooled residuals. `kind` is what a note calls the windows."""
    from scipy import stats

    pooled, notes = np.concatenate([window.residuals for window in windows]), []
    distance: tuple = (np.nan, np.nan)
    serial: tuple = (np.nan, np.nan)
    if not len(pooled):
        notes.append("There is no event to test.")
    # Each window moves the distance by about 1 / (e × events), and chance by 1 / √events.
    elif len(windows) - 1 > 0.7 * math.sqrt(len(pooled)):
        following = np.cumsum([len(window.residuals) for window in windows])
        left = np.bincount(following, [window.left for window in windows])
        pooled = pooled + left[:-1]
        notes.append(
            f"The {kind} are many and short, so their rescaled times were joined end to end."
        )
    if len(pooled):
        distance = tuple(stats.kstest(pooled, "expon"))
    if len(pooled) > 3 and min(np.ptp(pooled[:-1]), np.ptp(pooled[1:])) > 1e-9 * pooled.max():
        serial = tuple(stats.spearmanr(pooled[:-1], pooled[1:]))
    if ties := sum(window.ties for window in windows):
        notes.append(f"{ties:,} tied events have a residual of zero, which no model would give.")
    return GoodnessOfFit(
        statistic=float(distance[0]),
        p_value=float(distance[1]),
        serial_correlation=float(serial[0]),
        serial_p_value=float(serial[1]),
        notes=tuple(notes),
    )
