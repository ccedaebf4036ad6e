"""The covariance of a quantity with its own past.

For the arrivals and for phase-type service, E[z(t) | z(s)] is linear in z(s), so Cov[z(t), z(s)] =
exp(A(t − s)) Cov[z(s)], with z and A as in `closed_form.py`. That is Lemma 2.5 and Proposition 3.14
of Daw and Pender ("Queues Driven by Hawkes Processes", 2018). Under a seasonality it holds for the
arrivals in operational time. For any other queue it is a mixed cumulant of the characteristic ODE.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import NON_NEGATIVE, broadcast_shape, constant, with_fields
from hawkes_jax.exact.characteristic_ode import Argument, log_transform
from hawkes_jax.exact.closed_form import LinearSystem, closed_form, window_autocovariance
from hawkes_jax.exact.generating import joint_cumulants, variables_of
from hawkes_jax.exact.moments import fixed_stay, has_closed_form
from hawkes_jax.exact.occupancy_probabilities import InSystem, OccupancyProbabilities, occupancy_of
from hawkes_jax.exact.quantities import COMPARTMENTS, checked_quantity
from hawkes_jax.exact.stability import overflow_as_inf, settling_time
from hawkes_jax.exact.times import (
    Settled,
    Times,
    at_times,
    checked_times,
    plain_times,
    prepared_with,
)
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.occupants import occupants_by_phase
from hawkes_jax.models.queue import (
    Model,
    Queue,
    arrivals_of,
    in_model_unit,
    phases_of,
    state_space_of,
)
from hawkes_jax.models.service.phases import phase_drift
from hawkes_jax.numerics.double_word import DoubleWord, two_sum
from hawkes_jax.numerics.expm import expm_metzler
from hawkes_jax.numerics.linalg import matmul, matvec
from hawkes_jax.numerics.power_series import Series

_LAGS = NON_NEGATIVE.but(ndim=None, remedy="Pass the later time as t, and how far to look back.")


def autocovariance(
    model: Model, t: Lengths | Settled, lag: Lengths, *, of: str | None = None
) -> Float[Array, "..."]:
    """Cov[X(t), X(t − lag)], which is 0 for `lag > t`.

    Args:
        model: An arrival process or a `Queue`. It may be unstable at finite times.
        t: The later times. A scalar `math.inf` is the steady state, and `Settled` its cycle.
        lag: How far back to look, τ. It broadcasts with `t`, and that shape leads the result.
        of: X: `"queue"` (the default for a `Queue`), `"count"` (the default for arrivals),
            `"intensity"`, or `"phases"` for a matrix whose rows belong to time `t`.

    Returns:
        An array in the shape of `t` and `lag` together, then two axes for `"phases"`.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 1.0, 2.0), hj.Exponential(rate=1.0))
        >>> print(hj.autocovariance(queue, math.inf, [0.0, 1.0]).round(3))
        [3.5   1.839]
    """
    (model, t), lag = prepared_with(model, t), in_model_unit("lag", lag, model)
    times, lag = checked_times(model, t), _LAGS.check("lag", lag)
    broadcast_shape(t=plain_times(times), lag=lag)
    return _autocovariance(model, times, lag, checked_quantity(model, of))


@within_memory("Ask for fewer t and lag at once, or use batch_map.")
@jax.jit(static_argnames="of")
@portable
def _autocovariance(model: Model, t: Times, lag: Array, of: str) -> Array:
    steady = isinstance(t, Settled)
    model = model if of in ("queue", "phases") else arrivals_of(model)
    form = state_space_of(model)

    def at(time: Array, lag: Array) -> Array:
        begun = steady | (lag <= time)
        lag = jnp.where(begun, lag, 0)
        earlier = time - lag
        if form.clock is None and (not isinstance(model, Queue) or phases_of(model) is not None):
            value = overflow_as_inf(form, _by_linear_drift(model, earlier, lag, of, steady))
        elif not isinstance(model, Queue):
            value = _by_change_of_time(model, time, lag, of, steady)
        elif of == "phases":
            value = _of_seasonal_phases(model, time, lag, steady)
        else:
            value = _of_whole_queue(model, time, lag, steady)
        return jnp.where(begun, value, 0)

    return at_times(at, model, t, lag, late=False)


def _by_linear_drift(model: Model, earlier: Array, lag: Array, of: str, steady: bool) -> Array:
    """The covariances of X with the state and with itself at `earlier`, carried over `lag`."""
    form, service = state_space_of(model), phases_of(model)
    system, occupancy = LinearSystem(form, service), occupancy_of(model, "phases")
    variables = variables_of(occupancy, of)
    rows = slice(variables[0], variables[-1] + 1)
    if form.has_varying_baseline:
        first = COMPARTMENTS.start + occupancy.compartments
        state = range(first, first + len(system.weights))
        others = [*state] if of == "intensity" else [*state, *variables]
        series = Series.up_to((min(a, b), max(a, b)) for a in others for b in variables)
        values = joint_cumulants(
            model, occupancy, series, earlier[None], steady=steady, state=state
        )
        with_state = series.quadratic_part(values[0], state, variables) / system.weights[:, None]
        with_itself = series.quadratic_part(values[0], variables, variables)
    else:
        time = settling_time(model) if steady else earlier
        then, _, cov = closed_form(system, time, occupants_by_phase(model), steady=steady)
        with_state = system.totals(cov[system.state])[:, rows]
        with_itself = then.count_var if service is None else then.phase_cov
        assert with_itself is not None
    transition = expm_metzler(system.drift, lag).matrix
    matrix = matmul(system.response(transition)[rows], with_state)
    if service is not None:
        matrix += matmul(transition[system.first_phases, system.first_phases], with_itself)
    elif of == "count":
        matrix += with_itself
    return matrix if of == "phases" else jnp.sum(matrix)


def _by_change_of_time(arrivals: Arrivals, t: Array, lag: Array, of: str, steady: bool) -> Array:
    """That of the plain process at S(t) and S(t − lag). The intensity is multiplied by s."""
    form, plain = state_space_of(arrivals), with_fields(arrivals, seasonality=None)
    clock, earlier = form.clock, DoubleWord(*two_sum(t, -lag))
    assert clock is not None
    elapsed = clock.increments(earlier, DoubleWord(t, jnp.zeros_like(t)), lag)
    value = _by_linear_drift(plain, clock.operational_time(earlier.high), elapsed, of, steady)
    value = overflow_as_inf(form, value)
    if of == "count":
        return value
    speeds = clock.speed(t) * clock.speed(earlier.high)
    return speeds * jnp.where((speeds == 0) & jnp.isinf(value), 0, value)


class _AtTwoTimes(OccupancyProbabilities):
    """The compartments of `system` three times: now, `lag` ago, and now for those who had come."""

    system: OccupancyProbabilities
    lag: Float[Array, ""]

    @property
    def compartments(self) -> int:
        return 3 * self.system.compartments

    def on_cell(self, t0: Array, t1: Array) -> Array:
        had_come = t0 + t1 > 2 * self.lag
        back = jnp.where(had_come, self.lag, 0)
        now, then = self.system.on_cell(t0, t1), self.system.on_cell(t0 - back, t1 - back)
        return jnp.concatenate([now, had_come * then, had_come * now], axis=1)

    def breaks(self) -> Array:
        ages = self.system.breaks()
        return jnp.sort(jnp.concatenate([ages, jnp.append(ages, 0) + self.lag]))

    def mean_stay(self) -> Array:
        return self.system.mean_stay()

    def truncation_age(self) -> Array:
        return self.system.truncation_age() + self.lag

    def tail_integral(self, integral: Array) -> Array:
        return jnp.tile(self.system.tail_integral(integral[: self.system.compartments]), 3)


def _joint_series(
    queue: Queue, of: str, series: Series, gains: np.ndarray, t: Array, lag: Array, steady: bool
) -> Float[Array, " terms"]:
    """The cumulant series of the arrivals since time 0, given the `gains` of `_AtTwoTimes`."""
    form, zeros, system = (
        state_space_of(queue),
        jnp.zeros(len(series.terms)),
        occupancy_of(queue, of),
    )
    # A lag of zero is made tiny, so that it still ends a cell and has its derivative.
    eps, stay = jnp.finfo(lag.dtype).eps, system.mean_stay()
    lag += lax.stop_gradient(jnp.maximum(eps**2 / jnp.max(form.decays) - lag, 0))
    argument = Argument(zeros, zeros, constant(gains), series)
    transform = log_transform(form, _AtTwoTimes(system, lag), argument, t[None], steady=steady)
    # The floats near a long lag may be too far apart for a stay. That matters until bursts fade.
    coarse = (eps * lag > 0.01 * stay) & (stay > 0)
    memory = 80 * form.relaxation_time + (0 if form.clock is None else form.period)
    faded = form.is_stable & (lag - system.truncation_age() > memory)
    return nan_unless(~coarse | faded | jnp.all(form.mean_jumps == 0), transform.values[0])


def _of_whole_queue(queue: Queue, t: Array, lag: Array, steady: bool) -> Array:
    """That of the number in the system. Whoever had come and is there now was there before."""
    form = state_space_of(queue)
    if has_closed_form(queue, form) and (duration := fixed_stay(queue)) is not None:
        end = settling_time(queue) if steady else t - lag
        value = window_autocovariance(LinearSystem(form), duration, end, lag, steady=steady)
        value = overflow_as_inf(form, value)
    else:
        value = _joint_series(queue, "queue", Series.up_to([(0, 1)]), np.eye(3), t, lag, steady)[2]
    system = InSystem(queue)
    if (
        steady
        or (now := system.occupants(t)) is None
        or (then := system.occupants(t - lag)) is None
    ):
        return value
    return value + jnp.sum(now.counts * now.chances[:, 0] * (1 - then.chances[:, 0]))


def _of_seasonal_phases(queue: Queue, t: Array, lag: Array, steady: bool) -> Float[Array, "n n"]:
    """That of pairs of different arrivals, plus that of each one with itself as it moves on."""
    service = phases_of(queue)
    assert service is not None
    now, then = range(service.phases), range(service.phases, 2 * service.phases)
    series = Series.up_to(itertools.product(now, then))
    gains = np.pad([series.variable(v) for v in (*now, *then)], [(0, len(now)), (0, 0)])
    values = _joint_series(queue, "phases", series, gains, t, lag, steady)
    own = jnp.diag(values[then.start : then.stop])
    if not steady and (occupants := occupancy_of(queue, "phases").occupants(t - lag)) is not None:
        counts, chances = occupants
        own += jnp.diag(matvec(chances.T, counts)) - matmul(chances.T * counts, chances)
    moves = expm_metzler(phase_drift(service), lag).matrix
    return series.quadratic_part(values, now, then) + matmul(moves, own)
