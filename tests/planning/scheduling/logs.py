"""Simulated logs, in hours from a Monday's midnight. None is drawn by the code under test."""

import numpy as np
import pandas as pd

import hawkes_jax as hj

MONDAY, WEEK = pd.Timestamp("2024-01-01"), 168


def poisson_times(rate, length, seed=0):
    """By thinning. `rate` is a number or a function of the time."""
    rng, rate = np.random.default_rng(seed), rate if callable(rate) else lambda t, x=rate: x + 0 * t
    top = rate(np.arange(0, length, 0.25)).max()
    times = np.sort(rng.uniform(0, length, rng.poisson(top * length)))
    return times[top * rng.random(len(times)) < rate(times)]


def office(t):
    return 20.0 * ((t % 24 >= 9) & (t % 24 < 17) & (t % WEEK < 120))


def exponential_stays(times, mean, seed=1):
    return np.random.default_rng(seed).exponential(mean, len(times))


def dated(times, stays, length):
    moments = MONDAY + pd.to_timedelta(times, unit="h").round("us")
    end = MONDAY + pd.Timedelta(hours=length)
    return hj.Events(moments, start=MONDAY, end=end, durations=stays, unit="h")


def poisson_log(rate, length, mean_stay):
    times = poisson_times(rate, length)
    return dated(times, exponential_stays(times, mean_stay), length)
