"""Exact results for several decays, power laws, marks, seasonality and streams."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume
from hypothesis import strategies as st

import hawkes_jax as hj
from hawkes_jax.models.parameters import replaced
from tests.cases import assert_fields
from tests.generator import MarkedProcess
from tests.properties.richer_models import (
    KINDS,
    in_shorter_unit,
    multivariates,
    shares,
    stable_ratios,
    with_time,
)
from tests.properties.strategies import arrivals_and_time, for_all, generators, rates

TOTALS = ("intensity_mean", "intensity_var", "count_mean", "count_var", "queue_mean", "queue_var")
slow = pytest.mark.slow


def totals(result):
    return {name: getattr(result, name) for name in TOTALS}


def queue_of(arrivals, rate):
    return hj.Queue(arrivals, hj.Exponential(rate=rate))


@st.composite
def queues(draw, kind, **options):
    """A queue and a time. Under a cycle, stays last from 0.001 to 3 periods."""
    arrivals, t = draw(with_time(KINDS[kind](**options)))
    if arrivals.seasonality is None:
        return queue_of(arrivals, draw(rates)), t
    rate = 10 ** draw(st.floats(-0.5, 3)) / float(arrivals.seasonality.period)
    return queue_of(arrivals, rate), t


def assert_is_the_generators(queue, t, jumps, decays, marks):
    service = [1], [[-float(queue.service.rate)]]
    baseline = float(queue.arrivals.baseline)
    expected = MarkedProcess(baseline, jumps, decays, [0] * len(jumps), marks, *service).moments(t)
    # The reference subtracts products of means, in sixty digits.
    noise = 1e-40 * float(expected["intensity_mean"] + expected["count_mean"]) ** 2
    # Next to criticality, the rounding of the branching ratio is magnified by the generations.
    generations = min(t * max(decays), 1 / (abs(1 - float(queue.arrivals.branching_ratio)) + 1e-30))
    assert_fields(hj.moments(queue, t), expected, 1e-10 + 1e-15 * generations, noise)


@slow
@for_all(queues("sum_exps", components=2))
def test_the_closed_form_of_several_decays_is_the_generators(case):
    arrivals = case[0].arrivals
    assert_is_the_generators(*case, arrivals.jumps.tolist(), arrivals.decays.tolist(), [1, 1, 1])


@slow
@for_all(queues("marked"))
def test_the_closed_form_with_marks_is_the_generators(case):
    h = case[0].arrivals
    marks = [1, float(h.marks.mean), float(h.marks.variance + h.marks.mean**2)]
    assert_is_the_generators(*case, [float(h.jump)], [float(h.decay)], marks)


@slow
@pytest.mark.parametrize("kind", ["power_laws", "multivariates"])
def test_the_cumulants_agree_with_the_closed_form(kind):
    @for_all(queues(kind, ratios=stable_ratios), st.booleans())
    def check(case, steady):
        queue, t = case[0], math.inf if steady else case[1]
        exact = hj.moments(queue, t)
        found = hj.cumulants(queue, t, 2)
        np.testing.assert_allclose(found, [exact.queue_mean, exact.queue_var], 1e-7)

    check()


@slow
@pytest.mark.parametrize("kind", ["sum_exps", "marked"])
def test_the_moment_ode_agrees_with_the_closed_form(kind):
    @for_all(queues(kind, ratios=stable_ratios))
    def check(case):
        assert_fields(hj.moments(*case, method="ode"), totals(hj.moments(*case)), 1e-7)

    check()


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_unit_of_time_changes_nothing(kind):
    @for_all(queues(kind, ratios=stable_ratios), rates)
    def check(case, factor):
        (queue, t), exact = case, hj.moments(*case)
        found = hj.moments(in_shorter_unit(queue, factor), t * factor)
        expected = {name: getattr(exact, name) for name in TOTALS[2:]}
        # A queue that is surely empty as a bin opens is given a tiny chance of not being so.
        assert_fields(found, expected, 1e-7, 1e-13 * float(exact.count_var) * (kind == "seasonal"))

    check()


@slow
@pytest.mark.parametrize("kind", ["sum_exps", "marked", "multivariates"])
def test_float32_has_four_digits_in_the_closed_form(kind):
    @for_all(queues(kind, ratios=st.floats(0.01, 0.9)), st.booleans())
    def check(case, steady):
        queue, t = jax.tree.map(np.float32, (case[0], math.inf if steady else case[1]))
        with jax.enable_x64(False):
            found = hj.moments(queue, t)
        assert_fields(found, totals(hj.moments(queue, float(t))), 1e-4, 1e-30)

    check()


@slow
@pytest.mark.parametrize("kind", ["sum_exps", "seasonal"])
def test_the_pmf_agrees_with_the_moments_and_the_mgf(kind):
    @for_all(queues(kind, ratios=stable_ratios), st.floats(0.01, 8))
    def check(case, mean):
        (queue, t), sizes = case, np.arange(64)
        assume((before := float(hj.moments(queue, t).queue_mean)) > 1e-20)
        baseline = queue.arrivals.baseline * mean / before
        queue = queue_of(replaced(queue.arrivals, "baseline", baseline), queue.service.rate)
        chances = np.asarray(hj.pmf(queue, t, len(sizes)))
        mgf = float(hj.mgf(queue, t, queue=-math.log(2)))
        assert chances @ 0.5**sizes == pytest.approx(mgf, abs=1e-8)
        if hj.moments(queue, t).queue_var < 1.001 * mean:
            assert chances @ sizes == pytest.approx(mean, abs=2e-3)

    check()


@for_all(arrivals_and_time(), shares(3), rates)
def test_equal_decays_are_one(case, parts, rate):
    h, t = hj.Hawkes(*jax.tree.leaves(case[0])[:3]), case[1]
    assume(abs(h.branching_ratio - 1) > 1e-3)
    split = hj.SumExpHawkes(h.baseline, parts * h.jump, [h.decay] * 3)
    expected = totals(hj.moments(queue_of(h, rate), t))
    assert_fields(hj.moments(queue_of(split, rate), t), expected, 1e-9)


@for_all(multivariates(stable_ratios, components=1), st.tuples(rates, rates, rates), rates)
def test_uncoupled_streams_are_separate_queues(coupled, speeds, t):
    jumps, decay = np.diagonal(coupled.jumps[0]), coupled.decays[0]
    arrivals = hj.MultivariateHawkes(coupled.baselines, np.diag(jumps), decay)
    laws = [hj.Exponential(rate=speed) for speed in speeds]
    each = [
        hj.moments(hj.Queue(hj.Hawkes(baseline, jump, decay), law), t)
        for baseline, jump, law in zip(coupled.baselines, jumps, laws, strict=True)
    ]
    expected = {name: sum(getattr(one, name) for one in each) for name in TOTALS}
    expected["stream_queue_mean"] = [one.queue_mean for one in each]
    expected["stream_queue_cov"] = np.diag([one.queue_var for one in each])
    assert_fields(hj.moments(hj.Queue(arrivals, laws), t), expected, 1e-10)


@slow
@for_all(multivariates(stable_ratios), st.tuples(rates, rates, rates), rates, st.booleans())
def test_permuting_the_streams_permutes_the_results(arrivals, speeds, t, steady):
    order, t = np.array([2, 0, 1]), math.inf if steady else t
    jumps = arrivals.jumps[::-1][:, order][:, :, order]
    permuted = hj.MultivariateHawkes(arrivals.baselines[order], jumps, arrivals.decays[::-1])
    laws = [hj.Exponential(rate=speed) for speed in speeds]
    exact = hj.moments(hj.Queue(arrivals, laws), t)
    expected = totals(exact)
    for field in dataclasses.fields(exact):
        if field.name.startswith("stream"):
            values = getattr(exact, field.name)
            expected[field.name] = values[np.ix_(*[order] * values.ndim)]
    assert_fields(hj.moments(hj.Queue(permuted, [laws[k] for k in order]), t), expected, 1e-9)


@slow
@for_all(arrivals_and_time(), rates, st.floats(0.3, 1000))
def test_marks_of_one_and_level_cycles_change_nothing(case, rate, stays):
    (h, t), law, period = case, hj.Exponential(rate=rate), stays / rate
    options = {"marks": hj.Deterministic(1.0), "seasonality": hj.Seasonality([3, 3], period, 0.1)}
    dressed = hj.Hawkes(*jax.tree.leaves(h), **options)
    found = hj.cumulants(hj.Queue(dressed, hj.PeriodicService([law] * 3, 1.7 * period)), t, 2)
    exact = hj.moments(hj.Queue(h, law), t)
    np.testing.assert_allclose(found, [exact.queue_mean, exact.queue_var], 1e-7)


def log_variance(steps, queue, t):
    """That of the queue, once each parameter is multiplied by the exponential of its step."""
    moved = jax.tree.map(lambda value, step: value * jnp.exp(step), queue, steps)
    return jnp.log(hj.moments(moved, t).queue_var)


@jax.jit
def slopes_in_both_modes(direction, queue, t):
    zeros = jax.tree.map(jnp.zeros_like, queue)
    gradient = jax.grad(log_variance)(zeros, queue, t)
    reverse = sum(map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
    return jax.jvp(lambda steps: log_variance(steps, queue, t), (zeros,), (direction,))[1], reverse


@slow
@pytest.mark.parametrize("kind", ["marked", "multivariates"])
def test_gradients_agree_in_both_modes_and_with_differences(kind):
    @for_all(queues(kind, ratios=st.floats(0.01, 0.9)), generators)
    def check(case, rng):
        queue, t = case
        direction = jax.tree.map(lambda x: rng.uniform(-1, 1, x.shape), queue)
        forward, reverse = slopes_in_both_modes(direction, queue, t)
        assert reverse == pytest.approx(float(forward), rel=1e-8, abs=1e-8)
        up, down = (
            log_variance(jax.tree.map(lambda x, h=h: h * x, direction), queue, t)
            for h in (1e-5, -1e-5)
        )
        assert forward == pytest.approx(float(up - down) / 2e-5, rel=1e-4, abs=1e-4)

    check()
