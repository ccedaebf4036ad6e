import jax
import numpy as np
import pytest
from hawkes import univariate
from scipy.optimize import minimize

import hawkes_jax as hj


def parameters(fit):
    return np.array([fit.model.baseline, fit.model.jump, fit.model.decay], dtype=float)


def peer_log(baseline, ratio, decay, seed, horizon=1000.0):
    return univariate.simulate(univariate.Parameters(baseline, ratio, decay), horizon, seed)


def test_the_optimum_is_that_of_hawkes_rs():
    times = peer_log(1.2, 0.5, 1.5, 3)
    events = hj.Events(times, start=0, end=1000)
    fit, peer = hj.fit_arrivals(events), univariate.fit(times, 1000.0)
    best = peer.parameters
    assert (fit.converged, fit.notes) == (True, ())
    np.testing.assert_allclose(
        parameters(fit), [best.baseline, best.excitation * best.decay, best.decay], rtol=1e-4
    )
    assert fit.log_likelihood >= -peer.negative_log_likelihood - 1e-9
    assert fit.log_likelihood == pytest.approx(
        float(hj.log_likelihood(fit.model, events)), rel=1e-12
    )
    assert "branching_ratio" in str(fit)


@pytest.mark.parametrize(("fast_ratio", "winner"), [(0.04, 0), (0.3, 1)])
def test_the_higher_of_two_optima_wins(fast_ratio, winner):
    times = np.sort(np.r_[peer_log(0.3, 0.8, 0.3, 1), peer_log(0.5, fast_ratio, 2000.0, 2)])

    def loss(logs):
        peer = univariate.Parameters(*np.exp(logs))
        return univariate.negative_log_likelihood(peer, times, 1000.0)

    starts = [1, 0.5, 0.3], [2, fast_ratio / 4, 2000]
    local = [minimize(loss, np.log(start), method="Nelder-Mead") for start in starts]
    assert local[winner].fun < local[1 - winner].fun
    assert abs(local[0].x[2] - local[1].x[2]) > 3
    fit = hj.fit_arrivals(hj.Events(times, start=0, end=1000))
    assert fit.log_likelihood == pytest.approx(-local[winner].fun, abs=1e-3)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("x64", [True, False])
def test_neither_unit_nor_precision_matters(factor, x64):
    times = peer_log(1.2, 0.5, 1.5, 3)
    expected = parameters(hj.fit_arrivals(hj.Events(times)))
    with jax.enable_x64(x64):
        fit = hj.fit_arrivals(hj.Events(times * factor, unit="ms"))
    assert (fit.model.jump.dtype, fit.model.unit) == (np.float64 if x64 else np.float32, "ms")
    np.testing.assert_allclose(parameters(fit) * factor, expected, rtol=1e-6)


def test_poisson_logs_are_called_poisson():
    logs = np.random.default_rng(5).uniform(0, 100, (60, 250))
    fits = [hj.fit_arrivals(hj.Events(times, start=0, end=100)) for times in logs]
    assert np.mean(["Poisson" in str(fit.notes) for fit in fits]) > 0.85
    assert all(fit.log_likelihood >= 250 * (np.log(2.5) - 1) - 1e-9 for fit in fits)


def test_regular_events_have_no_jump():
    fit = hj.fit_arrivals(hj.Events(np.arange(250.0)))
    assert (fit.converged, fit.model.jump) == (True, 0)


def test_a_trend_is_not_passed_off_as_a_converged_fit():
    fit = hj.fit_arrivals(hj.Events(np.sqrt(np.arange(10_000.0, 20_000))))
    assert not fit.converged
    assert "not converged" in fit.notes[0]


def test_ties_keep_the_decay_finite_and_get_a_note():
    fit = hj.fit_arrivals(hj.Events(np.floor(peer_log(1.2, 0.5, 1.5, 3) * 10) / 10))
    assert 0.5 < fit.model.decay < 3
    assert "tied" in fit.notes[0]


@pytest.mark.parametrize("times", [[0.0], [5.0], [5.0, 5.0], [0.0, 5.0]])
def test_the_smallest_logs_give_a_poisson_fit(times):
    fit = hj.fit_arrivals(hj.Events(times, start=0, end=5))
    assert (fit.model.baseline, fit.model.jump) == (len(times) / 5, 0)


@pytest.mark.parametrize("events", [hj.Events([], start=0, end=5), hj.Events([2, 2]), [1.0, 2.0]])
def test_nothing_to_fit_is_an_error(events):
    with pytest.raises(ValueError, match="events"):
        hj.fit_arrivals(events)


def test_the_global_optimum_of_a_real_log_with_three(real_logs):
    events = hj.read_events(real_logs / "azure_llm_conv.csv")

    def loss(logs):
        peer = univariate.Parameters(*np.exp(logs))
        return univariate.negative_log_likelihood(peer, events.times.copy(), events.horizon)

    starts = [np.log([2, 0.3, decay]) for decay in np.geomspace(0.01, 1e5, 8)]
    best = min(minimize(loss, start, method="Nelder-Mead").fun for start in starts)
    assert hj.fit_arrivals(events).log_likelihood == pytest.approx(-best, abs=1e-3)
