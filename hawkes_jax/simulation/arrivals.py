"""Arrivals of many paths, drawn a block at a time on a fixed number of lanes.

A lane starts its next path as soon as one ends, so no lane waits for the longest path. When the
paths run out, idle lanes take over half of a busy lane's baseline and excitation. That is exact,
because independent Hawkes processes with one jump and decay add up to another, and it lets a single
long path use every lane.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_jax.models.hawkes import Hawkes, starting_excitation, varies
from hawkes_jax.numerics.fast_math import uniform
from hawkes_jax.numerics.loops import scan
from hawkes_jax.simulation.instants import CompensatedTime
from hawkes_jax.simulation.next_arrival import Step


class Lanes(NamedTuple):
    """The state of every lane. A lane is idle once `path` is past the last: its draws are dropped.

    `baseline` is the lane's part of a constant baseline, or its share of a varying one.
    """

    path: Int[Array, " lanes"]
    upcoming: Int[Array, " lanes"]
    clock: CompensatedTime
    baseline: Float[Array, " lanes"]
    excitation: Float[Array, " lanes"]


class Block(NamedTuple):
    """Slots that may hold an arrival. In an empty slot `path` is past the last path."""

    path: Int[Array, " slots"]
    time: CompensatedTime


def _fresh(arrivals: Hawkes, path: Array, upcoming: Array) -> Lanes:
    zeros = jnp.zeros(path.shape)
    baseline, excitation = arrivals.baseline, starting_excitation(arrivals)
    if varies(arrivals):
        baseline, excitation = 1, jnp.maximum(excitation, 0)
    return Lanes(
        path, upcoming, CompensatedTime.zero(path.shape), zeros + baseline, zeros + excitation
    )


def _choose(condition: Array, chosen: Lanes, other: Lanes) -> Lanes:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def first_lanes(arrivals: Hawkes, paths: int, lanes: int) -> Lanes:
    """Lanes at time 0. With lanes to spare, each path is split evenly between several."""
    strands = max(lanes // paths, 1)
    index = jnp.arange(lanes, dtype=jnp.int32)
    state = _fresh(arrivals, index // strands, index + lanes)
    return state._replace(baseline=state.baseline / strands, excitation=state.excitation / strands)


def abandon(arrivals: Hawkes, state: Lanes, which: Bool[Array, " lanes"], paths: int) -> Lanes:
    """Move these lanes on to their next path."""
    following = _fresh(arrivals, state.upcoming, jnp.minimum(state.upcoming + len(which), paths))
    return _choose(which, following, state)


def _excited(excitation: Array, fade: Array, jump: Array) -> Array:
    """The excitation after it has faded by exp(−fade) and then jumped."""
    plain = excitation * jnp.exp(-fade) + jump
    if excitation.dtype == jnp.float64:
        return plain
    # A jump far below the excitation would be rounded the same way each time, and so be biased.
    return jnp.where(fade < 2**-8, excitation + (jump - excitation * fade * (1 - fade / 2)), plain)


def next_block(
    arrivals: Hawkes,
    step: Step,
    state: Lanes,
    key: PRNGKeyArray,
    *,
    horizon: Float[Array, ""],
    paths: int,
    steps: int,
) -> tuple[Lanes, Block]:
    """Advance every lane by `steps` draws, each of which gives at most one arrival."""

    def advance(state: Lanes, uniforms: Array) -> tuple[Lanes, Block]:
        wait, arrived = step(arrivals, state.baseline, state.excitation, uniforms, state.clock)
        clock = state.clock.after(wait)
        inside = clock.is_by(horizon)
        slot = Block(jnp.where(inside & arrived, state.path, paths), clock)
        excitation = _excited(state.excitation, arrivals.decay * wait, arrived * arrivals.jump)
        moved = state._replace(clock=clock, excitation=excitation)
        return abandon(arrivals, moved, ~inside, paths), slot

    state, slots = scan(
        advance, state, uniform(key, (steps, 2 + varies(arrivals), len(state.path)))
    )
    return _share(state, state.path < paths), jax.tree.map(jnp.ravel, slots)


def _share(state: Lanes, busy: Bool[Array, " lanes"]) -> Lanes:
    """Pair the k-th idle lane with the k-th busy one, and give each half of the busy one's work."""
    rank = jnp.where(busy, jnp.cumsum(busy), jnp.cumsum(~busy)) - 1
    paired = rank < jnp.minimum(jnp.sum(busy), jnp.sum(~busy))
    donors = jnp.nonzero(busy, size=len(busy))[0][rank]
    halves = jax.tree.map(lambda x: x[donors], state)
    halves = halves._replace(
        upcoming=state.upcoming, baseline=halves.baseline / 2, excitation=halves.excitation / 2
    )
    return _choose(paired, halves, state)
