"""The covariance of a queue with its own past, where no linear drift carries it over the lag.

It is a mixed cumulant of the characteristic ODE, in which each arrival is counted at two times.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import constant
from hawkes_jax.exact.characteristic_ode import Argument, log_transform
from hawkes_jax.exact.closed_form import window_autocovariance
from hawkes_jax.exact.linear_system import LinearSystem
from hawkes_jax.exact.moments import fixed_stay, has_closed_form
from hawkes_jax.exact.occupancy_probabilities import InSystem, OccupancyProbabilities, occupancy_of
from hawkes_jax.exact.stability import overflow_as_inf, settling_time
from hawkes_jax.models.queue import (
    Queue,
    phases_of,
    state_space_of,
)
from hawkes_jax.models.service.phases import phase_drift
from hawkes_jax.models.stream_phases import stream_phases
from hawkes_jax.models.streams import Chosen
from hawkes_jax.numerics.expm import expm_metzler
from hawkes_jax.numerics.linalg import matmul, matvec
from hawkes_jax.numerics.power_series import Series


class StreamPair(NamedTuple):
    """The streams that count at the later time, and at the earlier."""

    now: Chosen
    then: Chosen

    @property
    def are_all(self) -> bool:
        return self.now is None and self.then is None

    def weights(self, streams: np.ndarray | None, size: int) -> tuple[Array, Array]:
        """Both as 1 or 0 for `size` compartments in these `streams`, or for one each if `None`."""
        rows = np.arange(size) if streams is None else streams
        now, then = (jnp.ones(size) if each is None else each[rows] for each in self)
        return now, then


class _AtTwoTimes(OccupancyProbabilities):
    """The compartments of `system` three times: now, `lag` ago, and now for those who had come."""

    system: OccupancyProbabilities
    lag: Float[Array, ""]

    @property
    def compartments(self) -> int:
        return 3 * self.system.compartments

    @property
    def streams(self) -> np.ndarray | None:
        return None if self.system.streams is None else np.tile(self.system.streams, 3)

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
    queue: Queue, of: str, series: Series, gains: Array, t: Array, lag: Array, steady: bool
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
    argument = Argument(zeros, zeros, gains, series)
    transform = log_transform(form, _AtTwoTimes(system, lag), argument, t[None], steady=steady)
    # The floats near a long lag may be too far apart for a stay. That matters until bursts fade.
    coarse = (eps * lag > 0.01 * stay) & (stay > 0)
    memory = 80 * form.relaxation_time + (0 if form.clock is None else form.period)
    faded = form.is_stable & (lag - system.truncation_age() > memory)
    return nan_unless(~coarse | faded | jnp.all(form.mean_jumps == 0), transform.values[0])


def of_whole_queue(queue: Queue, t: Array, lag: Array, steady: bool, streams: StreamPair) -> Array:
    """That of the number in the system. Whoever had come and is there now was there before."""
    form = state_space_of(queue)
    now, then = streams.weights(None, form.streams)
    if has_closed_form(queue, form) and (duration := fixed_stay(queue)) is not None:
        end, system = settling_time(queue) if steady else t - lag, LinearSystem(form)
        value = window_autocovariance(system, duration, end, lag, streams, steady=steady)
        value = overflow_as_inf(form, value, by_stream=not streams.are_all)
    else:
        gains = block_diag(now[:, None], then[:, None], (now * then)[:, None])
        value = _joint_series(queue, "queue", Series.up_to([(0, 1)]), gains, t, lag, steady)[2]
    occupants = InSystem(queue).occupants
    if steady or (later := occupants(t)) is None or (earlier := occupants(t - lag)) is None:
        return value
    gone = 1 - jnp.sum(earlier.chances, axis=1)
    return value + jnp.sum(later.counts * matvec(later.chances, now * then) * gone)


def of_seasonal_phases(
    queue: Queue, t: Array, lag: Array, steady: bool, streams: StreamPair
) -> Float[Array, "n n"]:
    """That of pairs of different arrivals, plus that of each one with itself as it moves on."""
    phases, shared = stream_phases(queue), phases_of(queue)
    assert phases is not None
    size, (now, then) = (
        len(phases.as_reported),
        streams.weights(phases.streams, len(phases.streams)),
    )
    later, earlier, both = (range(k * size, (k + 1) * size) for k in range(3))
    series = Series.up_to([*itertools.product(later, earlier), *zip(both)])

    def counted(weights: Array, variables: range) -> Array:
        return (
            weights[:, None]
            * constant(np.array([*map(series.variable, variables)]))[phases.reported]
        )

    of_now, of_then = counted(now, later), counted(then, earlier) + counted(now * then, both)
    gains = jnp.concatenate([of_now, of_then, jnp.zeros_like(of_now)])
    values = _joint_series(queue, "phases", series, gains, t, lag, steady)
    own = jnp.diag(values[both.start : both.stop])
    if not steady and (occupants := occupancy_of(queue, "phases").occupants(t - lag)) is not None:
        counts = occupants.counts
        chances = matmul(occupants.chances * (now * then), constant(phases.as_reported.T))
        own += jnp.diag(matvec(chances.T, counts)) - matmul(chances.T * counts, chances)
    moves = expm_metzler(phases.drift if shared is None else phase_drift(shared), lag).matrix
    return series.quadratic_part(values, later, earlier) + matmul(moves, own)
