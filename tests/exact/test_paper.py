"""The formulas of Daw and Pender, transcribed, against the library."""

import math

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import hawkes_jax as hj
from tests.cases import EXPONENTIAL, QUEUE, SERVICE, assert_fields, general

baseline, alpha, beta, start, t = 1.2, 0.75, 1.5, 3.1, 2.0
gap = beta - alpha
limit = beta * baseline / gap
offset = start - limit
fade = math.exp(-gap * t)
theta, St, I = np.asarray(SERVICE.initial), np.asarray(SERVICE.generator).T, np.eye(3)  # noqa: E741
inv = np.linalg.inv


def test_proposition_2_2_arrival_moments():
    curve = alpha**2 * (2 * start - limit) / (2 * gap)
    expected = {
        "intensity_mean": limit + offset * fade,
        "count_mean": limit * t + offset / gap * (1 - fade),
        "intensity_var": alpha**2 * (limit / 2 + offset * fade) / gap - curve * fade**2,
        "count_var": beta**2 * limit * t / gap**2
        + curve * (1 - fade**2) / gap**2
        - 2 * alpha * beta * offset * t * fade / gap**2
        + ((beta + alpha) * offset / gap**2 - 2 * alpha * beta * limit / gap**3) * (1 - fade),
        "intensity_count_cov": alpha * limit * (1 / gap + alpha / (2 * gap**2)) * (1 - fade)
        + curve / gap * (fade**2 - fade)
        + alpha * beta * offset * t * fade / gap,
    }
    assert_fields(hj.moments(QUEUE, t), expected, rtol=1e-12)


def test_corollary_2_3_arrival_limits():
    expected = {
        "intensity_mean": limit,
        "intensity_var": alpha**2 * limit / (2 * gap),
        "intensity_count_cov": alpha * limit / gap + alpha**2 * limit / (2 * gap**2),
    }
    assert_fields(hj.steady_state(QUEUE), expected, rtol=1e-12)


def test_unstable_means():
    jump, feed = 2.25, beta * baseline
    rate = jump - beta
    growth = math.exp(rate * t)
    explosive = {
        "intensity_mean": feed / rate * (growth - 1) + start * growth,
        "count_mean": (feed / rate**2 + start / rate) * (growth - 1) - feed / rate * t,
        "phase_mean": inv(rate * I - St)
        @ (growth * I - expm(St * t))
        @ theta
        * (feed / rate + start)
        + inv(St) @ (I - expm(St * t)) @ theta * feed / rate,
    }
    assert_fields(hj.moments(general(hj.Hawkes(baseline, jump, beta, start)), t), explosive, 1e-12)
    critical = {
        "intensity_mean": feed * t + start,
        "count_mean": feed * t**2 / 2 + start * t,
        # Corrected: the paper prints (λ₀ − βλ*) for the matrix factor.
        "phase_mean": -inv(St) @ (start * I + feed * inv(St)) @ (I - expm(St * t)) @ theta
        - inv(St) @ theta * feed * t,
    }
    assert_fields(hj.moments(general(hj.Hawkes(baseline, beta, beta, start)), t), critical, 1e-12)


def test_theorem_3_9_phase_means_and_covariances_with_the_intensity():
    mixed = expm((St - gap * I) * t)
    expected = {
        "phase_mean": limit * inv(-St) @ (I - expm(St * t)) @ theta
        - offset * inv(St + gap * I) @ (fade * I - expm(St * t)) @ theta,
        "intensity_phase_cov": (
            alpha * (2 * beta - alpha) * limit / (2 * gap) * inv(gap * I - St) @ (I - mixed)
            - alpha * beta * offset / gap * inv(St) @ (fade * I - mixed)
            + alpha**2 * (2 * start - limit) / (2 * gap) * inv(St + gap * I) @ (fade**2 * I - mixed)
        )
        @ theta,
    }
    assert_fields(hj.moments(QUEUE, t), expected, rtol=1e-11)


def test_corollary_3_12_steady_queue():
    mean = limit * inv(-St) @ theta
    cross = limit * alpha * (2 * beta - alpha) / (2 * gap) * inv(gap * I - St) @ theta
    source = np.outer(theta, cross) - St @ np.diag(mean)
    cov = solve_continuous_lyapunov(St, -(source + source.T))
    expected = {"phase_mean": mean, "intensity_phase_cov": cross, "phase_cov": cov}
    assert_fields(hj.steady_state(QUEUE), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("service", "entry", "expected"),
    [
        (hj.Erlang(3, mean=4.0), (0, 0), 4.80496353),
        (hj.HyperExponential([0.5, 0.3, 0.2], [2, 0.5, 3]), (0, 1), 0.17473448),
        (hj.HyperExponential([0.5, 0.3, 0.2], [2, 0.75, 3]), (0, 1), 0.14771400),
        (hj.HyperExponential([0.5, 0.5, 0], [gap / 4, 3 * gap / 4, 3]), (0, 1), 0.90063955),
    ],
    ids=["3.22", "3.25", "3.25 at resonance", "3.25 at rates that sum to the gap"],
)
def test_corrected_erlang_and_hyper_exponential_covariances(service, entry, expected):
    assert hj.moments(general(service=service), t).phase_cov[entry] == pytest.approx(
        expected, abs=1e-8
    )


def test_corollary_3_10_erlang_means():
    rate, lower = 3 / 2.5, np.eye(3, k=-1)
    flow = expm(rate * (lower - I) * t)
    expected = limit / rate * (I - flow) @ np.ones(3)
    expected -= offset * inv(rate * lower - (rate - gap) * I) @ (fade * I - flow)[:, 0]
    actual = hj.moments(general(service=hj.Erlang(3, mean=2.5)), t).phase_mean
    np.testing.assert_allclose(actual, expected, rtol=1e-12)


def test_corollary_3_11_hyper_exponential_means():
    rates = np.array([2, 0.5, 3])
    left = np.exp(-rates * t)
    expected = theta * (limit / rates * (1 - left) + offset / (rates - gap) * (fade - left))
    actual = hj.moments(general(service=hj.HyperExponential(theta, rates)), t).phase_mean
    np.testing.assert_allclose(actual, expected, rtol=1e-12)


def test_proposition_3_14_corrected_at_resonance():
    queue = hj.Queue(EXPONENTIAL.arrivals, hj.Exponential(rate=gap))
    assert hj.autocovariance(queue, t, 0.5) == pytest.approx(3.41155843, abs=1e-8)


def test_the_appendix_autocovariance_corrected():
    queue = general(service=hj.PhaseType([0.5, 0.3, 0.2], SERVICE.generator))
    assert hj.autocovariance(queue, t, 0.5, of="phases")[0, 0] == pytest.approx(
        0.23399451, abs=1e-8
    )


def test_the_revenue_gap_corrected():
    queue = hj.Queue(EXPONENTIAL.arrivals, hj.Exponential(rate=2))
    assert hj.click_impact(queue, t).revenue == pytest.approx(0.81783274, abs=1e-8)
