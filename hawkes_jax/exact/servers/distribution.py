"""The steady distribution of the number in a system with finitely many servers.

A tail P(N > k) is the mean of the reward 1{n > k}, so it is a column of the sweep. The pmf would
take a column for each level. Instead the sweep keeps, for each group of 64 levels, those columns
and the product of the group's matrices R, and a pass upwards carries π from group to group.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hawkes_jax._utils.validation import float_type
from hawkes_jax.exact.servers.chain import (
    Levels,
    Rates,
    constant_function,
    geometric_tail,
    relative_intensity,
)
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.loops import scan, while_loop
from hawkes_jax.numerics.qbd import (
    Blocks,
    Censored,
    apply_powers,
    bottom_row,
    descend,
    lower_levels_matter,
    step_down,
)

_GROUP = 64
# Both sweeps begin with these columns: the time, and the arrivals who find the top level.
_LEADING = 2


class TailQuery(eqx.Module):
    """The `Query` of P(N > k), for each k of `thresholds`, which is −1 or more."""

    thresholds: Int[Array, " results"]
    floor: Float[Array, ""]

    @property
    def results(self) -> int:
        return len(self.thresholds)

    def __call__(
        self, blocks: Blocks, rates: Rates, levels: Levels, top: Array
    ) -> tuple[Array, Array]:
        one = constant_function(len(blocks.up))

        def rewards(level: Array) -> Array:
            return jnp.outer(one, jnp.append(jnp.array([True, False]), level > self.thresholds))

        def step(level: Array, above: Censored) -> Censored:
            return step_down(blocks, above, levels.down_rate(rates, level + 1), rewards(level))

        if levels.repeating:
            tail = geometric_tail(blocks, levels)
            skipped = jnp.append(jnp.zeros(_LEADING, jnp.int32), self.thresholds + 1 - top)
            sums = matmul(tail.total, rewards(jnp.max(self.thresholds, initial=0) + 1))
            sums = apply_powers(tail.ratio, sums, jnp.maximum(skipped, 0))
            first = Censored(tail.generator, sums, jnp.ones(()))
        else:
            sums = rewards(top).at[:, 1].set(relative_intensity(blocks))
            first = Censored(-blocks.phase, sums, jnp.ones(()))
        bottom = descend(step, top, first)
        means = matmul(bottom_row(bottom)[None], bottom.sums)[0]
        return means[_LEADING:], means[1]


class _Sweep(NamedTuple):
    level: Array
    censored: Censored
    groups: Float[Array, "groups size columns"]


class PmfQuery(eqx.Module):
    """The `Query` of P(N = 0), …, P(N = results − 1)."""

    results: int = eqx.field(static=True)

    @property
    def floor(self) -> float:
        return 1e-3 if float_type() == np.float64 else 1e-2

    def __call__(
        self, blocks: Blocks, rates: Rates, levels: Levels, top: Array
    ) -> tuple[Array, Array]:
        size = len(blocks.up)
        one = constant_function(size)
        count, columns = -(-self.results // _GROUP), jnp.arange(_LEADING + _GROUP + size)
        fresh = jnp.eye(size, len(columns), _LEADING + _GROUP)

        def rewards(level: Array) -> Array:
            return jnp.outer(one, (columns == 0) | (columns == _LEADING + level % _GROUP))

        def recorded(level: Array, censored: Censored, groups: Array) -> _Sweep:
            # The last record of a group is that of its lowest level.
            record = censored.sums[:, _LEADING:]
            return _Sweep(level, censored, groups.at[level // _GROUP].set(record, mode="drop"))

        def step(state: _Sweep) -> _Sweep:
            level, above = state.level, state.censored
            sums = jnp.where((level % _GROUP == 0) & (columns >= _LEADING), fresh, above.sums)
            rate = levels.down_rate(rates, level)
            below = step_down(blocks, above._replace(sums=sums), rate, rewards(level - 1))
            return recorded(level - 1, below, state.groups)

        if levels.repeating:
            top, tail = jnp.maximum(top, self.results), geometric_tail(blocks, levels)
            first = Censored(
                tail.generator, jnp.outer(tail.total[:, 0], columns == 0), jnp.ones(())
            )
        else:
            sums = rewards(top).at[:, 1].set(relative_intensity(blocks))
            first = Censored(-blocks.phase, sums, jnp.ones(()))
        lowest, bottom, groups = while_loop(
            lambda state: (state.level > 0) & lower_levels_matter(state.censored),
            step,
            recorded(top, first, jnp.zeros((count, size, _GROUP + size))),
        )
        start = bottom_row(bottom)

        def ascend(row: Array, group: tuple[Array, Array]) -> tuple[Array, Array]:
            index, record = group
            products = matmul(jnp.where(index == lowest // _GROUP, start, row)[None], record)[0]
            return products[_GROUP:], products[:_GROUP]

        chances = scan(ascend, jnp.zeros(size), (jnp.arange(count), groups))[1]
        return chances.ravel()[: self.results], jnp.sum(start * bottom.sums[:, 1])
