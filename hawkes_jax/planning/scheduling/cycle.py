"""The levels of a daily or weekly cycle, each detail shrunk as far as cross-validation asks.

The counts form a table of days by bins. Starting from a level that moves slowly, each stage
multiplies the expected counts by (N + a) / (E + a), where N and E are the observed and the expected
counts of similar days and nearby bins. That is the posterior mean under a gamma prior worth a
arrivals (Clayton and Kaldor, "Empirical Bayes estimates of age-standardized relative risks for use
in disease mapping", 1987). The prior and the bandwidth maximise the Poisson likelihood of each day
given the others, so a pattern that does not repeat is left out, however many arrivals it has. If
all stages together gain less than two standard errors, the open hours are taken to be alike.
"""

import math
from typing import NamedTuple

import numpy as np

from hawkes_jax.data.events import Floats
from hawkes_jax.planning.scheduling.history import History

MOST_DAYS = 364
# In hours, and in arrivals.
_BANDWIDTHS, _PRIORS = (0.0, 0.5, 1.0, 2.0, math.inf), 2.0 * 3.0 ** np.arange(-1, 9)
# The days in which the weight of a day falls by a factor of e, for the recent pattern.
_MEMORY = 21.0
_STANDARD_ERRORS = 2
# A bin is empty below this share of the mean count. A run of such bins is closed if it would
# otherwise have had arrivals on so many occasions.
_EMPTY, _OCCASIONS = 0.002, 8.0


class Cycle(NamedTuple):
    """Levels with a mean of 1 for equal bins of local time from Monday 00:00. 0 is closed."""

    levels: Floats
    width: float


class OperationalTime(NamedTuple):
    """τ(t), the integral of the level: its `values` at `edges`, and its `speeds` between."""

    edges: Floats
    values: Floats
    speeds: Floats

    def __call__(self, times: Floats) -> Floats:
        return np.interp(times, self.edges, self.values)

    def speed(self, times: Floats) -> Floats:
        """The level at each time."""
        return self.speeds[np.searchsorted(self.edges[1:-1], times, "right")]

    def inverse(self, values: Floats) -> Floats:
        """The times at which τ takes these values."""
        return np.interp(values, self.values, self.edges)


def operational_time(
    cycle: Cycle | None, history: History, start: float, end: float
) -> OperationalTime:
    """τ from `start` to `end`. It stands still in an outage."""
    edges = (
        np.array([start, end]) if cycle is None else history.local.edges(start, end, cycle.width)
    )
    edges = np.union1d(edges, np.clip(history.outages, start, end))
    middles = (edges[1:] + edges[:-1]) / 2
    speeds = (history.covers(middles) | (middles > history.end)).astype(np.float64)
    if cycle is not None:
        speeds *= cycle.levels[history.local.bin_of(middles, cycle.width) % len(cycle.levels)]
    return OperationalTime(edges, np.r_[0, np.cumsum(speeds * np.diff(edges))], speeds)


def fit_cycle(history: History, days: int, bins: int) -> Cycle:
    """The cycle of 1 or 7 `days`, with so many `bins` a day, that holds at the history's end."""
    assert history.local.day is not None
    width = history.local.day / bins
    counts, exposures, dates = _table(history, width, bins)
    closed = _closed_bins(counts, exposures, dates % days, days)
    is_open = ~closed[dates % days]
    counts, exposures = counts * is_open, exposures * is_open
    # The rows of the coming cycle have no exposure, so they are predicted and predict nothing.
    coming = dates[-1] + 1 + (np.arange(days) - dates[-1] - 1) % days
    dates = np.r_[dates, coming]
    counts, exposures = (np.pad(x, ((0, days), (0, 0))) for x in (counts, exposures))
    apart = np.abs(dates[:, None] - dates)
    nearby = np.exp(-0.5 * (apart / 7) ** 2)
    level = nearby @ counts.sum(axis=1) / np.maximum(nearby @ exposures.sum(axis=1), 1e-300)
    factors, gains = np.ones(counts.shape), np.zeros(len(counts))
    for weights in _similar_days(dates, days):
        ratios, gained = _shrunk_ratios(counts, level[:, None] * exposures * factors, weights)
        factors, gains = factors * ratios, gains + gained
    # Bursts make the likelihood far noisier than Poisson counts would, so the days give its error.
    gains = gains[exposures.any(axis=1)]
    if gains.sum() < _STANDARD_ERRORS * gains.std() * math.sqrt(len(gains)):
        factors = np.ones(counts.shape)
    levels = (factors[-days:] * ~closed).ravel()
    return Cycle(levels / levels.mean(), width)


def _table(history: History, width: float, bins: int) -> tuple[np.ndarray, ...]:
    """The counts and the covered shares of days by bins, and each day's number from a Monday."""
    start = max(history.start, history.end - MOST_DAYS * bins * width)
    edges = history.local.edges(start, history.end, width)
    edges = np.union1d(edges, np.clip(history.outages, start, history.end))
    middles = (edges[1:] + edges[:-1]) / 2
    cells, covered = history.local.bin_of(middles, width), history.covers(middles)
    dates = np.arange(cells.min() // bins, cells.max() // bins + 1)
    arrivals = np.diff(np.searchsorted(history.times, edges - 1e-9 * width))
    counts, exposures = (
        np.bincount(cells - dates[0] * bins, x * covered, len(dates) * bins).reshape(-1, bins)
        for x in (arrivals, np.diff(edges) / width)
    )
    return counts, exposures, dates


def _similar_days(dates: np.ndarray, days: int) -> list[Floats]:
    """For each stage, the weight that each day gives to each other."""
    groups = [np.zeros(len(dates))] if days == 1 else [0 * dates, dates % 7 >= 5, dates % 7]
    same = [1.0 * (group[:, None] == group) for group in groups]
    recent = np.exp(-np.abs(dates[:, None] - dates) / _MEMORY)
    return [*same, *(recent * each for each in same[-2:])]


def _shrunk_ratios(counts: Floats, expected: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """(N + a) / (E + a) for each cell, at the bandwidth and the prior that predict best.

    It also gives what each day gains in log-likelihood from the ratios of the others.
    """
    bins, totals = counts.shape[1], np.stack([weights @ counts, weights @ expected])
    others = np.maximum(totals - np.stack([counts, expected]), 0)
    hours = np.abs((np.arange(bins)[:, None] - np.arange(bins) + bins // 2) % bins - bins // 2)
    hours, seen = hours * 24 / bins, counts > 0
    best, ratios, held_out = 1 - expected.sum(), np.ones(counts.shape), np.ones(counts.shape)
    for bandwidth in _BANDWIDTHS:
        kernel = np.exp(-0.5 * (hours / max(bandwidth, 1e-3)) ** 2)
        smoothed, whole = others @ kernel, totals @ kernel
        for prior in _PRIORS:
            trial = (smoothed[0] + prior) / (smoothed[1] + prior)
            likelihood = counts[seen] @ np.log(trial[seen]) - np.vdot(expected, trial)
            if likelihood > best:
                best, ratios, held_out = likelihood, (whole[0] + prior) / (whole[1] + prior), trial
    return ratios, np.sum(counts * np.log(held_out) - expected * (held_out - 1), axis=1)


def _closed_bins(counts: Floats, exposures: Floats, rows: np.ndarray, days: int) -> np.ndarray:
    """For each day of the cycle and each bin, whether it lies in a run that is always empty.

    A run of the day is judged against the other bins, and a run of the week against the same bins
    of the other days. The evidence is −log of the chance that each of its bins is empty by luck.
    """
    bins, observed = counts.shape[1], exposures > 0.5
    threshold = _EMPTY * counts.sum() / exposures.sum()
    quiet = (counts == 0) & observed

    def runs(total: Floats, exposure: Floats, evidence: Floats) -> np.ndarray:
        empty = (total <= threshold * exposure) & (exposure > 0.5)
        labels = np.cumsum(~empty) % max(np.sum(~empty), 1)
        return empty & (np.bincount(labels, evidence * empty)[labels] >= _OCCASIONS)

    luck = -np.log((quiet.sum() + 1) / (observed.sum() + 1))
    daily = runs(counts.sum(axis=0), exposures.sum(axis=0), min(luck, 1) * quiet.sum(axis=0))
    if days == 1:
        return daily[None]
    luck = np.minimum(-np.log((quiet.sum(axis=0) + 1) / (observed.sum(axis=0) + 1)), 1)
    by_day = [(rows == np.arange(days)[:, None]) @ x for x in (counts, exposures, quiet * luck)]
    # Seen only once, a few quiet hours show nothing, but a whole empty day may.
    is_idle = by_day[0].sum(axis=1, keepdims=True) == 0
    repeated = np.where((by_day[1] > 1.5) | is_idle, by_day[2], 0)
    return daily | runs(by_day[0].ravel(), by_day[1].ravel(), repeated.ravel()).reshape(days, bins)
