import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj
from tests.cases import ARRIVALS, SERVICE

BAD = [
    (lambda: hj.Hawkes(-1, 0.5, 1), "baseline.*-1"),
    (lambda: hj.Hawkes(1, math.inf, 1), "jump.*inf"),
    (lambda: hj.Hawkes(1, 0.5, 0), "decay must be positive.*0"),
    (lambda: hj.Hawkes(1, 0.5, 1, math.nan), "initial_intensity.*nan"),
    (lambda: hj.Hawkes([1, 2], 0.5, 1), "baseline must be a scalar.*vmap"),
    (lambda: hj.Hawkes("1", 0.5, 1), "baseline.*real"),
    (lambda: hj.Hawkes(None, 0.5, 1), "baseline.*None"),
    (lambda: hj.Hawkes(1, 1j, 1), "jump.*real"),
    (lambda: hj.Hawkes(1, 0.5, 1, unit="moons"), "unit.*moons"),
    (lambda: hj.Hawkes(1, 0.5, 1, origin="noon"), "origin.*noon"),
    (lambda: hj.Exponential(rate=0), "rate"),
    (lambda: hj.Erlang(2.5, mean=1), "phases is 2.5"),
    (lambda: hj.Erlang(0, mean=1), "phases is 0"),
    (lambda: hj.Erlang(2, mean=-1), "mean"),
    (lambda: hj.HyperExponential([1.5, -0.5], [1, 2]), "probabilities"),
    (lambda: hj.HyperExponential([], []), "probabilities"),
    (lambda: hj.HyperExponential([0.5, 0.5], [1]), "rates has 1"),
    (lambda: hj.Coxian([1, 2], [1.5]), "advance.*1.5"),
    (lambda: hj.Coxian([1, 2], [0.5, 0.5]), "advance has 2"),
    (lambda: hj.Coxian([], []), "rates is empty"),
    (lambda: hj.PhaseType([1], [[-1, 0], [0, -1]]), "initial has 1"),
    (lambda: hj.PhaseType([1, 0], [[-1, 0, 0], [0, -1, 0]]), "generator"),
    (lambda: hj.PhaseType([1, 0], [[-1, 2], [0, -1]]), "generator"),
    (lambda: hj.PhaseType([1, 0], [[-1, -1], [0, -1]]), "generator"),
    (lambda: hj.PhaseType([1, 0, 0], [[-2, 1, 0], [0, -1, 1], [0, 1, -1]]), "generator"),
    (lambda: hj.Queue(SERVICE, ARRIVALS), "arrivals"),
    (lambda: hj.Queue(ARRIVALS, 2.0), "service"),
    (lambda: hj.Queue(ARRIVALS, SERVICE, [1, 2]), "initial_phases.*3 counts"),
    (lambda: hj.Queue(ARRIVALS, SERVICE, [1, 2.5, 0]), "initial_phases must be whole"),
    (lambda: hj.moments(SERVICE, 1.0), "model.*arrival process or a Queue"),
    (lambda: hj.moments(eqx.tree_at(lambda m: m.jump, ARRIVALS, -2.0), 1.0), "jump.*-2"),
    (lambda: hj.moments(jax.tree.map(lambda x: x[None], ARRIVALS), 1.0), "scalar.*vmap"),
]


@pytest.mark.parametrize(("build", "message"), BAD, ids=[message for _, message in BAD])
def test_a_bad_value_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_bad_literal_is_named_under_jit():
    with pytest.raises(ValueError, match="decay"):
        jax.jit(lambda jump: hj.Hawkes(1, jump, -1))(0.5)


def test_a_value_that_float32_cannot_hold_says_so():
    with jax.enable_x64(False), pytest.raises(ValueError, match="float32 cannot hold"):
        hj.Hawkes(1, 0, 1e-60)


def test_integers_lists_and_series_become_float_arrays():
    queue = hj.Queue(hj.Hawkes(1, 0, np.int8(2)), hj.Coxian(pd.Series([1, 2]), (1,)), [1, 0])
    assert all(isinstance(x, jax.Array) and x.dtype == float for x in jax.tree.leaves(queue))


def test_rounding_in_a_row_that_sums_to_zero_is_accepted():
    service = hj.PhaseType([1, 0, 0], [[-0.3, 0.1, 0.2], [0, -1, 0], [0, 0, -2]])
    assert service.mean == pytest.approx(1 / 0.3 + 1 / 3 + 1 / 3)


def test_mean_intensity_and_branching_ratio():
    assert (ARRIVALS.branching_ratio, ARRIVALS.mean_intensity) == (0.5, 2.4)
    batch = jax.vmap(lambda jump: hj.Hawkes(1, jump, 2))(jnp.array([1.0, 2.0, 3.0, -1.0]))
    np.testing.assert_array_equal(batch.mean_intensity, [2, math.inf, math.inf, math.nan])


def test_models_and_moments_print_their_numbers():
    queue = hj.Queue(hj.SumExpHawkes(1.5, [0.25, 0.5], [1, 2]), hj.Exponential(rate=4))
    assert all(text in repr(queue) for text in ("baseline=1.5", "jumps=[0.25, 0.5", "rate=4"))
    assert "count_mean=6," in repr(hj.moments(hj.Hawkes(2, 0, 1), 3.0))
    jax.make_jaxpr(lambda rate: len(repr(hj.Exponential(rate=rate))))(1.0)


def test_a_fit_in_place_of_its_model_is_named():
    with pytest.raises(ValueError, match="model is a Fit. Pass its attribute model"):
        hj.moments(hj.fit_arrivals(hj.Events([0.5, 1, 3], start=0, end=4)), 1.0)
