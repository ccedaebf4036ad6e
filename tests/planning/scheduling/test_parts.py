"""The parts of a schedule, each against a formula or another engine of the library."""

import math

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import hawkes_jax as hj
from hawkes_jax.planning.erlang import ErlangC
from hawkes_jax.planning.scheduling import capacity, rivals, staffing
from hawkes_jax.planning.scheduling.fitted import fit
from hawkes_jax.planning.scheduling.forecast import forecast, sorted_quantiles
from hawkes_jax.planning.scheduling.history import history_until, mean_and_peak
from hawkes_jax.planning.scheduling.kernel import MOST_BRANCHING, fit_kernel
from hawkes_jax.planning.scheduling.local_time import local_time_of
from hawkes_jax.planning.scheduling.paths import Effort, sample_paths
from hawkes_jax.planning.scheduling.steps import Steps
from tests.planning.scheduling.logs import (
    WEEK,
    dated,
    exponential_stays,
    poisson_log,
    poisson_times,
)


def fitted_to(log, days):
    end = float(log.horizon)
    return fit(history_until(log, end, local_time_of(log, end), closed=True), days, 24)


def test_the_kernel_maximises_the_likelihood_summed_over_pairs():
    rng = np.random.default_rng(0)
    parents = rng.uniform(0, 190, 100)
    times = np.sort(np.r_[parents, parents + rng.exponential(0.2, 100)])
    kernel = fit_kernel(times, 200.0)
    decays, lags = kernel.decays, times[:, None] - times
    spans = np.maximum(1 / decays, 10)
    initial = np.searchsorted(times, spans) / spans
    kernels = decays[:, None, None] * np.exp(-decays[:, None, None] * np.abs(lags)) * (lags > 0)
    responses = kernels.sum(axis=2) + initial[:, None] * np.exp(-np.outer(decays, times))
    costs = -np.expm1(-np.outer(decays, 200 - times)).sum(axis=1)
    costs -= initial * np.expm1(-200 * decays) / decays

    def loss(w):
        return 200 * w[0] + w[1:] @ costs - np.log(w[0] + w[1:] @ responses).sum()

    best = minimize(loss, np.full(len(decays) + 1, 0.1), bounds=[(1e-9, 2)] * (len(decays) + 1))
    assert loss(np.r_[kernel.baseline, kernel.masses]) == pytest.approx(best.fun, abs=1e-3)


def test_an_explosive_log_gets_a_kernel_below_criticality():
    kernel = fit_kernel(poisson_times(lambda t: np.exp(t / 20), 100), 100.0)
    assert kernel.masses.sum() == pytest.approx(MOST_BRANCHING, abs=1e-4)
    assert kernel.excitation.sum() > 0.5 * math.exp(5)


def test_stays_follow_the_time_of_arrival_and_count_the_unfinished():
    times = poisson_times(30, 4 * 24)
    stays = exponential_stays(times, 1.0) * np.where(times % 24 < 12, 0.5, 20)
    laws = fitted_to(dated(times, stays, 4 * 24), 1).laws
    # The median, as the longest stays are out of a short log's sight.
    medians = np.median(laws.values[laws.class_of(np.array([4.0, 22.0]))], axis=1)
    np.testing.assert_allclose(medians, math.log(2) * np.array([0.5, 20]), rtol=0.25)


def test_summed_thin_paths_have_the_moments_of_whole_ones():
    fitted, steps = fitted_to(poisson_log(50, 40, 1.0), 0), Steps(40.0, 1.0, 12, 6)
    kernel = fitted.kernel._replace(baseline=25.0, masses=np.array([0.5]), decays=np.array([2.0]))
    fitted = fitted._replace(kernel=kernel._replace(excitation=np.array([25.0])))
    paths = sample_paths(fitted, steps, Effort(2000, 0, 200), np.random.default_rng(0))
    stay = fitted.laws.values.mean()
    exact = hj.steady_state(hj.Queue(hj.Hawkes(25.0, 1.0, 2.0), hj.Exponential(rate=1 / stay)))
    assert paths.drawn == 200
    assert paths.numbers[:, 6:].mean() == pytest.approx(float(exact.queue_mean), rel=0.03)
    assert paths.numbers[:, 6:].var() == pytest.approx(float(exact.queue_var), rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("patience", [None, 0.7])
def test_the_replay_is_that_of_the_library(patience):
    rng, times = np.random.default_rng(0), poisson_times(4, 60)
    stays, servers = exponential_stays(times, 1.0), rng.integers(0, 8, 50)
    demand = staffing.Demand(times, stays, np.full(len(times), patience or np.inf), np.zeros(0))
    log, law = hj.Events(times, start=0, durations=stays), patience and hj.Deterministic(patience)
    for last in (0, 3):
        servers[-1] = last
        share = hj.replay(log, servers, step=1, within=0.3, patience=law).service_level
        assert staffing.served_in_time(demand, servers, 0.3) == round(share * len(times))


def test_those_present_keep_their_servers():
    demand = staffing.Demand(np.array([0.1, 0.2]), np.ones(2), np.full(2, np.inf), np.array([0.5]))
    served = [staffing.served_in_time(demand, np.array([n]), 0.35) for n in (1, 2, 3)]
    assert served == [0, 2, 2]


def test_erlang_c_is_the_textbooks():
    def service_level(load, servers):
        terms = np.cumprod(np.r_[1, load / np.arange(1, servers + 1)])
        queued = terms[-1] * servers / (servers - load)
        return 1 - queued / (terms[:-1].sum() + queued) * math.exp((load - servers) / 9)

    loads = np.array([0.0, 0.3, 1.0, 10.0, 57.3, 400.0])
    servers = ErlangC(loads, 1 / 9).required(0.8)
    for load, count in zip(loads, servers, strict=True):
        assert service_level(load, count) >= 0.8
        assert count - 1 <= load or service_level(load, count - 1) < 0.8


def test_the_observed_quantiles_are_those_of_the_same_hour_of_the_week():
    hours = np.arange(3 * WEEK)
    times = np.repeat(hours, 1 + hours % 5 * (hours % WEEK == 30))
    fitted = fitted_to(
        dated(
            times + 1e-3 * np.random.default_rng(0).random(len(times)), 0.99 + 0 * times, 3 * WEEK
        ),
        7,
    )
    observed = rivals.observed_numbers(fitted, Steps(3 * WEEK + 29, 1, 3, 6))
    assert observed.capacity(np.array([0.5, 0.9])).tolist() == [[1, 2, 1], [1, 4, 1]]


def test_the_mean_and_the_peak_by_hand():
    mean, peak = mean_and_peak(np.array([0.5, 1.0, 1.25]), np.array([1.0, 3, 0.5]), np.arange(4.0))
    assert (mean.tolist(), peak.tolist()) == ([0.5, 2.0, 1.0], [1, 3, 1])


def test_one_origin_cannot_set_the_margin():
    def margin(*origins):
        tables = [
            size * np.abs(capacity.MARGINS - best)[:, None] + capacity.WEIGHTS
            for best, size in origins
        ]
        correction = capacity.best_correction(tables)
        assert correction.weight == 0
        return correction.margin

    assert margin(*[(1.0, 1)] * 9) == pytest.approx(0.91, abs=0.03)
    assert margin(*[(0.0, 1)] * 8, (3.0, 100)) < 0.25
    assert margin(*[(-0.5, 1)] * 9) == pytest.approx(-0.44)
    assert margin(*[(-0.5, 1)] * 2) > 0


@pytest.mark.slow
def test_the_model_has_the_schedules_moments_and_can_be_saved(tmp_path):
    cycle = hj.Seasonality([1.0, 4.0, 2.0], 24)
    arrivals = hj.Hawkes(3.0, 1.0, 2.0, seasonality=cycle, unit="h")
    laws = hj.PeriodicService([hj.Exponential(rate=1.0), hj.Exponential(rate=0.3)], 24)
    log = hj.sample_events(hj.Queue(arrivals, laws), jax.random.key(0), 20 * 24 + 13.5)
    result = hj.schedule(log, 24, growth=1.5)
    hj.save(result.model, tmp_path / "model.json")
    model = hj.load(tmp_path / "model.json")
    paths = hj.simulate(model, jax.random.key(1), np.arange(1, 24 * 12 + 1) / 12, paths=1500)
    counts = np.diff(np.mean(paths.count[:, 11::12], axis=0), prepend=0)
    np.testing.assert_allclose(result.arrivals, counts, rtol=0.06)
    means = np.mean(paths.queue[:, ::2], axis=0).reshape(24, 6).mean(axis=1)
    np.testing.assert_allclose(result.mean, means, rtol=0.04)


@pytest.mark.slow
def test_the_standard_error_is_that_between_seeds(monkeypatch):
    fitted, level = fitted_to(poisson_log(400, 40, 1.0), 0), np.array([0.95])
    generators = iter([np.random.default_rng(seed) for seed in range(40)])
    monkeypatch.setattr(np.random, "default_rng", lambda _: next(generators))
    for least in (400, 40):
        steps, effort = Steps(40.0, 1.0, 6, 6), Effort(400, 0, least)
        runs = [forecast(fitted, steps, effort, level) for _ in range(20)]
        variances = np.var([sorted_quantiles(x.values, level) for x, _ in runs], axis=0, ddof=1)
        stated = np.mean([error for _, error in runs])
        assert stated == pytest.approx(variances.mean() ** 0.5, rel=0.3)
