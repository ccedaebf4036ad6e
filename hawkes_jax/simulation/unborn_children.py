"""A very long log of a process with one decay, drawn in the order of time so that it needs no sort.

In the branching process of `branching`, every arrival has Poisson(J / β) children, each an Exp(β)
delay later. The delays have no memory, so the number N of children who are still to come is a
Markov chain. The next arrival comes after

    E / (μ + βN),    with E standard exponential,

and is one of those children with the chance βN / (μ + βN). Its own children then join N. Only a few
additions and one comparison wait for the arrival before, and the rest is done for a whole block.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import tuning
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.fast_math import as_uniform, exponential, random_words
from hawkes_jax.numerics.loops import as_one_call
from hawkes_jax.simulation.branching import (
    POOL,
    drawn_ahead,
    stationary_count,
    suits_branching,
    terms_of,
)

_POOLS_IN_BLOCK = 16
# A shorter log is sorted in a few milliseconds.
_FEWEST_EVENTS = 2**18


class _Chain(NamedTuple):
    """The time of the last arrival, and N just after it."""

    time: Any
    unborn: Any


def suits_unborn_children(form: StateSpace, horizon: float) -> bool:
    """Whether the method applies, and the log and the device are such as to gain by it."""
    if len(form.decays) > 1 or not tuning().scalar_loops or not suits_branching(form, horizon):
        return False
    return stationary_count(form, horizon) >= _FEWEST_EVENTS


def ordered_times(form: StateSpace, key: Array, horizon: float) -> Iterator[np.ndarray]:
    """The arrival times up to the horizon, in order, a block at a time. It needs float64."""
    baseline, (jump,), (decay,) = terms_of(form)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    rates, chain = jax.device_put((np.array([baseline, decay]), _Chain(np.zeros(()), np.int32(0))))

    def draw(chain: _Chain, block: int) -> tuple[_Chain, Array]:
        children = rng.poisson(POOL * jump / decay, _POOLS_IN_BLOCK)
        return _next_arrivals(chain, key, block, children, rates)

    for times in drawn_ahead(draw, chain):
        yield times[: times.searchsorted(horizon, "right")]
        if times[-1] > horizon:
            return


@jax.jit
@portable
def _next_arrivals(
    chain: _Chain, key: Array, block: Array, children: Array, rates: Array
) -> tuple[_Chain, Array]:
    """The chain after a block of arrivals, and their times. `rates` holds μ and β.

    The i-th `POOL` arrivals have `children[i]` children in all, of which each picks its parent.
    """
    slots = jnp.arange(_POOLS_IN_BLOCK * POOL, dtype=jnp.int32)
    waits, choices = random_words(jax.random.fold_in(key, block), (2, len(slots)))
    parents = slots & -POOL | (waits % POOL).astype(jnp.int32)
    is_child = (jnp.arange(POOL) < children[:, None]).astype(jnp.int32).ravel()
    births = jnp.zeros_like(slots).at[parents].add(is_child, wrap_negative_indices=False)
    # A uniform number u is below βN / (μ + βN) just when N is above μu / (β (1 − u)).
    uniforms = as_uniform(choices)
    thresholds = jnp.minimum(rates[0] * uniforms / (rates[1] * (1 - uniforms)), 2**31 - 1)
    rows = exponential(as_uniform(waits)), thresholds.astype(jnp.int32), births
    return as_one_call(_follow_chain, chain, rows, rates)


def _follow_chain(chain: _Chain, rows: tuple[Array, ...], rates: Array) -> tuple[_Chain, Array]:
    baseline, decay = rates

    def arrive(chain: _Chain, row: tuple[Array, ...]) -> tuple[_Chain, Array]:
        amount, threshold, births = row
        time = chain.time + amount / (baseline + decay * chain.unborn)
        return _Chain(time, chain.unborn + births - (chain.unborn > threshold)), time

    # Between the steps that are unrolled the chain stays in registers.
    return lax.scan(arrive, chain, rows, unroll=8)
