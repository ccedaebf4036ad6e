import math

import numpy as np
import pytest

import hawkes_jax as hj
from tests.cases import ARRIVALS, OCCUPIED, QUEUE, general
from tests.generator import Process

CASES = {
    "occupants": OCCUPIED,
    "resonance": general(service=hj.Erlang(3, mean=4.0)),
    "critical": general(hj.Hawkes(1.2, 1.5, 1.5, 3.1)),
    "explosive": general(hj.Hawkes(1.2, 2.5, 1.5, 3.1)),
}


@pytest.mark.parametrize("model", CASES.values(), ids=CASES)
def test_every_quantity_matches_the_generator(model):
    expected = Process.of(model).autocovariance(2.0, 0.5).astype(float)
    parts = expected[0, 0], expected[1, 1], expected[2:, 2:], expected[2:, 2:].sum()
    for of, part in zip(["intensity", "count", "phases", "queue"], parts, strict=True):
        np.testing.assert_allclose(hj.autocovariance(model, 2.0, 0.5, of=of), part, rtol=1e-12)


def test_the_steady_state_is_the_limit_at_any_lag():
    lags = [0.0, 0.5, 400.0]
    expected = [Process.of(QUEUE).autocovariance(1e4, lag)[2:, 2:].sum() for lag in lags]
    actual = hj.autocovariance(QUEUE, math.inf, lags)
    np.testing.assert_allclose(actual, np.array(expected, float), rtol=1e-11)


def test_times_and_lags_broadcast_and_nothing_precedes_time_zero():
    actual = hj.autocovariance(ARRIVALS, [[1.0], [2.0]], [0.0, 1.0, 3.0])
    np.testing.assert_allclose(actual[:, 0], hj.moments(ARRIVALS, [1.0, 2.0]).count_var)
    assert (actual[:, 1:] > 0).tolist() == [[False, False], [True, False]]
    assert actual[1, 2] == 0


def test_bad_lags_are_named():
    with pytest.raises(ValueError, match="lag must be finite and not negative"):
        hj.autocovariance(QUEUE, 1.0, -0.5)
    with pytest.raises(ValueError, match=r"t of shape \(2,\) and lag of shape \(3,\)"):
        hj.autocovariance(QUEUE, [1, 2], [1, 2, 3])
