import math

import jax
import numpy as np
import pytest
from scipy import special, stats

import hawkes_jax as hj
from tests.cases import ARRIVALS, near
from tests.reference import reference_pmf


def queue(baseline=1.2, jump=0.75, decay=1.5, start=3.1, present=0):
    return hj.Queue(hj.Hawkes(baseline, jump, decay, start), hj.Exponential(rate=0.625), [present])


def reference(t, baseline=1.2, jump=0.75, decay=1.5, start=3.1, size=128):
    survival = stats.expon(scale=1.6).sf
    return reference_pmf(survival, lambda _: baseline, jump, decay, start, t, size)


@pytest.mark.parametrize(
    ("arrivals", "t"),
    [
        ((1.2, 0.75, 1.5, 3.1), 4.0),
        ((1.2, 0.75, 1.5, 0.0), 1e-3),
        ((1.2, 1.485, 1.5, 3.1), 100.0),
        ((0.1, 3.0, 1.5, 0.1), 20.0),
        ((80.0, 0.75, 1.5, 3.1), 4.0),
    ],
    ids=["ordinary", "short", "ratio 0.99", "explosive", "most mass beyond"],
)
def test_the_pmf_matches_a_power_series(arrivals, t):
    actual = hj.pmf(queue(*arrivals), [t], 128)[0]
    np.testing.assert_allclose(actual, reference(t, *arrivals), rtol=0, atol=1e-11)
    assert actual.min() >= 0


def test_occupants_add_a_binomial():
    expected = np.convolve(reference(1.1), stats.binom.pmf(range(128), 3, math.exp(-0.6875)))[:128]
    np.testing.assert_allclose(hj.pmf(queue(present=3), [1.1], 128)[0], expected, atol=1e-11)
    assert hj.tail_probability(queue(present=3), 1.1, 30) == near(expected[31:].sum(), 1e-8)


def test_far_tails_have_their_digits():
    tails = np.cumsum(reference(4.0, size=200)[::-1])[::-1]
    for level in (0, 5, 30, 70, 120):
        assert hj.tail_probability(queue(), 4.0, level) == near(tails[level + 1], 1e-7)
    assert tails[71] < 1e-12


@pytest.mark.parametrize(("mean", "level"), [(1e4, 9000), (1e4, 10_800), (1e-4, 12), (3, 150)])
def test_poisson_tails_at_any_scale(mean, level):
    rate = 0.625 * mean
    actual = hj.tail_probability(queue(rate, 0.0, 1.5, rate), 100.0, level)
    assert actual == near(stats.poisson.sf(level, mean), 1e-9)


def test_levels_out_of_range():
    def tail(level, t=1.0, **changes):
        return float(hj.tail_probability(queue(**changes), t, level))

    assert [tail(-1), tail(0, t=0.0), tail(1e9), tail(2.5)] == [1, 0, 0, tail(2)]
    closed = {"baseline": 0, "start": 0, "present": 50}
    assert tail(49, **closed) == near(math.exp(-0.625 * 50), 1e-9)
    assert tail(50, **closed) == 0
    assert math.isnan(tail(2e6, baseline=1e7))


@pytest.mark.parametrize(("families", "ratio"), [(2, 0.99), (5000, 0.5), (1e-6, 0.9)])
def test_the_total_count_is_generalised_poisson(families, ratio):
    k = np.arange(10**6)
    rate = families + ratio * k
    logs = math.log(families) + (k - 1) * np.log(rate) - rate - special.gammaln(k + 1)
    tails = np.cumsum(np.exp(logs)[::-1])[::-1][1:]
    model, level = hj.Hawkes(0.0, ratio, 1.0, families), int(np.argmax(tails < 1e-7))
    assert hj.tail_probability(model, math.inf, level) == near(tails[level], 1e-7)


def test_quantiles_broadcast_and_reach_far():
    chances = np.array([0, 0.05, 0.5, 0.99, 1 - 1e-12])
    tails = np.cumsum(reference(4.0)[::-1])[::-1][1:]
    actual = hj.quantile(queue(), [[4.0], [4.0]], chances)
    assert actual.tolist() == [np.argmax(tails <= 1 - chances[:, None], axis=1).tolist()] * 2


def test_a_quantile_finds_its_own_size():
    actual = hj.quantile(queue(6250.0, 0.0, 1.5, 6250.0), 100.0, 0.999)
    assert actual == stats.poisson.ppf(0.999, 1e4)


@pytest.mark.slow
def test_float32_is_accurate():
    with jax.enable_x64(False):
        actual, tail = hj.pmf(queue(), 4.0, 128), hj.tail_probability(queue(), 4.0, 70)
    assert actual.dtype == tail.dtype == np.float32
    np.testing.assert_allclose(actual, reference(4.0), atol=2e-6)
    assert float(tail) == near(reference(4.0)[71:].sum(), 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.pmf(queue(), 1.0, 0), "size is 0"),
        (lambda: hj.pmf(queue(), 1.0, 10**9), "from 1 to 1,048,576"),
        (lambda: hj.pmf(queue(), 1.0, 5, of="intensity"), "'queue', 'count'"),
        (lambda: hj.pmf(ARRIVALS, math.inf, 5), "no steady distribution"),
        (lambda: hj.tail_probability(queue(), 1.0, math.nan), "level must be finite"),
        (lambda: hj.quantile(queue(), 1.0, 99), "not a percentage"),
        (lambda: hj.quantile(queue(), 1.0, 1.0), "no finite quantile"),
        (lambda: hj.quantile(queue(jump=2), math.inf, 0.5), "no steady state"),
        (lambda: hj.quantile(queue(baseline=1e7), 4.0, 0.5), "above 1,048,575"),
        (lambda: jax.jit(hj.quantile)(queue(), 1.0, 0.5), "runs on the host"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
