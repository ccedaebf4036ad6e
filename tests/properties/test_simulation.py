"""Simulation of the richer models, over their whole range, against the exact results."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import strategies as st

import hawkes_jax as hj
from hawkes_jax.models.parameters import replaced
from tests.properties.richer_models import KINDS, in_shorter_unit, shares, with_time
from tests.properties.strategies import for_all, generators, rates, ratios

pytestmark = pytest.mark.slow
PATHS, TIMES = 500, np.array([0.3, 1])
# A normal error passes this once in 26 million comparisons.
Z = 5.5


def with_arrivals(queue, factor):
    """The queue with `factor` times the arrivals."""
    name = "baselines" if isinstance(queue.arrivals, hj.MultivariateHawkes) else "baseline"
    return replaced(queue, f"arrivals.{name}", factor * np.asarray(getattr(queue.arrivals, name)))


def affordable(arrivals, t, rng):
    """A queue with 20 arrivals in bursts of at most about 30, its times, and a key."""
    if arrivals.seasonality is not None:
        t = float(arrivals.seasonality.period) * rng.uniform(1, 8)
    stay, key = 10 ** rng.uniform(-1.5, 1), jax.random.key(rng.integers(2**31))
    while True:
        queue = hj.Queue(arrivals, hj.Erlang(2, mean=stay * t))
        exact = hj.moments(queue, t * TIMES)
        if exact.count_var[1] <= 30 * exact.count_mean[1]:
            return with_arrivals(queue, 20 / (float(exact.count_mean[1]) or 20)), t * TIMES, key
        t /= 10


def assert_mean(values, mean, variance=None):
    """The last term is that of Bernstein's inequality, for values that are seldom large."""
    values, mean = np.asarray(values, float), np.asarray(mean)
    variance = values.var(axis=0) if variance is None else np.maximum(variance, 0)
    bound = Z * np.sqrt(variance / len(values)) + Z * np.abs(values - mean).max(axis=0) / len(
        values
    )
    assert np.all(np.abs(values.mean(axis=0) - mean) <= bound + 1e-5 * mean)


def assert_moments(paths, exact):
    for name in ("intensity", "count", "queue"):
        assert_mean(getattr(paths, name), *(getattr(exact, f"{name}_{x}") for x in ("mean", "var")))
    if exact.count_mean[1] > 1:
        assert_mean((paths.count[:, 1] - exact.count_mean[1]) ** 2, exact.count_var[1])


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@for_all(st.data(), generators)
def test_paths_have_the_exact_moments_in_any_unit(kind, data, rng):
    queue, times, key = affordable(*data.draw(with_time(kind())), rng)
    paths, exact = hj.simulate(queue, key, times, paths=PATHS), hj.moments(queue, times)
    assert_moments(paths, exact)
    if paths.stream_queue is not None:
        variances = np.diagonal(exact.stream_queue_cov, axis1=1, axis2=2)
        assert_mean(paths.stream_queue, exact.stream_queue_mean, variances)
    factor = 10 ** rng.uniform(-3, 3)
    other = hj.simulate(in_shorter_unit(queue, factor), key, factor * times, paths=PATHS)
    np.testing.assert_array_equal(other.count, paths.count)
    np.testing.assert_array_equal(other.phases, paths.phases)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@for_all(st.data(), generators)
def test_paths_have_the_exact_moments_in_float32(kind, data, rng):
    queue, times, key = affordable(*data.draw(with_time(kind())), rng)
    with jax.enable_x64(False):
        paths = jax.device_get(hj.simulate(jax.device_get(queue), key, times, paths=PATHS))
    assert paths.count.dtype == np.float32
    assert_moments(paths, hj.moments(queue, times))


@pytest.mark.parametrize("name", ["sum_exps", "seasonal", "multivariates"])
@for_all(st.data(), generators)
def test_a_long_log_has_the_exact_counts(name, data, rng):
    queue, times, key = affordable(*data.draw(with_time(KINDS[name]())), rng)
    queue = with_arrivals(queue, 2000)
    log, exact = hj.sample_events(queue, key, times[1]), hj.moments(queue, times)
    begun = log.times[:, None] <= times
    present = begun & (times < (log.times + log.durations)[:, None])
    for numbers, of in ((begun, "count"), (present, "queue")):
        mean, variance = (np.asarray(getattr(exact, f"{of}_{x}")) for x in ("mean", "var"))
        assert np.all(np.abs(numbers.sum(axis=0) - mean) <= Z * (np.sqrt(variance) + 1))


@for_all(rates, ratios, rates, rates, shares(3), generators)
def test_equal_decays_and_uncoupled_streams_are_the_simple_model(rate, ratio, decay, t, parts, rng):
    t = min(t, 20 / ((ratio - 1) * decay)) if ratio > 1 else t
    simple, times, key = affordable(hj.Hawkes(rate, ratio * decay, decay), t, rng)
    baseline, exact = float(simple.arrivals.baseline), hj.moments(simple, times)
    several = hj.SumExpHawkes(baseline, ratio * decay * parts, [decay] * 3)
    jumps = np.array([0.25, 0.75])[:, None, None] * ratio * decay * np.eye(3)
    for arrivals in (several, hj.MultivariateHawkes(baseline * parts, jumps, [decay] * 2)):
        paths = hj.simulate(hj.Queue(arrivals, simple.service), key, times, paths=PATHS)
        assert_moments(paths, exact)
    assert_mean(
        paths.stream_count, *(np.outer(x, parts) for x in (exact.count_mean, exact.count_var))
    )


@for_all(rates, generators)
def test_finite_servers_have_the_exact_performance(rate, rng):
    ratio, servers = rng.choice([0, rng.uniform(0, 0.6)]), int(rng.integers(1, 9))
    decay, patience = rate * 10 ** rng.uniform(-0.5, 0.5, 2)
    baseline = rng.uniform(0.6, 1.5) * servers * rate * (1 - ratio)
    model = hj.MultiServerQueue(
        hj.Hawkes(baseline, ratio * decay, decay),
        hj.Exponential(rate=rate),
        servers,
        patience=hj.Exponential(rate=patience),
        waiting_room=int(rng.integers(1, 6)),
    )
    within, key = rng.uniform(0, 1) / rate, jax.random.key(rng.integers(2**31))
    exact = hj.performance(model, within=within)
    found = hj.simulate_performance(model, key, 200 / baseline, paths=256, within=within)
    for name in (field.name for field in dataclasses.fields(hj.Performance)):
        rare = Z / found.arrivals * name.endswith("probability")
        error = abs(getattr(found, name) - getattr(exact, name))
        assert error <= Z * getattr(found.standard_errors, name) + rare, name
