"""The sizes for a GPU, run on a CPU: the results are the same, and every kernel lowers for CUDA."""

import importlib
import inspect
import math
import sys

import jax
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax._utils import runtime as tuning
from tests.cases import assert_mean

MODEL = hj.Hawkes(1.2, 0.75, 1.5)
QUEUE = hj.Queue(MODEL, hj.Exponential(rate=0.625))


def is_kernel(value):
    return isinstance(value, jax.stages.Wrapped)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Switches to the sizes for a GPU. From then on each kernel that the host calls is lowered."""
    lowered = set()

    def spying(name, kernel):
        def call(*arguments, **options):
            if name not in lowered:
                traced = kernel.trace(*arguments, **options)
                text = traced.lower(lowering_platforms=("cuda",)).as_text()
                assert "callback" not in text
                lowered.add(name)
            return kernel(*arguments, **options)

        return call

    def switch():
        jax.clear_caches()
        monkeypatch.setattr(tuning, "CPU", tuning.ACCELERATOR._replace(fit_slots=2**14))
        importlib.import_module("hawkes_jax._api")
        for module in [m for name, m in sys.modules.items() if name.startswith("hawkes_jax.")]:
            for name, value in vars(module).items():
                kernel = inspect.unwrap(value, stop=is_kernel) if callable(value) else None
                if is_kernel(kernel) and "numerics" not in value.__module__:
                    monkeypatch.setattr(module, name, spying(name, kernel))
        return lowered

    yield switch
    jax.clear_caches()


@pytest.mark.slow
def test_fits_agree_and_lower(as_on_a_gpu, key):
    long, short = (hj.sample_events(QUEUE, key, horizon) for horizon in (50_000.0, 200.0))

    def answers():
        fits = hj.fit_arrivals(long), hj.fit_many([short, short])
        coxian = hj.fit_service(short.durations, hj.Coxian, phases=2)
        heights = [np.sum(fit.log_likelihood) for fit in (*fits, coxian)]
        return *heights, *jax.tree.leaves(jax.grad(hj.log_likelihood)(MODEL, long))

    expected, lowered = answers(), as_on_a_gpu()
    np.testing.assert_allclose(answers(), expected, rtol=1e-9)
    assert {
        "profile",
        "observed_information",
        "_derivatives",
        "_loss",
        "_of_sequence",
    } <= lowered


@pytest.mark.slow
def test_finite_servers_agree_and_lower(as_on_a_gpu, key):
    options = dict(step=2.0, repeat=True, patience=QUEUE.service, waiting_room=3)
    model = hj.MultiServerQueue(MODEL, QUEUE.service, [2, 4], **options)
    log = hj.sample_events(QUEUE, key, 500.0)
    options["patience"] = hj.Deterministic(1.0)
    before = hj.simulate_performance(model, key, 200.0), hj.replay(log, [2, 4], **options)
    lowered = as_on_a_gpu()
    after = hj.simulate_performance(model, key, 200.0), hj.replay(log, [2, 4], **options)
    assert abs(after[0].mean_wait - before[0].mean_wait) < 6 * before[0].standard_errors.mean_wait
    np.testing.assert_array_equal(after[1].waits, before[1].waits)
    assert {"_simulate", "_design", "_serve_block"} <= lowered


@pytest.mark.slow
def test_streams_agree_and_lower(as_on_a_gpu, key):
    arrivals = hj.MultivariateHawkes([1.0, 0.5], [[0.5, 0.25], [1.0, 0.75]], 2.0)
    queue = hj.Queue(arrivals, [QUEUE.service, hj.Exponential(rate=2.0)])
    log = hj.sample_events(queue, key, 2000.0)

    def answers():
        slopes = jax.value_and_grad(hj.log_likelihood)(arrivals, log)
        fit = hj.fit_arrivals(log, components=1)
        return np.hstack([*map(np.ravel, jax.tree.leaves((slopes, fit.log_likelihood)))])

    exact, expected, lowered = hj.moments(queue, 5.0), answers(), as_on_a_gpu()
    np.testing.assert_allclose(answers(), expected, rtol=1e-9)
    paths = hj.simulate(queue, key, 5.0, paths=3000)
    for k in range(2):
        assert_mean(paths.stream_queue[:, k], exact.stream_queue_mean[k])
    assert len(hj.sample_events(queue, key, 2000.0)) == pytest.approx(len(log), rel=0.15)
    assert {"_simulate", "_sample", "_of_sequence"} <= lowered


@pytest.mark.slow
def test_simulation_and_other_host_functions_lower(as_on_a_gpu, key):
    lowered = as_on_a_gpu()
    exact = hj.moments(QUEUE, 5.0)
    assert_mean(hj.simulate(QUEUE, key, 5.0, paths=3000).queue, exact.queue_mean)
    short, long = (hj.sample_events(QUEUE, key, horizon) for horizon in (500.0, 20_000.0))
    assert hj.goodness_of_fit(MODEL, short).p_value > 1e-3
    assert len(long) == pytest.approx(48_000, rel=0.05)
    assert hj.quantile(hj.condition(QUEUE, short), math.inf, 0.5) == 3
    assert hj.fit_counts(np.histogram(long.times, 20_000, (0, 20_000))[0], 1.0).converged
    assert {"_simulate", "_next_times", "_next_pools"} <= lowered
