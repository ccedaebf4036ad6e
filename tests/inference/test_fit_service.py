import math

import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj


def mixture(size=250):
    rng = np.random.default_rng(0)
    return rng.exponential(rng.choice([0.1, 5.0], size, p=[0.7, 0.3]))


def test_an_exponential_is_ends_over_time_served():
    fit = hj.fit_service([0, 1, 3, 4, math.nan], hj.Exponential, censored=[0, 0, 1, 1, 0])
    assert fit.model.rate == 0.25
    assert fit.log_likelihood == pytest.approx(2 * math.log(0.25) - 2)
    assert fit.standard_errors.rate == pytest.approx(0.25 / math.sqrt(2))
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


@pytest.mark.slow
def test_bic_chooses_the_phases():
    assert hj.fit_service(mixture()).model.phases == 2
    plain = np.random.default_rng(1).exponential(2.0, 250)
    assert isinstance(hj.fit_service(plain).model, hj.Exponential)


PEERS = {
    hj.LogNormal: stats.lognorm(0.8),
    hj.Gamma: stats.gamma(0.4),
    hj.Weibull: stats.weibull_min(4),
}


@pytest.mark.parametrize("family", PEERS)
def test_censored_stays_match_scipy(family):
    stays, limit = PEERS[family].rvs(250, random_state=0), PEERS[family].ppf(0.9)
    cut, values = stays > limit, np.minimum(stays, limit)
    peer = PEERS[family].dist
    peer = peer(*peer.fit(stats.CensoredData.right_censored(values, cut), floc=0))
    fit = hj.fit_service(values, family, censored=cut)
    expected = np.sum(np.where(cut, peer.logsf(values), peer.logpdf(values)))
    assert expected <= fit.log_likelihood + 1e-9 < expected + 1e-4
    assert fit.model.mean == pytest.approx(peer.mean(), rel=1e-3)


def test_bic_chooses_the_family():
    assert type(hj.fit_service(PEERS[hj.Weibull].rvs(250, random_state=0)).model) is hj.Weibull


def test_a_coxian_fit_beats_the_truth_and_reports_its_own_likelihood(key):
    truth = hj.Coxian([8, 6, 0.3], [1, 0.2])
    stays = np.minimum(truth.sample(key, 250), 6)

    def log_likelihood(law):
        return np.sum(np.where(stays == 6, law.log_survival(stays), law.log_density(stays)))

    fit = hj.fit_service(stays, hj.Coxian, phases=3, censored=stays == 6)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(float(log_likelihood(fit.model)), rel=1e-9)
    assert fit.log_likelihood > log_likelihood(truth)


def test_four_coxian_phases_on_real_stays(real_logs):
    stays = hj.read_events(real_logs / "edinburgh_bikes_2018_10.csv", unit="h").durations
    assert hj.fit_service(stays, hj.Coxian, phases=4).log_likelihood > -395


def test_an_erlang_fit_finds_its_phases():
    stays = np.random.default_rng(0).gamma(3, 2, 250)
    law = hj.fit_service(stays, hj.Erlang).model
    assert (law.phases, float(law.mean)) == (3, pytest.approx(stays.mean()))


def test_laws_without_a_density():
    # One of four ends at 1, and the censored one's share goes to the two after it.
    law = hj.fit_service([1, 2, 3, 4], hj.Empirical, censored=[0, 1, 0, 0]).model
    np.testing.assert_allclose(law.survival([0.5, 2.5, 3.5]), [1, 0.75, 0.375], atol=1e-3)
    assert hj.fit_service([3, 0, 1], hj.Empirical).model.durations.tolist() == [3, 0, 1]
    assert hj.fit_service([2.5] * 9).model.duration == 2.5


def test_zeros_do_not_send_a_rate_to_infinity():
    fit = hj.fit_service(np.round(mixture(), 1), hj.HyperExponential, phases=3)
    assert np.max(fit.model.rates) <= 20.01
    assert "zero" in fit.notes[0]


def test_stays_too_regular_for_a_mixture_get_a_note():
    assert "standard deviation" in hj.fit_service(np.linspace(2, 4, 40), hj.Exponential).notes[0]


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
        (([2, 2], hj.Gamma), {}, "Use Deterministic"),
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


def test_one_finished_stay_among_shorter_censored_ones_is_not_called_all_alike():
    durations, censored = [9420, 600, 1200, 60, 3000], [False, True, True, True, True]
    with pytest.raises(ValueError, match="Only one stay has ended.*4 censored durations"):
        hj.fit_service(durations, hj.LogNormal, censored=censored)
    assert hj.fit_service(durations, censored=censored).model.mean == pytest.approx(14280)


@pytest.mark.parametrize("family", [hj.Gamma, hj.LogNormal, hj.Exponential, None])
def test_a_stay_of_zero_scores_as_in_the_fit(family):
    rng = np.random.default_rng(0)
    stays = np.r_[0, 0, np.inf, np.nan, rng.exponential(4, 196).round(1)]
    times = np.sort(rng.uniform(0, 100, 200))
    logs = [hj.Events(times[k::2], start=0, end=100, durations=stays[k::2]) for k in (0, 1)]
    fit = hj.fit_queue(logs, family)
    assert hj.log_likelihood(fit.model, logs) == pytest.approx(fit.log_likelihood, abs=1e-8)


def test_timedeltas_are_fitted_and_noted_in_their_unit():
    stays = np.array([0, 2, 4, 9, 30, 11], "m8[m]")
    assert hj.fit_service(stays, hj.Exponential, unit="h").model.mean == pytest.approx(56 / 360)
    assert "count as 1 min, half" in hj.fit_service(stays, hj.Gamma, unit="h").notes[0]
