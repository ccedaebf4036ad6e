"""Kernels, marks and cycles as models: their properties, and what they refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_jax as hj

MARKS, CYCLE = hj.Gamma(shape=2.0, mean=1.5), hj.Seasonality([1, 3], 24)


class Damped(hj.KernelHawkes):
    """A user's kernel, with a field that has the name of a property."""

    decay: float = hj.bounded(above=0)
    second: float = hj.bounded()

    def exponentials(self):
        return jnp.array([0.5, self.second]), self.decay * jnp.array([1, 0.25])


def properties(model):
    return [model.jump, model.decay, model.branching_ratio, model.mean_intensity]


@pytest.mark.parametrize(
    ("model", "wanted"),
    [
        (hj.Hawkes(1.2, 0.5, 1.25, marks=MARKS), [0.5, 1.25, 0.6, 3]),
        (hj.SumExpHawkes(1.2, [0.6, 0.08], [3, 0.4], marks=MARKS), [0.68, 1.7, 0.6, 3]),
        (hj.SumExpHawkes(1.2, [0, 0], [3, 1], seasonality=CYCLE), [0, 1.5, 0, 1.2]),
        (hj.PowerLawHawkes(1.2, 0.6, 1.5, 0.1, marks=MARKS), [2, 5, 0.6, 3]),
        (hj.PowerLawHawkes(1.2, 1.0, 1.5, 0.1), [5, 5, 1, np.inf]),
        (Damped(1.2, 2.0, 0.125), [0.625, 2, 0.5, 2.4]),
    ],
)
def test_the_properties_are_those_of_the_kernel(model, wanted):
    assert_allclose(properties(model), wanted, rtol=1e-14)
    assert_allclose(model.kernel([-1.0, 0.0]), [0, wanted[0]], rtol=1e-5)


def test_a_batch_has_its_members_properties_and_nan_for_a_bad_one():
    batch = jax.vmap(lambda p: hj.PowerLawHawkes(1.0, 0.5, p, 0.1))(jnp.array([1.5, 0.5]))
    assert_allclose([batch.decay, batch.mean_intensity], [[5, np.nan], [2, np.nan]])


@pytest.mark.parametrize("exponent", [1 + 1e-6, 1.01, 1.2, 1.5, 2, 3, 5, 30, 1e4])
def test_the_power_law_holds_its_stated_accuracy(exponent):
    model, t = hj.PowerLawHawkes(1, 0.7, exponent, 0.02), 0.02 * np.geomspace(1e-9, 1e7, 2000)
    shape = np.exp(-exponent * np.log1p(t / 0.02))
    wanted, holds = 0.7 * (exponent - 1) / 0.02 * shape, shape >= 1e-14
    assert_allclose(model.kernel(t)[holds], wanted[holds], rtol=1e-5)
    assert_allclose(np.sum(np.divide(*model.exponentials())), 0.7, rtol=1e-14)


def test_a_periodic_service_by_itself_is_the_mixture(key):
    service = hj.PeriodicService([hj.Exponential(rate=1.0), hj.Gamma(shape=2.0, mean=6.0)], 24)
    assert_allclose([service.mean, service.variance], [3.5, (2 + 54) / 2 - 3.5**2])

    def cdf(x):
        return (stats.expon.cdf(x) + stats.gamma.cdf(x, 2, scale=3)) / 2

    assert_allclose(service.survival([0.5, 4.0]), 1 - cdf(np.array([0.5, 4.0])))
    assert stats.kstest(np.asarray(service.sample(key, 5000)), cdf).pvalue > 1e-4


def test_marks_follow_their_events_into_order():
    assert hj.Events([3, 1, 2], marks=[30, 10, 0]).marks.tolist() == [10, 0, 30]


BAD = {
    "decays has 1 entries": lambda: hj.SumExpHawkes(1, [0.1, 0.2], [1.0]),
    "jumps is empty": lambda: hj.SumExpHawkes(1, [], []),
    "jumps must be finite and not negative": lambda: hj.SumExpHawkes(1, [-0.1], [1.0]),
    "initial_excitation has 2": lambda: hj.SumExpHawkes(1, [1], [2], initial_excitation=[1, 2]),
    "exponent must be above 1": lambda: hj.PowerLawHawkes(1, 0.5, 1.0, 0.1),
    "cutoff must be positive": lambda: hj.PowerLawHawkes(1, 0.5, 2.0, 0.0),
    "marks has a mean of zero": lambda: hj.PowerLawHawkes(1, 0.5, 2, 1, marks=hj.Empirical([0])),
    "marks is .*Pass one law": lambda: hj.Hawkes(1, 0.5, 2, marks=[1.0, 2.0]),
    "marks is Periodic": lambda: hj.Hawkes(1, 0.5, 2, marks=hj.PeriodicService([MARKS], 1)),
    "marks must be finite and not negative": lambda: hj.Events([1, 2], marks=[1, -1]),
    "marks has 1 entries": lambda: hj.Events([1, 2], marks=[1]),
    "marks in some logs": lambda: hj.stack_events(
        [hj.Events([1, 2], marks=[1, 1]), hj.Events([1, 2])]
    ),
    "levels must .*not all zero": lambda: hj.Seasonality([0, 0], 24),
    "seasonality needs a constant baseline": lambda: hj.Hawkes(
        hj.PeriodicBaseline([1, 2], 24), 0.5, 2, seasonality=CYCLE
    ),
    "seasonality is": lambda: hj.Hawkes(1, 0.5, 2, seasonality=[1, 2]),
    "baseline is a Seasonality": lambda: hj.Hawkes(CYCLE, 0.5, 2),
    "laws is": lambda: hj.PeriodicService([], 24),
    "No jump may be negative": lambda: Damped(1.0, 2.0, -0.1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
