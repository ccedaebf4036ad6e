import datetime
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax._utils.time_units import with_clock
from tests.cases import ARRIVALS, EXPONENTIAL
from tests.control.clubs import PAPER

EVENTS = hj.Events([0.5, 1, 3], start=0, end=4, durations=[1, 0.25, np.inf])
TIMES = np.linspace(0, 4, 9)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_sample_path_jumps_at_each_arrival():
    given = plt.subplots()[1]
    assert hj.plots.sample_path(ARRIVALS, EVENTS, ax=given) is given
    times, values = given.lines[0].get_data()
    jumps = np.diff(values) > 0
    np.testing.assert_allclose(times[1:][jumps], EVENTS.times)
    np.testing.assert_allclose(np.diff(values)[jumps], 0.75)
    assert legend(given) == ["intensity", "arrivals", "number in system"]


def test_a_band_has_simulation_and_data_on_top(key):
    paths, exact = hj.simulate(EXPONENTIAL, key, TIMES, paths=8), hj.moments(EXPONENTIAL, TIMES)
    ax = hj.plots.mean_band(EXPONENTIAL, TIMES, deviations=2, paths=paths, events=EVENTS)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), exact.queue_mean)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(np.max(exact.queue_mean + 2 * np.sqrt(exact.queue_var)))
    assert ax.lines[-1].get_ydata()[::2].tolist() == [0, 1, 2, 1, 0, 1]
    assert set(legend(ax)) == {"exact mean", "± 2 sd", "simulated", "observed"}
    with pytest.raises(ValueError, match="Simulate at the same"):
        hj.plots.mean_band(EXPONENTIAL, TIMES, paths=hj.Paths(None, None, np.ones((8, 3)), None))


def test_an_autocovariance_is_labelled_with_the_unit():
    model = hj.Hawkes(1.2, 0.75, 1.5, unit="h")
    ax = hj.plots.autocovariance(model, math.inf, TIMES, of="intensity")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 0.9 * np.exp(-0.75 * TIMES))
    assert ax.get_xlabel() == "lag (h)"
    with pytest.raises(ValueError, match="lag must be a rising vector"):
        hj.plots.autocovariance(model, 1.0, 0.5)


def test_a_club_solution_has_its_rate_on_a_second_scale():
    fields = [TIMES, 1 + TIMES, 2 * TIMES, 3 * TIMES, TIMES, TIMES, None, 0, 0, True]
    ax = hj.plots.club_solution(hj.ClubSolution(*fields))
    assert legend(ax) == ["outside ± 1 sd", "inside ± 1 sd", "admission rate"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 3 * TIMES)
    np.testing.assert_allclose(ax.figure.axes[1].lines[0].get_ydata(), 1 + TIMES)
    assert ax.get_xlabel() == "time"


@pytest.mark.slow
def test_a_club_solution_is_drawn_in_the_unit_of_its_arrivals():
    solution = hj.solve_club(hj.Club(hj.Hawkes(7, 0.5, 1.5, unit="h"), **PAPER), steps=20)
    first, second = hj.plots.club_solution(solution).figure.axes
    assert (first.get_xlabel(), second.get_ylabel()) == ("time (h)", "admission rate (per h)")


def test_a_pmf_stands_beside_the_poisson_one():
    ax = hj.plots.pmf(EXPONENTIAL, 2.0, 128)
    ours, poisson = (patch.get_data().values for patch in ax.patches)
    levels = np.arange(128)
    assert levels @ ours == pytest.approx(levels @ poisson)
    assert levels**2 @ ours > levels**2 @ poisson


def test_a_fan_starts_where_the_log_ends():
    ax = hj.plots.forecast_fan(EXPONENTIAL, EVENTS, 2.0, bands=[0.9])
    past, median = ax.lines
    assert past.get_xydata()[-1].tolist() == median.get_xydata()[0].tolist() == [0, 1]
    assert legend(ax) == ["observed", "median", "90 %"]


def test_the_pictures_of_a_fit():
    points = hj.plots.residual_quantiles(ARRIVALS, EVENTS).lines[1].get_ydata()
    np.testing.assert_allclose(points, np.sort(hj.residuals(ARRIVALS, EVENTS)))
    observed, law = hj.plots.service_fit(EXPONENTIAL, EVENTS).lines
    np.testing.assert_allclose(observed.get_xydata(), [[0.25, 1], [1, 2 / 3], [1, 1 / 3]])
    np.testing.assert_allclose(law.get_ydata(), np.exp(-0.625 * law.get_xdata()))
    assert hj.plots.loss_history([1.0, np.nan, 1e-9]).get_yscale() == "log"


@pytest.mark.parametrize(
    ("name", "draw"),
    [
        ("span", lambda model, times: hj.plots.sample_path(model, EVENTS, span=times[[2, 6]])),
        ("times", hj.plots.mean_band),
        ("lag", lambda model, times: hj.plots.autocovariance(model, math.inf, times)),
        ("t", lambda model, times: hj.plots.pmf(model, times[4], 128)),
        (
            "horizon",
            lambda model, times: hj.plots.forecast_fan(model, EVENTS, times[4], bands=[0.9]),
        ),
        ("durations", lambda model, times: hj.plots.service_fit(model, times[1:])),
    ],
)
def test_timedeltas_are_drawn_in_the_unit_of_the_model(name, draw):
    model = hj.Queue(with_clock(EXPONENTIAL.arrivals, None, "h"), EXPONENTIAL.service)
    lengths = np.array([datetime.timedelta(hours=time) for time in TIMES], "m8[s]")
    found, wanted = draw(model, lengths), draw(model, TIMES)
    np.testing.assert_allclose(found.dataLim.bounds, wanted.dataLim.bounds)
    with pytest.raises(ValueError, match=f"^{name} is a timedelta"):
        draw(EXPONENTIAL, lengths)
