"""A bad argument of a picture gets an error that names it."""

import math

import pytest
from matplotlib.figure import Figure

import hawkes_jax as hj
from hawkes_jax import plots

ARRIVALS, LAW = hj.Hawkes(1.0, 0.5, 1.0), hj.Exponential(rate=1.0)
STREAMS = hj.MultivariateHawkes([1.0, 0.5], [[0.0, 0.0], [1.0, 0.5]], 2.0, stream_names=["a", "b"])
LOG = hj.Events([1, 2, 3], durations=[1, 1, 2])
CASES = {
    "models is": lambda: plots.kernel([]),
    "span is 3": lambda: plots.kernel(ARRIVALS, span=3),
    "span is .* finite": lambda: plots.sample_path(ARRIVALS, LOG, span=(0, math.inf)),
    "stream is an empty list": lambda: plots.kernel(STREAMS, stream=[]),
    "stream has the stream 'z'": lambda: plots.kernel(STREAMS, stream="z"),
    "stream is 'a', but model is one law": lambda: plots.service_fit(LAW, LOG, stream="a"),
    "ax is .* one matplotlib Axes": lambda: plots.loss_history([1], ax=Figure().subplots(2)),
    "ax is <Figure": lambda: plots.branching_matrix(STREAMS, ax=Figure()),
    "model is Exponential": lambda: plots.branching_matrix(LAW),
    "events has no streams": lambda: plots.service_fit(hj.Queue(STREAMS, [LAW, LAW]), LOG),
    "target must .* percentage": lambda: plots.service_level(ARRIVALS, LAW, within=1, target=80),
    "arrivals is Exponential": lambda: plots.service_level(LAW, ARRIVALS, within=1),
    "bands must": lambda: plots.forecast_fan(ARRIVALS, LOG, 1, bands=[50, 90]),
    "calibration must": lambda: plots.loss_history(ARRIVALS),
    "schedule is Events": lambda: plots.schedule_page(LOG),
}


@pytest.mark.parametrize("message", CASES)
def test_a_bad_argument_is_named(message):
    with pytest.raises(ValueError, match=f"^{message}"):
        CASES[message]()
