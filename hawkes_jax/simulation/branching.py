"""A long log of a stable process with one stream and no marks, drawn as a branching process.

Immigrants arrive as a Poisson process of rate μ. Every arrival has Poisson(Jₖ / βₖ) children of
kind k, each an Exp(βₖ) delay later (Hawkes and Oakes, "A cluster process representation of a
self-exciting process", 1974). A pool of n arrivals therefore has Poisson(n Σₖ Jₖ / βₖ) children in
all, and each picks its parent and its kind at random. The next pool is those children, topped up to
n with the next immigrants. With one decay an arrival takes a third of the work that it does in
`next_arrival`, and further decays add little.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.fast_math import as_uniform, exponential, random_words, uniform

# The twelve bits that a word has beyond a float's 52 pick the parent.
POOL, _POOLS_IN_BLOCK = 2**12, 16
# At this branching ratio a pool's children overflow the next pool with a chance of 1e-24.
_HIGHEST_RATIO = 0.85

_State = TypeVar("_State")


def terms_of(form: StateSpace) -> tuple[float, np.ndarray, np.ndarray]:
    """μ, the Jₖ and the βₖ."""
    return np.asarray(form.baselines).item(), np.ravel(form.jumps), np.asarray(form.decays)


def suits_branching(form: StateSpace, horizon: float) -> bool:
    """Whether the method applies, and the log is long enough to gain by it."""
    extras = form.initial_state, form.marks, form.clock
    if form.streams > 1 or form.has_varying_baseline or any(x is not None for x in extras):
        return False
    baseline, jumps, decays = terms_of(form)
    jump = float(np.sum(jumps * (decays[0] / decays)))  # As many children, at the first decay.
    return jump <= _HIGHEST_RATIO * float(decays[0]) and baseline * horizon >= 4 * POOL


def stationary_count(form: StateSpace, horizon: float) -> float:
    """The mean count in the steady state, which bounds that of a form that `suits_branching`."""
    baseline, jumps, decays = terms_of(form)
    return horizon * baseline / (1 - float(np.sum(jumps / decays)))


def drawn_ahead(
    draw: Callable[[_State, int], tuple[_State, Array]], state: _State
) -> Iterator[np.ndarray]:
    """The numbered blocks of `draw`. The device draws the next one while the host reads this."""
    pending = draw(state, 0)
    for block in itertools.count(1):
        state, times = pending
        pending = draw(state, block)
        yield np.asarray(times)


def branching_times(form: StateSpace, key: Array, horizon: float) -> Iterator[np.ndarray]:
    """The arrival times up to the horizon, in no order, a block at a time. It needs float64."""
    baseline, jumps, decays = terms_of(form)
    offspring = np.cumsum(jumps / decays)
    rng, last_immigrant = np.random.default_rng(np.asarray(jax.random.key_data(key))), 0.0

    def draw(pool: Array | np.ndarray, block: int) -> tuple[Array, Array]:
        nonlocal last_immigrant
        children = rng.poisson(POOL * offspring[-1], _POOLS_IN_BLOCK).clip(max=POOL - 1)
        children[0] *= block > 0
        edges = last_immigrant + np.cumsum(np.append(0, rng.gamma(POOL - children))) / baseline
        last_immigrant = edges[-1]
        return _next_pools(pool, key, block, children, edges, offspring, decays)

    for times in drawn_ahead(draw, np.zeros(POOL)):
        yield times.ravel() if times.max() <= horizon else times[times <= horizon]
        # Whatever comes later descends from the last pool, or follows the immigrant that ends it.
        if times[-1].min() > horizon:
            return


@jax.jit
@portable
def _next_pools(
    pool: Array,
    key: Array,
    block: Array,
    children: Array,
    edges: Array,
    offspring: Array,
    decays: Array,
) -> tuple[Array, Array]:
    """The last of a block of pools, and all of them.

    Pool i starts with `children[i]` children of the one before. Its last immigrant comes at
    `edges[i + 1]`, and given that, the others are uniform from `edges[i]` on. `offspring` is the
    running sum of the Jₖ / βₖ.
    """
    key, shape, slots = jax.random.fold_in(key, block), (_POOLS_IN_BLOCK, POOL), jnp.arange(POOL)
    means = jnp.broadcast_to(1 / decays[0], _POOLS_IN_BLOCK)
    if len(decays) > 1:
        key, kind_key = jax.random.split(key)
        shares = uniform(kind_key, shape) * offspring[-1]
        means = (1 / decays)[
            jnp.searchsorted(offspring[:-1], shares, "right", method="scan_unrolled")
        ]

    def next_pool(pool: Array, row: tuple) -> tuple[Array, Array]:
        words, means, children, first, last = row
        uniforms, parents = as_uniform(words), (words % POOL).astype(jnp.uint32)
        born = pool.at[parents].get(mode="promise_in_bounds") + exponential(uniforms) * means
        immigrants = jnp.where(slots == POOL - 1, last, first + (last - first) * uniforms)
        pool = jnp.where(slots < children, born, immigrants)
        return pool, pool

    return lax.scan(
        next_pool, pool, (random_words(key, shape), means, children, edges[:-1], edges[1:])
    )
