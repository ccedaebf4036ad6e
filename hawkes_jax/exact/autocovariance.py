"""The covariance of a quantity with its own past."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import NON_NEGATIVE, broadcast_shape
from hawkes_jax.exact.characteristic_ode import Argument, log_transform
from hawkes_jax.exact.closed_form import COUNT, INTENSITY, PHASES, state_drift
from hawkes_jax.exact.moments import fixed_stay, has_closed_form, moments_at, overflow_as_inf
from hawkes_jax.exact.occupancy_probabilities import InSystem, OccupancyProbabilities
from hawkes_jax.exact.quantities import checked_quantity
from hawkes_jax.exact.times import (
    Settled,
    Times,
    at_times,
    checked_times,
    plain_times,
    prepared_with,
    settling_time,
)
from hawkes_jax.exact.windows import window_autocovariance
from hawkes_jax.models.occupants import still_present
from hawkes_jax.models.queue import Model, Queue, arrivals_of, in_model_unit, phases_of
from hawkes_jax.numerics.expm import expm_metzler
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.power_series import Series

_LAGS = NON_NEGATIVE.but(ndim=None, remedy="Pass the later time as t, and how far to look back.")


def autocovariance(
    model: Model, t: Lengths | Settled, lag: Lengths, *, of: str | None = None
) -> Float[Array, "..."]:
    """Cov[X(t), X(t − lag)], which is 0 for `lag > t`.

    Args:
        model: A `Hawkes` or a `Queue`. Its arrivals may be unstable at finite times.
        t: The later times. A scalar `math.inf` is the steady state.
        lag: How far back to look, τ. It broadcasts with `t`, and that shape leads the result.
        of: X: `"queue"` (the default for a `Queue`), `"count"` (the default for a `Hawkes`),
            `"intensity"`, or `"phases"` for a matrix whose rows belong to time `t`.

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

    def at(time: Array, lag: Array) -> Array:
        begun = steady | (lag <= time)
        lag = jnp.where(begun, lag, 0)
        earlier = time - lag
        if not isinstance(model, Queue) or phases_of(model) is not None:
            value = _carried(model, earlier, lag, of, steady)
            return jnp.where(begun, overflow_as_inf(model, value), 0)
        if has_closed_form(model) and (duration := fixed_stay(model)) is not None:
            end = settling_time(model) if steady else earlier
            value = window_autocovariance(model.arrivals, duration, end, lag, steady=steady)
            value = overflow_as_inf(model, value)
        else:
            value = _by_ages(model, time, lag, steady)
        if model.initial_ages is not None and not steady:
            value += jnp.sum(still_present(model, time) * (1 - still_present(model, earlier)))
        return jnp.where(begun, value, 0)

    return at_times(at, model, t, lag, late=False)


def _carried(model: Model, earlier: Array, lag: Array, of: str, steady: bool) -> Array:
    """The state is Markov with a linear drift, which carries its covariances forward."""
    then = moments_at(model, Settled(earlier) if steady else earlier, "auto")
    flow = expm_metzler(state_drift(model), lag).matrix
    if of == "intensity":
        return flow[INTENSITY, INTENSITY] * then.intensity_var
    if of == "count":
        return then.count_var + flow[COUNT, INTENSITY] * then.intensity_count_cov
    matrix = matmul(flow[PHASES, PHASES], then.phase_cov)
    matrix += jnp.outer(flow[PHASES, INTENSITY], then.intensity_phase_cov)
    return matrix if of == "phases" else jnp.sum(matrix)


class _ThenAndNow(OccupancyProbabilities):
    """Three places: in the system now, in it `lag` ago, and both."""

    system: InSystem
    lag: Float[Array, ""]

    @property
    def places(self) -> int:
        return 3

    def on_cell(self, young: Array, old: Array) -> Array:
        had_come = young + old > 2 * self.lag
        back = jnp.where(had_come, self.lag, 0)
        now, then = self.system.on_cell(young, old), self.system.on_cell(young - back, old - back)
        return jnp.concatenate([now, had_come * then, had_come * now], axis=1)

    def breaks(self) -> Array:
        ages = self.system.breaks()
        return jnp.sort(jnp.concatenate([ages, jnp.append(ages, 0) + self.lag]))

    def mean(self) -> Array:
        return self.system.mean()

    def reach(self) -> Array:
        return self.system.reach() + self.lag

    def beyond(self, covered: Array) -> Array:
        return jnp.broadcast_to(self.system.beyond(covered[:1]), 3)


def _by_ages(queue: Queue, t: Array, lag: Array, steady: bool) -> Array:
    """The mixed term of the joint generating function of the queue at two times."""
    # A lag of zero is made tiny, so that it still ends a cell and has its derivative.
    least = jnp.finfo(lag.dtype).eps ** 2 / queue.arrivals.decay
    lag += lax.stop_gradient(jnp.maximum(least - lag, 0))
    zeros, system = jnp.zeros(3), InSystem(queue)
    argument = Argument(zeros, zeros, jnp.eye(3), Series.up_to([(0, 1)]))
    presence = _ThenAndNow(system, lag)
    value = log_transform(queue.arrivals, presence, argument, t[None], settled=steady).values[0, 2]
    # The floats near a long lag may be too far apart for a stay. That matters until bursts fade.
    coarse = (jnp.finfo(lag.dtype).eps * lag > 0.01 * system.mean()) & (system.mean() > 0)
    fades = (queue.arrivals.decay - queue.arrivals.jump) * (lag - system.reach())
    return nan_unless(~coarse | (fades > 80) | (queue.arrivals.jump == 0), value)
