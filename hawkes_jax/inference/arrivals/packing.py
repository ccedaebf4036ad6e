"""Logs of events as the profile likelihood reads them.

The windows of a log are joined end to end, with time in mean gaps so that the unit cannot matter.
They are then cut into the lanes of `excitation.py`, and short logs are packed side by side, so that
one compiled function serves logs of any lengths.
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
from hawkes_jax.data.events import Events
from hawkes_jax.inference.excitation import Lanes
from hawkes_jax.models.baselines.periodic import ON_EDGE

# The kinds of slot. An unobserved gap and its weight bear on the excitation, but have no term in
# the likelihood. An observed gap ends either in an event or with its window.
UNOBSERVED, LAST_GAP, EVENT = range(3)
# An unobserved gap that no excitation survives. It follows each window, and pads the lanes.
SEPARATOR = 1e150
_SHARED_STEPS = 64


class ScaledEvents(NamedTuple):
    """The windows of one log end to end, with time in mean gaps, and what a fit holds.

    Attributes:
        gaps: The length of each slot.
        weights: The number of events at its end, or the event's mark over the mean mark.
        kinds: Its kind.
        exposures: The time observed in each bin of the baseline.
        event_count: The number of observed events.
        rate: What the log's own times were multiplied by.
        longest_window: The length of that window.
        bins: The bin in which each slot ends, if there are several.
        levels: The baseline's levels, if they are held.
        jump: The jump, if it is held.
        is_marked: Whether the weights are marks.
    """

    gaps: np.ndarray
    weights: np.ndarray
    kinds: np.ndarray
    exposures: np.ndarray
    event_count: int
    rate: float
    longest_window: float
    bins: np.ndarray | None = None
    levels: np.ndarray | None = None
    jump: np.ndarray | None = None
    is_marked: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the baseline is constant, and neither it nor the jump is held."""
        return self.bins is None and self.levels is None and self.jump is None

    @property
    def counts(self) -> np.ndarray:
        """The number of events in each bin."""
        if self.bins is None:
            return np.array([float(self.event_count)])
        return np.bincount(self.bins, self.kinds == EVENT, len(self.exposures))

    @property
    def poisson_levels(self) -> np.ndarray:
        """The best levels with no jump."""
        return self.counts / np.maximum(self.exposures, 1e-300)

    @property
    def poisson_log_likelihood(self) -> float:
        """The greatest log-likelihood with no jump."""
        if self.is_plain:
            return -self.exposures[0]
        counts, levels = self.counts, self.poisson_levels if self.levels is None else self.levels
        with np.errstate(divide="ignore"):
            return float(counts @ np.log(np.where(counts > 0, levels, 1)) - levels @ self.exposures)


class Cycle(NamedTuple):
    """A period in equal bins, and how far into it each window starts."""

    period: float
    bins: int
    offsets: Sequence[float]

    def binned(self, events: Events, window: int) -> tuple[np.ndarray, np.ndarray]:
        """The bin of each event of a window, and the time that the window spends in each bin."""
        period, bins, offset = self.period, self.bins, self.offsets[window]
        positions = (events.times + offset) * bins / period
        edges = np.array([[offset], [offset + events.horizon]]) * bins / period
        whole, part = np.divmod(edges, bins)
        exposures = (
            np.diff(whole + np.clip(part - np.arange(bins), 0, 1), axis=0)[0] * period / bins
        )
        rounding = 4 * np.finfo(float).eps * np.abs(positions) + ON_EDGE * bins
        own_bins = (np.floor(positions + rounding) % bins).astype(np.int32)
        return own_bins, np.where(exposures > 1e-9 * period / bins, exposures, 0)


def mean_rate(windows: Sequence[Events]) -> float:
    """Events per unit of time over all the windows."""
    return sum(map(len, windows)) / sum(float(events.horizon) for events in windows)


def all_marks(windows: Sequence[Events]) -> np.ndarray:
    """The marks of all the windows, in order."""
    return np.concatenate([events.marks for events in windows if events.marks is not None])


def scaled_events(
    windows: Sequence[Events],
    cycle: Cycle | None = None,
    *,
    levels: Any = None,
    mean_mark: float | None = None,
) -> ScaledEvents:
    """The windows of a log as `ScaledEvents`. `levels` are any held ones.

    With a `mean_mark` the events weigh as their marks do, and a jump is that of the mean mark.
    """
    rate, count = mean_rate(windows), sum(map(len, windows))
    gaps = np.zeros(count + 2 * len(windows))
    kinds = np.full(len(gaps), EVENT, np.int8)
    bins = None if cycle is None else np.zeros(len(gaps), int)
    first, exposures = 0, np.zeros(1 if cycle is None else cycle.bins)
    for window, events in enumerate(windows):
        last, exposure = first + len(events), events.horizon
        np.multiply(events.gaps, rate, out=gaps[first : last + 1])
        kinds[last], kinds[last + 1], gaps[last + 1] = LAST_GAP, UNOBSERVED, SEPARATOR
        if cycle is not None and bins is not None:
            bins[first:last], exposure = cycle.binned(events, window)
        first, exposures = last + 2, exposures + exposure * rate
    is_event = kinds == EVENT
    if bins is not None:
        # An event at the very end may be alone in a bin in which no time was spent.
        bins = np.where(is_event & (exposures[bins] == 0), (bins - 1) % len(exposures), bins)
    held = None if levels is None else np.asarray(levels, float) / rate
    longest = rate * max(float(events.horizon) for events in windows)
    weights = is_event
    if mean_mark is not None:
        weights = np.zeros(len(gaps))
        weights[is_event] = all_marks(windows) / mean_mark
    events = ScaledEvents(gaps, weights, kinds, exposures, count, rate, longest, bins, held)
    return events._replace(is_marked=mean_mark is not None)


class PackedEvents(NamedTuple):
    """`ScaledEvents` on the device, each member down some whole lanes. Only plain ones share.

    `owners` has the member to which each lane belongs.
    """

    gaps: Float[Array, "steps lanes"]
    weights: Float[Array, "steps lanes"]
    kinds: Float[Array, "steps lanes"]
    bins: Int[Array, "steps lanes"] | None
    owners: Int[Array, " lanes"]
    exposures: Float[Array, "members bins"]
    levels: Float[Array, "members bins"] | None
    jump: Float[Array, " members"] | None

    def lanes(self, decays: Float[Array, " lanes"]) -> Lanes:
        """The slots, as `scan_excitation` reads them. Blocks of one row compile fastest."""
        kept = jnp.exp(-decays * self.gaps)[:, None, None, None]
        return Lanes(
            lambda k: (self.gaps[k][None], self.weights[k][None, None]), len(kept), 0, kept
        )

    def by_lane(self, values: Float[Array, " members"]) -> Float[Array, " lanes"]:
        """The value of each lane's owner."""
        return values if len(values) == 1 else values[self.owners]

    def sums(self, *arrays: Float[Array, "*steps lanes"]) -> Float[Array, "arrays members"]:
        """The sum of each array over each member's slots. One reduction for all compiles faster."""
        stacked, members = jnp.stack(arrays), len(self.exposures)
        by_lane = jnp.sum(stacked, axis=1) if stacked.ndim == 3 else stacked
        if members == 1:
            return jnp.sum(by_lane, axis=1, keepdims=True)
        return jax.ops.segment_sum(by_lane.T, self.owners, members).T

    def sum_terms(self, terms: Callable[..., tuple], *arrays: Any) -> Array:
        """The `sums` of `terms(*arrays)`, a row at a time so that none is stored."""

        def add(sums: tuple, row: tuple) -> tuple[tuple, None]:
            return tuple(map(operator.add, sums, terms(*row))), None

        zeros = tuple(map(jnp.zeros_like, terms(*jax.tree.map(lambda x: x[0], arrays))))
        return self.sums(*lax.scan(add, zeros, arrays)[0])

    def sums_by_bin(self, *arrays: Float[Array, "steps lanes"]) -> list[Array]:
        """The sum of each array over each member's slots in each bin of the baseline."""
        if self.bins is None:
            return list(self.sums(*arrays)[..., None])
        bins = self.bins.ravel()
        return [jax.ops.segment_sum(x.ravel(), bins, self.exposures.size)[None] for x in arrays]

    def baselines(self, levels: Float[Array, "members bins"]) -> Array:
        """The baseline of each lane or, with bins, of each slot."""
        return self.by_lane(levels[:, 0]) if self.bins is None else levels[0][self.bins]

    def inverse_intensities(self, levels: Array, excitation: Array) -> Array:
        """One over the intensity at each event, and zero elsewhere."""
        return jnp.where(self.kinds == EVENT, 1 / (self.baselines(levels) + excitation), 0)


# Each `PackedEvents`, after the positions of its members among all the logs.
Packs = list[tuple[np.ndarray, PackedEvents]]


def pack(logs: Sequence[ScaledEvents], *, share: bool, least: int = 0) -> Packs:
    """The logs on the device. With `share`, the short ones share packs of one shape.

    A pack of one log has at `least` so many slots.
    """
    lanes = tuning().fit_slots // _SHARED_STEPS
    groups, spare, packs = [], 0, []
    for i, events in enumerate(logs):
        needed = -(-len(events.gaps) // _SHARED_STEPS)
        if not share or needed > lanes:
            length = padded_length(max(len(events.gaps), least))
            own_lanes = min(tuning().series_lanes, 1 << length.bit_length() // 2)
            packs.append(([i], _side_by_side([events], -(-length // own_lanes), own_lanes, 1)))
            continue
        if needed > spare:
            groups, spare = [*groups, []], lanes
        groups[-1].append(i)
        spare -= needed
    for group in groups:
        packs.append((group, _side_by_side([logs[i] for i in group], _SHARED_STEPS, lanes, lanes)))
    return [(np.array(group), jax.device_put(packed)) for group, packed in packs]


def _side_by_side(logs: list[ScaledEvents], steps: int, lanes: int, members: int) -> PackedEvents:
    """One pack of this shape, on the host. Lanes and members to spare are padding."""
    widths = np.array([-(-len(events.gaps) // steps) for events in logs])
    firsts = (steps * (np.cumsum(widths) - widths)).tolist()

    def in_lanes(name: str, dtype: type, padding: float = 0) -> Any:
        values = np.full(lanes * steps, padding, dtype)
        for first, events in zip(firsts, logs, strict=True):
            values[first : first + len(events.gaps)] = getattr(events, name)
        return values.reshape(lanes, steps).T

    exposures: Any = np.ones((members, len(logs[0].exposures)))
    exposures[: len(logs)] = [events.exposures for events in logs]
    owners: Any = np.zeros(lanes, np.int32)
    owners[: widths.sum()] = np.repeat(range(len(logs)), widths)
    held: Any = [None if x is None else x[None] for x in (logs[0].levels, logs[0].jump)]
    bins = None if logs[0].bins is None else in_lanes("bins", np.int32)
    weights = in_lanes("weights", float if logs[0].is_marked else np.float32)
    gaps, kinds = in_lanes("gaps", float, SEPARATOR), in_lanes("kinds", np.float32)
    return PackedEvents(gaps, weights, kinds, bins, owners, exposures, *held)
