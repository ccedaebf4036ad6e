import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hawkes_jax as hj
from tests.cases import ARRIVALS, EXPONENTIAL, FIXED, OCCUPIED, QUEUE, SERVICE, general, near

THETA, S = np.asarray(SERVICE.initial), np.asarray(SERVICE.generator)
POINTS = np.array([[0.05, 0.1, -0.3, 0.08], [-0.5, -2, -1, -3], [-40, 0, 0, 0], [0, 1, 1, 1]])


def theorem_3_17(t, delta, occupants=(0, 0, 0), baseline=1.2, alpha=0.75, beta=1.5, start=3.1):
    """The characteristic in the paper's own time, from its terminal condition."""

    def slopes(z, y):
        tilt = 1 + THETA @ expm(S * (t - z)) @ np.expm1(delta[1:])
        return [1 - np.exp(alpha * y[0]) * tilt + beta * y[0], -y[0]]

    h, integral = solve_ivp(slopes, (t, 0), [delta[0], 0], "DOP853", rtol=1e-13, atol=1e-15).y[
        :, -1
    ]
    present = np.dot(occupants, np.log1p(expm(S * t) @ np.expm1(delta[1:])))
    return beta * baseline * integral + start * h + present


def by_phase(model, t, delta):
    return hj.cgf(model, t, intensity=delta[0], queue=delta[1:])


@pytest.mark.parametrize("delta", POINTS)
def test_theorem_3_17(delta):
    times = [0.9, 0.0, 0.01]
    expected = [theorem_3_17(t, delta, [3, 0, 5]) for t in times]
    np.testing.assert_allclose(by_phase(OCCUPIED, times, delta), expected, rtol=1e-10)


def test_it_is_infinite_from_the_blow_up_on():
    model = general(service=hj.PhaseType([0.5, 0.3, 0.2], S))
    assert np.isinf(by_phase(model, [1.45, 1.47, 1e3], POINTS[3])).tolist() == [False, True, True]
    for huge in ([2e3, 0, 0, 0], [0, 50, 50, 50], [0, 800, 0, 0]):
        expected = [3.1 * huge[0], math.inf, math.inf]
        np.testing.assert_allclose(
            by_phase(model, [0.0, 0.1, 1.0], np.array(huge, float)), expected
        )


def test_without_arrivals_nothing_diverges():
    empty = general(hj.Hawkes(0.0, 0.75, 1.5, 0.0))
    assert by_phase(empty, [0.0, 1.0, 1e3], POINTS[3]).tolist() == [0, 0, 0]


def test_theorem_3_15_and_corollary_3_16_by_autodiff():
    def both(x):
        value = by_phase(OCCUPIED, x[0], x[1:])
        return jnp.stack([value, jnp.exp(value)]), value

    derivatives = jax.jit(jax.jacfwd(both, has_aux=True))
    for delta in POINTS[:2]:
        slopes, value = derivatives(np.r_[2.0, delta])
        arrive = THETA @ np.expm1(0.75 * delta[0] + delta[1:]) - 1.5 * delta[0]
        moves = -S.sum(1) * np.expm1(-delta[1:]) + (S * np.expm1(delta[1:] - delta[1:, None])).sum(
            1
        )
        fed = delta[0] * 1.5 * 1.2 * np.array([1, np.exp(value)])
        np.testing.assert_allclose(slopes[:, 0], fed + slopes[:, 1:] @ np.r_[arrive, moves], 1e-7)


def test_its_derivatives_at_zero_are_the_moments():
    def cgf(delta, model):
        return hj.cgf(model, 4.0, intensity=delta[0], count=delta[1], queue=delta[2])

    def slopes(delta, model):
        return (jax.jacfwd(cgf)(delta, model),) * 2

    derivatives = jax.jit(jax.jacfwd(slopes, has_aux=True))
    for arrivals in (ARRIVALS, hj.Hawkes(1.2, 4.0, 1.5, 3.1), hj.Hawkes(1.2, 0.0, 90.0, 3.1)):
        model = hj.Queue(arrivals, EXPONENTIAL.service)
        cov, mean = derivatives(np.zeros(3), model)
        m = hj.moments(model, 4.0)
        np.testing.assert_allclose(mean, [m.intensity_mean, m.count_mean, m.queue_mean], 1e-9)
        np.testing.assert_allclose(np.diag(cov), [m.intensity_var, m.count_var, m.queue_var], 1e-8)
        np.testing.assert_allclose(
            cov[0, 1:], [m.intensity_count_cov, m.intensity_queue_cov], 1e-8, 1e-15
        )


def test_the_steady_state_is_the_limit():
    def steady(**factors):
        return hj.cgf(QUEUE, math.inf, **factors)

    expected = theorem_3_17(60.0, np.array([0.1, 0.2, 0.2, 0.2]))
    assert steady(intensity=0.1, queue=0.2) == near(expected, 1e-10)
    assert [steady(queue=2), steady(count=1e-9), steady(count=-1)] == [np.inf, np.inf, -np.inf]


def test_the_steady_intensity_has_a_sharp_edge():
    # With no drive h runs away above the positive root of exp(αh) − 1 = βh.
    edge = 1.256431208626170 / 0.75
    actual = [hj.cgf(QUEUE, math.inf, intensity=edge * side) for side in (1 - 1e-6, 1 + 1e-6)]
    assert np.isinf(actual).tolist() == [False, True]


def test_the_total_count_without_a_baseline_is_a_branching_process():
    # A family's generating function solves f = z exp((f − 1) / 2), and 3.1 / 1.5 families start.
    family = 0.5
    count = math.log(family) - (family - 1) / 2
    actual = hj.cgf(general(hj.Hawkes(0.0, 0.75, 1.5, 3.1)), math.inf, count=count)
    assert actual == near(3.1 / 1.5 * (family - 1), 1e-10)


@pytest.mark.parametrize(
    ("model", "factors", "message"),
    [
        (QUEUE, {"queue": [1, 2]}, "Pass a scalar or 3 values"),
        (FIXED, {"queue": [1]}, "Deterministic service has none"),
        (ARRIVALS, {"queue": 0.1}, "needs a queue"),
        (QUEUE, {"count": math.nan}, "count must be finite"),
        (QUEUE, {"intensity": 1j}, "real numbers"),
    ],
)
def test_bad_factors_are_named(model, factors, message):
    with pytest.raises(ValueError, match=message):
        hj.cgf(model, 1.0, **factors)


@pytest.mark.slow
def test_a_slow_and_nearly_critical_kernel_takes_few_enough_steps():
    queue = hj.Queue(hj.Hawkes(0.119, 0.995 * 0.015, 0.015), hj.Erlang(3, mean=1.0))
    chances = hj.pmf(queue, math.inf, 300)[:130]
    wanted = np.log(chances @ np.exp(0.137 * np.arange(130)))
    np.testing.assert_allclose(hj.cgf(queue, math.inf, queue=0.137), wanted, rtol=1e-6)
