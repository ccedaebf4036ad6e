"""`fit_queue` with a law for each stream, or for each bin of a cycle."""

import numpy as np
import pytest

import hawkes_jax as hj

RNG = np.random.default_rng(0)
TIMES = np.sort(RNG.uniform(1003, 1103, 200))
# The last stream has too few stays for a law of its own.
STREAMS = RNG.permutation(np.r_[np.arange(196) % 2, [2] * 4])
IS_LATE = TIMES % 10 >= 5
STAYS = RNG.exponential(1 + 9 * IS_LATE) * (1 + STREAMS)
POISSON = hj.MultivariateHawkes([1, 1, 1], np.zeros((3, 3)), 1.0, origin=0.0)
LAWS = [hj.Exponential(rate=rate) for rate in (1.0, 2.0, 3.0)]


def log_with(stays=STAYS, streams=STREAMS):
    return hj.Events(TIMES, start=1003, end=1103, durations=stays, streams=streams)


@pytest.mark.parametrize("held", [["service.rate"], ["service", "service.0.rate"]])
def test_a_rare_stream_keeps_what_is_held_of_its_guess(held):
    fit = hj.fit_queue(log_with(), guess=hj.Queue(POISSON, LAWS), fixed=["arrivals", *held])
    assert [law.rate for law in fit.model.service] == [1, 2, 3]


@pytest.mark.slow
def test_stays_of_zero_count_alike_in_the_fit_and_in_the_likelihood():
    stays = STAYS.copy()
    stays[[np.argmax(k == STREAMS) for k in range(3)]] = 0
    fit = hj.fit_queue(log := log_with(stays), hj.LogNormal, components=1)
    assert fit.log_likelihood == pytest.approx(float(hj.log_likelihood(fit.model, log)), rel=1e-10)


@pytest.mark.slow
def test_each_bin_is_fitted_to_the_stays_that_began_in_it():
    """The guess's cycle starts at 0, and the log 3 into a cycle."""
    guess = hj.Queue(hj.Hawkes(1, 0.5, 1, origin=0.0), hj.PeriodicService(LAWS[:2], 10))
    fit = hj.fit_queue(log := log_with(streams=None), guess=guess)
    for k, law in enumerate(fit.model.service.laws):
        own = STAYS[k == IS_LATE]
        assert law.mean == pytest.approx(own.mean(), rel=1e-5)
        error = fit.standard_errors.service.laws[k].rate
        assert error == pytest.approx(float(law.rate) / np.sqrt(len(own)), rel=1e-3)
    assert fit.log_likelihood == pytest.approx(float(hj.log_likelihood(fit.model, log)), rel=1e-10)
    assert fit.aic == pytest.approx(2 * 5 - 2 * fit.log_likelihood)
    assert "service.laws.1.rate" in str(fit)


@pytest.mark.slow
def test_a_stream_may_have_bins_beside_a_held_law():
    guess = hj.Queue(POISSON, [hj.PeriodicService(LAWS[:2], 10), *LAWS[1:]])
    fit = hj.fit_queue(log_with(), guess=guess, fixed={"service.2.rate": 7.0})
    by_bin, plain, held = fit.model.service
    expected = [STAYS[(STREAMS == 0) & (k == IS_LATE)].mean() for k in range(2)]
    np.testing.assert_allclose([law.mean for law in by_bin.laws], expected, rtol=1e-5)
    assert plain.mean == pytest.approx(STAYS[STREAMS == 1].mean(), rel=1e-5)
    assert (held.rate, fit.standard_errors.service[2].rate) == (7, 0)
    assert "PeriodicService" in str(fit)
