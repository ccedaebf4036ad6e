"""What a spreadsheet would say: the observed quantiles, and Erlang C for each step alone."""

from typing import NamedTuple

import numpy as np

from hawkes_jax.data.events import Floats
from hawkes_jax.planning.erlang import ErlangC
from hawkes_jax.planning.scheduling.fitted import Fitted
from hawkes_jax.planning.scheduling.forecast import sorted_quantiles
from hawkes_jax.planning.scheduling.history import occupancy
from hawkes_jax.planning.scheduling.local_time import Integers
from hawkes_jax.planning.scheduling.staffing import Target
from hawkes_jax.planning.scheduling.steps import Steps

_RECENT_DAYS, _READINGS, _READINGS_WITHOUT_CYCLE = 28, 4, 4000


def _bins(fitted: Fitted, times: Floats) -> Integers:
    """The bin of the cycle at each time. With no cycle there is one."""
    if (cycle := fitted.cycle) is None:
        return np.zeros(times.shape, np.int64)
    return fitted.history.local.bin_of(times, cycle.width) % len(cycle.levels)


def _past_instants(fitted: Fitted, start: float) -> tuple[Floats, float]:
    """Evenly spaced covered moments from `start` to the end of the history, and their spacing."""
    history, cycle = fitted.history, fitted.cycle
    spacing = cycle.width / _READINGS if cycle else history.length / _READINGS_WITHOUT_CYCLE
    instants = np.arange(history.end - spacing / 2, start, -spacing)[::-1]
    return instants[history.covers(instants)], spacing


class Observed(NamedTuple):
    """Sorted past numbers in the system at each time of the cycle, and which each step has."""

    samples: list[Integers]
    which: Integers

    def capacity(self, levels: Floats) -> Integers:
        """The quantiles by level and step."""
        return np.array([sorted_quantiles(x, levels) for x in self.samples])[self.which].T

    def means(self) -> Floats:
        """The mean of each step."""
        return np.array([x.mean() for x in self.samples])[self.which]


def observed_numbers(fitted: Fitted, steps: Steps) -> Observed:
    """For each step, all the past at the same time of the cycle."""
    instants, _ = _past_instants(fitted, fitted.history.start)
    seen, bins = occupancy(fitted.history.times, fitted.stays, instants), _bins(fitted, instants)
    patterns, which = np.unique(_bins(fitted, steps.instants), axis=0, return_inverse=True)
    ends = np.cumsum(np.bincount(bins, minlength=patterns.max() + 1))
    by_bin, samples = np.split(seen[np.argsort(bins, kind="stable")], ends), []
    for pattern in patterns:
        alike = np.concatenate([by_bin[each] for each in np.unique(pattern)])
        samples.append(np.sort(alike if len(alike) else seen))
    return Observed(samples, which.ravel())


def recent_rates(fitted: Fitted, steps: Steps) -> Floats:
    """For each step, the arrival rate at the same time of the cycle in the last four weeks."""
    history, start, size = fitted.history, fitted.history.start, 1
    if fitted.cycle is not None and history.local.day is not None:
        start, size = (
            max(start, history.end - _RECENT_DAYS * history.local.day),
            len(fitted.cycle.levels),
        )
    instants, spacing = _past_instants(fitted, start)
    counts = np.bincount(_bins(fitted, history.times[history.times >= start]), minlength=size)
    exposures = spacing * np.bincount(_bins(fitted, instants), minlength=size)
    usual = np.full(size, counts.sum() / max(exposures.sum(), spacing))
    rates = np.divide(counts, exposures, out=usual, where=exposures > 0)
    return rates[_bins(fitted, steps.instants)].mean(axis=1)


def erlang_c_servers(fitted: Fitted, steps: Steps, target: Target, growth: float = 1) -> Integers:
    """Erlang C at the recent rates and the mean finished stay."""
    stays = fitted.history.stays
    stay = stays[np.isfinite(stays)].mean()
    loads = growth * recent_rates(fitted, steps) * stay
    return ErlangC(loads, target.within / stay).required(target.share)
