"""The windows of a log with streams, end to end, as the fit of a `MultivariateHawkes` reads it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.data.events import Events, adopted
from hawkes_jax.inference.arrivals.packing import Cycle, all_marks, scaled_events
from hawkes_jax.inference.streams.checkpoints import checkpoints_for

# A stream with fewer events than this says little about its links.
FEW_EVENTS = 30


class MergedLog(NamedTuple):
    """The events of all windows, in order.

    Attributes:
        times: From the start of the event's window.
        time_errors: What rounding took from `times`, as the log's gaps show, or `None` if nothing.
        windows: The window of each event.
        horizons: The length of each window.
        streams: The position of each event's stream in the model.
        weights: Each event's mark over the mean mark, or 1.
        first_tied: The first event of the same instant. Only those before it excite this one.
        bins: The bin of the baseline in which each event falls.
        exposures: The time observed in each bin.
        members: For each stream its events, in order of bin and then of time.
        cycle: The bins, if there are several.
        remaining: The time from each event to the end of its window.
        totals: The sum of each stream's weights.
        checkpoints: The `Checkpoints`.
        share: The chance that an event is among the `members`, which is 1 unless `thinned`.
    """

    times: np.ndarray
    time_errors: np.ndarray | None
    windows: np.ndarray
    horizons: np.ndarray
    streams: np.ndarray
    weights: np.ndarray
    first_tied: np.ndarray
    bins: np.ndarray
    exposures: np.ndarray
    members: list[np.ndarray]
    cycle: Cycle | None
    remaining: np.ndarray
    totals: np.ndarray
    checkpoints: Any = None
    share: float = 1.0

    @property
    def counts(self) -> np.ndarray:
        """The number of events in each stream."""
        return np.array([len(each) for each in self.members])

    @property
    def is_rare(self) -> np.ndarray:
        """The streams of few events, unless together they hold over a tenth of the log."""
        few = self.counts < FEW_EVENTS
        return few if self.counts[few].sum() <= 0.1 * len(self.times) else self.counts == 0

    def ages(self, earlier: Any, later: Any) -> np.ndarray:
        """The time between pairs of events, which is infinite from one window to the next."""
        ages = self.times[later] - self.times[earlier]
        if self.time_errors is not None:
            ages += self.time_errors[later] - self.time_errors[earlier]
        if len(self.horizons) > 1:
            ages[self.windows[later] != self.windows[earlier]] = np.inf
        return ages

    def with_checkpoints(self) -> "MergedLog":
        """The log with the checkpoints for its `members`."""
        reads = [self.first_tied[each] for each in self.members]
        points = checkpoints_for(reads, self.streams, self.weights, self.ages)
        return self._replace(checkpoints=points)

    def thinned(self, share: float) -> "MergedLog":
        """The log in which each event keeps its term of the likelihood with this chance.

        All events still excite. Those that are kept have the intensity share × λ, so their
        likelihood is a true one, at every time scale, with that share of the information.
        """
        is_kept = np.random.default_rng(0).random(len(self.times)) < share
        members = [each[is_kept[each]] for each in self.members]
        return self._replace(members=members, share=share).with_checkpoints()

    def exposures_until(self, share: float) -> np.ndarray:
        """`exposures` for this first share of each window."""
        if self.cycle is None:
            return share * self.exposures
        parts = (adopted(np.zeros(0), share * horizon, None) for horizon in self.horizons)
        return np.sum([self.cycle.binned(part, k)[1] for k, part in enumerate(parts)], axis=0)


def merged_log(
    windows: Sequence[Events], count: int, cycle: Cycle | None, mean_mark: float | None
) -> MergedLog:
    """The `MergedLog` of windows whose `streams` are positions among `count` streams."""
    times = np.concatenate([events.times for events in windows])
    streams = np.concatenate([np.asarray(events.streams, np.intp) for events in windows])
    owners = np.repeat(np.arange(len(windows)), [len(events) for events in windows])
    horizons = np.array([float(events.horizon) for events in windows])
    errors = np.concatenate([_time_errors(events) for events in windows])
    gaps = np.concatenate([events.gaps[:-1] for events in windows])
    is_first = (gaps > 0) | (np.diff(owners, prepend=-1) != 0)
    first_tied = np.maximum.accumulate(np.where(is_first, np.arange(len(times)), 0))
    bins, exposures = np.zeros(len(times), np.intp), horizons.sum(keepdims=True)
    if cycle is not None:
        binned = scaled_events(windows, cycle)
        bins, exposures = np.asarray(binned.bins)[binned.weights], binned.exposures / binned.rate
    order = np.lexsort((bins.astype(np.int16), streams.astype(np.int16)))
    members = np.split(order, np.cumsum(np.bincount(streams, minlength=count))[:-1])
    weights = np.ones(len(times)) if mean_mark is None else all_marks(windows) / mean_mark
    return MergedLog(
        times=times,
        time_errors=errors if errors.any() else None,
        windows=owners,
        horizons=horizons,
        streams=streams,
        weights=weights,
        first_tied=first_tied,
        bins=bins,
        exposures=exposures,
        members=members,
        cycle=cycle,
        remaining=horizons[owners] - times - errors,
        totals=np.bincount(streams, weights, count),
    ).with_checkpoints()


def _time_errors(events: Events) -> np.ndarray:
    """What makes the differences of a window's times its gaps, with nothing added to its end."""
    errors = np.cumsum(events.gaps - np.diff(events.times, prepend=0, append=events.horizon))
    return errors[:-1] - errors[-1]
