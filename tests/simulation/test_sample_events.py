import math

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.data.events import time_words
from hawkes_jax.data.from_blocks import from_blocks
from hawkes_jax.models.queue import state_space_of
from hawkes_jax.simulation.unborn_children import suits_unborn_children
from tests.cases import ARRIVALS, QUEUE, SERVICE, assert_mean


def test_rescaled_gaps_are_exponential_and_stays_follow_the_law(key):
    events = hj.sample_events(QUEUE, key, 10_000.0)
    excitation, rescaled = 3.1 - 1.2, []
    for gap in events.gaps[:-1]:
        rescaled.append(1.2 * gap - excitation * np.expm1(-1.5 * gap) / 1.5)
        excitation = excitation * np.exp(-1.5 * gap) + 0.75
    assert stats.kstest(rescaled, "expon").pvalue > 1e-3
    assert_mean(events.durations, SERVICE.mean)


@pytest.mark.slow
def test_short_logs_from_below_the_baseline_have_the_exact_mean(key):
    model = hj.Hawkes(2.5, 0.75, 1.5, 0.0)
    counts = [len(hj.sample_events(model, k, 1.0)) for k in jax.random.split(key, 600)]
    assert_mean(counts, hj.moments(model, 1.0).count_mean)


def test_the_log_is_float64_and_the_same_in_either_precision(key):
    model = hj.Hawkes(1.25, 0.75, 1.5, 3.0, origin=pd.Timestamp("2024-01-01"), unit="h")
    wide = hj.sample_events(model, key, 50.0)
    with jax.enable_x64(False):
        narrow = hj.sample_events(hj.Hawkes(1.25, 0.75, 1.5, 3.0), key, 50.0)
    np.testing.assert_array_equal(narrow.times, wide.times)
    assert (wide.origin, wide.unit, wide.horizon) == (model.origin, "h", 50.0)


def test_no_intensity_gives_an_empty_log(key):
    assert len(hj.sample_events(hj.Hawkes(0, 0.5, 1, 0), key, 10.0)) == 0


def test_a_log_is_never_cut_short(key):
    count = len(hj.sample_events(ARRIVALS, key, 100.0))
    assert len(hj.sample_events(ARRIVALS, key, 100.0, max_events=count)) == count
    with pytest.raises(ValueError, match="max_events"):
        hj.sample_events(ARRIVALS, key, 100.0, max_events=count - 1)


@pytest.mark.parametrize(("jump", "decay"), [(0, 1.5), (0.75, 1.5), (0.0085, 0.01), (3e-5, 4e-5)])
def test_a_long_log_by_clusters_has_exponential_rescaled_gaps(jump, decay, key):
    model = hj.Hawkes(1.2, jump, decay)
    events = hj.sample_events(model, key, 20_000.0)
    rescaled = hj.residuals(model, events)
    assert stats.kstest(rescaled, "expon").pvalue > 1e-3
    assert_mean(rescaled, 1)
    assert events.gaps[-1] < 10
    with pytest.raises(ValueError, match="max_events"):
        hj.sample_events(model, key, 20_000.0, max_events=len(events) - 1)


@pytest.mark.parametrize(("jump", "decay"), [(0, 1.5), (0.75, 1.5), (8.5, 10), (3e-5, 4e-5)])
def test_a_log_drawn_in_order_has_independent_exponential_rescaled_gaps(jump, decay, key):
    model = hj.Hawkes(1.2, jump, decay)
    horizon = 300_000 * (1 - jump / decay) / 1.2
    assert suits_unborn_children(state_space_of(model), horizon)
    events = hj.sample_events(model, key, horizon)
    excitation, rescaled = 0.0, []
    for gap in events.gaps[:-1].tolist():
        rescaled.append(1.2 * gap - excitation * math.expm1(-decay * gap) / decay)
        excitation = excitation * math.exp(-decay * gap) + jump
    assert stats.kstest(rescaled, "expon").pvalue > 1e-3
    assert_mean(rescaled, 1)
    assert_mean(np.multiply(rescaled[1:], rescaled[:-1]) - rescaled[1:], 0)
    assert 0 <= events.gaps[-1] < 10
    assert len(hj.sample_events(model, key, horizon, max_events=len(events))) == len(events)
    with pytest.raises(ValueError, match="max_events"):
        hj.sample_events(model, key, horizon, max_events=len(events) - 1)


@pytest.mark.parametrize("capacity", [0, 20_000, 40_000, 50_000])
def test_a_log_built_from_blocks_is_the_log_of_their_times(capacity):
    times = np.sort(np.random.default_rng(0).uniform(0, 1e7, 40_000))
    log = from_blocks(iter(np.split(times, [0, 1, 17_000, 17_000, 40_000])), 1e7 + 0.1, capacity)
    assert eqx.tree_equal(log, hj.Events(times, start=0, end=1e7 + 0.1), typematch=True)
    assert not log.times.flags.writeable
    with jax.enable_x64(False):
        np.testing.assert_array_equal(np.sum(time_words(log), 0, float), [*times, 1e7 + 0.1])
