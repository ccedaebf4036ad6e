"""Residual analysis: how well a model of the arrivals describes a log.

By the time-rescaling theorem the compensator Λ(t) = ∫ λ turns the events into a Poisson process of
rate 1, so the residuals Λ(tᵢ) − Λ(tᵢ₋₁) are independent unit exponentials (Ogata, "Statistical
models for earthquake occurrences and residual analysis for point processes", 1988).
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import stats

from hawkes_jax._utils.jax_settings import in_float64, portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import is_traced
from hawkes_jax.data.events import Events, checked_logs
from hawkes_jax.data.stamps import tied
from hawkes_jax.inference.alignment import sequence_for
from hawkes_jax.inference.intensity import compensator_increments
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import Model, prepared, state_space_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class GoodnessOfFit:
    """Tests of the residuals. A small p-value rejects the model.

    Attributes:
        statistic: The Kolmogorov-Smirnov distance from the unit exponential law.
        p_value: Its p-value. It is too kind to a model that was fitted to the same log.
        serial_correlation: The rank correlation of each residual with the next.
        serial_p_value: Its p-value.
        notes: What limits the tests.
    """

    statistic: float
    p_value: float
    serial_correlation: float
    serial_p_value: float
    notes: tuple[str, ...]


def residuals(model: Model, events: Events | Sequence[Events]) -> Float[Array, " events"]:
    """The integral of the intensity over the gap before each event.

    Under the model these are independent unit exponentials.

    Args:
        model: An arrival process or a `Queue`.
        events: The log, or a list of logs, which gives theirs end to end.

    Returns:
        One for each event. That of a tied event is zero, and that of a stack's padding NaN.

    Raises:
        ValueError: As `log_likelihood` does.

    Examples:
        >>> print(hj.residuals(hj.Hawkes(2.0, 0.0, 1.0), hj.Events([1.0, 1.5], start=0, end=3)))
        [2. 1.]
    """
    each = _by_log(model, checked_logs(events, traceable=True))
    return jnp.concatenate(each) if is_traced(each) else jnp.asarray(np.concatenate(each))


def _by_log(model: Model, logs: list[Events], *, with_last_gap: bool = False) -> list[Any]:
    """Each log's residuals. Concrete ones are cut to length on the host, which compiles nothing."""
    bare, spare = prepared(model), int(with_last_gap)
    padded = (_residuals(bare, sequence_for(model, events), spare) for events in logs)
    return [
        (values if is_traced(values) else np.asarray(values))[: len(events) + spare]
        for values, events in zip(padded, logs, strict=True)
    ]


@jax.jit
@portable
def _residuals(model: Model, sequence: EventSequence, spare: int) -> Array:
    """The compensator's increments over the events' gaps and `spare` more, and then NaN."""
    increments = compensator_increments(state_space_of(model), sequence)[:, 0]
    is_wanted = jnp.arange(len(increments)) < sequence.count + spare
    return jnp.where(is_wanted, nan_unless(is_valid(model), increments), jnp.nan)


def goodness_of_fit(model: Model, events: Events | Sequence[Events]) -> GoodnessOfFit:
    """Test whether the residuals are unit exponentials and uncorrelated. It runs on the host.

    A list of logs is tested on its pooled residuals. The end of a window is likeliest to cut off a
    long gap, so many short logs would reject even the true model. Those are joined instead: what is
    left of one after its last event is added to the next one's first residual, and a note says so.

    Args:
        model: An arrival process or a `Queue`.
        events: The log, or a list of logs.

    Returns:
        The statistics and their p-values. A small one rejects the model.

    Raises:
        ValueError: If there is no event, an argument is traced, or as `log_likelihood` does.

    Examples:
        >>> regular = hj.Events(range(1, 200), start=0, end=200)
        >>> hj.goodness_of_fit(hj.Hawkes(1.0, 0.0, 1.0), regular).p_value < 1e-6
        True
    """
    logs = checked_logs(events)
    if is_traced((model, logs)):
        raise ValueError("goodness_of_fit runs on the host. Under a transformation use residuals.")
    if not any(map(len, logs)):
        raise ValueError("events is empty. A test needs at least one event.")
    with in_float64():
        each = [np.asarray(values) for values in _by_log(model, logs, with_last_gap=True)]
    pooled, notes = np.concatenate([values[:-1] for values in each]), []
    # Each window moves the distance by about 1 / (e × events), and chance by 1 / √events.
    if len(logs) - 1 > 0.7 * math.sqrt(len(pooled)):
        events_before = np.concatenate([np.arange(len(x)) < len(x) - 1 for x in each]).cumsum()
        pooled = np.bincount(np.r_[0, events_before[:-1]], np.concatenate(each))[: len(pooled)]
        notes.append("The logs are many and short, so their rescaled times were joined end to end.")
    statistic, p_value = stats.kstest(pooled, "expon")
    serial: tuple = (np.nan, np.nan)
    if len(pooled) > 3 and min(np.ptp(pooled[:-1]), np.ptp(pooled[1:])) > 1e-9 * pooled.max():
        serial = tuple(stats.spearmanr(pooled[:-1], pooled[1:]))
    if ties := sum(map(tied, logs)):
        notes.append(f"{ties:,} tied events have a residual of zero, which no model would give.")
    return GoodnessOfFit(
        statistic=float(statistic),
        p_value=float(p_value),
        serial_correlation=float(serial[0]),
        serial_p_value=float(serial[1]),
        notes=tuple(notes),
    )
