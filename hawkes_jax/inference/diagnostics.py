"""How well a model of the arrivals describes a log."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import stats

from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.inference.alignment import aligned
from hawkes_jax.inference.likelihood import Gaps, padded_gaps
from hawkes_jax.inference.stamps import tied
from hawkes_jax.models.base import is_valid
from hawkes_jax.models.hawkes import baseline_of, starting_excitation, varies
from hawkes_jax.models.queue import Model, arrivals_of
from hawkes_jax.numerics.arguments import is_traced
from hawkes_jax.numerics.recurrence import fading_sums
from hawkes_jax.numerics.undefined import nan_unless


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


def residuals(model: Model, events: Events) -> Float[Array, " events"]:
    """The integral of the intensity over the gap before each event.

    Under the model these are independent unit exponentials. That of a tied event is zero.

    Examples:
        >>> print(hj.residuals(hj.Hawkes(2.0, 0.0, 1.0), hj.Events([1.0, 1.5], start=0, end=3)))
        [2. 1.]
    """
    return _residuals(aligned(model, checked_events(events)), padded_gaps(events))[: len(events)]


@jax.jit
def _residuals(model: Model, gaps: Gaps) -> Array:
    arrivals = arrivals_of(model)
    fades = arrivals.decay * gaps.waits
    added = (arrivals.jump * gaps.joining).at[0].add(starting_excitation(arrivals))
    excitation = fading_sums(jnp.pad(fades[:-1], (1, 0)), added)
    if varies(arrivals):
        calm = jnp.diff(baseline_of(arrivals)._integral(gaps.times), prepend=0)
    else:
        calm = arrivals.baseline * gaps.waits
    return nan_unless(is_valid(model), calm - excitation * jnp.expm1(-fades) / arrivals.decay)


def goodness_of_fit(model: Model, events: Events) -> GoodnessOfFit:
    """Test whether the residuals are unit exponentials and uncorrelated. It runs on the host.

    Examples:
        >>> regular = hj.Events(range(1, 200), start=0, end=200)
        >>> hj.goodness_of_fit(hj.Hawkes(1.0, 0.0, 1.0), regular).p_value < 1e-6
        True
    """
    if is_traced((model, checked_events(events))):
        raise ValueError("goodness_of_fit runs on the host. Under a transformation use residuals.")
    if len(events) == 0:
        raise ValueError("events is empty. A test needs at least one event.")
    with jax.enable_x64(True):
        gaps = np.asarray(_residuals(aligned(model, events), padded_gaps(events)))[: len(events)]
    statistic, p_value = stats.kstest(gaps, "expon")
    serial: tuple = (np.nan, np.nan)
    if len(gaps) > 3 and min(np.ptp(gaps[:-1]), np.ptp(gaps[1:])) > 1e-9 * gaps.max():
        serial = tuple(stats.spearmanr(gaps[:-1], gaps[1:]))
    notes = []
    if ties := tied(events):
        notes.append(f"{ties:,} tied events have a residual of zero, which no model would give.")
    return GoodnessOfFit(
        statistic=float(statistic),
        p_value=float(p_value),
        serial_correlation=float(serial[0]),
        serial_p_value=float(serial[1]),
        notes=tuple(notes),
    )
