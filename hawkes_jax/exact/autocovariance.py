"""The covariance of a quantity with its own past.

For the arrivals and for phase-type service, E[z(t) | z(s)] is linear in z(s), so Cov[z(t), z(s)] =
exp(A(t − s)) Cov[z(s)], with z and A as in `linear_system.py`. That is Lemma 2.5 and Proposition
3.14 of Daw and Pender ("Queues Driven by Hawkes Processes", 2018). Under a seasonality it holds for
the arrivals in operational time. Any other queue is in `lagged_queue.py`.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import NON_NEGATIVE, broadcast_shape, constant, with_fields
from hawkes_jax.exact.characteristic_ode import Argument, log_transform, with_occupants
from hawkes_jax.exact.closed_form import closed_form, steady_solution
from hawkes_jax.exact.cumulants import variables_of
from hawkes_jax.exact.lagged_queue import StreamPair, of_seasonal_phases, of_whole_queue
from hawkes_jax.exact.linear_system import LinearSystem
from hawkes_jax.exact.occupancy_probabilities import occupancy_of
from hawkes_jax.exact.quantities import checked_quantity
from hawkes_jax.exact.stability import endless_pairs, overflow_as_inf, settling_time
from hawkes_jax.exact.times import (
    Settled,
    Times,
    at_times,
    checked_times,
    plain_times,
    prepared_with,
)
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.occupants import occupants_by_stream_and_phase
from hawkes_jax.models.queue import (
    Model,
    Queue,
    arrivals_of,
    has_phases,
    in_model_unit,
    state_space_of,
)
from hawkes_jax.models.stream_phases import stream_phases
from hawkes_jax.models.streams import chosen_weights
from hawkes_jax.numerics.double_word import DoubleWord, two_sum
from hawkes_jax.numerics.expm import expm_metzler
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.power_series import Series

_LAGS = NON_NEGATIVE.but(ndim=None, remedy="Pass the later time as t, and how far to look back.")


def autocovariance(
    model: Model,
    t: Lengths | Settled,
    lag: Lengths,
    *,
    of: str | None = None,
    stream: Any = None,
    earlier_stream: Any = None,
) -> Float[Array, "..."]:
    """Cov[X(t), X(t − lag)], which is 0 for `lag > t`.

    With `earlier_stream` it is the cross-covariance Cov[X of `stream` at t, X of `earlier_stream`
    at t − lag]. So `earlier_stream` leads and `stream` follows; swap them for the other direction.

    Args:
        model: An arrival process or a `Queue`. It may be unstable at finite times.
        t: The later times. A scalar `math.inf` is the steady state, and `Settled` its cycle.
        lag: How far back to look. It broadcasts with `t`, and that shape leads the result.
        of: X: `"queue"` (the default for a `Queue`), `"count"` (the default for arrivals),
            `"intensity"`, or `"phases"` for a matrix whose rows belong to time `t`.
        stream: The name of the stream at time `t`, or a list of those to sum over. By default X
            is the total. It is static under `jit`.
        earlier_stream: The same for time `t − lag`. By default it is `stream`.

    Returns:
        An array in the shape of `t` and `lag` together, then two axes for `"phases"`.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 1.0, 2.0), hj.Exponential(rate=1.0))
        >>> print(hj.autocovariance(queue, math.inf, [0.0, 1.0]).round(3))
        [3.5   1.839]
    """
    (model, t), given = prepared_with(model, t), model
    lag, now = in_model_unit("lag", lag, given), chosen_weights(arrivals_of(given), stream)
    then = now
    if earlier_stream is not None:
        then = chosen_weights(arrivals_of(given), earlier_stream, "earlier_stream")
    times, lag = checked_times(model, t), _LAGS.check("lag", lag)
    broadcast_shape(t=plain_times(times), lag=lag)
    return _autocovariance(model, times, lag, checked_quantity(model, of), StreamPair(now, then))


@within_memory("Ask for fewer t and lag at once, or use batch_map.")
@jax.jit(static_argnames="of")
@portable
def _autocovariance(model: Model, t: Times, lag: Array, of: str, streams: StreamPair) -> Array:
    steady = isinstance(t, Settled)
    model = model if of in ("queue", "phases") else arrivals_of(model)
    form = state_space_of(model)

    def at(time: Array, lag: Array) -> Array:
        begun = steady | (lag <= time)
        lag = jnp.where(begun, lag, 0)
        if form.clock is None and (not isinstance(model, Queue) or has_phases(model)):
            value = _by_linear_drift(model, time - lag, lag, of, steady, streams)
        elif not isinstance(model, Queue):
            value = _by_change_of_time(model, time, lag, of, steady, streams)
        elif of == "phases":
            value = of_seasonal_phases(model, time, lag, steady, streams)
        else:
            value = of_whole_queue(model, time, lag, steady, streams)
        return jnp.where(begun, value, 0)

    return at_times(at, model, t, lag, late=False)


def _by_linear_drift(
    model: Model, earlier: Array, lag: Array, of: str, steady: bool, streams: StreamPair
) -> Array:
    """The covariances of z with X at `earlier`, carried over `lag`."""
    form = state_space_of(model)
    system = LinearSystem(form, stream_phases(model))
    variables = variables_of(occupancy_of(model, "phases"), of)
    rows = slice(variables[0], variables[-1] + 1)
    # X at the earlier time, with a column for each phase or else one, as a linear form in z.
    sums = system.totals(jnp.eye(len(system.jumps)), streams.then)[:, rows]
    sums = sums if of == "phases" else jnp.sum(sums, axis=1, keepdims=True)
    if form.has_varying_baseline:
        with_z = _by_series(model, system, sums, earlier, of, steady)
    elif steady:
        limits = steady_solution(system, settling_time(model))
        with_z = matmul((limits.ended if of == "count" else limits.z).cov, sums)
    else:
        occupants = occupants_by_stream_and_phase(model)
        with_z = matmul(closed_form(system, earlier, occupants, steady=False).cov, sums)
    carried = matmul(expm_metzler(system.drift, lag).matrix, with_z)
    matrix = system.totals(carried.T, streams.now)[:, rows].T
    value = matrix if of == "phases" else jnp.sum(matrix)
    if steady and of == "count":
        now, then = streams.weights(None, form.streams)
        return jnp.where(jnp.any(endless_pairs(form) & (now[:, None] * then > 0)), jnp.inf, value)
    return overflow_as_inf(form, value, by_stream=not streams.are_all)


def _by_series(
    model: Model, system: LinearSystem, sums: Array, t: Array, of: str, steady: bool
) -> Float[Array, "z columns"]:
    """Cov[z, `sums`ᵀ z] from the characteristic ODE, with a variable for each of those."""
    size, columns = len(sums), range(len(sums), sum(sums.shape))
    own = {"intensity": slice(0), "count": system.counts}.get(of, system.phases)
    entries = [*range(size)[system.state], *range(size)[own]]
    series = Series.up_to(itertools.product(entries, columns))
    of_z, of_sums = (constant(np.array([*map(series.variable, x)])) for x in (range(size), columns))
    of_sums = matmul(sums, of_sums)
    factors = of_z + of_sums
    excess = factors + series.product(of_z, of_sums)
    state = (factors[system.state] / system.weights[:, None]).reshape(*system.form.shape, -1)
    count = excess[system.counts] if system.form.streams > 1 else excess[system.counts.start]
    argument = Argument(state, count, excess[system.phases], series)
    occupancy = occupancy_of(model, "phases")
    values = log_transform(system.form, occupancy, argument, t[None], steady=steady).values
    values = values if steady else with_occupants(values, occupancy, argument, t[None])
    return series.quadratic_part(values[0], range(size), columns)


def _by_change_of_time(
    arrivals: Arrivals, t: Array, lag: Array, of: str, steady: bool, streams: StreamPair
) -> Array:
    """That of the plain process at τ(t) and τ(t − lag). The intensity is multiplied by s."""
    clock, plain = state_space_of(arrivals).clock, with_fields(arrivals, seasonality=None)
    assert clock is not None
    earlier = DoubleWord(*two_sum(t, -lag))
    elapsed = clock.increments(earlier, DoubleWord(t, jnp.zeros_like(t)), lag)
    then = clock.operational_time(earlier.high)
    value = _by_linear_drift(plain, then, elapsed, of, steady, streams)
    if of == "count":
        return value
    speeds = clock.speed(t) * clock.speed(earlier.high)
    return speeds * jnp.where((speeds == 0) & jnp.isinf(value), 0, value)
