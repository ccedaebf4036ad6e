import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj
from tests.cases import ARRIVALS, EXPONENTIAL, FIXED, assert_pmf, near
from tests.reference import reference_moments, reference_pmf


class Pareto(hj.Service):
    index: float
    least: float

    @property
    def mean(self):
        return self.least * self.index / (self.index - 1)

    @property
    def variance(self):
        return jnp.where(self.index > 2, self.mean**2 / (self.index * (self.index - 2)), jnp.inf)

    def survival(self, x):
        return (self.least / jnp.maximum(x, self.least)) ** self.index

    def sample(self, key, shape=()):
        return self.least * jax.random.pareto(key, self.index, shape)


def lognormal(variance):
    law = stats.lognorm(
        math.log1p(variance / 2.25) ** 0.5, scale=1.5 / (1 + variance / 2.25) ** 0.5
    )
    return hj.LogNormal(mean=1.5, variance=variance), law.sf


STAYS = np.array([0.0, 0.5, 0.5, 1.5, 6.0])
LAWS = {
    "lognormal": lognormal(2.0),
    "gamma": (hj.Gamma(shape=0.3, mean=2.0), stats.gamma(0.3, scale=2 / 0.3).sf),
    "Weibull": (hj.Weibull(shape=0.5, scale=2.0), stats.weibull_min(0.5, scale=2).sf),
    "empirical": (hj.Empirical(STAYS), lambda x: np.mean(x < STAYS)),
    "Pareto": (Pareto(1.5, 0.5), stats.pareto(1.5, scale=0.5).sf),
}
EXTREMES = {
    "narrow lognormal": lognormal(1e-6),
    "wide lognormal": lognormal(1e12),
    "wide gamma": (hj.Gamma(shape=0.01, mean=2.0), stats.gamma(0.01, scale=200).sf),
    "narrow gamma": (hj.Gamma(shape=500, mean=2.0), stats.gamma(500, scale=2 / 500).sf),
}


@pytest.mark.parametrize(("law", "survival"), (LAWS | EXTREMES).values(), ids=LAWS | EXTREMES)
def test_the_pmf_matches_scipy(law, survival):
    expected = reference_pmf(survival, lambda _: 1.2, 0.75, 1.5, 3.1, 4.0, 64, STAYS)
    np.testing.assert_allclose(hj.pmf(hj.Queue(ARRIVALS, law), 4.0, 64), expected, atol=1e-9)


@pytest.mark.parametrize("name", LAWS)
def test_the_pmf_matches_simulation(name, key):
    queue = hj.Queue(ARRIVALS, LAWS[name][0])
    assert_pmf(hj.simulate(queue, key, 4.0, paths=20_000).queue, hj.pmf(queue, 4.0, 64))


def test_moments_match_scipy():
    law, survival = LAWS["lognormal"]
    actual = hj.moments(hj.Queue(ARRIVALS, law), [0.3, 4.0])
    expected = [reference_moments(survival, lambda _: 1.2, 0.75, 1.5, 3.1, t) for t in (0.3, 4.0)]
    np.testing.assert_allclose(np.c_[actual.queue_mean, actual.queue_var], expected, rtol=1e-9)
    assert actual.phase_mean is None


def test_the_lognormal_study():
    queues = [hj.Queue(hj.Hawkes(1, 1, 2), hj.LogNormal(mean=1, variance=v)) for v in (1, 3, 5)]
    actual = [float(hj.steady_state(queue).queue_var) for queue in queues]
    np.testing.assert_allclose(actual, [3.5368, 3.1507, 2.9849], atol=5e-5)


@pytest.mark.parametrize("index", [1.02, 1.3, 2.5])
def test_a_power_tail_keeps_its_whole_mean_in_the_steady_state(index):
    law = Pareto(index, 0.5)
    assert hj.steady_state(hj.Queue(ARRIVALS, law)).queue_mean == near(2.4 * law.mean, 1e-8)


@pytest.mark.slow
def test_other_results_match_those_of_an_equal_phase_type_law():
    queue = hj.Queue(ARRIVALS, hj.Weibull(shape=1, scale=1.6), initial_ages=[0.0, 2.0, 50.0])
    twin = hj.Queue(ARRIVALS, EXPONENTIAL.service, [3])
    for result in (
        lambda model: hj.autocovariance(model, 4.0, [0.0, 0.5, 3.9, 5.0]),
        lambda model: hj.dwell_time(model, [0.5, 4.0]),
        lambda model: hj.raw_moment(model, 4.0, count=1, queue=2),
    ):
        np.testing.assert_allclose(result(queue), result(twin), rtol=1e-9)


@pytest.mark.slow
def test_derivatives_in_a_fixed_stay_move_its_break():
    def variance(stay):
        return hj.cumulants(hj.Queue(ARRIVALS, hj.Empirical(stay[None])), [1.0, 4.0], 2)[:, 1]

    def closed(stay):
        return hj.moments(hj.Queue(ARRIVALS, hj.Deterministic(stay)), [1.0, 4.0]).queue_var

    expected = (closed(1.5 + 1e-5) - closed(1.5 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacfwd(variance)(FIXED.service.duration), expected, 1e-7, 1e-12)


rng = np.random.default_rng(0)
SAMPLES = {
    "100,000 values": rng.lognormal(0, 1.5, 100_000),
    "rounded": rng.lognormal(0, 1, 100_000).round(1),
    "mostly zero": rng.exponential(1, 100_000) * (rng.random(100_000) < 0.3),
    "600 values": rng.lognormal(0, 1, 600),
}


@pytest.mark.parametrize("stays", SAMPLES.values(), ids=SAMPLES)
def test_a_large_empirical_law_matches_sums_over_its_values(stays):
    times = np.r_[1e-4, np.linspace(0.01, 8, 40), 1e4]
    actual = hj.cumulants(hj.Queue(ARRIVALS, hj.Empirical(stays)), times, 2)
    spans = np.minimum(stays[:, None], times)
    means = 2.4 * spans + 0.7 / 0.75 * (np.exp(-0.75 * (times - spans)) - np.exp(-0.75 * times))
    np.testing.assert_allclose(actual[:, 0], means.mean(axis=0), rtol=1e-6)

    # Steadily, each pair of stays adds the covariance of two windows that end together.
    ordered, n = np.sort(stays), len(stays)
    shorter = ordered @ (2 * np.arange(n, 0, -1) - 1) / n**2
    earlier = np.logaddexp.accumulate(0.75 * ordered)
    apart = (2 * np.exp(earlier - 0.75 * ordered).sum() - n) / n**2
    pairs = 2 * shorter / 0.75 + (2 * np.exp(-0.75 * stays).mean() - 1 - apart) / 0.75**2
    assert actual[-1, 1] == near(2.4 * stays.mean() + 2.7 * pairs, 1e-8)


def test_a_similar_number_of_values_does_not_compile_again(compilations):
    hj.pmf(hj.Queue(ARRIVALS, hj.Empirical(STAYS)), 4.0, 64)
    longer = hj.Queue(ARRIVALS, hj.Empirical(np.arange(40.0)))
    compilations.clear()
    hj.pmf(longer, 4.0, 64)
    assert not compilations


@pytest.mark.parametrize(("wide", "rtol"), [(True, 1e-6), (False, 2e-5)])
def test_bursts_may_fade_far_faster_than_the_gaps_between_many_stays(wide, rtol):
    stays = np.random.default_rng(0).exponential(30, 300)
    for decay in (30, 1e3, 1e5, 3e8):
        # The covariance density of the arrivals, integrated twice over each pair of stays.
        def twice_integrated(x, gap=decay / 2):
            return 1.5 * (np.abs(x) + np.expm1(-gap * np.abs(x)) / gap)

        pairs = 2 * twice_integrated(stays).mean() - twice_integrated(stays[:, None] - stays).mean()
        with jax.enable_x64(wide):
            queue = hj.Queue(hj.Hawkes(0.5, decay / 2, decay), hj.Empirical(stays))
            found = hj.cumulants(queue, 2000.0, 2)
        np.testing.assert_allclose(found, [stays.mean(), stays.mean() + pairs], rtol)
