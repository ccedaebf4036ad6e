"""The steady state by substitution is that by squaring, which a general phase-type law takes."""

import math

import jax
import numpy as np
import pytest

import hawkes_jax as hj

LAWS = {
    "exponential": lambda x: hj.Exponential(rate=x),
    "hyper-exponential": lambda x: hj.HyperExponential([0.3, 0.7], [x, 1e-4]),
    "Coxian": lambda x: hj.Coxian([x, 1e5, 0.4, 2.0, x, 3.0], [0.9, 0.5, 1.0, 0.0, 0.2]),
}


def results(x, law, *, as_general, baseline):
    service = law(x[3])
    if as_general:
        service = hj.PhaseType(service.initial, service.generator)
    marks = hj.LogNormal(mean=1.0, variance=x[4])
    queue = hj.Queue(
        hj.Hawkes(baseline * x[0], x[1], x[2], initial_intensity=3.0, marks=marks), service
    )
    return hj.steady_state(queue), hj.autocovariance(queue, math.inf, 0.3, of="phases")


def assert_alike(transform, name, baseline):
    x = np.array([1.3, 0.5, 0.75, 1.7, 0.6])
    direct, squared = (
        jax.jit(
            transform(lambda x, own=own: results(x, LAWS[name], as_general=own, baseline=baseline))
        )(x)
        for own in (False, True)
    )
    for got, expected in zip(jax.tree.leaves(direct), jax.tree.leaves(squared), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("name", "baseline"), [("Coxian", 1), ("hyper-exponential", 0)])
def test_values(name, baseline):
    assert_alike(lambda function: function, name, baseline)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_gradients(name):
    assert_alike(jax.jacrev, name, 1)
