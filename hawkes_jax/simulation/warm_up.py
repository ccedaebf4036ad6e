"""Whether a queue with finitely many servers settles, and how long it takes to forget its start.

The default warm-up is ten times the sum of three relaxation times:

- Service: the mean residual stay E[S²] / 2E[S], or the mean stay if that is longer.
- The line: σ² / d², which is half the relaxation time of the reflected Brownian motion with drift
  d = λ − c / E[S] and variance σ² = λ (I + Var[S] / E[S]²), where I is the index of dispersion of
  the arrivals (Whitt, "Planning queueing simulations", 1989). Patience bounds it, and so does the
  time in which that motion crosses a limited waiting room.
- Arrivals: 1 / (βₖ (1 − n)) for the slowest decay that matters, at the branching ratio n. Paths
  start at the mean excitation, so only its variance has to build up. The slow tail of a power law
  adds little of that, and is left out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService, bin_at
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.linalg import matvec
from hawkes_jax.simulation.servers import Servers

_RELAXATIONS = 10
# A decay matters if it and the slower ones add this share to the variance of the queue.
_LEAST_VARIANCE = 1e-3
_CYCLE_POINTS = 2**12


class LongRun(NamedTuple):
    """What a model does in the long run.

    Attributes:
        branching_ratio: That of the arrivals.
        rate: Their mean rate, or `inf` if they explode.
        load: The mean number of servers that they would keep busy.
        capacity: The mean number of servers of a schedule that repeats, or else the most.
        settles: Whether the arrivals are stable and the line does not grow for ever.
        excitation: The mean of x.
        warm_up: A time after which a start from empty and at `excitation` is forgotten. It is a
            whole number of the longest cycle.
    """

    branching_ratio: Float[Array, ""]
    rate: Float[Array, ""]
    load: Float[Array, ""]
    capacity: Float[Array, ""]
    settles: Bool[Array, ""]
    excitation: Float[Array, "decays streams"]
    warm_up: Float[Array, ""]


def long_run(
    form: StateSpace, service: Service, patience: Service | None, servers: Servers
) -> LongRun:
    """The long run of these arrivals, laws and servers."""
    rate, stay = jnp.sum(form.mean_intensity), mean_stay(form, service)
    load, capacity = rate * stay, 1.0 * servers.most
    periods = [law.period for law in (service, patience) if isinstance(law, PeriodicService)]
    periods += [form.period] if form.has_cycle and form.streams == 1 else []
    if (schedule := servers.schedule) is not None:
        mean = jnp.sum(1.0 * schedule.counts) / schedule.length
        capacity = jnp.where(schedule.repeat, mean, capacity)
        periods.append(schedule.length * schedule.step)
    # The rounding of a load must not pass a system that is exactly critical.
    has_room = load < capacity * (1 - 8 * jnp.finfo(load.dtype).eps)
    some_leave = patience is not None or servers.waiting_room is not None

    drift = rate - capacity / stay
    variance = rate * (_dispersion(form) + service.variance / service.mean**2)
    line = jnp.where(has_room, variance / drift**2, jnp.inf)
    if patience is not None:
        line = jnp.fmin(line, _memory(patience))
    if servers.waiting_room is not None:
        room = 1.0 * servers.waiting_room
        line = jnp.fmin(line, jnp.fmin(room / jnp.abs(drift), room**2 / variance))
    queue = _memory(service) + jnp.where(load > 0, line, 0)
    warm_up = _RELAXATIONS * (queue + _arrival_relaxation(form, queue))
    if periods:
        period = jnp.max(jnp.stack(periods))
        warm_up = period * jnp.ceil(warm_up / period)
    excitation = matvec(form.mean_jumps, form.mean_intensity) / form.decays[:, None]
    settles = form.is_stable & (has_room | some_leave)
    return LongRun(form.branching_ratio, rate, load, capacity, settles, excitation, warm_up)


def _memory(law: Service) -> Array:
    """The mean of a law, or its mean residual life if that is longer."""
    return jnp.fmax(law.mean, (law.mean + law.variance / law.mean) / 2)


def _dispersion(form: StateSpace) -> Array:
    """The variance of a long count over its mean: (1 + n² Var[Y] / E[Y]²) / (1 − n)²."""
    ratio, marks = form.branching_ratio, form.marks
    spread = 0 if marks is None else jnp.where(ratio > 0, marks.variance / marks.mean**2, 0)
    return (1 + ratio**2 * spread) / (1 - ratio) ** 2


def _arrival_relaxation(form: StateSpace, queue_relaxation: Array) -> Array:
    """The relaxation time of the slowest decay that matters to a queue."""
    gap, decays = 1 - form.branching_ratio, form.decays
    offspring = jnp.max(jnp.sum(form.mean_jumps, axis=1), axis=1) / decays
    of_slower = jnp.sum(jnp.where(decays <= decays[:, None], offspring, 0), axis=1)
    times = 1 / (decays * gap)
    variance_share = (of_slower / gap) ** 2 * jnp.minimum(queue_relaxation / times, 1)
    return jnp.max(jnp.where(variance_share > _LEAST_VARIANCE, times, 0))


def mean_stay(form: StateSpace, service: Service) -> Array:
    """The mean stay of an arrival, which weighs a periodic law's bins by the mean intensity."""
    if not (isinstance(service, PeriodicService) and form.has_cycle and form.streams == 1):
        return service.mean
    span = jnp.maximum(form.period, service.period)
    times = (jnp.arange(_CYCLE_POINTS) + 0.5) * (span / _CYCLE_POINTS)
    if form.clock is not None:
        weights = form.clock.speed(times)
    else:
        # The mean intensity is the baseline filtered by 1 / (1 − the kernel's Fourier transform).
        frequencies = 2j * jnp.pi / span * jnp.arange(_CYCLE_POINTS // 2 + 1)[:, None]
        kernel = jnp.sum(form.mean_jumps[:, 0, 0] / (form.decays + frequencies), axis=1)
        weights = jnp.fft.irfft(jnp.fft.rfft(form.baseline(times)[:, 0]) / (1 - kernel))
    means = jnp.stack([law.mean for law in service.laws])[bin_at(service, times)]
    total = jnp.sum(weights)
    return jnp.where(total > 0, jnp.sum(weights * means) / total, service.mean)
