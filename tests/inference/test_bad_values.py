"""Options of the fits and of the functions of a log that are wrong, or contradict each other."""

import numpy as np
import pytest

import hawkes_jax as hj

RNG = np.random.default_rng(0)
TIMES, STAYS = np.sort(RNG.uniform(0, 100, 60)), RNG.exponential(size=60)
PLAIN = hj.Events(TIMES, start=0, end=100, durations=STAYS)
MARKED = hj.Events(TIMES, start=0, end=100, marks=STAYS)
STREAMS = hj.Events(TIMES, start=0, end=100, durations=STAYS, streams=np.arange(60) % 3)
LAW, CYCLE = hj.Exponential(rate=1.0), hj.PeriodicBaseline([1, 2], 3)
BY_BIN = hj.PeriodicService([LAW, LAW], 10)
HAWKES, NETWORK = hj.Hawkes(1, 0.5, 1), hj.MultivariateHawkes([1, 1, 1], np.zeros((3, 3)), 1.0)
SUM, SEASONAL = {"family": hj.SumExpHawkes}, {"cycle": "multiplicative"}

ARRIVALS = [
    (STREAMS, dict(components=0), "components is 0"),
    (STREAMS, dict(components=1.5), "components is 1.5"),
    (STREAMS, dict(components=True), "components is True"),
    (STREAMS, dict(components=13), "components is 13.*12 decays"),
    (PLAIN, dict(guess=hj.SumExpHawkes(1, [1] * 13, [1] * 13)), "guess gives 13.*12 decays"),
    (STREAMS, dict(penalty=np.True_), "penalty is"),
    (STREAMS, dict(penalty=1e300), "penalty must be from 0 to 1e12"),
    (STREAMS, dict(penalty=[1, 2]), "penalty must be a scalar"),
    (STREAMS, dict(period=10, bins=2101), "bins is 2101.*2,100"),
    (STREAMS, dict(period=1e15), "period is 1e\\+15, which is too long"),
    (PLAIN, dict(period=1e15, **SEASONAL), "period is 1e\\+15, which is too long"),
    (STREAMS, dict(period=1e-18), "period is 1e-18, which is too short"),
    (PLAIN, dict(period=1e-18, **SEASONAL), "period is 1e-18, which is too short"),
    (STREAMS, dict(fixed={"jumps": [[1], [1, 2]]}), "jumps must be made of real numbers"),
    (PLAIN, dict(fixed={"decays": [[1], [1, 2]]}, **SUM), "decays must be made of real numbers"),
    (STREAMS, dict(fixed={"jumps": np.zeros((2, 2))}), "jumps.*Keep its shape"),
    (STREAMS, dict(fixed={"baselines": CYCLE}), "fixed sets baselines.*Pass numbers"),
    (STREAMS, dict(fixed={"baselines": [LAW] * 3}, period=10), "fixed sets baselines"),
    (STREAMS, dict(fixed={"baselines": [0, 0, 0]}), "impossible with the fixed values"),
    (STREAMS, dict(fixed={"initial_excitation": [1, 2]}), "initial_excitation has"),
    (PLAIN, dict(fixed={"initial_excitation": [1, 2]}, **SUM), "initial_excitation has"),
    (PLAIN, dict(fixed={"jump": LAW}), "fixed sets jump.*Pass numbers"),
    (PLAIN, dict(fixed={"baseline": LAW}), "fixed sets baseline.*Pass a baseline"),
    (PLAIN, dict(fixed={"seasonality": CYCLE}, period=3, **SEASONAL), "Pass a Seasonality"),
    (MARKED, dict(fixed={"marks": HAWKES}), "fixed sets marks.*Pass a law"),
    (MARKED, dict(fixed={"marks": BY_BIN}), "fixed holds the marks"),
    (PLAIN, dict(fixed={"decays": np.arange(1, 1001)}, **SUM), "limit is 8 GiB.*1,000 decays"),
    (hj.Events(range(1000), streams=range(1000)), dict(components=12), "limit is 8 GiB.*12,001"),
    (
        [hj.Events(range(600), streams=np.arange(600) + k) for k in (0, 401)],
        {},
        "1,001 streams, and the limit is 1,000",
    ),
]
QUEUES = [
    (STREAMS, dict(fixed={"service": 3}), "fixed sets service to 3"),
    (STREAMS, dict(fixed={"service": np.ones(3)}), "fixed sets service"),
    (STREAMS, dict(fixed={"service": [1, 2, 3]}), "fixed sets service"),
    (STREAMS, dict(fixed={"service": [LAW, LAW]}), "one for each of the 3 stream"),
    (PLAIN, dict(fixed={"service": [LAW, LAW]}), "fixed sets service.*Pass a law.$"),
    (STREAMS, dict(fixed={"arrivals": LAW}), "fixed sets arrivals"),
    (PLAIN, dict(fixed={"service": LAW, "service.rate": 3}), "service and service.rate"),
    (PLAIN, dict(fixed={"service.rate": 3, "service": LAW}), "service and service.rate"),
    (STREAMS, dict(family=hj.Exponential, fixed={"service.3.rate": 2}), "service.3.rate"),
    (PLAIN, dict(guess=hj.Queue(HAWKES, BY_BIN), phases=2), "Pass no family or phases"),
]
CASES = [
    *((hj.fit_arrivals, (log,), *rest) for log, *rest in ARRIVALS),
    *((hj.fit_queue, (log,), *rest) for log, *rest in QUEUES),
    (hj.fit_service, (STAYS,), dict(guess=BY_BIN), "guess is a PeriodicService"),
    *(
        (hj.log_likelihood, (hj.Hawkes(1, 0.5, 1, marks=LAW), log), dict(marks=marks), "^marks ")
        for log in (MARKED, [MARKED])
        for marks in (np.array(1.0), STAYS[1:], [STAYS, STAYS])
    ),
    *(
        (function, (NETWORK, STREAMS), dict(stream=stream), "^stream ")
        for function in (hj.residuals, hj.goodness_of_fit)
        for stream in (3, -1, 0.5, [])
    ),
]


@pytest.mark.parametrize(("function", "arguments", "options", "message"), CASES)
def test_a_bad_value_is_named(function, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments, **options)


def test_a_window_of_no_length_may_stand_among_others():
    fit = hj.fit_arrivals([STREAMS, hj.Events([1.0], streams=[0])], fixed={"jumps": NETWORK.jumps})
    np.testing.assert_allclose(fit.model.baselines, [0.21, 0.2, 0.2])
