"""The short cuts for long logs and for many, against the plain ways."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hawkes import univariate

import hawkes_jax as hj
from hawkes_jax.inference.arrivals.decay_search import maximize_profile_likelihood
from hawkes_jax.inference.arrivals.packing import scaled_events
from hawkes_jax.inference.arrivals.profile_likelihood import standard_errors
from hawkes_jax.inference.arrivals.screening import screened_maximum

HORIZON = 40_000.0


def simulated(rate, ratio, decay, horizon=HORIZON, seed=0):
    return np.array(
        univariate.simulate(univariate.Parameters(rate * (1 - ratio), ratio, decay), horizon, seed)
    )


def by_definition(point, gaps):
    (baseline, jump, decay), times = point, jnp.cumsum(gaps)
    ages = times[:-1, None] - times[:-1]
    excitation = jnp.sum(jnp.exp(-decay * jnp.abs(ages)) * (ages > 0), axis=1)
    spent = -jnp.sum(jnp.expm1(-decay * (times[-1] - times[:-1]))) / decay
    return jnp.sum(jnp.log(baseline + jump * excitation)) - baseline * times[-1] - jump * spent


def ours(point, events):
    return hj.log_likelihood(hj.Hawkes(*point), events)


@jax.jit(static_argnums=0)
def three_orders(function, point, data):
    return *jax.value_and_grad(function)(point, data), jax.hessian(function)(point, data)


@pytest.mark.parametrize("step", [2**-30, 1 / 16, 8])
@pytest.mark.parametrize("point", [(1.2, 0.75, 1.5), (20, 0, 300), (1e-9, 2, 1e-2), (3, 1e4, 1e5)])
def test_a_constant_baseline_matches_the_definition_whatever_the_ties(point, step):
    times = step * np.round(np.random.default_rng(0).uniform(0, 32, 700) / step)
    events, point = hj.Events(times, start=0, end=32), np.array(point, float)
    got, expected = (
        three_orders(ours, point, events),
        three_orders(by_definition, point, events.gaps),
    )
    for a, b in zip(got, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-15)


def test_the_gaps_have_a_gradient_and_the_edges_are_plain():
    events, point = hj.Events([0.5, 1, 3], start=0, end=4), np.array([1.2, 0.75, 1.5])
    expected = jax.grad(by_definition, 1)(point, events.gaps)
    np.testing.assert_allclose(jax.jit(jax.grad(ours, 1))(point, events).gaps, expected)
    assert hj.log_likelihood(hj.Hawkes(0, 1, 2), events) == -np.inf
    assert hj.log_likelihood(hj.Hawkes(0.5, 1, 2), hj.Events([], start=0, end=4)) == -2


@pytest.mark.parametrize("decimals", [12, 1])
def test_a_screened_fit_is_that_of_the_full_scan(decimals):
    events = scaled_events([hj.Events(simulated(3, 0.7, 1).round(decimals), start=0, end=HORIZON)])
    maxima = screened_maximum(events), maximize_profile_likelihood([events])
    (quick, _), (full, _) = maxima
    assert quick.log_likelihood == pytest.approx(full.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(*([np.exp(x.log_decay), x.jump] for x in (quick, full)), 1e-7)
    quick, full = (standard_errors(events, *each, decay_is_free=True) for each in maxima)
    for name in full:
        np.testing.assert_allclose(quick[name], full[name], rtol=1e-4)


@pytest.mark.parametrize(
    "times",
    [
        lambda: np.r_[simulated(2.85, 0.8, 0.3), simulated(0.15, 0.5, 1e4, seed=1)],
        lambda: np.r_[simulated(3, 0.33, 3), 60 + np.arange(200) * 1e-13],
        lambda: simulated(3, 0.05, 1),
    ],
    ids=["a second time scale", "a burst between the runs", "a weak peak"],
)
def test_screening_declines_when_in_doubt(times):
    assert screened_maximum(scaled_events([hj.Events(times(), start=0, end=HORIZON)])) is None


def test_logs_of_every_length_share_tables_without_mixing():
    horizons = [3, 20, 21, 22, 500, 9000, 9000, 9000, 40_000]
    logs = [simulated(3, 0.6, 2, horizon, seed) for seed, horizon in enumerate(horizons)]
    fit = hj.fit_many(
        [hj.Events(t, start=0, end=end) for t, end in zip(logs, horizons, strict=True)]
    )
    for i, (times, horizon) in enumerate(zip(logs, horizons, strict=True)):
        baseline, jump, decay = (float(leaf[i]) for leaf in jax.tree.leaves(fit.model))
        peer = univariate.Parameters(baseline, max(jump / decay, 1e-300), decay)
        loss = univariate.negative_log_likelihood(peer, times, horizon)
        assert fit.log_likelihood[i] == pytest.approx(-loss, rel=1e-10)
        assert loss <= univariate.fit(times, horizon).negative_log_likelihood + 1e-6


def test_standard_errors_are_those_of_the_hessian_in_the_branching_ratio():
    events = hj.Events(simulated(3, 0.6, 2, 200), start=0, end=200)
    fit = hj.fit_arrivals(events)
    point = np.array([fit.model.baseline, fit.model.branching_ratio, fit.model.decay])
    hessian = jax.jit(jax.hessian(lambda p: by_definition((p[0], p[1] * p[2], p[2]), events.gaps)))
    errors = [
        getattr(fit.standard_errors, name) for name in ("baseline", "branching_ratio", "decay")
    ]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian(point)))), rtol=1e-6)
