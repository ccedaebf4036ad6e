"""Arrivals of many paths, drawn a block at a time on a fixed number of lanes.

A lane starts its next path as soon as one ends, so no lane waits for the longest path. When the
paths run out, an idle lane takes over half of a busy lane's baseline and excitation. That is exact
by superposition: independent Hawkes processes with the same kernel add up to another, whose
baseline and excitation are the sums of theirs. It lets a single long path use every lane.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_jax._utils.padding import power_of_two
from hawkes_jax._utils.runtime import tuning
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.fast_math import uniform
from hawkes_jax.numerics.loops import scan
from hawkes_jax.numerics.threefry import split
from hawkes_jax.simulation.clock import after_wait
from hawkes_jax.simulation.next_arrival import ProcessState, next_arrival, uniforms_needed


class Lanes(NamedTuple):
    """The path of every lane, the one that it starts next, and the state of its process.

    A lane is idle once `path` is past the last. Its draws are then dropped.
    """

    path: Int[Array, " lanes"]
    next_path: Int[Array, " lanes"]
    process: ProcessState


class Block(NamedTuple):
    """Slots that may hold an arrival. In an empty slot `path` is past the last path.

    `stream` is `None` if there is only one, and `mark` if the process has no marks.
    """

    path: Int[Array, " slots"]
    time: DoubleWord
    stream: Int[Array, " slots"] | None = None
    mark: Float[Array, " slots"] | None = None


def block_shape(paths: int) -> tuple[int, int]:
    """The number of lanes, and of steps in a block.

    Few paths get few lanes, so that mapping a short simulation over many keys stays cheap. Long
    blocks cost less for each draw, but leave more slots empty at the end.
    """
    most = tuning().path_lanes
    lanes = most if paths >= most // 8 else power_of_two(8 * paths, 32)
    return lanes, min(power_of_two(2 * paths // lanes, 16), tuning().path_steps)


def at_time_zero(form: StateSpace, lanes: int) -> ProcessState:
    """The whole process at time 0, on every lane."""
    baseline, excitation = form.baselines, form.initial_excitation
    if isinstance(baseline, tuple):
        baseline, excitation = jnp.ones(form.streams), jnp.maximum(excitation, 0)
    on_lanes = (jnp.broadcast_to(x[..., None], (*x.shape, lanes)) for x in (baseline, excitation))
    return ProcessState(DoubleWord.zeros((lanes,)), *on_lanes)


def _divided(process: ProcessState, parts: int) -> ProcessState:
    """One of this many equal, independent processes whose superposition is the given one."""
    return ProcessState(process.time, process.baseline / parts, process.excitation / parts)


def _where(condition: Array, chosen: Lanes, other: Lanes) -> Lanes:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def first_lanes(form: StateSpace, paths: int, lanes: int) -> Lanes:
    """Lanes at time 0. With lanes to spare, each path is split evenly between several."""
    parts, index = max(lanes // paths, 1), jnp.arange(lanes, dtype=jnp.int32)
    return Lanes(index // parts, index + lanes, _divided(at_time_zero(form, lanes), parts))


def start_next_path(
    form: StateSpace, lanes: Lanes, which: Bool[Array, " lanes"], paths: int
) -> Lanes:
    """Move these lanes on to the start of their next path."""
    after_next = jnp.minimum(lanes.next_path + len(which), paths)
    return _where(which, Lanes(lanes.next_path, after_next, at_time_zero(form, len(which))), lanes)


def _decay_and_jump(excitation: Array, exponent: Array, jump: Array) -> Array:
    """excitation·exp(−exponent) + jump."""
    plain = excitation * jnp.exp(-exponent) + jump
    if excitation.dtype == jnp.float64:
        return plain
    # A jump far below the excitation would be rounded the same way each time, and so be biased.
    change = jump - excitation * exponent * (1 - exponent / 2)
    return jnp.where(exponent < 2**-8, excitation + change, plain)


class Draws(NamedTuple):
    """The random numbers of a block, or of one of its steps."""

    uniforms: Float[Array, "*steps needed lanes"]
    marks: Float[Array, "*steps lanes"] | None


def random_draws(
    form: StateSpace, key: PRNGKeyArray, steps: int, lanes: int, *, thinning: bool = False
) -> Draws:
    """The random numbers for `steps` draws on each lane."""
    marks = None
    if form.marks is not None:
        key, mark_key = split(key)
        marks = form.marks.law.sample(mark_key, (steps * lanes,)).reshape(steps, lanes)
    return Draws(uniform(key, (steps, uniforms_needed(form, thinning=thinning), lanes)), marks)


def after_draw(
    form: StateSpace, process: ProcessState, draws: Draws, *, thinning: bool = False
) -> tuple[ProcessState, Bool[Array, " lanes"], Int[Array, " lanes"] | None]:
    """The process after one draw on every lane, whether that is an arrival, and its stream."""
    wait, accepted, stream = next_arrival(form, process, draws.uniforms, thinning=thinning)
    time = after_wait(form, process.time, wait)
    size = accepted if draws.marks is None else jnp.where(accepted, draws.marks, 0)
    jumps = size * (form.jumps if stream is None else form.jumps[:, :, stream])
    excitation = _decay_and_jump(process.excitation, form.decays[:, None, None] * wait, jumps)
    return ProcessState(time, process.baseline, excitation), accepted, stream


def next_block(
    form: StateSpace,
    lanes: Lanes,
    key: PRNGKeyArray,
    *,
    horizon: Float[Array, ""],
    paths: int,
    steps: int,
    thinning: bool = False,
) -> tuple[Lanes, Block]:
    """Advance every lane by `steps` draws, each of which gives at most one arrival."""

    def advance(lanes: Lanes, draws: Draws) -> tuple[Lanes, Block]:
        process, accepted, stream = after_draw(form, lanes.process, draws, thinning=thinning)
        in_window = process.time.is_at_most(horizon)
        path = jnp.where(in_window & accepted, lanes.path, paths)
        slot = Block(path, process.time, stream, draws.marks)
        return start_next_path(form, lanes._replace(process=process), ~in_window, paths), slot

    draws = random_draws(form, key, steps, len(lanes.path), thinning=thinning)
    lanes, slots = scan(advance, lanes, draws)
    return _balance_load(lanes, lanes.path < paths), jax.tree.map(jnp.ravel, slots)


def _balance_load(lanes: Lanes, busy: Bool[Array, " lanes"]) -> Lanes:
    """Pair the k-th idle lane with the k-th busy one, and give each half of its process."""
    count, index = len(busy), jnp.arange(len(busy), dtype=jnp.int32)
    so_far = jnp.cumsum(busy, dtype=jnp.int32)
    rank = jnp.where(busy, so_far - 1, index - so_far)
    paired = rank < jnp.minimum(so_far[-1], count - so_far[-1])
    donor = index.at[jnp.where(busy, rank, count)].set(index, mode="drop")[rank]
    path, _, process = jax.tree.map(lambda x: x[..., donor], lanes)
    return _where(paired, Lanes(path, lanes.next_path, _divided(process, 2)), lanes)
