"""Two decays and two streams, against SciPy's solutions of the generator's equations."""

import math

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hawkes_jax as hj
from hawkes_jax.models.parameters import replaced
from tests.cases import assert_fields, near
from tests.general import JUMPS, TWO_BY_TWO, TWO_DECAYS, general

slow = pytest.mark.slow
THETA, S = np.array([0.75, 0.25]), np.array([[-2.5, 1.25], [0.4, -0.9]])
SERVICE = hj.PhaseType(THETA, S)
QUEUE = hj.Queue(TWO_BY_TWO, SERVICE)
WAVES = hj.SinusoidalBaseline(1.1, 0.6, 4.0), hj.SinusoidalBaseline(0.4, 0.3, 2.5)
VARYING = general(WAVES, JUMPS, TWO_BY_TWO.decays, TWO_BY_TWO.initial_excitation)
# A time by which TWO_BY_TWO has settled, in the reference.
LATE = 250.0


def integrate(slopes, start, t):
    return solve_ivp(slopes, (0, t), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]


def baseline(arrivals, t):
    if arrivals is VARYING:
        return np.array([1.1, 0.4]) + [0.6, 0.3] * np.sin(2 * np.pi * t / np.array([4.0, 2.5]))
    return np.asarray(arrivals.baselines)


class Reference:
    """The raw moments of s = (1, excitation, count, phases, time spent), from the generator."""

    def __init__(self, arrivals, occupants=(0, 0)):
        self.arrivals, jumps = arrivals, np.asarray(arrivals.jumps)
        decays, streams, _ = jumps.shape
        self.count, self.size = 1 + decays * streams, decays * streams + 5
        self.phases, self.unit = self.count + np.array([1, 2]), np.eye(self.size)
        self.jumps = np.pad(jumps.reshape(-1, streams).T, [(0, 0), (1, 4)]) + self.unit[self.count]
        self.sums = np.pad(np.tile(np.eye(streams), decays), [(0, 0), (1, 4)])
        self.flow = np.diag(np.pad(-np.repeat(arrivals.decays, streams), (1, 4)))
        self.flow[-1, self.phases] = 1
        self.start = np.r_[1, np.ravel(arrivals.initial_excitation), 0, occupants, 0]

    def intensities(self, t):
        return self.sums + np.outer(baseline(self.arrivals, t), self.unit[0])

    def transitions(self, t):
        """The rate of each change of s, as a linear form in s, and that change."""
        phases = self.unit[self.phases]
        for rate, jump in zip(self.intensities(t), self.jumps, strict=True):
            yield from ((THETA[p] * rate, jump + phases[p]) for p in range(2))
        for p in range(2):
            yield S[p, 1 - p] * phases[p], phases[1 - p] - phases[p]
            yield -S[p].sum() * phases[p], -phases[p]

    def drift(self, t=0.0):
        return self.flow + sum(np.outer(change, rate) for rate, change in self.transitions(t))

    def solve(self, t):
        """The mean and covariance of s."""

        def slopes(time, y):
            raw = y.reshape(self.size, -1)
            total = self.flow @ raw + raw @ self.flow.T
            for rate, change in self.transitions(time):
                cross = np.outer(change, rate @ raw)
                total += cross + cross.T + (rate @ raw[0]) * np.outer(change, change)
            return total.ravel()

        raw = integrate(slopes, np.outer(self.start, self.start).ravel(), t).reshape(self.size, -1)
        return raw[0], raw - np.outer(raw[0], raw[0])

    def form(self, of, t=0.0):
        """A quantity as a linear form in s."""
        forms = {"count": self.unit[self.count], "phases": self.unit[self.phases]}
        forms |= {"queue": forms["phases"].sum(axis=0), "intensity": self.intensities(t).sum(0)}
        return forms[of]

    def moments(self, t):
        mean, cov = self.solve(t)
        intensity, phases = self.form("intensity", t), self.form("phases")
        fields = {"phase_mean": phases @ mean, "phase_cov": phases @ cov @ phases.T}
        for of in ("intensity", "count", "queue"):
            form = self.form(of, t)
            fields |= {f"{of}_mean": form @ mean, f"{of}_var": form @ cov @ form}
            if of != "intensity":
                fields[f"intensity_{of}_cov"] = intensity @ cov @ form
        return fields

    def autocovariance(self, t, lag, of, earlier_of=None):
        # The baseline meets only the constant entry of s, which has no covariance.
        lagged = expm(self.drift() * lag) @ self.solve(t - lag)[1]
        return self.form(of) @ lagged @ self.form(earlier_of or of).T


def reference_cgf(arrivals, t, intensity=0.0, count=0.0, queue=0.0):
    """The characteristic ODE as it is printed, at each of an array of factors of the queue."""
    jumps, queue = np.asarray(arrivals.jumps), np.atleast_1d(queue).astype(complex)
    shape, decays = (len(queue), *jumps.shape[:2]), np.asarray(arrivals.decays)[:, None]

    def slopes(age, y):
        h, survival = y[len(queue) :].reshape(shape), np.sum(THETA @ expm(S * age))
        g = np.exp(count) * (1 + survival * np.expm1(queue))
        u = g[:, None] * np.exp(np.einsum("kij,nki->nj", jumps, h)) - 1
        return np.r_[u @ baseline(arrivals, t - age), (u[:, None] - decays * h).ravel()]

    y = integrate(slopes, np.r_[0 * queue, np.full(math.prod(shape), intensity)], t)
    start = np.sum(y[len(queue) :].reshape(shape) * np.asarray(arrivals.initial_excitation), (1, 2))
    return y[: len(queue)] + start + intensity * baseline(arrivals, t).sum()


@pytest.mark.parametrize("method", ["expm", pytest.param("ode", marks=slow)])
def test_transient_moments(method):
    result = hj.moments(hj.Queue(TWO_BY_TWO, SERVICE, [1, 2, 2, 0]), 2.5, method=method)
    assert_fields(result, Reference(TWO_BY_TWO, [3, 2]).moments(2.5), 1e-9)


@slow
@pytest.mark.parametrize("method", ["expm", "ode"])
def test_steady_moments(method):
    expected = Reference(TWO_BY_TWO).moments(LATE) | {"count_mean": np.inf, "count_var": np.inf}
    assert_fields(hj.moments(QUEUE, math.inf, method=method), expected, 1e-8)


@slow
def test_moments_under_varying_baselines():
    result = hj.moments(hj.Queue(VARYING, SERVICE), 2.5)
    assert_fields(result, Reference(VARYING).moments(2.5), 1e-8)


@slow
@pytest.mark.parametrize("of", ["intensity", "count", "phases"])
@pytest.mark.parametrize("arrivals", [TWO_BY_TWO, VARYING], ids=["constant", "varying"])
def test_autocovariance(arrivals, of):
    result = hj.autocovariance(hj.Queue(arrivals, SERVICE), 3.0, 0.75, of=of)
    np.testing.assert_allclose(result, Reference(arrivals).autocovariance(3.0, 0.75, of), 1e-8)


@slow
def test_fixed_service_counts_a_window():
    reference, queue = Reference(TWO_BY_TWO), hj.Queue(TWO_BY_TWO, hj.Deterministic(1.5))

    def cov(s, t):
        return reference.autocovariance(max(s, t), abs(s - t), "count")

    def windows(s, t):
        return cov(s, t) - cov(s - 1.5, t) - cov(s, t - 1.5) + cov(s - 1.5, t - 1.5)

    assert hj.moments(queue, 5.0).queue_var == near(windows(5.0, 5.0), 1e-9)
    expected = [windows(5.0, 4.25), windows(5.0, 2.75)]
    np.testing.assert_allclose(hj.autocovariance(queue, 5.0, [0.75, 2.25]), expected, 1e-9)


@pytest.mark.parametrize(
    ("arrivals", "t"),
    [
        (TWO_BY_TWO, 2.5),
        pytest.param(TWO_DECAYS, 2.5, marks=slow),
        pytest.param(VARYING, 2.5, marks=slow),
    ],
    ids=["two by two", "two decays", "varying"],
)
def test_cgf(arrivals, t):
    factors = {"intensity": 0.05, "count": -0.2, "queue": 0.15}
    queue = hj.Queue(arrivals, SERVICE)
    assert hj.cgf(queue, t, **factors) == near(reference_cgf(arrivals, t, **factors)[0].real, 1e-9)
    assert hj.cgf(queue, t, **factors | {"count": 3.0}) == np.inf


@slow
@pytest.mark.parametrize("t", [2.5, math.inf])
def test_pmf_and_tail(t):
    logs = np.log(0.8) + 2j * np.pi * np.arange(128) / 128
    pgf = np.exp(reference_cgf(TWO_BY_TWO, min(t, LATE), queue=logs))
    expected = np.fft.fft(pgf).real[:16] / 128 / 0.8 ** np.arange(16)
    np.testing.assert_allclose(hj.pmf(QUEUE, t, 16), expected, 0, 1e-10)
    assert hj.tail_probability(QUEUE, t, 15) == near(1 - expected.sum(), 1e-6)


@slow
def test_gradients_in_the_jumps():
    direction = np.arange(1.0, 9.0).reshape(2, 2, 2) / 8

    def moved(step):
        return replaced(TWO_BY_TWO, "jumps", TWO_BY_TWO.jumps + step * direction)

    def results(step):
        queue = hj.Queue(moved(step), SERVICE)
        return hj.moments(queue, 2.5).queue_var + hj.cgf(queue, 2.5, queue=-0.5)

    def expected(step):
        cgf = reference_cgf(moved(step), 2.5, queue=-0.5)[0].real
        return Reference(moved(step)).moments(2.5)["queue_var"] + cgf

    assert jax.grad(results)(0.0) == near((expected(1e-5) - expected(-1e-5)) / 2e-5, 1e-6)


@slow
def test_raw_moments_and_traffic():
    reference = Reference(TWO_BY_TWO)
    fields = reference.moments(2.5)
    expected = fields["intensity_queue_cov"] + fields["intensity_mean"] * fields["queue_mean"]
    assert hj.raw_moment(QUEUE, 2.5, intensity=1, queue=1) == near(expected, 1e-8)
    assert hj.dwell_time(QUEUE, 2.5) == near(reference.solve(2.5)[0][-1], 1e-9)

    reference = Reference(TWO_DECAYS)
    click = reference.jumps[0] + THETA @ reference.form("phases")
    added = expm(reference.drift() * 2.5) @ click
    impact = hj.click_impact(hj.Queue(TWO_DECAYS, SERVICE), 2.5)
    assert_fields(impact, {"arrivals": added[reference.count], "revenue": added[-1]}, 1e-10)


@slow
@pytest.mark.parametrize("precise", [True, False], ids=["float64", "float32"])
def test_decays_far_apart_near_criticality(precise):
    decays, shares = np.array([2.0**10, 2.0**-7]), np.array([0.5, 0.5 - 2.0**-10])
    with jax.enable_x64(precise):
        arrivals = general([0.25], (decays * shares)[:, None, None], decays)
        queue = hj.Queue(arrivals, hj.Exponential(rate=2.0))
        steady, cumulants = hj.steady_state(queue), np.asarray(hj.cumulants(queue, math.inf, 2))
    rtol = 1e-9 if precise else 1e-4
    assert float(steady.queue_mean) == near(0.25 * 2**10 / 2, rtol)
    np.testing.assert_allclose(cumulants, [steady.queue_mean, steady.queue_var], rtol)


@slow
def test_streams_that_excite_each_other_far_faster_than_they_fade():
    arrivals = general([1.1, 0.4], [[[0.5, 300.0], [200.0, 0.5]]], [0.5], [[0.7, 0.2]])
    result = hj.moments(hj.Queue(arrivals, SERVICE), 0.02)
    assert_fields(result, Reference(arrivals).moments(0.02), 1e-9)


def test_what_has_no_answer_is_refused():
    # Each stream alone is stable, and no entry of the branching matrix reaches 1.
    unstable = general([1.0, 1.0], [[[0.6, 0.5], [0.5, 0.6]]], [1.0])
    with pytest.raises(ValueError, match=r"branching ratio is below 1, got 1\.1"):
        hj.steady_state(unstable)
    with pytest.raises(ValueError, match="SinusoidalBaseline has no steady state"):
        hj.steady_state(VARYING)
    with pytest.raises(ValueError, match="has 2 streams"):
        hj.click_impact(TWO_BY_TWO, 1.0)
