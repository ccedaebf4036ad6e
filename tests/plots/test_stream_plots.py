"""Pictures of several streams show the right stream, under its own name."""

import math

import numpy as np
import pytest
from scipy.stats import poisson

import hawkes_jax as hj

NAMES = ["_late", "$5 or $^"]
ARRIVALS = hj.MultivariateHawkes([1.0, 0.5], [[0.0, 0.0], [1.0, 0.5]], 2.0, stream_names=NAMES)
QUEUE = hj.Queue(ARRIVALS, [hj.Exponential(rate=1.0), hj.Exponential(rate=0.25)])
LABELS = [NAMES[k] for k in (0, 1, 0, 0)]
EVENTS = hj.Events([1, 2, 3, 4], start=0, end=6, durations=[0.5, 3, 1.5, 9], streams=LABELS)


def plain(texts):
    return [x.get_text().replace(r"\$", "$").lstrip("\N{ZERO WIDTH SPACE}") for x in texts]


def test_a_column_of_the_heat_map_sends_and_a_zero_is_masked():
    ax = hj.plots.branching_matrix(QUEUE)
    assert ax.images[0].get_array().tolist() == [[None, None], [0.5, 0.25]]
    assert {text.get_position(): text.get_text() for text in ax.texts}[0, 1] == "0.5"
    assert "sends" in ax.get_xlabel()
    assert "receives" in ax.get_ylabel()
    assert plain(ax.get_xticklabels()) == plain(ax.get_yticklabels()) == NAMES
    ax.figure.canvas.draw()  # The second name is not valid as mathematics.
    with pytest.raises(ValueError, match="^model is"):
        hj.plots.branching_matrix(EVENTS)


@pytest.mark.slow
def test_many_streams_keep_different_names():
    names = [f"A station with the number {k} somewhere on a long road" for k in range(200)]
    ax = hj.plots.branching_matrix(
        hj.MultivariateHawkes(np.ones(200), np.eye(200) / 2, 1.0, stream_names=names)
    )
    labels = plain(ax.get_yticklabels())
    assert (len(set(labels)), len(ax.texts)) == (50, 0)
    assert "number 4 " in labels[1]


@pytest.mark.parametrize(("baseline", "top"), [(0.01, 0.4), (0.2, 3.0)])
def test_the_links_of_a_rare_stream_do_not_set_the_scale(baseline, top):
    # The rates are (1 + 3 b) / 0.6 and b, so the second is 1.2 % or 14 % of their average.
    arrivals = hj.MultivariateHawkes([1, baseline], [[0.4, 3], [0, 0]], 1.0)
    image = hj.plots.branching_matrix(arrivals).images[0]
    assert image.norm.vmax == pytest.approx(top)


def test_each_link_has_its_kernel():
    ax = hj.plots.kernel(ARRIVALS)
    assert plain(ax.get_legend().texts) == [f"{name} → {NAMES[1]}" for name in NAMES]
    times, values = ax.lines[1].get_data()
    np.testing.assert_allclose(values, 0.5 * np.exp(-2 * times))
    with pytest.raises(ValueError, match="kernel is zero"):
        hj.plots.kernel(ARRIVALS, stream="_late")


@pytest.mark.slow
def test_a_path_has_each_stream_and_their_total():
    ax = hj.plots.sample_path(QUEUE, EVENTS)
    assert plain(ax.get_legend().texts) == ["total", *NAMES, "number in system"]
    total, first, first_ticks, second, _ = ax.lines
    np.testing.assert_allclose(first.get_ydata(), 1)
    np.testing.assert_allclose(total.get_ydata(), 1 + second.get_ydata())
    assert first_ticks.get_xdata().tolist() == [1, 3, 4]
    points = hj.plots.residual_quantiles(QUEUE, EVENTS, stream="_late").lines[1]
    np.testing.assert_allclose(points.get_ydata(), [1, 1, 2])


@pytest.mark.slow
def test_a_stream_that_nothing_excites_is_drawn_as_poisson():
    times = np.linspace(0, 5, 6)
    ax = hj.plots.mean_band(QUEUE, times, stream="_late", events=EVENTS)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1 - np.exp(-times), atol=1e-12)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(1 - math.exp(-5) + math.sqrt(1 - math.exp(-5)))
    assert "_late" in ax.get_ylabel()
    for steps in hj.plots.pmf(QUEUE, 3.0, 8, of="count", stream="_late").patches:
        np.testing.assert_allclose(steps.get_data().values, poisson.pmf(range(8), 3), atol=1e-8)
    (line,) = hj.plots.autocovariance(QUEUE, math.inf, times, stream="_late").lines
    np.testing.assert_allclose(line.get_ydata(), np.exp(-times), atol=1e-8)
    past, median = hj.plots.forecast_fan(QUEUE, EVENTS, 4.0, of="count", stream="_late").lines
    assert (past.get_ydata()[-1], *median.get_ydata()[[0, -1]]) == (3, 3, 3 + poisson.median(4))


def test_each_stream_has_its_own_law_of_stays():
    ax = hj.plots.service_fit(QUEUE, EVENTS)
    assert plain(ax.get_legend().texts) == [*(f"{x}: Exponential" for x in NAMES), "observed"]
    ages, shares = ax.lines[3].get_data()
    np.testing.assert_allclose(shares, np.exp(-ages / 4))
    assert ax.lines[0].get_xdata().tolist() == [0.5, 1.5, 9]
    with pytest.raises(ValueError, match="bare stays"):
        hj.plots.service_fit(QUEUE, [1.0, 2.0])


@pytest.mark.slow
def test_the_laws_of_many_streams_are_mixed_as_in_the_log():
    arrivals = hj.MultivariateHawkes(np.ones(8), np.zeros((8, 8)), 1.0)
    queue = hj.Queue(arrivals, [hj.Exponential(rate=k + 1.0) for k in range(8)])
    log = hj.Events([1, 2, 3, 4], durations=[1, 2, 3, math.nan], streams=[0, 0, 4, 7])
    ages, shares = hj.plots.service_fit(queue, log).lines[1].get_data()
    np.testing.assert_allclose(shares, (2 * np.exp(-ages) + np.exp(-5 * ages)) / 3)
