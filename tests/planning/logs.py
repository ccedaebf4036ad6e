"""Logs that NumPy simulates, so that no plan is tested against the library's own simulation."""

import numpy as np

import hawkes_jax as hj

MONDAY = np.datetime64("2024-01-01T00:00:00", "ns")
OFFICE = np.r_[np.full(8, 0.2), np.full(9, 6.0), np.full(7, 0.5)]


def arrivals(rng, rates, hours, ratio=0.0, decay=2.0):
    """Immigrants at hourly `rates`, and their descendants."""
    counts = rng.poisson(np.resize(rates, hours))
    found = [np.repeat(np.arange(hours), counts) + rng.random(counts.sum())]
    while len(found[-1]):
        parents = np.repeat(found[-1], rng.poisson(ratio, len(found[-1])))
        found.append(parents + rng.exponential(1 / decay, len(parents)))
    times = np.sort(np.concatenate(found))
    return times[times < hours]


def dated(times, hours, stays):
    moments = MONDAY + (np.r_[times, hours] * 3.6e12).astype("m8[ns]")
    return hj.Events(moments[:-1], start=MONDAY, end=moments[-1], durations=stays, unit="h")


def simulated(rates, hours, ratio=0.0, seed=0):
    rng = np.random.default_rng(seed)
    times = arrivals(rng, rates, hours, ratio)
    return dated(times, hours, rng.exponential(1.0, len(times)))


def present(times, stays, moments):
    return np.searchsorted(times, moments) - np.searchsorted(np.sort(times + stays), moments)
