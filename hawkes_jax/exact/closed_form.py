"""First and second moments by one matrix exponential, with no special cases.

It reads them from the solution of `linear_system.py`, and adds those who were present at time 0.
Fixed service is Theorem 2.6 of Daw and Pender ("Queues Driven by Hawkes Processes", 2018).
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import constant
from hawkes_jax.exact.linear_system import LinearSystem, MeanAndCov
from hawkes_jax.exact.quantities import (
    COUNT,
    Moments,
    moments_from,
    with_endless_count,
    with_streams,
)
from hawkes_jax.exact.steady_state import SteadyState, by_substitution, is_triangular
from hawkes_jax.models.occupants import Occupants
from hawkes_jax.models.streams import Chosen
from hawkes_jax.numerics.expm import TransitionMatrix, expm_metzler
from hawkes_jax.numerics.linalg import matmul, matvec


class ClosedForm(NamedTuple):
    """The moments at one time, and the mean and covariance of z."""

    moments: Moments
    mean: Float[Array, " z"]
    cov: Float[Array, "z z"]


def closed_form(
    system: LinearSystem, t: Array, occupants: Occupants | None = None, *, steady: bool
) -> ClosedForm:
    """The moments at one time. With `steady`, `t` must be late enough to drop the start."""
    if steady:
        result, z, _ = steady_solution(system, t)
        return ClosedForm(result, *z)
    transition, [z] = system.solve(t, system.sources(system.initial_state))
    result = _record(system, z)
    solution = ClosedForm(result, *z)
    return (
        solution if occupants is None else _with_occupants(system, solution, occupants, transition)
    )


def steady_solution(system: LinearSystem, late: Array) -> SteadyState:
    """The limits, which are solved for or else read at a time that is `late` enough."""
    if is_triangular(system):
        return by_substitution(system)
    z, ended = system.settle(late)
    result = with_endless_count(system.form, _record(system, z), _record(system, ended))
    return SteadyState(result, z, ended)


def _record(system: LinearSystem, z: MeanAndCov) -> Moments:
    """The moments of z as totals and, if there are several streams, by stream."""
    (mean, cov), counts, phases = z, system.counts, system.phases
    result = moments_from(system.totals(mean), system.totals(system.totals(cov).T), by_phase=True)
    if system.form.streams == 1:
        return result
    queue = None
    if system.service is not None:
        sums = constant(system.service.by_stream)
        queue = matvec(sums, mean[phases]), matmul(matmul(sums, cov[phases, phases]), sums.T)
    return with_streams(
        result, system.intensities(mean), (mean[counts], cov[counts, counts]), queue
    )


def _with_occupants(
    system: LinearSystem, solution: ClosedForm, occupants: Occupants, transition: TransitionMatrix
) -> ClosedForm:
    """Add those present at time 0, who are given by stream and phase.

    Each moves on its own, so they are multinomial. One minus a probability is formed as the sum of
    the other probabilities, which keeps its digits at short times.
    """
    result: Any = solution.moments
    assert system.service is not None
    (counts, first), phases = occupants, system.phases
    chances = matmul(transition.matrix[phases, phases], first.T)
    absent = 1 - jnp.sum(first, axis=1)
    gone = matvec(first, transition.lost[phases]) + jnp.where(absent < 0, 0, absent)
    if system.form.streams > 1:
        there = matmul(constant(system.service.by_stream), chances)
        result = cast(Any, with_stream_occupants(result, counts * there, gone))
    diagonal = jnp.eye(len(chances), dtype=bool)
    elsewhere = gone + matmul((~diagonal).astype(chances.dtype), chances)
    variances = matvec(chances * elsewhere, counts)
    products = matmul(chances * counts, chances.T)
    mean, cov = (
        matvec(chances, counts),
        jnp.where(diagonal, variances, -(products + products.T) / 2),
    )
    phase_mean = result.phase_mean + system.reported(mean)
    result = dataclasses.replace(
        result,
        queue_mean=jnp.sum(phase_mean),
        queue_var=result.queue_var + jnp.sum(counts * gone * jnp.sum(chances, axis=0)),
        phase_mean=phase_mean,
        phase_cov=result.phase_cov + system.reported(system.reported(cov).T),
    )
    return ClosedForm(
        result, solution.mean.at[phases].add(mean), solution.cov.at[phases, phases].add(cov)
    )


def with_stream_occupants(
    result: Moments, there: Float[Array, "streams groups"], gone: Float[Array, " groups"]
) -> Moments:
    """Add binomial groups to the queues by stream, given their means and chances of having left."""
    assert result.stream_queue_mean is not None
    assert result.stream_queue_cov is not None
    return dataclasses.replace(
        result,
        stream_queue_mean=result.stream_queue_mean + jnp.sum(there, axis=1),
        stream_queue_cov=result.stream_queue_cov + jnp.diag(matvec(there, gone)),
    )


# Fixed service (Theorem 2.6): those in the system are the arrivals of the last window. The paper
# subtracts moments of the count since time 0, which cancel at large times. Here the process
# restarts from its state at the window's start, and every term is non-negative.


def _window(
    system: LinearSystem, end: Array, width: Array, steady: bool
) -> tuple[Float[Array, " streams"], Float[Array, "streams z"]]:
    """The means of the counts in a window, and their covariances with z restarted at the window."""
    before = closed_form(system, end - width, steady=steady)
    state, counts = system.state, system.counts
    (transition, _), [(mean, cov)] = system.solve(width, system.sources(before.mean[state]))
    inherited = matmul(transition[counts, state], before.cov[state, state])
    return mean[counts], cov[counts] + matmul(inherited, transition[:, state].T)


def _least(left: Array, right: Array) -> Array:
    """The minimum, with the derivative of `left` at a tie instead of a blend."""
    return jnp.where(left <= right, left, right)


def window_moments(system: LinearSystem, duration: Array, t: Array, *, steady: bool) -> Moments:
    """`closed_form` for stays of one `duration`."""
    mean, cov = _window(system, t, _least(duration, t), steady)
    with_intensity, variance = system.totals(jnp.sum(cov, axis=0))
    result = dataclasses.replace(
        closed_form(system, t, steady=steady).moments,
        queue_mean=jnp.sum(mean),
        queue_var=variance,
        intensity_queue_cov=with_intensity,
    )
    if system.form.streams == 1:
        return result
    cov = cov[:, system.counts]
    return dataclasses.replace(result, stream_queue_mean=mean, stream_queue_cov=(cov + cov.T) / 2)


def window_autocovariance(
    system: LinearSystem,
    duration: Array,
    earlier: Array,
    lag: Array,
    streams: tuple[Chosen, Chosen],
    *,
    steady: bool,
) -> Float[Array, ""]:
    """The covariance of the queue at `earlier` and `lag` later, for stays of one `duration`.

    The queue at t counts the arrivals in the window (t − duration, t]. The first window is an old
    part and a shared one, and the second is that and a new part. `streams` are those of the later
    queue, and then those of the earlier.
    """
    new, state, (now, then) = _least(duration, lag), system.state, streams

    def with_window(end: Array, width: Array) -> Array:
        cov = _window(system, end, width, steady)[1]
        return jnp.sum(cov if then is None else then[:, None] * cov, axis=0)

    whole, shared = _least(duration, earlier), _least(duration - new, earlier)
    ends = jnp.stack([earlier, earlier, earlier - shared])
    widths = jnp.stack([whole, shared, whole - shared])
    of_whole, of_shared, of_old = jax.vmap(with_window)(ends, widths)
    over_shared, over_gap, over_new = jax.vmap(lambda t: expm_metzler(system.drift, t).matrix)(
        jnp.stack([shared, lag - new, new])
    )
    old_with_shared = matvec(system.response(over_shared, now)[COUNT], of_old[state])
    after_gap = matvec(over_gap[state, state], of_whole[state])
    whole_with_new = matvec(system.response(over_new, now)[COUNT], after_gap)
    return system.totals(of_shared, now)[COUNT] + old_with_shared + whole_with_new
