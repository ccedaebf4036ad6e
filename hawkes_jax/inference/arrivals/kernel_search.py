"""The global maximum for a sum of exponentials or a power law. Time is in mean gaps.

`mixture.py` gives starts and an upper bound. Newton's method runs from the best start, and then
from every other that could still win. The number of exponentials is chosen by the Bayesian
information criterion (Schwarz, "Estimating the dimension of a model", 1978).
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkes_jax._utils.reporting import with_progress
from hawkes_jax._utils.runtime import check_memory
from hawkes_jax.inference.arrivals.kernel_likelihood import Terms, expansion
from hawkes_jax.inference.arrivals.mixture import (
    Mixture,
    Start,
    best_mixture,
    exponential_starts,
    log_decay_range,
    scaled_kernel_misfits,
)
from hawkes_jax.inference.arrivals.packing import ScaledEvents, pack
from hawkes_jax.models.power_law import power_law_nodes
from hawkes_jax.numerics.newton import Box, Maximum, maximize_newton

LEAST_EXPONENT, GREATEST_EXPONENT = 1.001, 1000.0
MOST_COMPONENTS = 12
# Sums of exponentials are padded to a multiple of this, so that few are compiled.
_GROUP = 3
# Within this much of the bound, the quadratic model of the likelihood is trusted.
_NEAR = 8.0
_MOST_STARTS = 12
_EXPONENTS = 1.05, 1.15, 1.3, 1.5, 1.8, 2.3, 3.5, 7.0, 100.0
# Shorter logs share compiled code, since a compilation takes far longer than their whole search.
_FEWEST_SLOTS = 2**13


class Exponentials(NamedTuple):
    """The coordinates of a sum: each part's branching ratio, or its held jump, and then log β."""

    holds_jumps: Any = 0.0

    def __call__(self, point: Array) -> tuple[Array, Array]:
        sizes, log_decays = point.reshape(2, -1)
        return sizes * jnp.exp((1 - self.holds_jumps) * log_decays), jnp.exp(log_decays)


class PowerLaw(NamedTuple):
    """The coordinates n (1 − 1/p), 1/p and log(p/c), or for a held n or c, n and log(1/c).

    In them the kernel is smooth both as p → 1, where n grows without bound, and as p → ∞, where c
    does.
    """

    holds_ratio: Any = 0.0
    holds_cutoff: Any = 0.0

    def parameters(self, point: Any, library: Any = np) -> tuple[Any, Any, Any]:
        """The branching ratio n, the exponent p and the cutoff c."""
        size, inverse, log_speed = point
        ratio = size / (1 - (1 - self.holds_ratio) * inverse)
        cutoff = library.exp(-log_speed - (1 - self.holds_cutoff) * library.log(inverse))
        return ratio, 1 / inverse, cutoff

    def point(self, ratio: float, exponent: float, cutoff: float) -> np.ndarray:
        """The inverse of `parameters`."""
        size = ratio * (1 - (1 - self.holds_ratio) / exponent)
        return np.array(
            [size, 1 / exponent, math.log(exponent ** (1 - self.holds_cutoff) / cutoff)]
        )

    def __call__(self, point: Array) -> tuple[Array, Array]:
        ratio, exponent, cutoff = self.parameters(point, jnp)
        masses, rates = power_law_nodes(exponent)
        return ratio * masses * rates / cutoff, rates / cutoff


class Peak(NamedTuple):
    """A maximum over the baseline's levels and then the coordinates of `terms`, within `box`."""

    terms: Any
    box: Box
    maximum: Maximum

    @property
    def value(self) -> float:
        return self.maximum.value


class Search:
    """One log on the device, and the searches of it."""

    def __init__(self, events: ScaledEvents) -> None:
        self.events, self.packed = events, pack([events], share=False, least=_FEWEST_SLOTS)[0][1]
        self.slowest, self.fastest = log_decay_range(events)[[0, -1]]

    @functools.cached_property
    def mixture(self) -> Mixture:
        return best_mixture(self.events, self.packed)

    def _box(self, low: Any, high: Any, radius: Any) -> Box:
        """These limits on a kernel's coordinates, after those on the levels."""
        held, unlimited = self.events.levels, np.full(len(self.events.exposures), np.inf)
        own = (np.zeros_like(unlimited), unlimited) if held is None else (held, held)
        return Box(*map(np.append, (*own, unlimited), (low, high, radius)))

    def _local_maximum(self, terms: Terms, box: Box, start: Start) -> Peak:
        expand = functools.partial(expansion, self.packed, self.events.exposures, terms)
        return Peak(terms, box, maximize_newton(expand, np.append(start.levels, start.point), box))

    def _highest(
        self, maximize: Any, starts: Sequence[Start], spares: Sequence[Start] = ()
    ) -> Peak:
        """The best local maximum. The spares are for when the best is far below the bound."""
        best, others = maximize(starts[0]), [*starts[1:_MOST_STARTS], *spares[:_MOST_STARTS]]
        for k, start in enumerate(with_progress(others, len(others), "Fitting arrivals")):
            shortfall, is_spare = self.mixture.bound - best.value, k >= len(starts[1:_MOST_STARTS])
            if shortfall < _NEAR:
                could_win = not is_spare and start.shortfall < 2 * shortfall + 0.5
            else:
                could_win = start.shortfall < 4 * shortfall
            if could_win and (peak := maximize(start)).value > best.value + 1e-7:
                best = peak
        return best

    def _plain_start(self, point: Any) -> Start:
        """A start about which the mixture says nothing."""
        return Start(-math.inf, self.events.poisson_levels / 2, np.asarray(point, float))

    def _local_maximum_of_sum(self, start: Start, jumps: Any = None, decays: Any = None) -> Peak:
        """The local maximum with these held values. Parts that pad the sum are held at zero."""
        count = len(start.point) // 2
        limits = np.repeat([[0, self.slowest], [np.inf, self.fastest], [np.inf, 1]], count, axis=1)
        if jumps is not None:
            limits[:2, :count] = jumps
        if decays is not None:
            limits[:2, count:] = np.log(decays)
        rows = np.vstack([limits, start.point]).reshape(4, 2, count)
        *limits, point = np.pad(rows, ((0, 0), (0, 0), (0, -count % _GROUP))).reshape(4, -1)
        terms = Exponentials(float(jumps is not None))
        return self._local_maximum(terms, self._box(*limits), start._replace(point=point))

    def _sum_starts(self, components: int) -> tuple[list[Start], list[Start]]:
        """`exponential_starts`, with parts of no mass if the mixture has too few atoms."""
        atoms = min(components, len(self.mixture.masses))
        starts = exponential_starts(self.mixture, atoms) if atoms else ([self._plain_start([])], [])
        idle = np.linspace(self.slowest, self.fastest, components - atoms + 2)[1:-1]

        def filled(start: Start) -> Start:
            point = np.hstack([start.point.reshape(2, -1), [0 * idle, idle]])
            return start._replace(point=point.ravel())

        return list(map(filled, starts[0])), list(map(filled, starts[1]))

    def exponentials(self, components: int, jumps: Any = None, decays: Any = None) -> Peak:
        """The best sum of so many exponentials, with any held jumps or decays."""
        maximize = functools.partial(self._local_maximum_of_sum, jumps=jumps, decays=decays)
        if decays is not None:  # The problem is concave.
            check_memory(
                # The second derivatives of the jumps and decays, and the scores at each slot.
                192.0 * components**3 + 48.0 * components * self.packed.gaps.size,
                f"fixed holds {components:,} decays. Hold fewer, or fit a PowerLawHawkes.",
                on_host=True,
            )
            return maximize(self._plain_start(np.full(2 * components, 0.5 / components)))
        starts, spares = self._sum_starts(components)
        if jumps is not None:
            # Any of the free fit's decays may suit any jump, and so may those of a modest ratio.
            orders = itertools.islice(itertools.permutations(starts[0].point[components:]), 6)
            modest = np.log(np.maximum(jumps, 1e-9) * 2 * components)
            starts = [self._plain_start([*jumps, *x]) for x in (modest, *orders)]
        elif self.events.levels is not None:
            spread = np.linspace(self.slowest, 0, components + 1)[:-1]
            starts.insert(1, self._plain_start([*np.full(components, 0.5 / components), *spread]))
        return self._highest(maximize, starts, spares)

    def may_suffice(self, components: int) -> bool:
        """Whether so many exponentials could come near the bound."""
        return self._sum_starts(components)[0][0].shortfall < 4 * _NEAR

    def exponentials_by_bic(self) -> tuple[int, Peak]:
        """The number of exponentials that Schwarz's criterion chooses, and their best sum."""
        bic_penalty = math.log(max(self.events.event_count, 2))  # That of one jump and one decay.
        count, best = 1, self.exponentials(1)
        for more in range(2, min(len(self.mixture.masses), MOST_COMPONENTS) + 1):
            needed = best.value + (more - count) * bic_penalty
            if self.mixture.bound + 1 < needed:
                break
            if (peak := self.exponentials(more)).value > needed:
                count, best = more, peak
        return count, best

    def power_law(self, ratio: Any = None, exponent: Any = None, cutoff: Any = None) -> Peak:
        """The best power law, with any held values."""
        terms = PowerLaw(float(ratio is not None), float(cutoff is not None))
        given = ratio, exponent, cutoff
        low = [0, 1 / GREATEST_EXPONENT, self.slowest]
        high = [np.inf, 1 / LEAST_EXPONENT, self.fastest]
        held = terms.point(*(2.0 if x is None else x for x in given))
        low, high = (np.where([x is None for x in given], each, held) for each in (low, high))
        box = self._box(low, high, [np.inf, 0.3, 1])
        exponents = _EXPONENTS if exponent is None else (exponent,)
        starts = list(self._power_law_starts(terms, exponents, cutoff))
        if ratio is not None:
            starts += [self._plain_start(terms.point(ratio, p, cutoff or p)) for p in (1.2, 3.0)]
        return self._highest(functools.partial(self._local_maximum, terms, box), starts)

    def _power_law_starts(
        self, terms: PowerLaw, exponents: Sequence[float], cutoff: float | None
    ) -> Iterable[Start]:
        """The peaks of the quadratic model on a grid of exponents and speeds p/c, best first."""
        from scipy.ndimage import minimum_filter

        speeds = np.array(
            [
                log_decay_range(self.events) if cutoff is None else [math.log(p / cutoff)]
                for p in exponents
            ]
        )
        table = []
        for p, own in zip(exponents, speeds, strict=True):
            masses, rates = map(np.asarray, power_law_nodes(np.float64(p)))
            table.append(scaled_kernel_misfits(self.mixture, masses, np.log(rates / p), own))
        misfits, weights, ratios = np.moveaxis(np.array(table), -1, 0)
        peaks = np.flatnonzero(misfits == minimum_filter(misfits, 3, mode="nearest"))
        for index in peaks[np.argsort(misfits.flat[peaks])]:
            at = np.unravel_index(index, misfits.shape)
            p = exponents[at[0]]
            point = terms.point(ratios[at], p, p * math.exp(-speeds[at]))
            yield self.mixture.start(misfits[at], weights[at], point)
