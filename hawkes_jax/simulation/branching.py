"""A long log of a stable process, as a branching process (Hawkes and Oakes, 1974).

Every arrival has a Poisson number of children, each an exponential delay later. A pool of arrivals
therefore has a Poisson number in all, and each picks its parent at random. The next pool is those
children, topped up with the baseline's next arrivals. That takes a third of the work of a lane.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.models.hawkes import Hawkes, varies
from hawkes_jax.numerics.fast_math import as_uniform, exponential, random_words

# The twelve bits that a word has beyond a float's 52 pick the parent.
_POOL, _ROUNDS = 2**12, 16
# At this ratio a pool's children overflow the next pool with a chance of 1e-24.
_HIGHEST_RATIO = 0.85


def suits_clusters(arrivals: Hawkes, horizon: float) -> bool:
    """Whether the method applies, and the log is long enough to gain by it."""
    if varies(arrivals) or arrivals.initial_intensity is not None:
        return False
    baseline, jump, decay = map(float, (arrivals.baseline, arrivals.jump, arrivals.decay))
    return jump <= _HIGHEST_RATIO * decay and baseline * horizon >= 4 * _POOL


def cluster_times(arrivals: Hawkes, key: Array, horizon: float) -> Iterator[np.ndarray]:
    """The arrival times up to the horizon, in no order, a block at a time. It needs float64."""
    baseline, jump, decay = map(float, (arrivals.baseline, arrivals.jump, arrivals.decay))
    sizes, clock = np.random.default_rng(np.asarray(jax.random.key_data(key))), 0.0

    def draw(pool: Array | np.ndarray, block: int) -> tuple[Array, Array]:
        nonlocal clock
        children = sizes.poisson(_POOL * jump / decay, _ROUNDS).clip(max=_POOL - 1)
        children[0] *= block > 0
        edges = clock + np.cumsum(np.append(0, sizes.gamma(_POOL - children))) / baseline
        clock = edges[-1]
        return _pools(pool, key, block, children, edges, decay)

    coming, block = draw(np.zeros(_POOL), 0), 0
    while True:
        (pool, times), block = coming, block + 1
        coming, times = draw(pool, block), np.asarray(times)
        yield times.ravel() if times.max() <= horizon else times[times <= horizon]
        # The last slot of a pool holds the baseline's latest arrival.
        if times[-1].min() > horizon:
            return


@jax.jit
@portable
def _pools(
    pool: Array, key: Array, block: Array, children: Array, edges: Array, decay: Array
) -> tuple[Array, Array]:
    """The last of the next pools, and all. The baseline's arrivals fill `edges[i : i + 2]`."""
    words, slots = random_words(jax.random.fold_in(key, block), (_ROUNDS, _POOL)), jnp.arange(_POOL)

    def breed(pool: Array, row: tuple) -> tuple[Array, Array]:
        words, children, first, last = row
        uniforms, parents = as_uniform(words), (words % _POOL).astype(jnp.uint32)
        born = pool.at[parents].get(mode="promise_in_bounds") + exponential(uniforms) * (1 / decay)
        fresh = jnp.where(slots == _POOL - 1, last, first + (last - first) * uniforms)
        pool = jnp.where(slots < children, born, fresh)
        return pool, pool

    return lax.scan(breed, pool, (words, children, edges[:-1], edges[1:]))
