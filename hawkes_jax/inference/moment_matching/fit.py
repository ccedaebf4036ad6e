"""Fits without event times: from counts per interval, or from readings of the queue."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.time_units import Lengths, in_unit
from hawkes_jax._utils.validation import POSITIVE, Constraint, Numbers, is_traced, show
from hawkes_jax.exact.autocovariance import autocovariance
from hawkes_jax.inference.coordinates import Fixed, held_paths, is_held, with_fixed, with_free
from hawkes_jax.inference.moment_matching.estimation import match_moments
from hawkes_jax.inference.moment_matching.statistics import Series
from hawkes_jax.inference.results import Fit, for_caller
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.parameters import replaced
from hawkes_jax.models.queue import Queue, outline_of, state_space_of
from hawkes_jax.models.time_varying import varies_in_time
from hawkes_jax.numerics.phi_functions import phi1, phi2

_SHORTEST = 50
_READINGS = Constraint(
    lambda x: (x >= 0) & (x % 1 == 0),
    "be whole numbers, none negative or missing",
    "Pass an unbroken stretch of readings.",
    ndim=1,
)


def fit_counts(counts: Numbers, width: Numbers, *, fixed: Fixed = None) -> Fit[Hawkes]:
    """A `Hawkes` from the numbers of arrivals in consecutive intervals of a steady stream.

    It matches their mean and auto-covariances, in float64. Bursts much shorter than an interval
    show the branching ratio but not the decay, and `notes` then says so.

    Args:
        counts: At least 50 counts.
        width: The length of an interval.
        fixed: A dict of paths to set and hold.

    Returns:
        A `Fit` without a likelihood. Its standard errors come from blocks of the series.

    Raises:
        ValueError: If the counts are too few, all alike or not whole numbers, or `fixed` leaves
            nothing free or no steady state.

    Examples:
        >>> log = hj.sample_events(hj.Hawkes(1.0, 0.5, 1.0), jax.random.key(0), 20_000.0)
        >>> counts, _ = jnp.histogram(log.times, 20_000, (0, 20_000))
        >>> round(float(hj.fit_counts(counts, 1.0).model.branching_ratio), 1)
        0.5
    """
    if held_paths(fixed) and not isinstance(fixed, Mapping):
        raise ValueError(f"fixed is {show(fixed)}, with no values. Pass a dict.")
    with in_float64():
        series, step = (
            _series("counts", counts),
            float(POSITIVE.check("width", in_unit("width", width, None))),
        )
        rate, slowest = series.statistics[0] / step, 1 / (series.memory * step)
        guesses = (
            Hawkes(rate / 2, decay / 2, decay) for decay in np.geomspace(slowest, 5 / step, 4)
        )
        starts = [_stable(with_fixed(guess, fixed), fixed, "") for guess in guesses]
        fit = match_moments(
            series, starts, lambda m: _count_statistics(m, step, series.lags), fixed, ""
        )
    return dataclasses.replace(fit, model=for_caller(fit.model))


def fit_occupancy(
    levels: Numbers, interval: Lengths, guess: Queue, *, fixed: Fixed = None
) -> Fit[Queue]:
    """A `Queue` shaped like `guess`, from evenly spaced readings of a steady number in the system.

    It matches their mean and auto-covariances, in float64. Those cannot tell many parameters apart,
    so keep the service law simple or hold what is known of it. `notes` names what is not
    identified.

    Args:
        levels: At least 50 readings.
        interval: The time between two readings.
        guess: A queue of a `Hawkes` with no marks, in which nothing varies in time. The search
            starts there, and at other decays.
        fixed: Attribute paths of `guess` to hold, or a dict of paths to set and hold.

    Returns:
        A `Fit` without a likelihood. Its standard errors come from blocks of the series.

    Raises:
        ValueError: If the readings are too few, all alike or not whole numbers, `guess` is not
            such a queue, or `fixed` leaves nothing free or no steady state.
    """
    if not isinstance(guess, Queue) or outline_of(guess).has_varying_baseline:
        raise ValueError(f"guess is {show(guess)}. Pass a Queue with a constant baseline.")
    arrivals: Any = guess.arrivals
    if not isinstance(arrivals, Hawkes) or arrivals.marks is not None or varies_in_time(guess):
        raise ValueError(
            "guess has more than a Hawkes and one service law, and readings cannot identify other "
            "kernels, streams, marks or cycles. Leave those out, or with event times call "
            "fit_queue."
        )
    with in_float64():
        interval = in_unit("interval", interval, guess.arrivals.unit)
        series, step = _series("levels", levels), float(POSITIVE.check("interval", interval))
        # The start of the model leaves no trace in a steady series.
        bare = Queue(replaced(guess.arrivals, "initial_intensity", None), guess.service)
        given = _stable(with_fixed(bare, fixed), fixed, "arrivals.")
        starts = [given]
        for factor in (1, 6, 40) if not is_held("arrivals.decay", fixed) else ():
            decay = factor / (series.memory * step)
            baseline = series.statistics[0] / given.service.mean / 2
            values = {"baseline": baseline, "jump": decay / 2, "decay": decay}
            start = with_free(given, {f"arrivals.{name}": x for name, x in values.items()}, fixed)
            starts.append(_stable(start, fixed, "arrivals."))
        lags = step * series.lags
        fit = match_moments(
            series, starts, lambda m: _queue_statistics(m, lags), fixed, "arrivals."
        )
    return dataclasses.replace(fit, model=for_caller(fit.model))


def _series(name: str, values: Any) -> Series:
    """The checked readings of the argument `name`."""
    if is_traced(values):
        raise ValueError("A fit runs on the host. Call it outside jit, grad and vmap.")
    if len(shape := getattr(values, "shape", ())) == 2 and min(shape) > 1:
        raise ValueError(
            f"{name} has shape {shape}, and this fit is for one stream. Pass one series, such as "
            "the total, or with event times call fit_arrivals."
        )
    readings = _READINGS.check(name, values)
    if len(readings) < _SHORTEST or np.ptp(readings) == 0:
        raise ValueError(
            f"{name} has {len(readings)} values, {len(np.unique(readings))} of them distinct. A "
            f"fit needs {_SHORTEST} or more, and not all alike."
        )
    return Series(readings)


def _stable(model: Any, fixed: Fixed, prefix: str) -> Any:
    """The model, with a free jump or decay moved if it has no steady state."""
    arrivals = model.arrivals if prefix else model
    if arrivals.jump < arrivals.decay:
        return model
    if not is_held(f"{prefix}jump", fixed):
        return replaced(model, f"{prefix}jump", arrivals.decay / 2)
    if not is_held(f"{prefix}decay", fixed):
        return replaced(model, f"{prefix}decay", 2 * arrivals.jump)
    raise ValueError("fixed holds a jump of at least the decay, which has no steady state.")


@jax.jit
def _count_statistics(arrivals: Hawkes, width: Array, lags: Array) -> Array:
    """The mean and auto-covariances of counts per interval.

    They integrate the covariance density λ∞ α (2β − α) / (2 (β − α)) exp(−(β − α) |t|) of Hawkes
    (1971). A queue with stays of one interval has the same ones, but takes far longer to compile.
    """
    jump, decay, rate = arrivals.jump, arrivals.decay, arrivals.mean_intensity
    relaxation = (decay - jump) * width
    pairs = rate * jump * (2 * decay - jump) / (2 * relaxation) * width**3
    apart = pairs * phi1(-relaxation) ** 2 * jnp.exp(-relaxation * (lags - 1))
    covariances = jnp.where(lags == 0, rate * width + 2 * pairs * phi2(-relaxation), apart)
    return nan_unless(jump < decay, jnp.append(rate * width, covariances))


@jax.jit
def _queue_statistics(queue: Queue, lags: Array) -> Array:
    """The steady mean and auto-covariances of the number in the system."""
    mean = state_space_of(queue).mean_intensity[0] * queue.service.mean
    return jnp.append(mean, autocovariance(queue, jnp.inf, lags))
