"""Generating functions, cumulants and distributions of several streams."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import hawkes_jax as hj
from hawkes_jax.exact.cumulants import stream_moments
from hawkes_jax.models.queue import prepared

BASELINES, DECAYS = np.array([0.9, 0.3]), np.array([2.5, 0.6])
JUMPS = np.array([[[0.5, 0.2], [1.0, 0.4]], [[0.0, 0.07], [0.05, 0.1]]])
ARRIVALS = hj.MultivariateHawkes(BASELINES, JUMPS, DECAYS, stream_names=["web", "phone"])
QUEUE = hj.Queue(ARRIVALS, {"phone": hj.Gamma(shape=2, mean=0.8), "web": hj.Deterministic(1.25)})
Z = np.exp(2j * np.pi * np.arange(128) / 128)


def survival(age, _):
    return np.array([age < 1.25, stats.gamma.sf(age, 2, scale=0.4)])


def log_pgf(excess, t, present=survival, breaks=(1.25,), speed=lambda time: 1):
    """log E Π (1 + excess[j])^Qⱼ(t) by SciPy, with the components on the last axis."""
    shape = (3, 2, excess.shape[-1])

    def field(age, y, low, high):
        h, inside = y.reshape(shape)[:2], np.clip(age, low + 1e-13, high - 1e-13)
        g = 1 + excess * present(inside, t - inside)[:, None]
        u = g * np.exp(np.einsum("kij,kic->jc", JUMPS, h)) - 1
        slopes = np.concatenate([u - DECAYS[:, None, None] * h, [BASELINES[:, None] * u]])
        return speed(t - inside) * slopes.ravel()

    y = np.zeros(shape, excess.dtype).ravel()
    for span in itertools.pairwise(sorted({0, t, *(age for age in breaks if age < t)})):
        y = solve_ivp(field, span, y, "DOP853", args=span, rtol=1e-12, atol=1e-14).y[:, -1]
    return y.reshape(shape)[2].sum(axis=0)


def chances(weights, t, **options):
    return np.fft.fft(np.exp(log_pgf(np.outer(weights, Z - 1), t, **options))).real / len(Z)


@pytest.mark.parametrize(("stream", "weights"), [("web", [1, 0]), ("phone", [0, 1]), (1, [0, 1])])
def test_the_pmf_of_a_stream_is_that_of_scipys_solve(stream, weights):
    result = hj.pmf(QUEUE, 3.0, 20, stream=stream)
    np.testing.assert_allclose(result, chances(weights, 3.0)[:20], atol=1e-10)


def test_an_unknown_stream_is_named():
    with pytest.raises(ValueError, match="stream 'fax'.*'web', 'phone'"):
        hj.pmf(QUEUE, 3.0, 20, stream="fax")
    with pytest.raises(ValueError, match="count has the stream 'fax'"):
        hj.cgf(QUEUE, 3.0, count={"fax": 0.1})


@pytest.mark.slow
def test_steady_totals_tails_quantiles_and_cumulants_agree_with_that_pmf():
    for stream, weights in ((None, [1, 1]), (["phone"], [0, 1])):
        wanted, levels = chances(weights, 150.0), np.arange(128)
        result = hj.pmf(QUEUE, math.inf, 20, stream=stream)
        np.testing.assert_allclose(result, wanted[:20], atol=1e-10)
        tail = hj.tail_probability(QUEUE, math.inf, 15, stream=stream)
        np.testing.assert_allclose(tail, wanted[16:].sum(), rtol=1e-7)
        assert hj.quantile(QUEUE, math.inf, 0.99, stream=stream) == np.sum(wanted.cumsum() < 0.99)
        central = [wanted @ (levels - wanted @ levels) ** k for k in (2, 3)]
        result = hj.cumulants(QUEUE, math.inf, 3, stream=stream)
        np.testing.assert_allclose(result, [wanted @ levels, *central], rtol=1e-7)


@pytest.mark.slow
def test_the_joint_cgf_and_its_second_derivatives_the_covariances():
    def cgf(factors):
        return hj.cgf(QUEUE, 3.0, queue={"web": factors[0], "phone": factors[1]})

    factors = np.array([0.1, -0.4])
    np.testing.assert_allclose(cgf(factors), log_pgf(np.expm1(factors)[:, None], 3.0), rtol=1e-9)
    # The coefficients of the reference's series, by Cauchy's integral on a torus.
    circle = 0.02 * np.exp(2j * np.pi * np.arange(8) / 8)
    grid = np.reshape(np.meshgrid(circle, circle, indexing="ij"), (2, -1))
    terms = np.fft.fft2(log_pgf(np.expm1(grid), 3.0).reshape(8, 8)).real / 64
    mean, cov = jax.jit(lambda m: stream_moments(m, jnp.array([3.0]), "queue", steady=False))(
        prepared(QUEUE)
    )
    np.testing.assert_allclose(mean[0], np.array([terms[1, 0], terms[0, 1]]) / 0.02, rtol=1e-8)
    wanted = np.array([[2 * terms[2, 0], terms[1, 1]], [terms[1, 1], 2 * terms[0, 2]]]) / 0.02**2
    np.testing.assert_allclose(cov[0], wanted, rtol=1e-8)


@pytest.mark.slow
def test_cycles_in_the_arrivals_and_in_one_streams_stays():
    arrivals = hj.MultivariateHawkes(
        BASELINES, JUMPS, DECAYS, seasonality=hj.Seasonality([0.5, 1.5], 2.0)
    )
    by_bin = hj.PeriodicService([hj.Exponential(rate=2.0), hj.Deterministic(1.25)], 3.0)
    queue = hj.Queue(arrivals, [hj.Exponential(rate=0.7), by_bin])

    def present(age, begun):
        return np.array([np.exp(-0.7 * age), np.exp(-2 * age) if begun % 3 < 1.5 else age < 1.25])

    breaks = [1.25, *(4.7 - np.arange(0, 4.7, 0.5))]
    options = {"present": present, "breaks": breaks, "speed": lambda t: 0.5 + (t % 2 >= 1)}
    for stream, weights in ((0, [1, 0]), (1, [0, 1])):
        result = hj.pmf(queue, 4.7, 16, stream=stream)
        np.testing.assert_allclose(result, chances(weights, 4.7, **options)[:16], atol=1e-9)


@pytest.mark.slow
def test_uncoupled_streams_are_separate_queues_with_their_own_occupants():
    laws = [hj.Erlang(2, mean=1.5), hj.Exponential(rate=0.5)]
    both = hj.MultivariateHawkes([1.0, 0.5], np.diag([0.8, 0.3]), 2.0)
    alone = [hj.Hawkes(1.0, 0.8, 2.0), hj.Hawkes(0.5, 0.3, 2.0)]
    for whole, parts in (
        ({"initial_phases": [2, 1, 3]}, [{"initial_phases": [2, 1]}, {"initial_phases": [3]}]),
        (
            {"initial_ages": [0.5, 2.0, 1.0], "initial_streams": [1, 0, 0]},
            [{"initial_ages": [2.0, 1.0]}, {"initial_ages": [0.5]}],
        ),
    ):
        queue = hj.Queue(both, laws, **whole)
        each = [hj.Queue(*own, **part) for *own, part in zip(alone, laws, parts, strict=True)]
        np.testing.assert_allclose(
            hj.pmf(queue, 1.5, 12, stream=0), hj.pmf(each[0], 1.5, 12), atol=1e-10
        )
    by_phase = np.vstack([hj.cumulants(one, 1.5, 2, of="phases") for one in each])
    np.testing.assert_allclose(hj.cumulants(queue, 1.5, 2, of="phases"), by_phase, rtol=1e-8)


@pytest.mark.slow
def test_a_stream_that_nothing_reaches_stays_empty_and_its_count_has_a_limit():
    arrivals = hj.MultivariateHawkes([1.0, 0.0], [[0.5, 0.3], [0.0, 0.5]], 1.0)
    np.testing.assert_allclose(hj.pmf(arrivals, math.inf, 3, stream=1), [1, 0, 0], atol=1e-11)
    assert hj.tail_probability(arrivals, 2.0, 0, stream=1) == 0
    assert hj.cumulants(arrivals, math.inf, 1, stream=1) == 0
    assert hj.cumulants(arrivals, math.inf, 1, stream=0) == math.inf
    with pytest.raises(ValueError, match="count grows for ever"):
        hj.pmf(arrivals, math.inf, 3, stream=0)


@pytest.mark.slow
def test_gradients_hold_at_complex_eigenvalues_zero_links_and_equal_fixed_stays():
    ring = 0.6 * np.roll(np.eye(3), 1, axis=0)
    queue = hj.Queue(hj.MultivariateHawkes([1.0, 0.2, 0.5], ring, 1.0), [hj.Deterministic(1.5)] * 3)

    def risk(model):
        return hj.tail_probability(model, math.inf, 12, stream=[0, 1])

    gradient, step = jax.tree.leaves(jax.grad(risk)(queue)), 1e-4
    leaves, structure = jax.tree.flatten(queue)
    for k, leaf in enumerate(leaves):
        direction = np.arange(1, leaf.size + 1).reshape(leaf.shape) / leaf.size
        moved = (
            structure.unflatten([*leaves[:k], leaf + n * step * direction, *leaves[k + 1 :]])
            for n in range(3)
        )
        slope = np.dot([-1.5, 2, -0.5], [*map(risk, moved)]) / step
        np.testing.assert_allclose(np.sum(gradient[k] * direction), slope, rtol=1e-4, atol=1e-7)


def test_periodic_laws_must_share_their_bins():
    day = hj.PeriodicService([hj.Exponential(rate=1.0)] * 2, 24)
    with pytest.raises(ValueError, match="service has PeriodicService laws whose bins differ"):
        hj.Queue(ARRIVALS, [day, hj.PeriodicService(day.laws, 12)])


@pytest.mark.slow
def test_beside_a_cycle_a_stepped_baseline_settles_on_its_last_level():
    def queue(other):
        arrivals = hj.MultivariateHawkes([hj.PeriodicBaseline([0.2, 2.0], 3), other], JUMPS, DECAYS)
        return hj.Queue(arrivals, hj.Exponential(rate=1.0))

    stepped = queue(hj.PiecewiseBaseline([4.0], [5.0, 0.3]))
    late = hj.pmf(stepped, 301.0, 12, stream=1)
    np.testing.assert_allclose(hj.pmf(stepped, hj.Settled(1.0), 12, stream=1), late, atol=1e-10)
    # Until somebody comes, the streams are one Poisson process.
    merged = hj.Hawkes(hj.PeriodicBaseline([0.5, 2.3], 3), 0, 1)
    np.testing.assert_allclose(*map(hj.time_to_next_arrival, (queue(0.3), merged)), rtol=1e-12)
    with pytest.raises(ValueError, match="model has a cycle in one stream"):
        hj.time_to_next_arrival(stepped)


def test_the_total_and_each_stream_share_compiled_code(compilations):
    arrivals = hj.MultivariateHawkes([1.0, 2.0], np.zeros((2, 2)), 1.0)
    total = hj.pmf(arrivals, 1.0, 3)
    compilations.clear()
    second = hj.pmf(arrivals, 1.0, 3, stream=1)
    assert not compilations
    for found, rate in (total, 3), (second, 2):
        np.testing.assert_allclose(found, np.exp(-rate) * np.array([1, rate, rate**2 / 2]), 1e-9)
