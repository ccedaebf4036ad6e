"""The picture of kernels, and the other pictures for marks, seasonality and periodic service."""

import datetime

import numpy as np
import pytest

import hawkes_jax as hj

SUM = hj.SumExpHawkes(1.0, [300.0, 0.0, 0.002], [1000.0, 1.0, 0.01], unit="h")
POWER = hj.PowerLawHawkes(1.0, 0.5, 1.2, 0.1)
STAYS = hj.PeriodicService([hj.Exponential(rate=1.0), hj.Exponential(rate=0.25)], 2.0)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_sum_is_drawn_with_its_parts_over_all_its_scales():
    ax = hj.plots.kernel(SUM)
    (times, total), (_, fast), (_, slow) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(slow, 0.002 * np.exp(-0.01 * times))
    np.testing.assert_allclose(total, fast + slow)
    assert total[0] > 290
    assert 0.4 * np.exp(-0.01 * times[-1]) == pytest.approx(1e-3, rel=0.2)
    assert ax.get_ylim()[0] < total[-1]
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert ax.get_xlabel() == "time since the arrival (h)"


def test_a_power_law_is_one_line_and_is_drawn_where_it_holds():
    (line,) = hj.plots.kernel(POWER).lines
    np.testing.assert_allclose(line.get_ydata(), (1 + 10 * line.get_xdata()) ** -1.2, rtol=1e-5)


def test_kernels_of_fits_and_queues_are_named():
    fit = hj.Fit(model=hj.Queue(POWER, STAYS), converged=True, standard_errors=None, notes=())
    ax = hj.plots.kernel([fit, hj.Hawkes(1, 0, 1), POWER])
    assert legend(ax) == ["PowerLawHawkes 1", "Hawkes (zero)", "PowerLawHawkes 2"]
    span = [datetime.timedelta(minutes=30), datetime.timedelta(days=1)]
    ax = hj.plots.kernel({"tail": POWER, "sum": SUM}, span=span)
    assert (legend(ax), ax.get_xlim()) == (["tail", "sum"], (0.5, 24))


@pytest.mark.parametrize(
    ("models", "span", "message"),
    [
        ([], None, "Pass arrival processes"),
        (STAYS, None, "Pass arrival processes"),
        (hj.Hawkes(1, 0, 1), None, "The kernel is zero"),
        ([SUM, hj.Hawkes(1, 1, 2, unit="s")], None, "one unit"),
        (SUM, (0, 1), "two rising times above zero"),
    ],
)
def test_kernels_that_cannot_be_drawn_are_refused(models, span, message):
    with pytest.raises(ValueError, match=message):
        hj.plots.kernel(models, span=span)


def test_periodic_stays_are_mixed_as_the_log_has_them():
    # The log starts in the second bin. Of the known stays, three begin there and one in the first.
    events = hj.Events([11, 11.5, 12.5, 12.75, 13], start=11, durations=[1, 2, 3, np.nan, 4])
    queue = hj.Queue(hj.Hawkes(1, 0, 1, origin=0.0), STAYS)
    for model, stays, share in [(queue, events, 0.25), (STAYS, events, 0.75), (queue, [1, 2], 0.5)]:
        ages, values = hj.plots.service_fit(model, stays).lines[1].get_data()
        np.testing.assert_allclose(values, share * np.exp(-ages) + (1 - share) * np.exp(-ages / 4))


@pytest.mark.slow
def test_a_path_and_a_page_show_marks_and_seasonality():
    season = hj.Seasonality([1.0] * 12 + [3.0] * 12, 24.0)
    model = hj.Hawkes(2.0, 0.5, 1.0, marks=hj.Exponential(rate=1.0), seasonality=season, unit="h")
    events = hj.Events([1, 13], start=0, end=24, marks=[2, 4], unit="h")
    times, values = hj.plots.sample_path(model, events).lines[0].get_data()
    steps = np.diff(values)
    np.testing.assert_allclose(steps[np.isin(times[:-1], events.times)], [0.5, 3])
    plan = hj.Plan(chosen="", verdict="", model=model, fit=None, events=events, notes=())
    cycle = hj.plots.plan_page(plan).axes[-1].patches[0].get_data().values
    np.testing.assert_allclose(cycle, [1] * 12 + [3] * 12)
