"""One model of every class. tests/saved holds these, so never change or remove one."""

import datetime
import zoneinfo

import hawkes_jax as hj

ORIGIN = datetime.datetime(2018, 10, 28, 1, 30, tzinfo=zoneinfo.ZoneInfo("Europe/London"), fold=1)
ARRIVALS = hj.Hawkes(0.1, 1 / 3, 1.5, 0.0, origin=1.6e9, unit="s")
CYCLE = hj.PeriodicBaseline([0.0, 4.75, 1.0], 24, 1.5)
IN_VERSION_1 = {
    "Hawkes": ARRIVALS,
    "Queue": hj.Queue(
        hj.Hawkes(CYCLE, 0.5, 2.0, origin=ORIGIN, unit="h"),
        hj.Erlang(2, mean=0.3),
        initial_ages=[0.25, 3.0],
        initial_chances=[1.0, 0.125],
    ),
    "Queue in phases": hj.Queue(hj.Hawkes(1, 0, 2), hj.Exponential(rate=0.7), [3]),
    "Club": hj.Club(
        ARRIVALS,
        leave_rate=0.7,
        cover=-1,
        spend=100,
        target_flow=8,
        flow_penalty=0,
        rate_penalty=150,
        horizon=10,
        initial_inside=2,
    ),
    "PiecewiseBaseline": hj.PiecewiseBaseline([-1, 6.5], [0.0, 4.75, 1.0]),
    "PeriodicBaseline": CYCLE,
    "SinusoidalBaseline": hj.SinusoidalBaseline(2.0, -2.0, 5.0, 0.3),
    "PhaseType": hj.PhaseType([1, 0], [[-3, 3], [0.4, -2]]),
    "Exponential": hj.Exponential(rate=0.7),
    "Erlang": hj.Erlang(3, mean=1.1),
    "HyperExponential": hj.HyperExponential([0.3, 0.7], [5, 0.2]),
    "Coxian": hj.Coxian([4, 2, 3], [1.0, 0.5]),
    "Deterministic": hj.Deterministic(1.5),
    "LogNormal": hj.LogNormal(mean=1.5, variance=2.1),
    "Gamma": hj.Gamma(shape=0.75, mean=2.1),
    "Weibull": hj.Weibull(shape=1.75, scale=2.1),
    "Empirical": hj.Empirical([6.0, 0.0, 0.1, 0.1]),
}
SEASONALITY = hj.Seasonality([3.0, 0.0, 0.1], 24, 1.5)
STAYS = hj.PeriodicService([hj.Exponential(rate=0.7), hj.Empirical([6.0, 0.1])], 12, 0.3)
IN_VERSION_2 = IN_VERSION_1 | {
    "SumExpHawkes": hj.SumExpHawkes(
        CYCLE, [0.9, 0.12], [3.0, 0.4], initial_excitation=[1.5, 0.0], origin=ORIGIN, unit="h"
    ),
    "PowerLawHawkes": hj.PowerLawHawkes(1.2, 0.7, 1.4, 0.02, marks=hj.Empirical([0.1, 2.5])),
    "Seasonality": SEASONALITY,
    "PeriodicService": STAYS,
    "Queue with cycles": hj.Queue(
        hj.Hawkes(1.2, 0.5, 1.25, marks=hj.Gamma(shape=2, mean=1.5), seasonality=SEASONALITY),
        STAYS,
        initial_ages=[0.25],
    ),
    "MultiServerQueue": hj.MultiServerQueue(ARRIVALS, hj.Exponential(rate=0.7), 3),
    "MultiServerQueue with a schedule": hj.MultiServerQueue(
        ARRIVALS,
        hj.Erlang(2, mean=0.3),
        [2, 0, 5],
        patience=hj.Deterministic(1.5),
        waiting_room=4,
        step=0.1,
        repeat=True,
    ),
}
STREAMS = hj.MultivariateHawkes(
    [0.3, CYCLE],
    [[[0.6, 0.01], [0.9, 0.3]], [[0.01, 0.08], [0.03, 0.1]]],
    [2.1, 0.5],
    initial_excitation=[[0.7, 0.0], [0.2, 1.3]],
    stream_names=["inf", 7],
    origin=ORIGIN,
    unit="h",
)
MODELS = IN_VERSION_2 | {
    "MultivariateHawkes": hj.MultivariateHawkes([1.0, 0.4], [[0.6, 0.0], [0.9, 0.3]], 2.1),
    "Queue with streams": hj.Queue(
        STREAMS, [hj.Erlang(2, mean=0.3), STAYS], initial_ages=[0.25, 3.0], initial_streams=[1, 0]
    ),
}
