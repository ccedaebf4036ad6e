"""A log of several streams, drawn on the host as a branching process with several types.

Immigrants arrive in stream i as a Poisson process of rate μᵢ(t) + Σₖ xₖᵢ(0) exp(−βₖt). An arrival
in stream j with mark Y has Poisson(Y Jₖᵢⱼ / βₖ) children in stream i by decay k, each an Exp(βₖ)
delay later (Hawkes and Oakes, "A cluster process representation of a self-exciting process", 1974).
Only delays shorter than the window are drawn, and a child that falls past its end is dropped.

An arrival's children are counted together, and each then picks its link (k, i) from a guide table
(Chen and Asau, "On generating random variates from an empirical distribution", 1974). So the work
for an arrival does not grow with the streams or the decays. The process need not be stable.
"""

import itertools
import math
import operator
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.padding import power_of_two
from hawkes_jax._utils.runtime import check_memory
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.simulation.sorting import Drawn

# The arrays of a pool of this many parents stay in the cache.
_POOL, _PROPOSALS = 2**14, 2**11
# Past this many children of one arrival, most of those drawn might fall outside the window.
_MOST_CHILDREN = 100
# Up to this many candidates for each parent, thinning costs less than a Poisson number for each.
_MOST_CANDIDATES = 2.5
# A link is picked with this many random bits, which leaves room for its sender in 63.
_BITS = 52
_CHILD_BYTES = 64


class _Links(NamedTuple):
    """The links (j, k, i) with a jump, in the order of their senders j.

    Attributes:
        children: The mean number of children of an arrival in each stream, for a mark of 1.
        receivers: Each link's i.
        decays: Each link's βₖ.
        ends: Sender j's links share the integers from j 2⁵² to (j + 1) 2⁵², in proportion to their
            mean children. This is where each share ends.
        guide: For equal cells of those integers, the link that holds the whole cell, or else −1.
        shift: The base-2 logarithm of a cell's width.
    """

    children: np.ndarray
    receivers: np.ndarray
    decays: np.ndarray
    ends: np.ndarray
    guide: np.ndarray
    shift: int


def _within(decays: np.ndarray, horizon: float) -> np.ndarray:
    """The integral of exp(−βt) over the window."""
    return -np.expm1(-decays * horizon) / decays


def _initial_excitation(form: StateSpace) -> np.ndarray:
    return np.zeros(form.shape) if form.initial_state is None else np.asarray(_start_of(form))


@jax.jit
@portable
def _start_of(form: StateSpace) -> Array:
    return form.initial_excitation


def suits_stream_branching(form: StateSpace, horizon: float) -> bool:
    """Whether there are several streams, none starts below its baseline, and no jump is huge."""
    if form.streams == 1:
        return False
    children = _within(np.asarray(form.decays), horizon) @ np.asarray(form.mean_jumps).sum(axis=1)
    return children.max() <= _MOST_CHILDREN and _initial_excitation(form).min() >= 0


def stream_branching(form: StateSpace, key: Array, horizon: float) -> Iterator[Drawn]:
    """The arrivals up to the horizon, in no order, a block at a time. It needs float64."""
    rng, links = np.random.default_rng(np.asarray(jax.random.key_data(key))), _links(form, horizon)
    immigrants = itertools.chain(
        _from_baselines(form, rng, horizon), _from_initial_excitation(form, rng, horizon)
    )
    marks = None if form.marks is None else _Marks(form.marks.law, key)
    waiting: deque[Drawn] = deque()

    def enqueue(block: Drawn) -> Drawn:
        block = block if marks is None else block._replace(marks=marks.take(len(block.times)))
        for first in range(0, len(block.times), _POOL):
            waiting.append(jax.tree.map(operator.itemgetter(slice(first, first + _POOL)), block))
        return block

    while True:
        pool, size = [], 0
        while size < _POOL:
            if waiting:
                pool.append(waiting.popleft())
                size += len(pool[-1].times)
            elif (block := next(immigrants, None)) is not None:
                yield enqueue(block)
            else:
                break
        if not pool:
            return
        parents = jax.tree.map(lambda *parts: np.concatenate(parts), *pool)
        yield enqueue(_children(links, parents, rng, horizon))


def _links(form: StateSpace, horizon: float) -> _Links:
    decays, streams = np.asarray(form.decays), form.streams
    means = np.asarray(form.jumps).transpose(2, 0, 1) * _within(decays, horizon)[:, None]
    totals = np.cumsum(means.reshape(streams, -1), axis=1)
    senders, columns = np.nonzero(means.reshape(streams, -1))
    shares = totals[senders, columns] / totals[senders, -1]
    ends = (senders << _BITS) + np.ldexp(shares, _BITS).astype(np.int64)
    # Each sender has at least 8 cells for each link, unless the table would be huge.
    cells = power_of_two(min(8 * len(ends), 2**22) // streams, 256)
    shift = _BITS - int(math.log2(cells))
    guide = np.repeat(np.arange(len(ends)), np.diff(ends >> shift, prepend=0))
    guide[(ends >> shift)[ends % (1 << shift) > 0]] = -1
    kinds, receivers = np.divmod(columns, streams)
    return _Links(totals[:, -1], receivers, decays[kinds], ends, guide, shift)


def _children(links: _Links, parents: Drawn, rng: np.random.Generator, horizon: float) -> Drawn:
    """The children of these parents that fall in the window."""
    assert parents.streams is not None
    means = links.children.take(parents.streams)
    chosen = _poisson_repeats(means if parents.marks is None else means * parents.marks, rng)
    points = parents.streams.take(chosen) << _BITS | rng.integers(1 << _BITS, size=len(chosen))
    link = links.guide.take(points >> links.shift)
    unsure = np.flatnonzero(link < 0)
    link[unsure] = links.ends.searchsorted(points[unsure], "right")
    times = parents.times.take(chosen) + _delays(links.decays.take(link), rng, horizon)
    if times.max(initial=0) > horizon:
        inside = np.flatnonzero(times <= horizon)
        times, link = times.take(inside), link.take(inside)
    return Drawn(times, links.receivers.take(link))


def _poisson_repeats(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each index, an independent Poisson number of times with these means, in no order."""
    if (most := means.max()) > _MOST_CANDIDATES:
        check_memory(
            _CHILD_BYTES * means.sum(), "Shorten the horizon, or use smaller marks.", on_host=True
        )
        return np.repeat(np.arange(len(means)), rng.poisson(means))
    # A point's whole part is a candidate, and its fraction decides whether that is kept.
    points = rng.random(rng.poisson(most * len(means))) * len(means)
    candidates = points.astype(np.intp)
    return candidates.compress((points - candidates) * most < means.take(candidates))


def _delays(decays: np.ndarray, rng: np.random.Generator, horizon: float) -> np.ndarray:
    """Exponential delays, given that they are below the horizon. Remainders have that law."""
    delays = rng.standard_exponential(len(decays)) / decays
    return delays if delays.max(initial=0) < horizon else delays % horizon


def _block_count(means: np.ndarray) -> int:
    """How many blocks of about a pool hold this many arrivals."""
    return math.ceil(min(means.sum() / _POOL, 2**60))


def _poisson_labels(means: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Each index, a Poisson number of times with these means, in equal, independent blocks."""
    for _ in range(blocks := _block_count(means)):
        yield np.repeat(np.arange(len(means)), rng.poisson(np.minimum(means / blocks, _POOL)))


def _from_baselines(form: StateSpace, rng: np.random.Generator, horizon: float) -> Iterator[Drawn]:
    """The immigrants that the baselines bring."""
    if isinstance(form.baselines, tuple):
        for stream, baseline in enumerate(form.baselines):
            for times in _thinned(baseline, rng, horizon):
                yield Drawn(times, np.full(len(times), stream))
        return
    # Each block has its own part of the window, which keeps the later sort's reads close together.
    blocks = _block_count(means := np.asarray(form.baselines) * horizon)
    for block, streams in enumerate(_poisson_labels(means, rng)):
        yield Drawn((block + rng.random(len(streams))) / blocks * horizon, streams)


def _thinned(baseline: Baseline, rng: np.random.Generator, horizon: float) -> Iterator[np.ndarray]:
    """The points of a Poisson process with this rate, by thinning those of a bound on it."""
    alone = jax.device_put(StateSpace((baseline,), np.zeros((1, 1, 1)), np.ones(1)))  # pyright: ignore
    amounts, times = np.zeros(1), np.zeros(1)
    while times[-1] <= horizon:
        amounts = amounts[-1] + np.cumsum(rng.standard_exponential(_PROPOSALS))
        times, chances = np.asarray(_proposals(alone, amounts))
        yield times[(times <= horizon) & (rng.random(_PROPOSALS) < chances)]


@jax.jit
@portable
def _proposals(form: StateSpace, amounts: Array) -> Array:
    return form.propose_immigrants(jnp.zeros(()), jnp.zeros(()), amounts[None])[:, 0]


def _from_initial_excitation(
    form: StateSpace, rng: np.random.Generator, horizon: float
) -> Iterator[Drawn]:
    """The immigrants that x(0) brings."""
    decays = np.asarray(form.decays)
    means = _initial_excitation(form) * _within(decays, horizon)[:, None]
    for labels in _poisson_labels(means.ravel(), rng):
        kinds, streams = np.divmod(labels, form.streams)
        yield Drawn(_delays(decays[kinds], rng, horizon), streams)


class _Marks:
    """Independent marks, drawn a pool at a time and handed out in any numbers."""

    def __init__(self, law: Service, key: Array) -> None:
        law = jax.device_put(law)
        self._pools = (_pool_of_marks(law, key, index) for index in itertools.count())
        self._spare = np.empty(0)

    def take(self, count: int) -> np.ndarray:
        if (missing := count - len(self._spare)) > 0:
            pools = itertools.islice(self._pools, -(-missing // _POOL))
            self._spare = np.concatenate([self._spare, *pools])
        taken, self._spare = self._spare[:count], self._spare[count:]
        return taken


@jax.jit
@portable
def _pool_of_marks(law: Service, key: Array, index: int) -> Array:
    return law.sample(jax.random.fold_in(key, index), (_POOL,))
