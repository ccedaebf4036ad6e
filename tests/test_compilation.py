"""New values never compile again, and lengths from 1,000 to 1,020 share what was compiled."""

import jax
import numpy as np
import pytest

import hawkes_jax as hj

KEY = jax.random.key(0)


def log(length):
    gaps, stays = np.random.default_rng(length).gamma(0.5, size=(2, length))
    return hj.Events(length + np.cumsum(gaps), durations=stays)


CALLS = {
    "moments": lambda model, events: hj.moments(model, events.horizon),
    "simulate": lambda model, events: hj.simulate(model, KEY, events.times[9], paths=5),
    "sample_events": lambda model, events: hj.sample_events(model, KEY, events.horizon),
    "log_likelihood": hj.log_likelihood,
    "gradient": jax.grad(hj.log_likelihood),
    "goodness_of_fit": hj.goodness_of_fit,
    "condition": hj.condition,
    "fit_arrivals": lambda _, events: hj.fit_arrivals(events),
    "fit_many": lambda _, events: hj.fit_many([events, log(3 * len(events) - 2900)]),
    "fit_service": lambda _, events: hj.fit_service(events.durations, hj.Coxian, phases=2),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_only_the_first_call_compiles(call, compilations):
    for length in (1000, 1001, 1007, 1013, 1020):
        model = hj.Queue(
            hj.Hawkes(length / 900, 500 / length, 2), hj.Exponential(rate=length / 700)
        )
        compilations.clear()
        call(model, log(length))
        assert length == 1000 or not compilations


def test_the_fixture_sees_a_compilation_and_no_second_one(compilations):
    function = jax.jit(lambda x: x * 3)
    function(np.ones(7))
    assert len(compilations) == 1
    function(np.zeros(7))
    assert len(compilations) == 1
