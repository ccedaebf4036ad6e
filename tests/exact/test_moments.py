import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammainc

import hawkes_jax as hj
from tests.cases import ARRIVALS, OCCUPIED, QUEUE, SERVICE, assert_fields, general
from tests.generator import Process, derivatives

FAST_CYCLE = hj.PhaseType(
    [1, 0, 0], [[-10000.3, 7000.1, 3000.199], [9000.7, -9000.7, 0], [0.5, 8000.25, -8000.75]]
)
CASES = {
    "general": (QUEUE, 2.0),
    "resonance": (general(service=hj.Erlang(3, mean=4.0)), 3.0),
    "beside resonance": (general(service=hj.Erlang(3, mean=4.0 + 1e-9)), 3.0),
    "rates that sum to the gap": (
        general(service=hj.HyperExponential([0.25, 0.25, 0.5], [0.25, 0.5, 1.5])),
        3.0,
    ),
    "critical": (general(hj.Hawkes(1.2, 1.5, 1.5, 3.1)), 1e7),
    "explosive": (general(hj.Hawkes(1.2, 2.5, 1.5, 3.1)), 100.0),
    "below the baseline": (general(hj.Hawkes(1.2, 0.75, 1.5, 0.0)), 1e-5),
    "no baseline": (general(hj.Hawkes(0.0, 0.75, 1.5, 3.1)), 60.0),
    "short time": (general(service=hj.Coxian([4, 2, 3], [0.75, 0.5])), 1e-8),
    "long time": (QUEUE, 1e7),
    "rates 1e7 apart": (
        general(hj.Hawkes(3.0, 499.5, 500.0, 1.0), hj.Coxian([1e4, 1e-3, 1.5], [0.5, 0.25])),
        3000.0,
    ),
    "a fast cycle with a slow exit": (general(service=FAST_CYCLE, occupants=[2, 0, 1]), 5000.0),
    "occupants": (OCCUPIED, 0.7),
    "occupants, short time": (OCCUPIED, 1e-8),
}


@pytest.mark.parametrize(("model", "t"), CASES.values(), ids=CASES)
def test_every_entry_matches_the_generator(model, t):
    assert_fields(hj.moments(model, t), Process.of(model).moments(t), rtol=1e-12)


@pytest.mark.parametrize("name", ["general", "critical", "long time", "rates 1e7 apart"])
def test_float32_is_accurate(name):
    model, t = CASES[name]
    rounded = jax.tree.map(lambda x: np.asarray(x, dtype=np.float32), model)
    with jax.enable_x64(False):
        result = hj.moments(rounded, t)
    assert result.queue_var.dtype == np.float32
    assert_fields(result, Process.of(rounded).moments(t), rtol=5e-5)


@pytest.mark.parametrize("name", ["general", "rates 1e7 apart", "a fast cycle with a slow exit"])
def test_steady_state_is_the_generator_at_a_late_time(name):
    model = CASES[name][0]
    expected = Process.of(model).moments(1e7) | {"count_mean": math.inf, "count_var": math.inf}
    assert_fields(hj.steady_state(model), expected, rtol=1e-12)


def test_without_a_baseline_the_count_settles():
    model = CASES["no baseline"][0]
    assert_fields(hj.steady_state(model), Process.of(model).moments(300), rtol=1e-12, atol=1e-40)


def _variance(p):
    queue = hj.Queue(hj.Hawkes(*p[:4]), hj.Exponential(rate=p[4]))
    return hj.moments(queue, p[5]).queue_var


_gradient_and_hessian = jax.jit(jax.jacfwd(lambda p: (jax.grad(_variance)(p),) * 2, has_aux=True))


@pytest.mark.parametrize(
    "point",
    [
        [1.2, 0.75, 1.5, 3.1, 0.75, 2.0],
        [1.2, 1.5, 1.5, 3.1, 0.6, 2.0],
        [1.2, 0.0, 1.5, 3.1, 0.6, 2.0],
        [1.2, 0.75, 1.5, 3.1, 0.6, 1e-8],
        [1.2, 9999.0, 1e4, 3.1, 1e-3, 1500.0],
    ],
    ids=["resonance", "critical", "no jump", "short time", "rates 1e7 apart"],
)
@pytest.mark.slow
def test_gradients_and_hessians_match_the_generator(point):
    def reference(p):
        process = Process(*p[:4], [1], [[-p[4]]])
        means = process.means([(0, 0, 2)], p[5])
        return means[0, 0, 2] - means[0, 0, 1] ** 2

    gradient, hessian = derivatives(reference, point)
    got_hessian, got_gradient = _gradient_and_hessian(jnp.array(point))
    np.testing.assert_allclose(got_gradient, gradient, rtol=1e-9)
    np.testing.assert_allclose(got_hessian, hessian, rtol=1e-7, atol=1e-12 * np.abs(hessian).max())


def test_a_long_chain_is_reached_at_once():
    # With Poisson arrivals the k-th phase holds P(Gamma(k) < t) of its steady mean.
    result = hj.moments(hj.Queue(hj.Hawkes(3.0, 0, 1), hj.Erlang(50, mean=2.0)), [1e-4, 1.5])
    expected = 3 / 25 * gammainc(np.arange(1, 51), 25 * np.array([[1e-4], [1.5]]))
    np.testing.assert_allclose(result.phase_mean, expected, rtol=1e-11)


def test_times_keep_their_shape_and_order():
    result = hj.moments(QUEUE, [[2.0, 0.0], [0.5, 2.0]])
    assert result.phase_cov.shape == (2, 2, 3, 3)
    singly = [[hj.moments(QUEUE, t).queue_var for t in row] for row in [[2.0, 0.0], [0.5, 2.0]]]
    np.testing.assert_allclose(result.queue_var, singly, rtol=1e-14)


def test_overflow_is_infinite_and_spares_the_means():
    result = hj.moments(general(hj.Hawkes(1.2, 2.5, 1.5, 3.1)), 500.0)
    assert result.queue_var == math.inf
    np.testing.assert_allclose(result.intensity_mean, (1.8 + 3.1) * math.exp(500), rtol=1e-11)


@pytest.mark.parametrize(
    ("t", "message"),
    [(-1.0, "-1"), (math.nan, "nan"), ([1, math.inf], "on its own"), ("1", "real numbers")],
)
def test_a_bad_time_is_named(t, message):
    with pytest.raises(ValueError, match=f"t must.*{message}"):
        hj.moments(QUEUE, t)


def test_no_steady_state_without_stability():
    with pytest.raises(ValueError, match="jump < decay.*finite time"):
        hj.steady_state(hj.Hawkes(1, 1.5, 1.5))


def test_new_values_and_origins_do_not_compile(compilations):
    hj.moments(hj.Hawkes(1, 0.5, 2), 1.0)
    compilations.clear()
    hj.moments(hj.Hawkes(np.float32(2), 1, 3.0, origin=5.0, unit="h"), 4)
    assert not compilations


def scales(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


@st.composite
def queues(draw, ratios=st.floats(0, 1.2)):
    decay = draw(scales(1e-2, 1e2))
    arrivals = hj.Hawkes(
        draw(scales(1e-3, 1e3)), draw(ratios) * decay, decay, draw(scales(1e-3, 1e3))
    )
    rates = np.reshape(draw(st.lists(scales(1e-2, 1e2), min_size=9, max_size=9)), (3, 3))
    generator = rates - np.diag(np.diag(rates) + rates.sum(axis=1))
    occupants = draw(st.lists(st.integers(0, 9), min_size=3, max_size=3))
    return hj.Queue(arrivals, hj.PhaseType(SERVICE.initial, generator), occupants)


@given(queues(), scales(1e-4, 10))
def test_covariances_are_symmetric_and_positive_semi_definite(model, t):
    m = hj.moments(model, t)
    np.testing.assert_array_equal(m.phase_cov, m.phase_cov.T)
    cross = np.asarray(m.intensity_phase_cov)[None]
    joint = np.block([[np.reshape(m.intensity_var, (1, 1)), cross], [cross.T, m.phase_cov]])
    scale = np.sqrt(np.maximum(np.diag(joint), 1e-300))
    assert np.linalg.eigvalsh(joint / scale / scale[:, None]).min() > -1e-12
    assert m.intensity_count_cov <= (np.sqrt(m.intensity_var) + 1e-150) * np.sqrt(m.count_var) * (
        1 + 1e-12
    )


@given(queues(st.floats(0.01, 1.2)), scales(1e-4, 10), scales(1e-6, 1e6))
def test_the_unit_of_time_changes_nothing(model, t, factor):
    service = hj.PhaseType(model.service.initial, factor * model.service.generator)
    arrivals = jax.tree.map(lambda rate: factor * rate, model.arrivals)
    faster = hj.moments(hj.Queue(arrivals, service, model.initial_phases), t / factor)
    m = hj.moments(model, t)
    expected = {name: getattr(m, name) for name in ("count_var", "queue_var", "phase_mean")}
    assert_fields(faster, expected | {"intensity_var": m.intensity_var * factor**2}, rtol=1e-9)


@given(queues(st.just(0.0)), scales(1e-4, 1e4))
def test_no_jump_is_poisson(model, t):
    m = hj.moments(general(model.arrivals, model.service), t)
    np.testing.assert_allclose(m.phase_cov, np.diag(m.phase_mean), rtol=1e-13)
    np.testing.assert_allclose(m.count_var, m.count_mean, rtol=1e-12)
    assert m.intensity_var == 0


def test_arrivals_alone_have_no_queue():
    result = hj.moments(ARRIVALS, 2.0)
    assert result.queue_mean is None
    assert_fields(result, Process.of(ARRIVALS).moments(2.0), rtol=1e-12)
