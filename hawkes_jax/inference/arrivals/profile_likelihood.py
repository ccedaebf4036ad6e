"""The arrivals' likelihood at one decay, maximised over the baseline's levels and the jump."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.inference.arrivals.packing import EVENT, QUIET, WIPE, Table
from hawkes_jax.inference.arrivals.shares import best_split
from hawkes_jax.numerics.fast_math import log, one_minus_exp
from hawkes_jax.numerics.linear_recurrence import aged, linear_recurrence


class Profile(NamedTuple):
    """The best fit at a decay.

    `share` is the part of the events that excitation explains, and `trend` times it is the slope of
    the log-likelihood in the log of the decay.
    """

    log_likelihood: Any
    share: Any
    trend: Any
    levels: Any
    jump: Any
    solved: Any


def _excitation(decay: Array, table: Table, order: int) -> tuple[tuple, list[Array]]:
    """Σ aᵏ exp(−decay × a) over the ages a of earlier events, for k up to `order`: at the end of
    each wait, and integrated over the observed time. Each is minus the slope of the one before."""
    rate, zeros = table.by_lane(decay), (jnp.zeros(table.spans.shape),) * (order + 1)
    kept = jnp.where(table.kinds == WIPE, 0, jnp.exp(-rate * table.waits))

    def carry(sums: tuple, row: tuple) -> tuple[tuple, None]:
        return aged((sums[0] + row[2], *sums[1:]), row[1], row[0]), None

    # What each lane alone leaves at its end gives what it inherits.
    own, spans = lax.scan(carry, zeros, (kept, table.waits, table.joining))[0], table.spans
    through, starts = jnp.exp(-rate * spans), []
    for k in range(order + 1):
        lower = aged((*starts, zeros[0]), jnp.where(through > 0, spans, 0), through)[k]
        starts.append(linear_recurrence(through, own[k] + lower))

    def record(state: tuple, row: tuple) -> tuple[tuple, tuple]:
        (before, changes), (kept, wait, joining, kind) = state, row
        after = carry(before, row)[0]
        lost = one_minus_exp(rate * wait, kept) * (before[0] + joining)
        steps = lost, *map(operator.sub, before[1:], after[1:])
        changes = (x + jnp.where(kind >= QUIET, y, 0) for x, y in zip(changes, steps, strict=True))
        return (after, tuple(changes)), after

    rows = kept, table.waits, table.joining, table.kinds
    (_, changes), sums = lax.scan(record, (tuple(starts), zeros), rows)
    areas = [table.total(changes[0]) / decay]
    for k in range(1, order + 1):
        areas.append((k * areas[-1] + table.total(changes[k])) / decay)
    return sums, areas


@jax.jit
@portable
def profile(table: Table, log_decay: Float[Array, " members"], start: Array) -> Profile:
    """The best fit of each member at its own decay. `start` is a guess of the share."""
    total, decay = jnp.sum(table.exposures, axis=1), jnp.exp(log_decay)
    (excitation, older), (area, aged_area) = _excitation(decay, table, 1)
    average = jnp.where(area > 0, area, 1) / total
    relative = excitation * table.by_lane(1 / average)
    held = None if table.jump is None else table.jump * average
    share, levels, solved = best_split(table, relative, held, start)

    # A free jump moves with the decay so as to keep the share.
    mean_age = 0 if held is not None else table.by_lane(aged_area / (average * total))
    jump, baselines = table.by_lane(share / average), table.baselines(levels)

    def terms(excitation: Array, older: Array, kind: Array, level: Array | None) -> tuple:
        intensity = (baselines if level is None else level) + jump * excitation
        slope = jnp.where(kind == EVENT, (mean_age * excitation - older) / intensity, 0)
        return log(jnp.where(kind == EVENT, intensity, 1)), slope

    binned = None if table.bins is None else baselines
    value, trend = table.totals(terms, excitation, older, table.kinds, binned)
    value -= jnp.sum(levels * table.exposures, axis=1) + share * total
    trend = (trend if held is None else trend + aged_area) * decay / average
    return Profile(value, share, trend, levels, share / average, solved & jnp.isfinite(value))


@jax.jit
@portable
def information(table: Table, levels: Array, jump: Array, decay: Array) -> tuple[Array, ...]:
    """Each member's observed information: its diagonal for the levels, their rows for the jump and
    the decay, and the block of those two."""
    sums, areas = _excitation(decay, table, 2)
    inverse = table.inverse_intensities(levels, table.by_lane(jump) * sums[0])
    scores = sums[0] * inverse, -table.by_lane(jump) * sums[1] * inverse
    mixed = table.total(sums[1] * inverse) - areas[1] + table.total(scores[0] * scores[1])
    own = jump * (areas[2] - table.total(sums[2] * inverse)) + table.total(scores[1] ** 2)
    block = jnp.stack([table.total(scores[0] ** 2), mixed, mixed, own], axis=1).reshape(-1, 2, 2)
    rows = jnp.stack([table.by_bin(score * inverse) for score in scores], axis=1)
    return table.by_bin(inverse**2), rows, block
