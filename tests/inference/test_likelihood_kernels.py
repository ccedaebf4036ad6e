"""The likelihood's loops of machine code and its adjoint, against JAX's own differentiation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hawkes_jax as hj
from hawkes_jax.inference.alignment import sequence_for
from hawkes_jax.inference.arrival_likelihood import arrival_log_likelihood, by_definition
from hawkes_jax.inference.time_change import time_changed
from hawkes_jax.models.queue import state_space_of
from hawkes_jax.numerics.double_word import DoubleWord

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
# Rounding makes ties, and one instant spans a whole block of slots.
TIMES = np.r_[RNG.uniform(0, 60, 700).round(1), [12.0] * 520, 0, 60]
LOG = hj.Events(TIMES, streams=RNG.integers(0, 2, len(TIMES)), marks=RNG.gamma(2, 0.5, len(TIMES)))
CYCLE = hj.Seasonality([1.0, 3.0, 2.0], 7.53, 0.011)
JUMPS = [[[0.3, 0.1], [0.0, 0.5]], [[0.002, 0.001], [0.003, 0.0]]]
MARKED = {"marks": hj.Exponential(rate=1.0)}


def plain(form, sequence):
    logs = 0
    if form.clock is not None:
        sequence, logs = time_changed(form.clock, sequence)
    return logs + by_definition(dataclasses.replace(form, marks=None, clock=None), sequence)


def assert_trees_close(got, expected, **tolerances):
    for values, wanted in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        assert_allclose(values, wanted, **tolerances)


@pytest.mark.parametrize(
    "model",
    [
        hj.SumExpHawkes(1.2, [0.4, 0.005], [3.0, 0.01], **MARKED),
        pytest.param(hj.Hawkes(1.2, 0.4, 3.0, 5.0, seasonality=CYCLE), marks=slow),
        pytest.param(hj.MultivariateHawkes([1.1, 0.4], JUMPS, [3.0, 0.01], **MARKED), marks=slow),
    ],
    ids=["marks", "a seasonality and an initial state", "streams"],
)
def test_the_adjoint_gives_the_gradient_in_the_model_and_the_log(model):
    sequence = sequence_for(model, LOG)

    def gradient_of(function):
        def loss(model, floats):
            # The likelihood jumps where a tie is broken, so a gap of zero has no derivative.
            floats = floats._replace(gaps=jnp.where(sequence.gaps > 0, floats.gaps, 0))
            return function(state_space_of(model), sequence.with_floats(floats))

        return jax.jit(jax.value_and_grad(loss, (0, 1)))(model, sequence.floats)

    assert_trees_close(*map(gradient_of, (arrival_log_likelihood, plain)), rtol=1e-9, atol=1e-9)


@slow
def test_a_seasonal_gradient_has_a_derivative():
    model = hj.Hawkes(1.2, 0.4, 3.0, seasonality=CYCLE)
    vector, rebuild = hj.unconstrain(model)
    gradient = jax.jit(jax.grad(lambda x: hj.log_likelihood(rebuild(x), LOG)))
    step = 1e-5 * RNG.normal(size=len(vector))
    expected = (gradient(vector + step) - gradient(vector - step)) / 2
    assert_allclose(jax.jvp(gradient, (vector,), (step,))[1], expected, rtol=1e-7)


@pytest.mark.parametrize(
    "model",
    [hj.Hawkes(1.2, 0.4, 3.0), hj.MultivariateHawkes([1.1, 0.4], JUMPS, [3.0, 0.01])],
    ids=["one stream", "two"],
)
def test_a_jitted_function_may_close_over_the_log(model):
    got = jax.jit(lambda model: hj.log_likelihood(model, LOG))(model)
    assert_allclose(got, hj.log_likelihood(model, LOG), rtol=1e-13)


@slow
def test_many_streams_and_decays_compile():
    """XLA would hand a sum of this many terms to a library, which a kernel cannot call."""
    streams, decays = 300, np.geomspace(0.1, 10, 16)
    jumps = np.full((16, streams, streams), 1e-5)
    model = hj.MultivariateHawkes(np.full(streams, 0.1), jumps, decays, seasonality=CYCLE)
    log = hj.Events(TIMES, streams=np.arange(len(TIMES)) % streams)
    value, slopes = jax.jit(jax.value_and_grad(hj.log_likelihood))(model, log)
    # Alike streams are one stream of their total rate, whose events are dealt out at random.
    pooled = hj.SumExpHawkes(0.1 * streams, jumps.sum(1)[:, 0], decays, seasonality=CYCLE)
    expected, wanted = jax.jit(jax.value_and_grad(hj.log_likelihood))(pooled, log)
    assert_allclose([value, hj.log_likelihood(model, log)], expected - len(TIMES) * np.log(streams))
    assert_allclose(slopes.decays, wanted.decays, rtol=1e-9)


def test_a_single_interval_of_a_cycle_has_the_integral_of_many():
    cycle = hj.PeriodicBaseline([1.0, 0.0, 2.5], 3.0, 0.25)
    starts, lengths = map(np.ravel, np.meshgrid([-0.25, 0.1, 0.75, 2.6], [0, 0.1, 1, 2.9, 3, 31.4]))
    edges = [DoubleWord(x, 0 * x) for x in map(jnp.asarray, (starts, starts + lengths))]
    expected = np.diff(jax.jit(type(cycle)._integral)(cycle, np.c_[starts, starts + lengths]))[:, 0]
    for integrals in (jax.vmap(lambda *x: cycle._total(*x)), lambda *x: cycle._increments(*x)):
        assert_allclose(jax.jit(integrals)(*edges, lengths), expected, atol=1e-13)


@slow
def test_a_second_local_fit_compiles_nothing(compilations):
    guess = hj.Hawkes(hj.SinusoidalBaseline(1.0, 0.2, 24), 0.4, 1.0)
    logs = [hj.sample_events(guess, jax.random.key(seed), 100.0) for seed in (0, 1)]
    assert len(logs[0]) != len(logs[1])
    hj.fit_arrivals(logs[0], guess=guess)
    compilations.clear()
    fit = hj.fit_arrivals(logs[1], guess=guess)
    assert not compilations
    assert_allclose(fit.log_likelihood, hj.log_likelihood(fit.model, logs[1]), rtol=1e-12)
