"""The stays of arrivals, whose law may depend on when they come and on their stream."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_jax.models.parameters import stacked
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService, bin_at
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import fori_loop, scan
from hawkes_jax.simulation.clock import both_words


def draw_stays(
    service: Service | tuple[Service, ...],
    key: PRNGKeyArray,
    starts: DoubleWord,
    streams: Int[Array, " slots"] | None = None,
) -> Float[Array, " slots"]:
    """Independent stays that begin at these times. A law for each stream needs `streams`."""
    if isinstance(service, tuple):
        assert streams is not None
        return _stays_by_law(service, key, starts, streams)
    if not isinstance(service, PeriodicService):
        return service.sample(key, starts.high.shape)
    # An empty slot may have no finite time.
    words = (jnp.where(jnp.isfinite(starts.high), word, 0) for word in both_words(starts))
    return _stays_by_law(service.laws, key, starts, bin_at(service, DoubleWord(*words)))


def _stays_by_law(
    laws: tuple[Service, ...], key: Array, starts: DoubleWord, bins: Int[Array, " slots"]
) -> Array:
    """Each law draws for its own slots, a chunk at a time, so many laws cost no more than few."""
    slots, count = len(bins), len(laws)
    chunk, order = -(-slots // (2 * count)), _stable_order(bins, count)
    edges = jnp.searchsorted(bins[order], jnp.arange(count + 1, dtype=jnp.int32))

    def fill(stays: Array, member: tuple[Array, Service]) -> tuple[Array, None]:
        own, law = member
        first, end = edges[own], edges[own + 1]

        def draw(index: Array, stays: Array) -> Array:
            ranks = first + index * chunk + jnp.arange(chunk, dtype=jnp.int32)
            own_starts = jax.tree.map(lambda word: word[order[ranks]], starts)
            drawn = draw_stays(law, jax.random.fold_in(key, ranks[0]), own_starts)
            return stays.at[jnp.where(ranks < end, order[ranks], slots)].set(drawn, mode="drop")

        return fori_loop(jnp.int32(0), -((first - end) // chunk), draw, stays), None

    stays = jnp.zeros(slots)
    for group in stacked(laws):
        stays = scan(fill, stays, group)[0]
    return stays


def _stable_order(bins: Int[Array, " slots"], count: int) -> Int[Array, " slots"]:
    """`argsort` of numbers below `count`. XLA sorts one array of keys in a third of the time."""
    if count * (slots := len(bins)) >= 2**31:
        return jnp.argsort(bins).astype(jnp.int32)
    keys = bins.astype(jnp.int32) * slots + jnp.arange(slots, dtype=jnp.int32)
    return jnp.sort(keys, stable=False) % slots
