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

With several streams the longest stay counts, σ² is the variance of the work that all of them bring,
and 1 / (1 − n) is at least the mean number of generations back to an immigrant.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hawkes_jax.models.baselines.piecewise import PiecewiseBaseline
from hawkes_jax.models.parameters import map_by_kind
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService, bin_at
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.streams import laws_in
from hawkes_jax.numerics.linalg import matvec
from hawkes_jax.numerics.loops import map_batches
from hawkes_jax.simulation.servers import Servers

_RELAXATIONS = 10
# A decay matters if it and the slower ones add this share to the variance of the queue.
_LEAST_VARIANCE = 1e-3
_CYCLE_POINTS, _MOST_ENTRIES = 2**12, 2**20

_Laws = Service | tuple[Service, ...]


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
    form: StateSpace, service: _Laws, patience: Service | None, servers: Servers
) -> LongRun:
    """The long run of these arrivals, laws and servers."""
    rate, stay = jnp.sum(form.mean_intensity), mean_stay(form, service)
    load, capacity = rate * stay, 1.0 * servers.most
    periods = _periods(form, (*laws_in(service), patience))
    if (schedule := servers.schedule) is not None:
        mean = jnp.sum(1.0 * schedule.counts) / schedule.length
        capacity = jnp.where(schedule.repeat, mean, capacity)
        periods.append(schedule.length * schedule.step)
    # The rounding of a load must not pass a system that is exactly critical.
    has_room = load < capacity * (1 - 8 * jnp.finfo(load.dtype).eps)
    some_leave = patience is not None or servers.waiting_room is not None

    drift = rate - capacity / stay
    if form.streams == 1 and isinstance(service, Service):
        variance = rate * (_dispersion(form) + service.variance / service.mean**2)
    else:
        variance = _work_variance(form, service) / stay**2
    line = jnp.where(has_room, variance / drift**2, jnp.inf)
    if patience is not None:
        line = jnp.fmin(line, _memory(patience))
    if servers.waiting_room is not None:
        room = 1.0 * servers.waiting_room
        line = jnp.fmin(line, jnp.fmin(room / jnp.abs(drift), room**2 / variance))
    queue = jnp.max(_by_stream(service, _memory)) + jnp.where(load > 0, line, 0)
    warm_up = _RELAXATIONS * (queue + _arrival_relaxation(form, queue))
    if periods:
        period = jnp.max(jnp.stack(periods))
        warm_up = period * jnp.ceil(warm_up / period)
    excitation = matvec(form.mean_jumps, form.mean_intensity) / form.decays[:, None]
    settles = form.is_stable & (has_room | some_leave)
    return LongRun(form.branching_ratio, rate, load, capacity, settles, excitation, warm_up)


def has_breaks(form: StateSpace) -> bool:
    """Whether a baseline steps at given times, which makes time 0 special."""
    if not isinstance(form.baselines, tuple):
        return False
    # A constant among cycles is held as a baseline with no break.
    steps = [len(each.breaks) for each in form.baselines if isinstance(each, PiecewiseBaseline)]
    return any(steps) or not form.has_cycle


def _periods(form: StateSpace, laws: Sequence[Service | None]) -> list[Array]:
    """The period of each cycle in the arrivals and the laws."""
    periods = [law.period for law in laws if isinstance(law, PeriodicService)]
    if not isinstance(form.baselines, tuple):
        return periods + ([form.period] if form.has_cycle else [])
    return periods + [each.period for each in form.baselines if hasattr(each, "period")]  # pyright: ignore


def _by_stream(service: _Laws, read: Callable[[Service], Array]) -> Array:
    """`read` of a shared law, or of each stream's. It is traced once for each kind of law."""
    return map_by_kind(read, service) if isinstance(service, tuple) else read(service)


def _memory(law: Service) -> Array:
    """The mean of a law, or its mean residual life if that is longer."""
    return jnp.fmax(law.mean, (law.mean + law.variance / law.mean) / 2)


def _dispersion(form: StateSpace) -> Array:
    """The variance of a long count over its mean: (1 + n² Var[Y] / E[Y]²) / (1 − n)²."""
    ratio, marks = form.branching_ratio, form.marks
    spread = 0 if marks is None else jnp.where(ratio > 0, marks.variance / marks.mean**2, 0)
    return (1 + ratio**2 * spread) / (1 - ratio) ** 2


def _work_variance(form: StateSpace, service: _Laws) -> Array:
    """The variance of the work that arrives in a long time, over that time.

    It is Σⱼ λⱼ (wⱼ² + Var[Sⱼ] + (wⱼ − E[Sⱼ])² Var[Y] / E[Y]²), where w = (I − Gᵀ)⁻¹ E[S] is the
    mean work of an arrival with all its descendants.
    """
    means = _by_stream(service, lambda law: law.mean) * jnp.ones(form.streams)
    work, marks = (
        jnp.linalg.solve(np.eye(form.streams) - form.branching_matrix.T, means),
        form.marks,
    )
    spread = 0 if marks is None else jnp.where(marks.mean > 0, marks.variance / marks.mean**2, 0)
    each = work**2 + _by_stream(service, lambda law: law.variance) + (work - means) ** 2 * spread
    return jnp.sum(form.mean_intensity * each)


def _arrival_relaxation(form: StateSpace, queue_relaxation: Array) -> Array:
    """The relaxation time of the slowest decay that matters to a queue."""
    gap, decays = 1 - form.branching_ratio, form.decays
    if form.streams > 1:
        rates = form.mean_intensity
        gap = jnp.fmin(gap, jnp.sum(rates) / jnp.sum(form.with_descendants(rates)))
    offspring = jnp.max(jnp.sum(form.mean_jumps, axis=1), axis=1) / decays
    of_slower = jnp.sum(jnp.where(decays <= decays[:, None], offspring, 0), axis=1)
    times = 1 / (decays * gap)
    variance_share = (of_slower / gap) ** 2 * jnp.minimum(queue_relaxation / times, 1)
    return jnp.max(jnp.where(variance_share > _LEAST_VARIANCE, times, 0))


def mean_stay(form: StateSpace, service: _Laws) -> Array:
    """The mean stay of an arrival. It weighs streams, and a periodic law's bins, by their rates."""
    laws = laws_in(service)
    if form.has_cycle and any(isinstance(law, PeriodicService) for law in laws):
        span = jnp.max(jnp.stack(_periods(form, laws)))
        times = (jnp.arange(_CYCLE_POINTS) + 0.5) * (span / _CYCLE_POINTS)
        weights = _cyclic_intensity(form, times, span)
        means = _by_stream(service, lambda law: _means_at(law, times))
    elif isinstance(service, tuple):
        weights, means = form.mean_intensity, _by_stream(service, lambda law: law.mean)
    else:
        return service.mean
    total, unweighted = jnp.sum(weights), jnp.mean(_by_stream(service, lambda law: law.mean))
    return jnp.where((total > 0) & (total < jnp.inf), jnp.sum(weights * means) / total, unweighted)


def _means_at(law: Service, times: Array) -> Array:
    """The mean of a stay that begins at each time."""
    if not isinstance(law, PeriodicService):
        return jnp.broadcast_to(law.mean, times.shape)
    return jnp.stack([each.mean for each in law.laws])[bin_at(law, times)]


def _cyclic_intensity(form: StateSpace, times: Array, span: Array) -> Float[Array, "streams times"]:
    """The long-run mean intensity at even steps through a cycle, up to a factor."""
    if form.clock is not None:
        return form.clock.speed(times) * (form.mean_intensity[:, None] if form.streams > 1 else 1)
    assert isinstance(form.baselines, tuple)
    is_cycle = np.array([hasattr(each, "period") for each in form.baselines])
    spectrum = jnp.fft.rfft(jnp.where(is_cycle, form.baseline(times), form.mean_baseline), axis=0)

    # The mean intensity is the baseline filtered by (I − the kernel's Fourier transform)⁻¹.
    def filtered(harmonic: Array) -> Array:
        rates = form.decays + 2j * jnp.pi / span * harmonic
        gap = np.eye(form.streams) - jnp.sum(form.mean_jumps / rates[:, None, None], axis=0)
        own = spectrum[harmonic]
        return own / gap[0] if form.streams == 1 else jnp.linalg.solve(gap, own)

    at_once = max(_MOST_ENTRIES // form.jumps.size, 1)
    return jnp.fft.irfft(map_batches(filtered, jnp.arange(len(spectrum)), at_once).T)
