"""A survival function as the ODE of the exact results reads it: a polynomial on each cell."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import constant
from hawkes_jax.numerics.radau import LEGENDRE, POINTS, apply, integrals


class SurvivalFunction(eqx.Module):
    """A survival function G."""

    @property
    @abc.abstractmethod
    def breaks(self) -> Float[Array, " breaks"]:
        """Sorted ages at which cells must end."""

    @abc.abstractmethod
    def on_cell(self, t0: Array, t1: Array) -> Float[Array, " points"]:
        """Values at the collocation points that stand for G between two ages."""

    @abc.abstractmethod
    def truncation_age(self, mean: Float[Array, ""]) -> Float[Array, ""]:
        """An age past which G is below rounding."""

    def integral(self, ages: Array, t: Array) -> Array | None:
        """The integral of G from each age over a further `t`, if there is a formula."""
        return None

    def thinned(self, rate: Float[Array, ""]) -> "SurvivalFunction":
        """G with fewer breaks, for a solve that is read only at its end and has no faster rate."""
        return self


def past_zero(ages: Array) -> Array:
    """The ages, stepping over 0, where the slope of a survival function may be infinite."""
    return ages + jnp.where(ages > 0, 0, jnp.finfo(ages.dtype).tiny ** 0.5 - ages)


def cell_ages(t0: Array, t1: Array) -> Float[Array, " points"]:
    """The collocation points of a cell."""
    return past_zero(t0 + (t1 - t0) * constant(POINTS))


class SmoothSurvival(SurvivalFunction):
    """G read point by point. The solver finds a kink or a jump by shortening its steps."""

    survival: Callable[[Array], Array]

    @property
    def breaks(self) -> Array:
        return jnp.zeros(0)

    def on_cell(self, t0: Array, t1: Array) -> Array:
        return self.survival(cell_ages(t0, t1))

    def truncation_age(self, mean: Array) -> Array:
        multiples = 2.0 ** np.arange(61)
        matters = multiples * self.survival(mean * multiples) > 1e-16
        return 2 * mean * jnp.max(jnp.where(matters, multiples, 1))


# Up to this many stays, each ends a cell. More share at most four times as many breaks.
_EXACT_STEPS = 512


class StepSurvival(SurvivalFunction):
    """The G of equally likely stays.

    Where a cell holds several, G is replaced by its projection on Legendre polynomials. That keeps
    its integrals against smooth functions, so the error is of second order.

    Attributes:
        stays: The stays, sorted, and padded with the longest.
        count: How many are not padding.
        edges: The breaks.
    """

    stays: Float[Array, " n"]
    count: Float[Array, ""]
    edges: Float[Array, " breaks"]

    def __init__(self, stays: Array, count: Array) -> None:
        self.stays, self.count = stays, lax.stop_gradient(count)
        few = len(stays) <= _EXACT_STEPS
        fixed = lax.stop_gradient(stays)
        self.edges = stays if few else stays[_chosen_breaks(fixed, _needs(fixed, self.count))]

    @property
    def breaks(self) -> Array:
        return self.edges

    def _ended(self, age: Array) -> Array:
        """How many stays are no longer than `age`."""
        return jnp.minimum(jnp.searchsorted(self.stays, age, side="right"), self.count)

    def on_cell(self, t0: Array, t1: Array) -> Array:
        width, rounding = t1 - t0, jnp.finfo(t1.dtype).eps
        if len(self.stays) <= _EXACT_STEPS:
            # 1 − ended / count would miss 0 when XLA fuses it into a multiply-add.
            return jnp.full(len(POINTS), (self.count - self._ended(t0 + width / 2)) / self.count)
        # A stay that rounding has moved off an edge still counts as on it.
        margin = jnp.minimum(rounding**0.5 * width + 4 * rounding * t1, width / 2)
        first, last = self._ended(jnp.stack([t0 + margin, t1 - margin]))
        return self._projected(t0, width, first, last, len(self.stays) // _EXACT_STEPS)

    def _projected(self, t0: Array, width: Array, first: Array, last: Array, most: int) -> Array:
        """G on a cell that holds the stays from `first` to before `last`: about `most` at most."""
        indices = first + np.arange(most + 3)
        inside = self.stays.at[indices.astype(jnp.int32)].get(mode="clip")
        moments = jnp.sum(integrals(jnp.where(indices < last, inside - t0, 0) / width), axis=0)
        projected = apply(LEGENDRE[:, :5] * (2 * np.arange(5) + 1), moments[:5])
        return (self.count - last + projected) / self.count

    def truncation_age(self, mean: Array) -> Array:
        return self.stays[-1]

    def thinned(self, rate: Array) -> SurvivalFunction:
        return self if len(self.stays) == 1 else _ThinnedSurvival(self.stays, self.count, rate)

    def integral(self, ages: Array, t: Array) -> Array:
        stays = jnp.where(np.arange(len(self.stays)) < self.count, self.stays, 0)
        tail_sums = jnp.pad(jnp.cumsum(stays[::-1])[::-1], (0, 1))
        ends = jnp.stack([ages, jnp.minimum(ages + t, jnp.maximum(self.stays[-1], ages))])
        ended = self._ended(ends)
        span, leaving = jnp.where(ended[1] < self.count, t, 0), ended[1] - ended[0]
        served = -jnp.diff(tail_sums[ended.astype(jnp.int32)], axis=0)[0] - ages * leaving
        # That difference of large sums is held to what those who leave within `t` can spend.
        served -= lax.stop_gradient(served - jnp.clip(served, 0, (ends[1] - ages) * leaving))
        return (served + span * (self.count - ended[1])) / self.count


class _ThinnedSurvival(StepSurvival):
    """A `StepSurvival` whose cells hold as many stays as leave an error near 1e-9 at their ends.

    A cell of width w with m drops of size p errs by about (rate·w·p)² m / 5000 through the square
    of what the projection leaves out, and by a fifth power of rate·w through that remainder itself.
    """

    most: int = eqx.field(static=True)

    def __init__(self, stays: Array, count: Array, rate: Array) -> None:
        self.stays, self.count = stays, count
        self.most = max(min(len(stays) // 8, 64), len(stays) // _EXACT_STEPS)
        fixed = lax.stop_gradient(stays)
        drops, gaps = _drops_and_gaps(fixed, count)
        widths = jnp.where(drops > 0, lax.stop_gradient(rate) * gaps, 0)
        needs = jnp.maximum(widths / 3, (widths * drops / count / 2e-3) ** (2 / 3)) + 1 / self.most
        before = 1 if len(stays) <= _EXACT_STEPS else _needs(fixed, count)
        self.edges = stays[_chosen_breaks(fixed, jnp.minimum(needs, before))]

    def on_cell(self, t0: Array, t1: Array) -> Array:
        width, rounding = t1 - t0, jnp.finfo(t1.dtype).eps
        # Only a break counts as on an edge of the cell. Other stays do not move with that edge.
        margin = jnp.minimum(rounding**0.5 * width + 4 * rounding * t1, width / 2)
        breaks = jnp.concatenate([jnp.zeros(1), self.edges, jnp.full(1, jnp.inf)])
        low, high = jnp.searchsorted(self.edges, jnp.stack([t0 + margin, t1 - margin]), "right")
        end = jnp.nextafter(lax.stop_gradient(jnp.minimum(t1, breaks[high + 1])), 0)
        first, last = self._ended(jnp.stack([jnp.maximum(t0, breaks[low]), end]))
        return self._projected(t0, width, first, jnp.maximum(first, last), self.most)


def _drops_and_gaps(stays: Array, count: Array) -> tuple[Array, Array]:
    """How many stays tie with each that is the first of its value, and the gap around it."""
    first, after = (jnp.searchsorted(stays, stays, side=side) for side in ("left", "right"))
    drops = jnp.where(np.arange(len(stays)) == first, jnp.minimum(after, count) - first, 0)
    return drops, stays[jnp.minimum(after, len(stays) - 1)] - stays[jnp.maximum(first - 1, 0)]


def _needs(stays: Array, count: Array) -> Array:
    """The share of a break that each stay needs.

    A time inside a cell sees an error of about its width times its drop in G. Breaks are spread to
    keep that near 1e-7 of the integral of G so far, and so that no cell holds too many stays.
    """
    drops, gaps = _drops_and_gaps(stays, count)
    covered = jnp.cumsum(stays) + stays * (count - 1 - np.arange(len(stays)))
    needs = jnp.where(drops * gaps > 0, drops * gaps / (1e-5 * covered), 0)
    needs = jnp.minimum(needs ** (2 / 3), 1)
    needs /= jnp.maximum(jnp.sum(needs) / (3 * _EXACT_STEPS - 2), 1)
    return jnp.minimum(needs + _EXACT_STEPS / len(stays), 1)


def _chosen_breaks(stays: Array, needs: Array) -> Array:
    """The indices of the stays that end a cell: one each time that the needs add up to a break."""
    chosen = jnp.searchsorted(jnp.cumsum(needs), 0.5 + np.arange(min(len(stays), 4 * _EXACT_STEPS)))
    first = jnp.searchsorted(stays, stays)
    return first[jnp.minimum(chosen, len(stays) - 1).at[-1].set(len(stays) - 1)]
