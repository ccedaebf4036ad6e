"""`pmf`, `tail_probability` and `quantile`, for a queue with finitely many servers."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import check_memory
from hawkes_jax._utils.validation import float_type, is_traced, one_of, show
from hawkes_jax.exact.servers.chain import UNLIMITED, Levels
from hawkes_jax.exact.servers.conditions import levels_of, rates_of, refuse_nan
from hawkes_jax.exact.servers.distribution import PmfQuery, TailQuery
from hawkes_jax.exact.servers.performance import clipped
from hawkes_jax.exact.servers.refinement import steady_results
from hawkes_jax.models.multi_server import MultiServerQueue
from hawkes_jax.models.queue import prepared_servers
from hawkes_jax.models.streams import chosen_streams

_TRIED_AT_ONCE = 64
# The most that a sweep keeps for each level of a pmf, and for each threshold of a tail.
_BYTES_A_LEVEL = 8 * 4 * 216 * 5


def steady_chain(
    model: MultiServerQueue, t: Any, of: str | None, stream: Any
) -> tuple[Array, Levels]:
    """The rates and the levels of a model, if `t` and `of` ask about its steady number."""
    bare = prepared_servers(model)
    chosen_streams(model.arrivals, stream)  # A chain has one stream, so this only checks the name.
    if of is not None and one_of("of", of, ("queue", "count")) == "count":
        raise ValueError("of is 'count', which servers do not change. Pass model.arrivals.")
    numeric = isinstance(t, float | np.floating | np.ndarray | jax.Array) and not is_traced(t)
    if not numeric or np.asarray(t).tolist() != math.inf:
        raise ValueError(
            f"t is {show(t)}, but with finitely many servers only the steady state is exact. Pass "
            "math.inf, as a static value, or call simulate_performance."
        )
    levels = levels_of(bare)
    return rates_of(bare, levels), levels


def steady_pmf(rates: Array, levels: Levels, size: int) -> Array:
    """P(N = 0), …, P(N = size − 1)."""
    check_memory(size * _BYTES_A_LEVEL, "Ask for a smaller size, or use tail_probability.")
    return _chances(refuse_nan(steady_results(PmfQuery(size), rates, levels)), True)


@jax.jit
@portable
def _chances(values: Array, valid: Array) -> Array:
    return nan_unless(valid, clipped(values, 1))


@jax.jit
@portable
def _thresholds(level: Array, capacity: Array) -> tuple[Array, Array]:
    """Levels as flat integers, and which can be exceeded. The others are given as −1."""
    whole = jnp.floor(jnp.clip(jnp.nan_to_num(level), -1, UNLIMITED)).astype(jnp.int32)
    possible = (whole < capacity) | (capacity == UNLIMITED)
    return jnp.where(possible, whole, -1).ravel(), possible


def steady_tail(rates: Array, levels: Levels, level: Array) -> Array:
    """P(N > level), relatively accurate or NaN."""
    check_memory(level.size * _BYTES_A_LEVEL, "Ask for fewer level at once, or use pmf.")
    if not level.size:
        return jnp.zeros(level.shape)
    thresholds, possible = _thresholds(jax.lax.stop_gradient(level), levels.capacity)
    floor = np.asarray(1e9 * np.finfo(float_type()).tiny, float_type())
    tails = steady_results(TailQuery(thresholds, floor), rates, levels)  # pyright: ignore[reportArgumentType]
    return _chances(tails.reshape(level.shape) * possible.astype(tails.dtype), jnp.isfinite(level))


def steady_quantiles(rates: Array, levels: Levels, chances: np.ndarray) -> npt.NDArray[np.int64]:
    """The least k with P(N ≤ k) ≥ each chance, by a search in many tails at once."""
    wanted = 1 - chances.ravel()
    # The tail at `low` is above the wanted one, and that at `high` is not.
    low = np.full(len(wanted), -1)
    high = np.where(wanted == 1, 0, int(levels.capacity))
    tried = np.geomspace(1, UNLIMITED, _TRIED_AT_ONCE).astype(int) - 1
    while np.any(high - low > 1):
        query = TailQuery(tried.astype(np.int32), np.asarray(wanted.min()))  # pyright: ignore[reportArgumentType]
        tails = np.asarray(refuse_nan(steady_results(query, rates, levels)))
        above = tails > wanted[:, None] * (1 + 1e-11)
        low = np.maximum(low, np.where(above, tried, -1).max(axis=1))
        high = np.minimum(high, np.where(above, UNLIMITED, tried).min(axis=1))
        if (open_ := np.flatnonzero(high - low > 1)[: _TRIED_AT_ONCE // 8]).size:
            between = np.linspace(low[open_] + 1, high[open_] - 1, _TRIED_AT_ONCE // len(open_))
            tried = np.resize(between.round().astype(int), _TRIED_AT_ONCE)
    return high.reshape(chances.shape)
