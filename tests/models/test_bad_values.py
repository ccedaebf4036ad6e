"""What the richer models and their exact results refuse."""

import math

import jax
import numpy as np
import pytest

import hawkes_jax as hj

STAY, CALLS = hj.Exponential(rate=1.0), hj.Hawkes(1.0, 0.5, 1.0)
CYCLE, STEPS = hj.Seasonality([1, 2], 24), hj.PeriodicBaseline([1, 2], 24)
SHIFTS = hj.PeriodicService([STAY, STAY], 24)
CENTRE = hj.MultiServerQueue(CALLS, STAY, 4)


def streams(count=2, **options):
    return hj.MultivariateHawkes(np.ones(count), np.eye(count) / 2, 1.0, **options)


NAMED = hj.Queue(streams(stream_names=["a", "b"]), STAY)
UNNAMED = hj.Queue(streams(), STAY)
MASK = np.array([True, False])

REFUSALS = {
    "decays has 2 entries": lambda: hj.SumExpHawkes(1, [0.1], [1, 2]),
    "jumps must be a vector": lambda: hj.SumExpHawkes(1, 0.1, 1),
    "decays must be positive": lambda: hj.SumExpHawkes(1, [0.1], [0]),
    "marks is Periodic": lambda: hj.SumExpHawkes(1, [0.1], [1], marks=SHIFTS),
    "seasonality is Periodic": lambda: hj.SumExpHawkes(1, [0.1], [1], seasonality=STEPS),
    "exponent must be above 1": lambda: hj.PowerLawHawkes(1, 0.5, 1, 1),
    "Pass 40": lambda: hj.PowerLawHawkes(1, 0.5, 2, 1, initial_excitation=[1]),
    "a mean of zero": lambda: hj.PowerLawHawkes(1, 0.5, 2, 1, marks=hj.Deterministic(0)),
    r"the shape \(2, 2, 2\)": lambda: hj.MultivariateHawkes([1, 2], np.eye(2), [1, 2]),
    "decays has shape": lambda: hj.MultivariateHawkes([1, 2], np.eye(2), np.ones((2, 2))),
    "needs a constant": lambda: hj.MultivariateHawkes([STEPS, 1], np.eye(2), 1, seasonality=CYCLE),
    "a list of labels": lambda: streams(stream_names="ab"),
    "a different name": lambda: streams(stream_names=["a", "a"]),
    "the limit is 1,000": lambda: streams(1001),
    "not all zero": lambda: hj.Seasonality([0, 0], 1),
    "laws is Exponential": lambda: hj.PeriodicService(STAY, 24),
    "laws holds a PeriodicService": lambda: hj.PeriodicService([SHIFTS], 24),
    "no law for the stream 'b'": lambda: hj.Queue(NAMED.arrivals, {"a": STAY}),
    "whose bins differ": lambda: hj.Queue(streams(), [SHIFTS, hj.PeriodicService([STAY], 24)]),
    "initial_streams is None": lambda: hj.Queue(streams(), STAY, initial_ages=[1]),
    "from 0 to 1": lambda: hj.Queue(streams(), STAY, initial_ages=[1], initial_streams=[2]),
    "servers is 2.5": lambda: hj.MultiServerQueue(CALLS, STAY, 2.5),
    "servers is True": lambda: hj.MultiServerQueue(CALLS, STAY, True),
    "not all 0": lambda: hj.MultiServerQueue(CALLS, STAY, [], step=1),
    "patience is 2": lambda: hj.MultiServerQueue(CALLS, STAY, 3, patience=2.0),
    "waiting_room is False": lambda: hj.MultiServerQueue(CALLS, STAY, 3, waiting_room=False),
    "model is a Queue": lambda: hj.performance(NAMED),
    "within must be a scalar": lambda: hj.performance(CENTRE, within=[1, 2]),
    "Pass a patience or": lambda: hj.performance(
        hj.MultiServerQueue(hj.Hawkes(1e300, 0, 1), hj.Exponential(rate=1e-300), 3)
    ),
    "not a percentage": lambda: hj.required_servers(CALLS, STAY, service_level=80, within=1),
    "only the steady state": lambda: hj.pmf(CENTRE, hj.Settled(0.0), 3),
    "model is a MultiServerQueue": lambda: hj.log_pmf(CENTRE, math.inf, 1),
    "the stream 'c'": lambda: hj.cgf(NAMED, 1.0, queue={"c": 1}),
    "the stream -1": lambda: hj.cumulants(NAMED, 1.0, 2, stream=-1),
    "not a mask": lambda: hj.dwell_time(UNNAMED, 1.0, stream=MASK),
    "earlier_stream is True": lambda: hj.autocovariance(UNNAMED, 1, 0, earlier_stream=True),
    "1,000 streams and no closed form": lambda: hj.moments(streams(1000), 1.0, method="ode"),
    "2,000 phases and no closed form": lambda: hj.moments(
        hj.Queue(hj.Hawkes(STEPS, 0.5, 1), hj.Erlang(2000, mean=1)), 1.0
    ),
    "GiB of memory": lambda: hj.moments(hj.Queue(streams(500), hj.Erlang(2000, mean=1)), 1.0),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_says_what_is_wrong(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


@pytest.mark.parametrize("share", [0.1, 0.3, 0.7])
def test_rounding_does_not_give_a_critical_process_a_steady_state(share):
    for arrivals in (
        hj.MultivariateHawkes([1, 1], [[share, 1 - share], [0.3, 0.7]], 1.0),
        hj.SumExpHawkes(1, [share, 0.9 - share, 0.1], [1, 1, 1]),
    ):
        assert arrivals.mean_intensity == math.inf
        with pytest.raises(ValueError, match="no steady state"):
            hj.steady_state(arrivals)


def test_streams_named_by_booleans_can_be_chosen():
    arrivals = streams(stream_names=[True, False])
    assert hj.click_impact(arrivals, math.inf, stream=False).arrivals == 2


def test_a_batch_of_periodic_laws_has_a_mean_and_a_variance_each():
    def shifts(rate):
        return hj.PeriodicService([hj.Exponential(rate=rate), hj.Deterministic(1.0)], 24)

    batch = jax.vmap(shifts)(np.array([1.0, 0.5]))
    np.testing.assert_allclose([batch.mean, batch.variance], [[1, 1.5], [0.5, 2.25]])
