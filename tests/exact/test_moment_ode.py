import dataclasses
import math

import jax
import numpy as np
import pytest

import hawkes_jax as hj
from tests.cases import ARRIVALS, OCCUPIED, QUEUE, general

STIFF = hj.HyperExponential([0.5, 0.25, 0.25], [1e4, 1e-3, 1.5])
CASES = {
    "general": (QUEUE, [0.0, 2.0, 1e-8, 0.7]),
    "occupants": (OCCUPIED, [0.0, 0.3, 2.0, 1e7]),
    "resonance": (general(service=hj.Erlang(3, mean=4.0)), [0.5, 3.0, 9.0, 40.0]),
    "critical": (general(hj.Hawkes(1.2, 1.5, 1.5, 3.1)), [0.5, 3.0, 1e4, 1e7]),
    "explosive": (general(hj.Hawkes(1.2, 2.5, 1.5, 3.1)), [0.5, 3.0, 30.0, 100.0]),
    "rates 1e7 apart": (general(hj.Hawkes(1e3, 999, 1e3, 5), STIFF), [1e-4, 1.0, 4e3, 1e9]),
    "ten million a unit": (general(hj.Hawkes(1e7, 0.75, 1.5, 0.0)), [0.5, 3.0, 9.0, 40.0]),
}


def assert_agrees(model, t, rtol=1e-9):
    actual, expected = hj.moments(model, t, method="ode"), hj.moments(model, t)
    for field in dataclasses.fields(actual):
        if (wanted := getattr(expected, field.name)) is not None:
            np.testing.assert_allclose(
                getattr(actual, field.name), wanted, rtol, 0, True, field.name
            )


@pytest.mark.parametrize(("model", "t"), CASES.values(), ids=CASES)
def test_it_agrees_with_the_closed_form(model, t):
    assert_agrees(model, t)


def test_it_reaches_the_steady_state_of_arrivals_alone():
    assert_agrees(ARRIVALS, math.inf)
    assert_agrees(hj.Hawkes(1e-3, 1.4985, 1.5, 3.1), math.inf)


def test_many_phases_agree_too():
    assert_agrees(hj.Queue(ARRIVALS, hj.Erlang(13, mean=2.0), np.arange(13)), 2.5)


@pytest.mark.slow
def test_gradients_agree_where_only_they_have_a_fast_transient():
    def variance(p, method):
        queue = hj.Queue(hj.Hawkes(*p[:3]), hj.Exponential(rate=p[3]))
        return hj.moments(queue, p[4], method=method).queue_var

    gradient = jax.jit(jax.jacfwd(variance), static_argnums=1)
    for point in np.array([[1.2, 0.0, 150.0, 0.625, 0.1], [1.2, 1.5, 1.5, 0.625, 30.0]]):
        np.testing.assert_allclose(gradient(point, "ode"), gradient(point, "expm"), 1e-7, 1e-14)


def test_a_failed_solve_is_nan_and_spares_earlier_times():
    model, t = CASES["explosive"][0], [1.0, 2.0, 1e3, 1e6]
    actual = hj.moments(model, t, method="ode").queue_var
    np.testing.assert_allclose(actual[:2], hj.moments(model, t).queue_var[:2], rtol=1e-9)
    assert np.isnan(actual[2:]).all()


def test_float32_is_accurate():
    model, t = CASES["rates 1e7 apart"]
    expected = hj.moments(model, t).queue_var
    with jax.enable_x64(False):
        actual = hj.moments(jax.device_get(model), t, method="ode").queue_var
    assert actual.dtype == np.float32
    np.testing.assert_allclose(actual, expected, rtol=2e-5)
