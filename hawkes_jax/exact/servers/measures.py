"""The measures of performance, as means of rewards over the levels of the chain.

An arrival that finds k waiting passes k + 1 exponential stages, whatever arrives later. With c
servers and patience of rate γ it is served with probability c / (c + (k + 1) γ), and then after
stages of rates c + γ, …, c + (k + 1) γ. In that order they are a pure birth process, whose count N
at time t is negative binomial, so service starts late if N ≤ k.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkes_jax._utils.validation import float_type
from hawkes_jax.exact.servers.chain import (
    Levels,
    Rates,
    constant_function,
    geometric_tail,
    relative_intensity,
)
from hawkes_jax.numerics.linalg import matmul, matvec
from hawkes_jax.numerics.phi_functions import phi1
from hawkes_jax.numerics.qbd import (
    Blocks,
    Censored,
    bottom_row,
    descend,
    expm_minus_identity,
    step_down,
)
from hawkes_jax.numerics.special import log_gamma_prefactor


class _Rewards(NamedTuple):
    """The columns of the sweep: three time averages, then shares of all arrivals."""

    time: Array
    busy: Array
    waiting: Array
    undelayed: Array
    delayed: Array
    served_after_wait: Array
    served_late: Array
    at_top: Array


class Measures(NamedTuple):
    """What the sweep gives. The other fields of `Performance` follow by Little's law."""

    delay_probability: Array
    service_level: Array
    blocking_probability: Array
    busy_mean: Array
    waiting_mean: Array


def stages_passed(count: Array, servers: Array, abandonment: Array, time: Array) -> Array:
    """P(N = count). N is Poisson if nobody leaves.

    It is a ratio of Poisson terms in Stirling's form, which keeps its digits at large counts
    (Loader, "Fast and accurate computation of binomial probabilities", 2000).
    """
    first, effective_time = servers + abandonment, time * phi1(-abandonment * time)
    none = jnp.exp(-first * time)
    one = none * first * effective_time
    two = one * (first + abandonment) * effective_time / 2

    # The three above have derivatives at a time of zero, where the logarithms below have none.
    many, patient = jnp.maximum(count, 3), abandonment == 0
    time, rate = jnp.where(time > 0, time, 1), jnp.where(patient, 1, abandonment)
    shape = servers / rate + 1
    trials, exponent = shape + many, jnp.minimum(rate * time, 60)
    mean = jnp.where(patient, servers * time, -trials * jnp.expm1(-exponent))
    counts = jnp.stack(jnp.broadcast_arrays(many, shape, trials), axis=-1)
    means = jnp.stack([mean, trials * jnp.exp(-exponent), trials], axis=-1)
    logs = log_gamma_prefactor(counts, means)
    more = jnp.exp(logs[..., 0] + jnp.where(patient, 0, logs[..., 1] - logs[..., 2])) / many
    more = jnp.where(effective_time > 0, more, 0)
    return jnp.select([count == 0, count == 1, count == 2], [none, one, two], more)


def _rewards(blocks: Blocks, rates: Rates, levels: Levels, level: Array) -> Array:
    """The rewards of a level below the top."""
    one, arrival = constant_function(len(blocks.up)), relative_intensity(blocks)
    delayed = level >= levels.servers
    served = levels.servers / levels.down_rate(rates, jnp.maximum(level + 1, levels.servers))
    rewards = _Rewards(
        time=one,
        busy=levels.busy(level) * one,
        waiting=levels.waiting(level) * one,
        undelayed=~delayed * arrival,
        delayed=delayed * arrival,
        served_after_wait=delayed * served * arrival,
        served_late=0 * one,
        at_top=0 * one,
    )
    return jnp.stack(rewards, axis=1)


def _blocking_top(blocks: Blocks, rates: Rates, levels: Levels, top: Array) -> Censored:
    """A level at which arrivals are turned away, and still excite."""
    rewards = _Rewards(*_rewards(blocks, rates, levels, top).T)
    rewards = rewards._replace(served_after_wait=rewards.at_top, at_top=relative_intensity(blocks))
    return Censored(-blocks.phase, jnp.stack(rewards, axis=1), jnp.ones(()))


def _geometric_top(blocks: Blocks, rates: Rates, levels: Levels) -> Censored:
    """Level c with all above it. Those served late sum to exp(−ct (I − R)) (I − R)⁻¹ λ / E[λ]."""
    tail, servers = geometric_tail(blocks, levels), levels.servers.astype(float)
    time, delayed = tail.total[:, 0], matvec(tail.total, relative_intensity(blocks))
    generator = servers * (tail.ratio - jnp.eye(len(time)))
    sums = _Rewards(
        time=time,
        busy=servers * time,
        waiting=matvec(tail.ratio, matvec(tail.total, time)),
        undelayed=0 * time,
        delayed=delayed,
        served_after_wait=delayed,
        served_late=delayed + matvec(expm_minus_identity(rates.within * generator), delayed),
        at_top=0 * time,
    )
    return Censored(tail.generator, jnp.stack(sums, axis=1), jnp.ones(()))


class MeasuresQuery(eqx.Module):
    """The `Query` of `performance`."""

    @property
    def results(self) -> int:
        return len(Measures._fields)

    @property
    def floor(self) -> float:
        return 1e-6 if float_type() == np.float64 else 1e-3

    def __call__(
        self, blocks: Blocks, rates: Rates, levels: Levels, top: Array
    ) -> tuple[Array, Array]:
        servers = levels.servers
        served, late = map(_Rewards._fields.index, ("served_after_wait", "served_late"))

        def step(level: Array, above: Censored) -> Censored:
            rewards = _rewards(blocks, rates, levels, level)
            below = step_down(blocks, above, levels.down_rate(rates, level + 1), rewards)
            if levels.repeating:
                return below
            # If N is the number waiting at this level, all who find this many or more are late.
            count = levels.waiting(level)
            chance = stages_passed(count, levels.busy(servers), rates.abandonment, rates.within)
            added = jnp.where(level >= servers, chance, 0) * below.sums[:, served, None]
            return below._replace(sums=below.sums + added * (jnp.arange(rewards.shape[1]) == late))

        if levels.repeating:
            first = _geometric_top(blocks, rates, levels)
        else:
            first = _blocking_top(blocks, rates, levels, top)
        bottom = descend(step, top, first)
        means = _Rewards(*matmul(bottom_row(bottom)[None], bottom.sums)[0])
        measures = Measures(
            delay_probability=means.delayed,
            service_level=means.undelayed + (means.served_after_wait - means.served_late),
            blocking_probability=jnp.where(top == levels.capacity, means.at_top, 0),
            busy_mean=means.busy,
            waiting_mean=means.waiting,
        )
        return jnp.stack(measures), means.at_top
