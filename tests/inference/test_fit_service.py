import math

import numpy as np
import pytest

import hawkes_jax as hj


def mixture(size=250):
    rng = np.random.default_rng(0)
    return rng.exponential(rng.choice([0.1, 5.0], size, p=[0.7, 0.3]))


def test_an_exponential_is_ends_over_time_served():
    fit = hj.fit_service([0, 1, 3, 4, math.nan], hj.Exponential, censored=[0, 0, 1, 1, 0])
    assert fit.model.rate == 0.25
    assert fit.log_likelihood == pytest.approx(2 * math.log(0.25) - 2)
    assert len(fit.notes) == 2


@pytest.mark.parametrize("limit", [math.inf, 6.0], ids=["whole", "censored"])
def test_a_mixture_reaches_the_fixed_point_of_em(limit):
    cut, values = mixture() > limit, np.minimum(mixture(), limit)
    chances, rates = np.array([0.5, 0.5]), np.array([3.0, 0.3])
    for _ in range(3000):
        terms = chances * np.where(cut[:, None], 1, rates) * np.exp(-np.outer(values, rates))
        shares = terms / terms.sum(axis=1, keepdims=True)
        chances, rates = shares.mean(axis=0), shares[~cut].sum(axis=0) / (values @ shares)
    fit = hj.fit_service(values * 1e6, hj.HyperExponential, phases=2, censored=cut)
    assert fit.converged
    np.testing.assert_allclose(
        [fit.model.probabilities, fit.model.rates * 1e6], [chances, rates], 1e-5
    )
    expected = np.log(terms.sum(axis=1)).sum() - np.sum(~cut) * math.log(1e6)
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-10)


def test_bic_chooses_the_phases():
    assert hj.fit_service(mixture()).model.phases == 2
    plain = np.random.default_rng(1).exponential(2.0, 250)
    assert isinstance(hj.fit_service(plain).model, hj.Exponential)


def test_zeros_do_not_send_a_rate_to_infinity():
    fit = hj.fit_service(np.round(mixture(), 1), hj.HyperExponential, phases=3)
    assert np.max(fit.model.rates) <= 20.01
    assert "zero" in fit.notes[0]


def test_stays_too_regular_for_a_mixture_get_a_note():
    assert "standard deviation" in hj.fit_service(np.full(40, 3.0)).notes[0]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([],), {}, "finished stay"),
        (([0, 0],), {}, "some time"),
        (([1, -1],), {}, "negative"),
        (([1, math.inf],), {}, "censored"),
        (([1, 2],), {"censored": [True]}, "censored"),
        (([1, 2], hj.Hawkes), {}, "family is Hawkes"),
        (([1, 2], hj.Exponential), {"phases": 2}, "phases"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        hj.fit_service(*arguments, **options)


def test_a_queue_is_recovered_with_those_in_service_censored(key):
    truth = hj.Queue(hj.Hawkes(1.2, 0.75, 1.5), hj.Exponential(rate=0.002))
    log = hj.sample_events(truth, key, 1500.0)
    durations = np.where(log.times + log.durations > 1500, math.inf, log.durations)
    events = hj.Events(log.times, start=0, end=1500, durations=durations)
    fit = hj.fit_queue(events, hj.Exponential)
    assert fit.model.service.rate == pytest.approx(0.002, rel=0.08)
    assert fit.log_likelihood == pytest.approx(
        float(hj.log_likelihood(fit.model, events)), rel=1e-12
    )


def test_a_queue_needs_durations():
    with pytest.raises(ValueError, match="no durations"):
        hj.fit_queue(hj.Events([1, 2]))
