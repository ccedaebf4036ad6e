"""A long log of a stable process with one decay and one stream, drawn as a branching process.

Immigrants arrive as a Poisson process of rate μ. Every arrival has Poisson(J / β) children, each an
Exp(β) delay later (Hawkes and Oakes, "A cluster process representation of a self-exciting process",
1974). A pool of n arrivals therefore has Poisson(nJ / β) children in all, and each picks its parent
at random. The next pool is those children, topped up to n with the next immigrants. An arrival
takes a third of the work that it does in `next_arrival`.
"""

import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.fast_math import as_uniform, exponential, random_words

# The twelve bits that a word has beyond a float's 52 pick the parent.
_POOL, _POOLS_IN_BLOCK = 2**12, 16
# At this branching ratio a pool's children overflow the next pool with a chance of 1e-24.
_HIGHEST_RATIO = 0.85


def _scalars(form: StateSpace) -> list[float]:
    """μ, J and β."""
    return [np.asarray(x).item() for x in (form.baselines, form.jumps, form.decays)]


def suits_branching(form: StateSpace, horizon: float) -> bool:
    """Whether the method applies, and the log is long enough to gain by it."""
    if form.shape != (1, 1) or form.has_varying_baseline or form.initial_state is not None:
        return False
    baseline, jump, decay = _scalars(form)
    return jump <= _HIGHEST_RATIO * decay and baseline * horizon >= 4 * _POOL


def stationary_count(form: StateSpace, horizon: float) -> float:
    """The mean count in the steady state, which bounds that of a form that `suits_branching`."""
    baseline, jump, decay = _scalars(form)
    return horizon * baseline / (1 - jump / decay)


def branching_times(form: StateSpace, key: Array, horizon: float) -> Iterator[np.ndarray]:
    """The arrival times up to the horizon, in no order, a block at a time. It needs float64."""
    baseline, jump, decay = _scalars(form)
    rng, last_immigrant = np.random.default_rng(np.asarray(jax.random.key_data(key))), 0.0

    def draw(pool: Array | np.ndarray, block: int) -> tuple[Array, Array]:
        nonlocal last_immigrant
        children = rng.poisson(_POOL * jump / decay, _POOLS_IN_BLOCK).clip(max=_POOL - 1)
        children[0] *= block > 0
        edges = last_immigrant + np.cumsum(np.append(0, rng.gamma(_POOL - children))) / baseline
        last_immigrant = edges[-1]
        return _next_pools(pool, key, block, children, edges, decay)

    pending = draw(np.zeros(_POOL), 0)
    for block in itertools.count(1):
        # The device draws the next block while the host reads this one.
        pool, times = pending
        pending, times = draw(pool, block), np.asarray(times)
        yield times.ravel() if times.max() <= horizon else times[times <= horizon]
        # Whatever comes later descends from the last pool, or follows the immigrant that ends it.
        if times[-1].min() > horizon:
            return


@jax.jit
@portable
def _next_pools(
    pool: Array, key: Array, block: Array, children: Array, edges: Array, decay: Array
) -> tuple[Array, Array]:
    """The last of a block of pools, and all of them.

    Pool i starts with `children[i]` children of the one before. Its last immigrant comes at
    `edges[i + 1]`, and given that, the others are uniform from `edges[i]` on.
    """
    words = random_words(jax.random.fold_in(key, block), (_POOLS_IN_BLOCK, _POOL))
    slots = jnp.arange(_POOL)

    def next_pool(pool: Array, row: tuple) -> tuple[Array, Array]:
        words, children, first, last = row
        uniforms, parents = as_uniform(words), (words % _POOL).astype(jnp.uint32)
        born = pool.at[parents].get(mode="promise_in_bounds") + exponential(uniforms) * (1 / decay)
        immigrants = jnp.where(slots == _POOL - 1, last, first + (last - first) * uniforms)
        pool = jnp.where(slots < children, born, immigrants)
        return pool, pool

    return lax.scan(next_pool, pool, (words, children, edges[:-1], edges[1:]))
