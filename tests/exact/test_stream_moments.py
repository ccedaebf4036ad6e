"""Moments by stream, against the generator, uncoupled streams and cases solved by hand."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.models.parameters import replaced
from tests.cases import assert_fields, near
from tests.general import JUMPS, TWO_BY_TWO, general
from tests.stream_generator import StreamReference

slow = pytest.mark.slow
LAW = hj.PhaseType([0.75, 0.25], [[-2.5, 1.25], [0.4, -0.9]])
LAWS = [LAW, hj.Exponential(rate=0.6)]
AGES = {
    "initial_ages": [0.5, 2.0, 1.0],
    "initial_streams": [1, 0, 0],
    "initial_chances": [1, 0.5, 1],
}
QUEUE = hj.Queue(TWO_BY_TWO, LAWS, [3, 2, 4])
START, DECAYS = TWO_BY_TWO.initial_excitation, TWO_BY_TWO.decays
WAVES = hj.SinusoidalBaseline(1.1, 0.6, 4.0), hj.SinusoidalBaseline(0.4, 0.3, 2.5)
SEASON = hj.Seasonality([0.5, 1.5], 2.0)


def waves(t):
    return np.array([1.1, 0.4]) + [0.6, 0.3] * np.sin(2 * np.pi * t / np.array([4.0, 2.5]))


def case(name, laws=LAWS):
    """A queue with occupants, and its reference."""
    if name == "varying":
        queue = hj.Queue(general(WAVES, JUMPS, DECAYS, START), laws, **AGES)
        return queue, StreamReference(queue, waves)
    if name == "seasonal":
        queue = hj.Queue(
            general([1.1, 0.4], JUMPS, DECAYS, START, seasonality=SEASON), laws, **AGES
        )
        return queue, StreamReference(queue, speed=lambda t: 0.5 + int(t) % 2, edges=range(1, 9))
    marks = hj.Gamma(shape=2.0, mean=0.8)
    queue = hj.Queue(general([1.1, 0.4], JUMPS, DECAYS, START, marks=marks), laws, **AGES)
    return queue, StreamReference(queue)


@pytest.mark.parametrize("method", ["expm", pytest.param("ode", marks=slow)])
def test_a_law_for_each_stream(method):
    reference, result = StreamReference(QUEUE), hj.moments(QUEUE, 2.5, method=method)
    (mean, cov), phases = reference.solve(2.5), reference.phases
    by_phase = {"phase_mean": phases @ mean, "phase_cov": phases @ cov @ phases.T}
    assert_fields(result, reference.moments(2.5) | by_phase, 1e-11 if method == "expm" else 1e-9)


def test_classes_of_one_stream_have_no_fields_by_stream():
    assert hj.moments(hj.Hawkes(1.2, 0.75, 1.5, 3.1), 2.0).stream_count_mean is None
    result = hj.moments(hj.MultivariateHawkes([2.0], [[0.0]], 1.0), [3.0])
    assert_fields(result, {"stream_count_cov": [[[6.0]]], "stream_intensity_mean": [[2.0]]}, 1e-13)
    assert result.stream_count_cov.shape == (1, 1, 1)


@slow
@pytest.mark.parametrize(
    ("name", "laws"),
    [("marked", LAW), ("varying", LAWS), ("seasonal", LAWS)],
    ids=["marked", "varying", "seasonal"],
)
def test_marks_cycles_and_ages(name, laws):
    queue, reference = case(name, laws)
    assert_fields(
        hj.moments(queue, 3.5), reference.moments(3.5), 1e-11 if name == "marked" else 1e-8
    )


# Repeated, defective and complex eigenvalues; the chain has zero baselines and a zero row.
NETWORKS = {
    "repeated": ([1.0, 0.5, 2.0, 0.25] * 2, 0.75 * np.eye(8)),
    "defective": ([1.5] + [0.0] * 7, 1.5 * np.eye(8, k=-1)),
    "complex": ([1.0, 0.0] * 4, 1.25 * np.roll(np.eye(8), 1, axis=0)),
    "explosive": ([1.0, 0.0] * 4, 2.0 * np.roll(np.eye(8), 1, axis=0)),
}


@slow
@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("precise", [True, False], ids=["float64", "float32"])
def test_any_spectrum(name, precise):
    def queue():
        laws = [hj.Exponential(rate=rate) for rate in (1.5, 0.75, 0.25, 3.0) * 2]
        return hj.Queue(hj.MultivariateHawkes(*NETWORKS[name], 1.5), laws)

    expected = StreamReference(queue()).moments(6.0)
    with jax.enable_x64(precise):
        assert_fields(hj.moments(queue(), 6.0), expected, 1e-10 if precise else 2e-5, 1e-11)


@slow
@pytest.mark.parametrize("method", ["expm", "ode"])
def test_only_the_streams_that_a_baseline_reaches_count_for_ever(method):
    jumps = [[0.5, 0.0, 0.0], [0.5, 0.25, 0.5], [0.0, 0.0, 0.75]]
    arrivals = general(
        [0.0, 0.0, 1.0], jumps, 2.0, [3.0, 1.0, 0.5], marks=hj.Exponential(rate=1.25)
    )
    queue = hj.Queue(arrivals, [*LAWS, hj.Erlang(2, mean=0.5)])
    expected = StreamReference(queue).moments(70.0) | {"count_mean": np.inf, "count_var": np.inf}
    expected["stream_count_mean"][1:] = expected["stream_count_cov"][1:, 1:] = np.inf
    assert_fields(hj.moments(queue, math.inf, method=method), expected, 1e-9, 1e-10)
    if method == "expm":
        lagged = [
            hj.autocovariance(arrivals, math.inf, 1.0, stream=1, earlier_stream=k) for k in (0, 2)
        ]
        np.testing.assert_allclose(lagged, expected["stream_count_cov"][1, [0, 2]], 1e-9)
        stays = [hj.dwell_time(queue, math.inf, stream=k) for k in (0, 1)]
        np.testing.assert_allclose(
            stays, [expected["stream_count_mean"][0] * LAW.mean, np.inf], 1e-9
        )


@slow
def test_a_poisson_stream_that_drives_another():
    # Each parent has Poisson(2) children, born at Exp(3) delays, who stay for Exp(0.5) times.
    arrivals = hj.MultivariateHawkes([4.0, 0.0], [[0, 0], [6.0, 0]], 3.0, stream_names=["z", "a"])
    queue = hj.Queue(arrivals, {"a": hj.Exponential(rate=0.5), "z": hj.Exponential(rate=1.0)})
    cross, pairs = 4 * 6 / (4 * 1.5), 4 * 6**2 / (2 * 3 * 0.5 * 3.5)
    expected = {"stream_queue_mean": [4, 16], "stream_queue_cov": [[4, cross], [cross, 16 + pairs]]}
    assert_fields(hj.steady_state(queue), expected, 1e-12)
    parents_later = hj.autocovariance(queue, math.inf, 2.0, stream="z", earlier_stream="a")
    assert parents_later == near(cross * math.exp(-2.0), 1e-12)


@slow
def test_uncoupled_streams_are_queues_of_their_own():
    both, law = hj.MultivariateHawkes([1.1, 0.4], np.diag([0.6, 0.9]), 1.5), hj.Deterministic(1.5)
    queue = hj.Queue(both, law, initial_ages=[0.25, 0.1], initial_streams=[0, 1])
    alone = hj.Queue(hj.Hawkes(0.4, 0.9, 1.5), law, initial_ages=[0.1])
    result, expected = hj.moments(queue, 1.25), hj.moments(alone, 1.25)
    assert result.stream_queue_mean[1] == near(expected.queue_mean, 1e-8)
    np.testing.assert_allclose(result.stream_queue_cov[1], [0, expected.queue_var], 1e-8, 1e-12)
    np.testing.assert_allclose(result.stream_count_cov[1], [0, expected.count_var], 1e-8, 1e-12)
    assert result.queue_var == near(result.stream_queue_cov.sum(), 1e-8)
    assert hj.autocovariance(queue, 1.25, 0.5, stream=1) == near(
        hj.autocovariance(alone, 1.25, 0.5), 1e-8
    )


@slow
def test_fixed_stays_are_windows_of_the_counts():
    reference, queue = StreamReference(QUEUE), hj.Queue(TWO_BY_TWO, hj.Deterministic(1.5))

    def cov(s, t):
        return reference.autocovariances(s, s - t, "count") if s >= t else cov(t, s).T

    def windows(s, t):
        return cov(s, t) - cov(s - 1.5, t) - cov(s, t - 1.5) + cov(s - 1.5, t - 1.5)

    np.testing.assert_allclose(hj.moments(queue, 5.0).stream_queue_cov, windows(5.0, 5.0), 1e-10)
    lagged = hj.autocovariance(queue, 5.0, 0.75, stream=0, earlier_stream=1)
    assert lagged == near(windows(5.0, 4.25)[0, 1], 1e-10)


@slow
@pytest.mark.parametrize(
    ("name", "of"),
    [("marked", "queue"), ("varying", "phases"), ("seasonal", "queue"), ("seasonal", "phases")],
)
def test_cross_covariances(name, of):
    queue, reference = case(name)
    matrix, rtol = reference.autocovariances(3.5, 0.75, of), 1e-10 if name == "marked" else 1e-8
    for now, then in [(0, 1), (1, 0), (0, 0)]:
        result = hj.autocovariance(queue, 3.5, 0.75, of=of, stream=now, earlier_stream=then)
        kept = np.outer(reference.members[now], reference.members[then])
        expected = matrix * kept if of == "phases" else matrix[now, then]
        np.testing.assert_allclose(result, expected, rtol, 1e-13)


@slow
def test_raw_moments_and_traffic_of_a_stream():
    reference = StreamReference(QUEUE)
    mean, cov = reference.solve(2.5)
    raw, count, queue = cov + np.outer(mean, mean), reference.counts, reference.forms("queue", 2.5)
    assert hj.raw_moment(QUEUE, 2.5, count=1, queue=1, stream=1) == near(
        count[1] @ raw @ queue[1], 1e-8
    )
    expected = reference.phases[1] @ raw @ reference.phases[2]
    assert hj.raw_moment(QUEUE, 2.5, phases=[0, 1, 1]) == near(expected, 1e-8)
    for k in range(2):
        assert hj.dwell_time(QUEUE, 2.5, stream=k) == near(reference.spent[k] @ mean, 1e-11)
        click = reference.jumps[k] + count[k] + reference.entering[k] @ reference.phases
        for t in (2.5, math.inf):
            added = reference.carried(click, 0, min(t, 300))
            expected = {
                "arrivals": (count @ added).sum(),
                "revenue": (reference.spent @ added).sum(),
            }
            assert_fields(hj.click_impact(QUEUE, t, stream=k), expected, 1e-10)


@slow
def test_dwell_time_of_a_stream_whose_law_has_no_phases():
    queue = hj.Queue(TWO_BY_TWO, [hj.Gamma(shape=2.0, mean=1.5), LAW], **AGES)
    reference = StreamReference(hj.Queue(TWO_BY_TWO, [hj.Erlang(2, mean=1.5), LAW], **AGES))
    expected = reference.spent[0] @ reference.solve(2.5)[0]
    assert hj.dwell_time(queue, 2.5, stream=0) == near(expected, 1e-8)


@slow
def test_two_derivatives_at_a_defective_matrix():
    t, direction = 2.5, np.array([[0.5, 0.25], [1.0, 0.75]])

    def queue(step):
        arrivals = hj.MultivariateHawkes([1.1, 0.4], [[0.5, 0.0], [0.75, 0.5]], 2.0)
        moved = replaced(arrivals, "jumps", jnp.asarray(arrivals.jumps) + step * direction)
        return hj.Queue(moved, [hj.Exponential(rate=1.5 + step), hj.Exponential(rate=1.5)])

    def value(step):
        return hj.moments(queue(step), t).stream_queue_cov[0, 1]

    def expected(step):
        return StreamReference(queue(step)).moments(t)["stream_queue_cov"][0, 1]

    steps = np.linspace(0, 0.06, 7)
    _, slope, curve, *_ = np.polynomial.polynomial.polyfit(steps, [*map(expected, steps)], 6)
    assert jax.grad(value)(0.0) == near(slope, 1e-7)
    assert jax.jacfwd(jax.grad(value))(0.0) == near(2 * curve, 1e-5)


def ring(step=0.0):
    """Seventeen streams. A step moves every parameter, and the jumps that are zero too."""
    jumps = np.roll(np.eye(17), 1, axis=0) + 0.25 * np.eye(17) + step / 17
    arrivals = hj.MultivariateHawkes(np.arange(17.0) % 3 + step, jumps, 2.0 + step / 2)
    return hj.Queue(arrivals, hj.Exponential(rate=0.75 - step))


@slow
@pytest.mark.parametrize("precise", [True, False], ids=["float64", "float32"])
def test_many_streams_at_short_and_long_times(precise):
    expected, rtol = StreamReference(ring()).moments(4.0), 1e-10 if precise else 2e-5
    with jax.enable_x64(precise):
        assert_fields(hj.moments(ring(), 4.0), expected, rtol, 1e-11)
        steady = hj.steady_state(ring()).stream_queue_cov
        for t in (60.0, 1e4):
            np.testing.assert_allclose(hj.moments(ring(), t).stream_queue_cov, steady, rtol)


@slow
def test_the_gradient_of_many_streams_at_short_and_long_times():
    @jax.jit
    @jax.value_and_grad
    def with_slope(step, t):
        return hj.moments(ring(step), t + step).stream_queue_cov[0, 1]

    for t in (4.0, 1e4):
        # A jump of zero cannot step down, so the difference is one-sided.
        (here, slope), (one, _), (two, _) = (with_slope(step, t) for step in (0.0, 1e-5, 2e-5))
        assert slope == near((4 * one - two - 3 * here) / 2e-5, 1e-7)


@slow
def test_an_explosion_does_not_make_a_calm_stream_infinite():
    result = hj.moments(hj.MultivariateHawkes([1.0, 1.0], np.diag([3.0, 0.5]), 1.0), 1000.0)
    assert result.count_mean == np.inf
    assert not np.isinf(result.stream_count_mean[1])


def test_bad_streams_are_refused():
    with pytest.raises(ValueError, match="^earlier_stream"):
        hj.autocovariance(QUEUE, 1.0, 0.5, earlier_stream="calls")
    with pytest.raises(ValueError, match=r"^stream is \[0, 1\]"):
        hj.click_impact(QUEUE, 1.0, stream=[0, 1])
    with pytest.raises(ValueError, match="Pass 3 powers"):
        hj.raw_moment(QUEUE, 1.0, phases=[1, 1])
