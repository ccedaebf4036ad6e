"""Every public function, given each kind of bad value for each argument, names what is wrong."""

import inspect
import math

import jax
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj
from tests.cases import ARRIVALS, EXPONENTIAL, QUEUE
from tests.control.clubs import PAPER, club

KEY = jax.random.key(0)
LOG = hj.Events([0.5, 1, 3], start=0, end=4, durations=[1, 0.25, 2])
SERIES = np.random.default_rng(0).poisson(3, 400).tolist()
BAD = {
    "nan": math.nan,
    "inf": math.inf,
    "-inf": -math.inf,
    "negative": -1.5,
    "empty": np.zeros(0),
    "nans": [1.0, math.nan],
    "cube": np.ones((2, 2, 2)),
    "ragged": [[1.0], [1.0, 2.0]],
    "text": "high",
    "complex": 1j,
    "object": object(),
    "none": None,
}
# A valid call of each function.
CALLS = {
    hj.Hawkes: dict(baseline=1, jump=0.5, decay=2, initial_intensity=1, origin=0.0, unit="h"),
    hj.SumExpHawkes: dict(baseline=1, jumps=[0.5, 0.1], decays=[2, 1]),
    hj.PowerLawHawkes: dict(baseline=1, branching_ratio=0.5, exponent=2, cutoff=1),
    hj.MultivariateHawkes: dict(baselines=[1], jumps=[[0.5]], decays=2),
    hj.Seasonality: dict(levels=[1, 2], period=3, offset=0),
    hj.PeriodicService: dict(laws=[EXPONENTIAL.service], period=3, offset=0),
    hj.PiecewiseBaseline: dict(breaks=[1], levels=[1, 2]),
    hj.PeriodicBaseline: dict(levels=[1, 2], period=3, offset=0),
    hj.SinusoidalBaseline: dict(mean=2, amplitude=1, period=3, phase=0),
    hj.PhaseType: dict(initial=[1, 0], generator=[[-2, 1], [0, -1]]),
    hj.Exponential: dict(rate=1),
    hj.Erlang: dict(phases=2, mean=1),
    hj.HyperExponential: dict(probabilities=[0.5, 0.5], rates=[1, 2]),
    hj.Coxian: dict(rates=[1, 2], advance=[0.5]),
    hj.Deterministic: dict(duration=1),
    hj.LogNormal: dict(mean=1, variance=1),
    hj.Gamma: dict(shape=2, mean=1),
    hj.Weibull: dict(shape=2, scale=1),
    hj.Empirical: dict(durations=[1, 2]),
    hj.Queue: dict(arrivals=ARRIVALS, service=EXPONENTIAL.service),
    hj.Club: dict(arrivals=ARRIVALS, **PAPER),
    hj.Events: dict(times=[1, 2], start=0, end=3, durations=[1, 1], unit="h"),
    hj.stack_events: dict(logs=[LOG]),
    hj.trainable: dict(model=ARRIVALS),
    hj.bounded: dict(above=0, below=1),
    hj.moments: dict(model=QUEUE, t=1),
    hj.steady_state: dict(model=QUEUE),
    hj.autocovariance: dict(model=EXPONENTIAL, t=2, lag=1),
    hj.raw_moment: dict(model=EXPONENTIAL, t=1, count=1),
    hj.cgf: dict(model=EXPONENTIAL, t=1),
    hj.mgf: dict(model=EXPONENTIAL, t=1),
    hj.cumulants: dict(model=EXPONENTIAL, t=1, order=2),
    hj.pmf: dict(model=EXPONENTIAL, t=1, size=4),
    hj.log_pmf: dict(model=EXPONENTIAL, t=1, k=2),
    hj.tail_probability: dict(model=EXPONENTIAL, t=1, level=2),
    hj.quantile: dict(model=EXPONENTIAL, t=1, probability=0.5),
    hj.time_to_next_arrival: dict(model=ARRIVALS),
    hj.dwell_time: dict(queue=EXPONENTIAL, t=1),
    hj.click_impact: dict(model=EXPONENTIAL, t=1),
    hj.simulate: dict(model=ARRIVALS, key=KEY, times=1),
    hj.sample_events: dict(model=ARRIVALS, key=KEY, horizon=1),
    hj.simulate_performance: dict(
        model=hj.MultiServerQueue(ARRIVALS, EXPONENTIAL.service, 9), key=KEY, horizon=1
    ),
    hj.MultiServerQueue: dict(arrivals=ARRIVALS, service=EXPONENTIAL.service, servers=9),
    hj.performance: dict(model=hj.MultiServerQueue(ARRIVALS, EXPONENTIAL.service, 9)),
    hj.required_servers: dict(
        arrivals=ARRIVALS, service=EXPONENTIAL.service, service_level=0.8, within=1
    ),
    hj.replay: dict(events=LOG, servers=1),
    hj.log_likelihood: dict(model=ARRIVALS, events=LOG),
    hj.intensity: dict(model=ARRIVALS, events=LOG, t=1),
    hj.residuals: dict(model=ARRIVALS, events=LOG),
    hj.goodness_of_fit: dict(model=ARRIVALS, events=LOG),
    hj.condition: dict(model=QUEUE, events=LOG),
    hj.fit_arrivals: dict(events=LOG),
    hj.fit_many: dict(list_of_events=[LOG]),
    hj.fit_service: dict(durations=[1, 2], family=hj.Exponential),
    hj.fit_queue: dict(events=LOG, family=hj.Exponential),
    hj.fit_counts: dict(counts=SERIES, width=1),
    hj.fit_occupancy: dict(levels=SERIES, interval=1, guess=EXPONENTIAL),
    hj.calibrate: dict(model=ARRIVALS, loss=lambda model: (model.jump - 1) ** 2),
    hj.unconstrain: dict(model=ARRIVALS),
    hj.club_profit: dict(club=club(), rate=[1, 1]),
    hj.solve_club: dict(club=club(), steps=4),
    hj.plan: dict(events=LOG),
    hj.schedule: dict(
        events=hj.Events(np.arange(40), durations=np.ones(40)), service_level=0.8, within=1
    ),
    hj.batch_map: dict(fn=lambda x: x, inputs=[1.0]),
    hj.read_events: dict(path="log.csv"),
    hj.save: dict(model=ARRIVALS, path="saved.json"),
    hj.load: dict(path="saved.json"),
}
CALLS = list(CALLS.items())
for law in (EXPONENTIAL.service, hj.Empirical([1.0]), hj.Deterministic(1.0)):
    CALLS += [(law.survival, dict(x=1)), (law.sample, dict(key=KEY, shape=2))]
CALLS += [(EXPONENTIAL.service.log_density, dict(x=1)), (hj.PeriodicBaseline([1], 3), dict(t=1))]

# The values of BAD that an argument may take, by its name or by its function's and its own.
VALID = {
    "negative": "origin offset amplitude phase cover spend start revenue_rate above level x "
    "cgf.intensity cgf.count cgf.queue mgf.intensity mgf.count mgf.queue PeriodicBaseline.t",
    "inf": "t max_rate below x waiting_room",
    "-inf": "above x",
    "nan": "x",
    "nans": "Events.durations fit_service.durations inputs x",
    "empty": "k t lag level probability simulate.times initial_ages inputs fixed x",
    "cube": "k t lag level simulate.times inputs x",
    "text": "notes path",
    "none": "time_unit duration_unit",
}


def name_of(function):
    return getattr(function, "__name__", type(function).__name__)


def naming(argument):
    """A pattern for a message whose first sentence has the argument's name as a word.

    Where two lengths disagree, the sentence that gives the right length may have it instead.
    """
    return rf"(?:^|Pass \d+: )(?:(?!\. ).)*(?<![\w']){argument}\b"


@pytest.mark.parametrize(("function", "good"), CALLS, ids=[name_of(f) for f, _ in CALLS])
def test_a_bad_value_is_named(function, good, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text("time,duration\n1,2\n3,4\n")
    for name, parameter in inspect.signature(function).parameters.items():
        for kind, value in BAD.items():
            valid = {name, f"{name_of(function)}.{name}"} & set(VALID.get(kind, "").split())
            if not valid and not (value is None and parameter.default is None):
                with pytest.raises(ValueError, match=naming(name)):
                    function(**good | {name: value})


def test_every_public_function_is_tried():
    tried = {name_of(function) for function, _ in CALLS}
    assert {name for name in hj.__all__ if name.islower()} <= tried


TALL, WIDE = np.ones((200_000, 1)), np.ones(200_000)
TOO_LARGE = {
    "simulate": lambda: hj.simulate(ARRIVALS, KEY, np.ones(100), paths=10**9),
    "sample_events": lambda: hj.sample_events(hj.Hawkes(1, 0, 1), KEY, 1e9, max_events=2 * 10**9),
    "sample": lambda: EXPONENTIAL.service.sample(KEY, (10**6, 10**6)),
    "moments": lambda: hj.moments(hj.Queue(ARRIVALS, hj.Erlang(500, mean=1)), WIDE),
    "autocovariance": lambda: hj.autocovariance(ARRIVALS, TALL, WIDE),
    "pmf": lambda: hj.pmf(ARRIVALS, WIDE, 2**20),
    "batch_map": lambda: hj.batch_map(lambda x: x * WIDE, WIDE),
}


@pytest.mark.parametrize("call", TOO_LARGE.values(), ids=TOO_LARGE)
def test_what_would_exhaust_memory_is_refused(call):
    with pytest.raises(ValueError, match="limit is 8 GiB.*HAWKES_JAX_MEMORY_GIB"):
        call()


def test_the_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("HAWKES_JAX_MEMORY_GIB", "1e-9")
    with pytest.raises(ValueError, match="limit is 1e-09 GiB"):
        hj.moments(QUEUE, 1.0)


@pytest.mark.parametrize("setting", ["8GB", "nan", "0", "-1"])
def test_a_limit_that_is_no_size_is_named(setting, monkeypatch):
    monkeypatch.setenv("HAWKES_JAX_MEMORY_GIB", setting)
    with pytest.raises(ValueError, match=f"HAWKES_JAX_MEMORY_GIB is '{setting}'"):
        hj.moments(QUEUE, 1.0)


def test_a_whole_float_is_quoted_without_its_point():
    with pytest.raises(ValueError, match=r"got -1\. Pass"):
        hj.Hawkes(-1.0, 0.5, 1)


def test_a_hopeless_simulation_ends_at_once():
    assert np.isnan(hj.simulate(ARRIVALS, KEY, 1e15, paths=100_000).count).all()


@pytest.mark.parametrize(
    "kind", [list, np.array, lambda x: pd.Series(x, index=[9, 4, 7][: len(x)])]
)
def test_lists_arrays_and_series_are_alike(kind):
    log = hj.Events(kind([3, 0.5, 1]), start=0, end=4, durations=kind([2, 1, 0.25]))
    assert (log.times.tolist(), log.durations.tolist()) == ([0.5, 1, 3], [1, 0.25, 2])
    assert hj.HyperExponential(kind([0.25, 0.75]), kind([1, 3])).mean == 0.5
    assert hj.Empirical(kind([1, 2, 6])).survival(kind([0, 6])).tolist() == [1, 0]
    assert hj.PiecewiseBaseline(kind([1]), kind([2, 3]))(kind([0, 5])).tolist() == [2, 3]
    means = hj.moments(hj.Hawkes(2, 0, 1), kind([1, 3])).count_mean
    np.testing.assert_allclose(means, [2, 6])
    fit = hj.fit_service(kind([1, 2, 5]), hj.Exponential, censored=kind([False, False, True]))
    assert fit.model.rate == pytest.approx(0.25)
