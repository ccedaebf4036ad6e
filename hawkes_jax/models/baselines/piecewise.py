"""The baseline that steps at given times."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.time_units import two_floats
from hawkes_jax._utils.validation import (
    Constraint,
    Numbers,
    check_length,
    with_fields,
)
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.baselines.step_functions import (
    LEVELS,
    Location,
    cumulative,
    entry,
    inverse_cumulative,
    legendre_moments,
    level_at,
    nudged,
    step_room,
    sum_between,
)
from hawkes_jax.models.parameters import parameter
from hawkes_jax.numerics.double_word import (
    DoubleWord,
    cast_error,
    resolution,
)

_BREAKS = Constraint(
    lambda x: (abs(x) < np.inf).all() & (x[1:] >= x[:-1]).all(),
    "be finite and in rising order",
    "Sort them, and the levels with them.",
    ndim=1,
)


class PiecewiseBaseline(Baseline):
    """A baseline that steps at given times and keeps its last level for ever.

    Args:
        breaks: The times of the steps, in rising order. A level holds from its break on.
        levels: One more than the breaks. They may be zero.

    Raises:
        ValueError: If `breaks` is not sorted, a level is negative, or the lengths do not match.

    Examples:
        >>> hj.PiecewiseBaseline([1.0, 6.5], [0.0, 4.75, 1.0])([0.5, 1.0, 9.0]).tolist()
        [0.0, 4.75, 1.0]
    """

    breaks: Float[Array, " n"] = parameter(_BREAKS)
    levels: Float[Array, " n+1"] = parameter(LEVELS)
    _is_cyclic: ClassVar[bool] = False

    def __init__(self, breaks: Numbers, levels: Numbers) -> None:
        self._assign(breaks=breaks, levels=levels)
        check_length("levels", self.levels, len(self.breaks) + 1, "one more than breaks")

    def _starts(self) -> Array:
        return jnp.pad(jnp.where(self.breaks > 0, self.breaks, 0), (1, 0))

    def _piece(self, t: Array) -> Array:
        return jnp.searchsorted(self.breaks, nudged(t), side="right")

    def _rate(self, t: Array) -> Array:
        return self.levels[self._piece(t)]

    def _integral(self, t: Array) -> Array:
        piece, starts = self._piece(t), self._starts()
        return cumulative(starts, self.levels)[piece] + self.levels[piece] * (t - starts[piece])

    def _locate(self, t: DoubleWord) -> Location:
        """Where a time of a log lies among the pieces."""
        # The two outer edges are never used.
        edges, margins = (jnp.pad(x, 1) for x in (self.breaks, cast_error(self.breaks)))

        def since(edge: Array) -> Array:
            return (t.high - edges[edge]) + t.low

        def is_past(edge: Array) -> Array:
            return since(edge) >= -margins[edge] - resolution(t.high)

        piece = self._piece(t.high)
        piece = jnp.where(is_past(piece), piece, jnp.searchsorted(self.breaks, edges[piece]))
        piece = jnp.minimum(piece, self._piece(t.high))
        return Location(piece, since(piece), -since(piece + 1), margins[piece])

    def _precise_rate(self, t: DoubleWord) -> Array:
        return level_at(self.levels, self._locate(t))

    def _increments(self, start: DoubleWord, end: DoubleWord, length: Array) -> Array:
        first, last = self._locate(start), self._locate(end)
        widths = jnp.pad(jnp.diff(self.breaks), 1)[: len(self.levels)]
        whole = sum_between(self.levels * widths, first.piece + 1, last.piece)
        level = entry(self.levels, first.piece)
        across = level * first.until + whole + entry(self.levels, last.piece) * last.since
        return jnp.where(first.piece == last.piece, level * length, across)

    def _weights(self, t: Array, age: Array, width: Array, share: Array) -> Array:
        return legendre_moments((t - self.breaks - age) / width, self.levels, share)

    def _long_run(self) -> Array:
        return self.levels[..., -1]

    def _edges(self) -> Array:
        return self.breaks

    def _constant_from(self) -> Array:
        return self._starts()[-1]

    def _settled(self) -> Baseline:
        return with_fields(self, breaks=self.breaks[:0], levels=self.levels[-1:])

    def _shifted(self, elapsed: float) -> Baseline:
        high, low = two_floats(elapsed)
        return eqx.tree_at(lambda self: self.breaks, self, self.breaks - high - low)

    def _room(self, decay: Array) -> Array:
        return step_room(self._starts(), self.levels, decay)

    def _propose(self, t: Array, t_low: Array, amount: Array) -> tuple[Array, Array]:
        starts, levels = self._starts(), self.levels
        before = jnp.where(t_low < 0, jnp.nextafter(t, -jnp.inf), t)
        piece = jnp.searchsorted(self.breaks, before, side="right")
        following = jnp.minimum(piece + 1, len(self.breaks))
        to_edge = jnp.where(piece < following, starts[following] - t - t_low, jnp.inf)
        near = jnp.where(levels[piece] > 0, amount / levels[piece], jnp.inf)
        totals = cumulative(starts, levels)
        total = totals[following] + (amount - levels[piece] * to_edge)
        reached = inverse_cumulative(starts, levels, total)[1]
        rest = (total - totals[reached]) / levels[reached]
        far = jnp.where(levels[reached] > 0, starts[reached] - t - t_low + rest, jnp.inf)
        return jnp.where(near <= to_edge, near, jnp.maximum(far, to_edge)), jnp.ones(())
