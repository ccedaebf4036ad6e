"""Logs laid out for a fit's kernels: cut into lanes that advance together, many logs to a table.

Time is measured in mean gaps, so the unit cannot matter.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_jax._utils.padding import padded_length
from hawkes_jax._utils.runtime import tuning

# What a wait is: padding that wipes out the excitation, time that passes unobserved, observed time,
# or observed time that ends in an event.
WIPE, UNSEEN, QUIET, EVENT = range(4)
_SHARED_STEPS = 64


class Sample(NamedTuple):
    """One or more windows end to end, each followed by a wipe.

    Attributes:
        waits: As in `Gaps`.
        joining: As in `Gaps`.
        kinds: What each wait is.
        bins: The bin of the baseline in which each event falls, if there are several.
        exposures: The time spent in each bin.
        levels: The levels, if they are held.
        jump: The jump, if it is held.
        longest: The length of the longest window.
    """

    waits: np.ndarray
    joining: np.ndarray
    kinds: np.ndarray
    bins: np.ndarray | None
    exposures: np.ndarray
    levels: np.ndarray | None
    jump: np.ndarray | None
    longest: float

    @property
    def is_plain(self) -> bool:
        """Whether the baseline is constant, and neither it nor the jump is held."""
        return self.bins is None and self.levels is None and self.jump is None


def unexcited(sample: Sample) -> float:
    """The greatest log-likelihood with no jump."""
    if sample.is_plain:
        return -sample.exposures[0]
    is_event, exposures = sample.kinds == EVENT, sample.exposures
    bins = np.zeros(len(is_event), int) if sample.bins is None else sample.bins
    counts = np.bincount(bins, is_event, len(exposures))
    levels = counts / np.maximum(exposures, 1e-300) if sample.levels is None else sample.levels
    with np.errstate(divide="ignore"):
        return float(counts @ np.log(np.where(counts > 0, levels, 1)) - levels @ exposures)


class Table(NamedTuple):
    """Samples side by side, each down some whole lanes. Only plain samples share a table.

    `spans` has the time down each lane, or infinity if it holds a wipe.
    """

    waits: Float[Array, "steps lanes"]
    joining: Float[Array, "steps lanes"]
    kinds: Float[Array, "steps lanes"]
    bins: Int[Array, "steps lanes"] | None
    spans: Float[Array, " lanes"]
    owners: Int[Array, " lanes"]
    exposures: Float[Array, "members bins"]
    levels: Float[Array, "members bins"] | None
    jump: Float[Array, " members"] | None

    @property
    def is_event(self) -> Array:
        return self.kinds == EVENT

    def by_lane(self, values: Float[Array, " members"]) -> Float[Array, " lanes"]:
        return values if len(values) == 1 else values[self.owners]

    def totals(self, terms: Callable[..., tuple], *columns: Any) -> list[Array]:
        """Each member's sums of `terms` of the columns, a row at a time so that none is stored."""

        def add(sums: tuple, row: tuple) -> tuple[tuple, None]:
            return tuple(map(operator.add, sums, terms(*row))), None

        zeros = tuple(map(jnp.zeros_like, terms(*jax.tree.map(lambda x: x[0], columns))))
        return list(map(self.total, lax.scan(add, zeros, columns)[0]))

    def total(self, values: Float[Array, "*steps lanes"]) -> Float[Array, " members"]:
        sums, members = jnp.sum(jnp.atleast_2d(values), axis=0), len(self.exposures)
        if members == 1:
            return jnp.sum(sums, keepdims=True)
        return jax.ops.segment_sum(sums, self.owners, members)

    def by_bin(self, values: Float[Array, "steps lanes"]) -> Float[Array, "members bins"]:
        if self.bins is None:
            return self.total(values)[:, None]
        return jax.ops.segment_sum(values.ravel(), self.bins.ravel(), self.exposures.size)[None]

    def inverse_intensities(self, levels: Array, excitation: Array) -> Array:
        """One over the intensity at each event, and zero elsewhere."""
        return jnp.where(self.is_event, 1 / (self.baselines(levels) + excitation), 0)

    def baselines(self, levels: Float[Array, "members bins"]) -> Array:
        return self.by_lane(levels[:, 0]) if self.bins is None else levels[0][self.bins]


def packed(samples: Sequence[Sample], *, share: bool) -> list[tuple[np.ndarray, Table]]:
    """Tables on the device, each with the positions in `samples` of its members.

    With `share`, samples that fit go into tables of one shape, so one kernel serves any lengths.
    """
    lanes = tuning().fit_slots // _SHARED_STEPS
    groups, free, tables = [], 0, []
    for i, sample in enumerate(samples):
        needed = -(-len(sample.waits) // _SHARED_STEPS)
        if not share or needed > lanes:
            length = padded_length(len(sample.waits))
            own = min(tuning().series_lanes, 1 << length.bit_length() // 2)
            tables.append(([i], _table([sample], -(-length // own), own, 1)))
            continue
        if needed > free:
            groups, free = [*groups, []], lanes
        groups[-1].append(i)
        free -= needed
    for group in groups:
        tables.append((group, _table([samples[i] for i in group], _SHARED_STEPS, lanes, lanes)))
    return [(np.array(group), jax.device_put(table)) for group, table in tables]


def _table(samples: list[Sample], steps: int, lanes: int, members: int) -> Table:
    widths = np.array([-(-len(sample.waits) // steps) for sample in samples])
    firsts = (steps * (np.cumsum(widths) - widths)).tolist()

    def laid_out(name: str, dtype: type) -> Any:
        values = np.zeros(lanes * steps, dtype)
        for first, sample in zip(firsts, samples, strict=True):
            values[first : first + len(sample.waits)] = getattr(sample, name)
        return values.reshape(lanes, steps).T

    waits, kinds, first = laid_out("waits", float), laid_out("kinds", np.float32), samples[0]
    exposures: Any = np.ones((members, len(first.exposures)))
    exposures[: len(samples)] = [sample.exposures for sample in samples]
    owners: Any = np.zeros(lanes, np.int32)
    owners[: widths.sum()] = np.repeat(range(len(samples)), widths)
    spans: Any = np.where(np.all(kinds != WIPE, axis=0), np.sum(waits, axis=0), np.inf)
    held: Any = [None if value is None else value[None] for value in (first.levels, first.jump)]
    bins = None if first.bins is None else laid_out("bins", np.int32)
    return Table(
        waits, laid_out("joining", np.float32), kinds, bins, spans, owners, exposures, *held
    )
