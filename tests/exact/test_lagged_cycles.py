"""Auto-covariances, raw moments and traffic under cycles, against SciPy on each constant piece."""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hawkes_jax as hj
from tests.cases import near

slow = pytest.mark.slow
JUMPS, DECAYS, START = np.array([0.6, 0.1]), np.array([3.0, 0.8]), np.array([1.5, 0.25])
SEASON = hj.Seasonality([3.0, 1.0, 0.0, 4.0], 3.0, offset=0.25)
MARKS, MARK_SQUARE = hj.Gamma(shape=2.0, mean=1.5), 3.375
THETA, S = np.array([0.75, 0.25]), np.array([[-2.5, 1.25], [0.4, -0.9]])
RATES = np.array([0.8, 3.0])
PERIODIC = hj.PeriodicService([hj.Exponential(rate=r) for r in RATES], 2.0, offset=1.25)


def arrivals(baseline=1.2, seasonality=SEASON):
    return hj.SumExpHawkes(
        baseline, JUMPS, DECAYS, initial_excitation=START, marks=MARKS, seasonality=seasonality
    )


def speed(t):
    return [1.5, 0.5, 0.0, 2.0][int((t + 0.25) // 0.75) % 4]


class Reference:
    """E[s(t) s(earlier)ᵀ] for s = (1, two excitations, count, two phases, time spent).

    For `PERIODIC` a phase is the bin in which a stay began. All is constant on each quarter.
    """

    def __init__(self, periodic, occupants=(0, 0), baseline=1.2, start=START, clock=speed):
        self.periodic, self.clock, self.unit = periodic, clock, np.eye(7)
        self.start, self.rate = np.r_[1, start, 0, occupants, 0], np.r_[baseline, 1, 1, 0, 0, 0, 0]

    def equations(self, t):
        """The drift, and for each transition its rate as a form in s and its mean square."""
        unit, jump, pace = self.unit, np.r_[0, JUMPS, 0, 0, 0, 0], self.clock(t)
        theta = np.eye(2)[int((t + 1.25) // 1) % 2] if self.periodic else THETA
        moves, transitions = np.diag(-RATES) if self.periodic else S, []
        for p, phase in enumerate(unit[4:6]):
            spread = (MARK_SQUARE - 1.5**2) * np.outer(jump, jump)
            transitions.append((pace * theta[p] * self.rate, 1.5 * jump + unit[3] + phase, spread))
            transitions.append((moves[p, 1 - p] * phase, unit[5 - p] - phase, 0))
            transitions.append((-moves[p].sum() * phase, -phase, 0))
        drift = np.diag(np.r_[0, -pace * DECAYS, 0, 0, 0, 0]) + np.outer(unit[6], unit[4] + unit[5])
        drift += sum(np.outer(change, rate) for rate, change, _ in transitions)
        return drift, [(rate, np.outer(c, c) + spread) for rate, c, spread in transitions]

    def advance(self, raw, start, end, both):
        edges = np.unique(np.clip(np.arange(0, end + 1, 0.25), start, end))
        for span in itertools.pairwise(edges):
            drift, noises = self.equations(np.mean(span))

            def slopes(_, y, drift=drift, noises=noises):
                y = y.reshape(7, 7)
                more = y @ drift.T + sum(rate @ y[0] * square for rate, square in noises)
                return (drift @ y + both * more).ravel()

            raw = solve_ivp(slopes, span, raw.ravel(), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        return raw.reshape(7, 7)

    def raw(self, t):
        return self.advance(np.outer(self.start, self.start), 0, t, both=True)

    def lagged(self, t, lag):
        raw = self.raw(t - lag)
        return self.advance(raw - np.outer(raw[0], raw[0]), t - lag, t, both=False)


def test_seasonal_arrivals_are_the_plain_ones_on_another_clock():
    reference, lags = Reference(False), np.array([0.0, 0.3, 2.3, 3.6, 5.0])
    counts = hj.autocovariance(arrivals(), 4.1, lags)
    np.testing.assert_allclose(
        counts[:4], [reference.lagged(4.1, x)[3, 3] for x in lags[:4]], 1e-10
    )
    assert counts[4] == 0


@slow
def test_the_seasonal_intensity_is_scaled_at_both_times():
    reference, lags = Reference(False), np.array([0.0, 0.3, 2.3, 3.7])
    expected = [reference.lagged(4.1, x)[1:3, 1:3].sum() * speed(4.1 - x) / 2 for x in lags]
    actual = hj.autocovariance(arrivals(), 4.1, lags, of="intensity")
    np.testing.assert_allclose(actual, expected, 1e-10)
    mixed = hj.raw_moment(arrivals(), 4.1, intensity=1, count=1)
    assert mixed == near(reference.rate @ reference.raw(4.1)[3] / 2, 1e-8)
    limits = hj.raw_moment(arrivals(), hj.Settled([0.1, 1.5]), intensity=1, count=1)
    assert limits.tolist() == [math.inf, 0]


@slow
@pytest.mark.parametrize("of", ["queue", "phases"])
def test_a_seasonal_queue_with_occupants(of):
    queue, lags = hj.Queue(arrivals(), hj.PhaseType(THETA, S), [3, 2]), [0.0, 0.35, 2.3]
    expected = np.array([Reference(False, [3, 2]).lagged(4.1, x)[4:6, 4:6] for x in lags])
    expected = expected.sum(axis=(1, 2)) if of == "queue" else expected
    np.testing.assert_allclose(hj.autocovariance(queue, 4.1, lags, of=of), expected, 1e-8)


@slow
def test_periodic_service_keeps_the_law_of_the_bin_in_which_a_stay_began():
    # Stays of these ages began in the bins 1, 0 and 0.
    queue = hj.Queue(arrivals(), PERIODIC, initial_ages=[0.1, 0.5, 2.7])
    reference = Reference(True, [2, 1])
    raw = reference.raw(4.1)
    assert hj.autocovariance(queue, 4.1, 1.3) == near(
        reference.lagged(4.1, 1.3)[4:6, 4:6].sum(), 1e-8
    )
    assert hj.raw_moment(queue, 4.1, count=1, queue=1) == near(raw[3, 4:6].sum(), 1e-8)
    assert hj.dwell_time(queue, 4.1) == near(raw[0, 6], 1e-8)


@slow
def test_the_settled_cycle_is_the_limit():
    actual = hj.autocovariance(hj.Queue(arrivals(), PERIODIC), hj.Settled(0.1), 1.3)
    assert actual == near(Reference(True).lagged(60.1, 1.3)[4:6, 4:6].sum(), 1e-8)


@slow
@pytest.mark.parametrize("periodic", [False, True])
def test_a_click_has_a_mean_mark_and_meets_the_cycles(periodic):
    queue = hj.Queue(arrivals(), PERIODIC if periodic else hj.PhaseType(THETA, S))
    reference = Reference(periodic, [0, 1] if periodic else THETA, baseline=0, start=1.5 * JUMPS)
    for t in (4.1, math.inf):
        impact, mean = hj.click_impact(queue, t, revenue_rate=2.0), reference.raw(min(t, 60))[0]
        assert impact.arrivals == near(1 + mean[3], 1e-10)
        assert impact.revenue == near(2 * mean[6], 1e-8)


@slow
def test_the_dwell_time_of_a_burst_that_ends():
    queue = hj.Queue(arrivals(0.0, None), PERIODIC, initial_ages=[0.1, 0.5, 2.7])
    expected = Reference(True, [2, 1], baseline=0, clock=lambda _: 1).raw(60)[0, 6]
    assert hj.dwell_time(queue, hj.Settled(0.0)) == near(expected, 1e-8)


@slow
def test_the_slope_of_the_dwell_time_is_the_mean_queue():
    queue = hj.Queue(arrivals(), hj.PhaseType(THETA, S), [3, 2])
    value, slope = jax.jvp(lambda t: hj.dwell_time(queue, t), (4.1,), (1.0,))
    mean = Reference(False, [3, 2]).raw(4.1)[0]
    assert value == near(mean[6], 1e-8)
    assert slope == near(mean[4:6].sum(), 1e-7)
