import math

import jax
import numpy as np
import pytest
from hawkes import univariate

import hawkes_jax as hj
from hawkes_jax.inference import arrival_likelihood
from hawkes_jax.inference.sequence import event_sequence
from hawkes_jax.models.queue import state_space_of
from tests.cases import ARRIVALS

value_and_grad = jax.jit(jax.value_and_grad(hj.log_likelihood))
GRADIENTS = [
    jax.jit(jax.value_and_grad(function))
    for function in (arrival_likelihood.arrival_log_likelihood, arrival_likelihood.by_definition)
]


def by_definition(times, horizon, baseline, jump, decay, start):
    ages = times[:, None] - times
    excitation = np.sum(np.exp(-decay * np.abs(ages)) * (ages > 0), axis=1)
    intensity = baseline + (start - baseline) * np.exp(-decay * times) + jump * excitation
    spent = (start - baseline) * -math.expm1(-decay * horizon)
    spent += jump * np.sum(-np.expm1(-decay * (horizon - times)))
    return np.log(intensity).sum() - baseline * horizon - spent / decay


@pytest.mark.parametrize("decimals", [12, 1, 0])
@pytest.mark.parametrize("values", [(1.2, 0.75, 1.5, 3.1), (0, 1, 0.1, 2), (2, 1e-9, 1e-9, 0.5)])
def test_it_matches_the_definition_with_and_without_ties(values, decimals):
    times = np.random.default_rng(0).uniform(0, 30, 200).round(decimals)
    got = hj.log_likelihood(hj.Hawkes(*values), hj.Events(times, start=0, end=30))
    assert got == pytest.approx(by_definition(times, 30, *values), rel=1e-12)


def test_value_and_gradient_match_hawkes_rs():
    peer = univariate.Parameters(1.2, 0.5, 1.5)
    times = univariate.simulate(peer, 20_000.0, 1)
    loss, *slopes = univariate.negative_log_likelihood_and_gradient(peer, times, 20_000.0)
    value, g = value_and_grad(hj.Hawkes(1.2, 0.75, 1.5), hj.Events(times, start=0, end=20_000))
    assert value == pytest.approx(-loss, rel=1e-11)
    # Its second parameter is the branching ratio, which it holds while the decay moves.
    got = [g.baseline, g.jump * 1.5, g.decay + g.jump * 0.5]
    np.testing.assert_allclose(got, -np.ravel(slopes), rtol=1e-8)


def test_float32_is_accurate_on_unix_times():
    times = 1.7e9 + np.cumsum(np.random.default_rng(0).exponential(0.2, 50_000))
    events = hj.Events(times)
    exact = hj.log_likelihood(hj.Hawkes(2.0, 0.0625, 0.125), events)
    with jax.enable_x64(False):
        rough = jax.jit(hj.log_likelihood)(hj.Hawkes(2.0, 0.0625, 0.125), events)
    assert rough.dtype == np.float32
    assert float(rough) == pytest.approx(float(exact), rel=1e-5)


def test_a_queue_adds_its_stays():
    events = hj.Events([1, 2, 4], start=0, end=5, durations=[0.5, math.nan, math.inf])
    queue = hj.Queue(ARRIVALS, hj.Erlang(2, mean=1.0))
    stays = math.log(4 * 0.5 * math.exp(-1)) + math.log(3 * math.exp(-2))
    value, gradient = value_and_grad(queue, events)
    assert value == pytest.approx(float(hj.log_likelihood(ARRIVALS, events)) + stays, rel=1e-12)
    assert gradient.service.mean == pytest.approx(-2 + 1 + 2 - 2 / 3)


def test_an_impossible_log_has_no_likelihood_and_an_empty_one_is_plain():
    assert hj.log_likelihood(hj.Hawkes(0, 1, 2, 0), hj.Events([1.0], start=0)) == -math.inf
    assert hj.log_likelihood(hj.Hawkes(0.5, 1, 2, 0.5), hj.Events([], start=0, end=4)) == -2


def test_units_must_agree():
    with pytest.raises(ValueError, match="unit is 'h'.*'min'"):
        hj.log_likelihood(hj.Hawkes(1, 1, 2, unit="h"), hj.Events([1, 2], unit="min"))


def test_similar_lengths_and_new_origins_share_compiled_code(compilations):
    hj.log_likelihood(ARRIVALS, hj.Events(np.arange(1000.0)))
    compilations.clear()
    for length in range(1001, 1021):
        hj.log_likelihood(ARRIVALS, hj.Events(length + np.arange(length * 1.0), unit="s"))
    assert not compilations


def test_the_intensity_sums_the_events_strictly_before():
    events = hj.Events([0, 0.5, 1, 1, 3], start=0, end=4)
    t = np.array([[0, 0.75, 1], [1.5, 3, 4]])
    ages = t[..., None] - events.times
    expected = 1.2 + 1.9 * np.exp(-1.5 * t) + 0.75 * np.sum((ages > 0) * np.exp(-1.5 * ages), -1)
    model = hj.Hawkes(1.2, 0.75, 1.5, 3.1)
    np.testing.assert_allclose(hj.intensity(model, events, t), expected, rtol=1e-13)
    with pytest.raises(ValueError, match="t must lie in the window"):
        hj.intensity(model, events, 4.5)


@pytest.mark.parametrize("decay", [1e-3, 40.0])
def test_the_one_pass_gradient_under_a_cycle_is_that_of_the_definition(decay):
    """The log has several blocks a lane, so a fast decay cuts the first pass short."""
    times = np.random.default_rng(0).uniform(0, 600, 20_000).round(2)
    # It ends in another bin than it begins in, or the slope in the offset would be mere rounding.
    sequence = event_sequence(hj.Events(times, start=0, end=602.5), np.zeros(2))
    model = hj.Hawkes(hj.PeriodicBaseline([20.0, 0.0, 5.0], 3.0, 0.125), decay / 2, decay, 30.0)
    got, expected = (each(state_space_of(model), sequence) for each in GRADIENTS)
    for values, wanted in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        np.testing.assert_allclose(values, wanted, rtol=1e-9)


def test_phase_type_stays_that_ended_are_open_or_are_unknown():
    events = hj.Events([1.0, 2.0, 3.0, 4.0], start=0, end=5, durations=[0.7, np.inf, np.nan, 6.0])
    queue = hj.Queue(ARRIVALS, hj.Coxian([1.0, 3.0], [1.0]))
    # The stay is the sum of two exponentials.
    ended = np.array([0.7, 6.0])
    densities, survival = 1.5 * (np.exp(-ended) - np.exp(-3 * ended)), 1.5 / np.e**3 - 0.5 / np.e**9
    got = hj.log_likelihood(queue, events) - hj.log_likelihood(ARRIVALS, events)
    assert got == pytest.approx(np.log(densities).sum() + np.log(survival), rel=1e-12)
