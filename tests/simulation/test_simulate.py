import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.simulation import infinite_server
from tests.cases import ARRIVALS, OCCUPIED, QUEUE, assert_mean, general

TIMES, PATHS = np.array([3.0, 0.0, 0.4]), 40_000
MODELS = {
    "above the baseline": QUEUE,
    "below the baseline": general(hj.Hawkes(2.5, 0.75, 1.5, 0.0)),
    "a slow rise from nothing": general(hj.Hawkes(1e9, 1e-10, 1e-9, 0.0)),
    "no baseline": general(hj.Hawkes(0.0, 0.75, 1.5, 3.1)),
    "explosive": general(hj.Hawkes(1.2, 1.8, 1.5, 1.2)),
    "occupants": OCCUPIED,
}


def assert_moments(paths, m):
    intensity, count = paths.intensity - m.intensity_mean, paths.count - m.count_mean
    phases = paths.phases - m.phase_mean
    for centred in (intensity, count, phases):
        assert_mean(centred, 0)
    assert_mean(intensity**2, m.intensity_var)
    assert_mean(count**2, m.count_var)
    assert_mean(intensity * count, m.intensity_count_cov)
    assert_mean(intensity[..., None] * phases, m.intensity_phase_cov)
    assert_mean(phases[..., None] * phases[..., None, :], m.phase_cov)
    np.testing.assert_array_equal(paths.queue, paths.phases.sum(axis=-1))


@pytest.mark.parametrize("method", ["exact", "thinning"])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_paths_have_the_exact_moments(model, method, key):
    paths = hj.simulate(model, key, TIMES, paths=PATHS, method=method)
    assert_moments(jax.tree.map(np.asarray, paths), jax.device_get(hj.moments(model, TIMES)))


def test_single_paths_split_over_lanes_have_the_exact_moments(key):
    # Bursts from no baseline start on few lanes and spread, so this exercises their sharing.
    model = general(hj.Hawkes(0.0, 9.5, 10.0, 20.0))
    paths = jax.lax.map(lambda k: hj.simulate(model, k, TIMES), jax.random.split(key, 1500))
    single = jax.tree.map(lambda x: np.asarray(x[:, 0]), paths)
    assert_moments(single, jax.device_get(hj.moments(model, TIMES)))


def test_without_excitation_the_queue_is_poisson(key):
    model = general(hj.Hawkes(4.0, 0.0, 1.0, 4.0))
    queue = np.asarray(hj.simulate(model, key, TIMES, paths=PATHS).queue[:, 0], dtype=int)
    law = stats.poisson(float(hj.moments(model, TIMES).queue_mean[0]))
    expected = PATHS * np.append(law.pmf(np.arange(10)), law.sf(9))
    assert stats.chisquare(np.bincount(np.minimum(queue, 10)), expected).pvalue > 1e-3


@pytest.mark.slow
def test_float32_keeps_short_stays_at_late_times(key):
    # Floats near 1e6 are 0.06 apart, which is longer than a stay.
    with jax.enable_x64(False):
        model = hj.Queue(hj.Hawkes(0.5, 50.0, 100.0), hj.Exponential(rate=50.0))
        paths = hj.simulate(model, key, np.linspace(5e5, 1e6, 200_000))
    assert paths.queue.dtype == np.float32
    assert_mean(paths.queue[0], 0.02)
    assert_mean(paths.intensity[0], 1.0)


def test_a_path_past_max_events_is_nan_and_the_others_are_whole(key):
    paths = hj.simulate(QUEUE, key, TIMES, paths=PATHS, max_events=8)
    lost = np.isnan(paths.count[:, 0])
    assert all(np.isnan(field[lost]).all() for field in jax.tree.leaves(paths))
    assert np.max(paths.count[~lost]) == 8
    free = hj.simulate(QUEUE, jax.random.key(1), TIMES, paths=PATHS).count[:, 0]
    assert_mean(lost * 1.0 - (free > 8), 0)


def test_an_explosion_ends(key):
    count = hj.simulate(hj.Hawkes(1, 3, 1), key, [100.0], paths=3, max_events=10_000).count
    assert np.isnan(count).all()


def test_a_bad_traced_member_is_nan_alone(key):
    def count(decay, t):
        return hj.simulate(hj.Hawkes(1, 0.5, decay), key, t).count[0]

    got = jax.vmap(count)(jnp.array([1.0, -1.0, jnp.nan, 1.0]), jnp.array([2, 2, 2, jnp.inf]))
    np.testing.assert_array_equal(np.isnan(got), [False, True, True, True])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [math.inf]}, "times"),
        ({"paths": 0}, "paths"),
        ({"method": "euler"}, "method"),
        ({"key": 3}, "key"),
        ({"max_events": -1}, "max_events"),
    ],
)
def test_a_bad_argument_is_named(options, message, key):
    with pytest.raises(ValueError, match=message):
        hj.simulate(ARRIVALS, **{"key": key, "times": [1.0]} | options)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_derivative_is_refused_unless_the_model_is_held(derivative, key):
    def count(model):
        return hj.simulate(model, key, 2.0).count[0]

    model = hj.Hawkes(1.2, 0.75, 1.5)
    with pytest.raises(ValueError, match="simulate has no derivative"):
        derivative(count)(model)
    slope = derivative(lambda m: m.jump * count(jax.lax.stop_gradient(m)))(model)
    assert slope.jump == count(model)


@pytest.mark.parametrize("most_flat_cells", [0, 24])
def test_a_stay_past_the_last_path_or_time_is_dropped(most_flat_cells, monkeypatch):
    monkeypatch.setattr(infinite_server, "_MOST_FLAT_CELLS", most_flat_cells)
    path, phase, enters, leaves = np.int32(
        [[0, 1, 2, 2**30], [3, 1, 0, 0], [0, 1, 0, 0], [3, 2, 1, 1]]
    )
    expected = np.zeros((2, 3, 4), np.int32)
    found = jax.jit(lambda *x: infinite_server.with_stays(*x))(
        expected.copy(), path, phase, enters, leaves
    )
    expected[0, 0, 3], expected[1, 1, 1], expected[1, 2, 1] = 1, 1, -1
    np.testing.assert_array_equal(found, expected)
