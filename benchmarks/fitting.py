"""Likelihoods and fits. All the logs are simulated, but for the Edinburgh trips."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hawkes.univariate as hawkes_rs
import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_less
from scipy.optimize import minimize

import hawkes_jax as hj
from benchmarks.contest import BASELINE, DECAY, JUMP, RATE, Contest, Peer

RUST_MODEL = hawkes_rs.Parameters(BASELINE, JUMP / DECAY, DECAY)


def _log(events: float, seed: int) -> tuple[np.ndarray, float]:
    horizon = events / RATE
    return np.asarray(hawkes_rs.simulate(RUST_MODEL, horizon, seed)), horizon


def _events(times: np.ndarray, horizon: float) -> hj.Events:
    return hj.Events(times, start=0, end=horizon)


def _intensify_likelihood() -> Callable:
    from intensify._rust import _ext  # Its public API has no gradient.

    return _ext.likelihood.uni_exp_neg_ll_with_grad


def _intensify_in_scipy(times: np.ndarray, horizon: float) -> float:
    """The greatest log-likelihood that L-BFGS-B finds with intensify's gradient, in logarithms."""
    both, rate = _intensify_likelihood(), len(times) / horizon

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(times, horizon, *(point := np.exp(logs)))
        return value / len(times), np.ravel(gradient) * point / len(times)

    start, options = np.log([rate / 2, 0.5, rate]), {"ftol": 1e-3 / len(times), "gtol": 0}
    return -len(times) * minimize(loss, start, jac=True, method="L-BFGS-B", options=options).fun


def no_lower(ours: hj.Fit, theirs: Any) -> None:
    """Every fit of ours is as likely as the peer's, and the typical one is the same fit."""
    assert_array_less(theirs, ours.log_likelihood + 1e-6)
    assert np.median(ours.log_likelihood - theirs) < 1e-2


def likelihood(scale: int) -> Contest:
    """One step of an optimiser or a sampler, which builds its log once."""
    return _likelihood(scale, "Log-likelihood and gradient, 1e6 events", from_times=False)


def likelihood_from_times(scale: int) -> Contest:
    return _likelihood(scale, "The same with `Events` built in each call", from_times=True)


def periodic_likelihood(scale: int) -> Contest:
    log = _events(*_log(1e6 * scale, 0))
    model = hj.Hawkes(hj.PeriodicBaseline(BASELINE * np.linspace(0.5, 1.5, 24), 24), JUMP, DECAY)
    value_and_grad = jax.jit(jax.value_and_grad(hj.log_likelihood))
    return Contest("Log-likelihood and gradient, 24 levels", lambda: value_and_grad(model, log))


def _likelihood(scale: int, title: str, *, from_times: bool) -> Contest:
    times, horizon = _log(1e6 * scale, 0)
    log = _events(times, horizon)
    model = hj.Hawkes(BASELINE, JUMP, DECAY)
    value_and_grad = jax.jit(jax.value_and_grad(hj.log_likelihood))

    def check(ours: tuple, theirs: tuple) -> None:
        value, slope = ours
        by_ratio = slope.baseline, slope.jump * DECAY, slope.decay + slope.jump * JUMP / DECAY
        assert_allclose(value, -theirs[0], rtol=1e-11)
        assert_allclose(by_ratio, -np.ravel(theirs[1]), rtol=1e-7)

    def rust() -> Peer:
        both = hawkes_rs.negative_log_likelihood_and_gradient
        return Peer(lambda: both(RUST_MODEL, times, horizon), check)

    def intensify() -> Peer:
        both = _intensify_likelihood()
        return Peer(lambda: both(times, horizon, BASELINE, JUMP / DECAY, DECAY), check)

    peers = {"hawkes-rs": rust, "intensify": intensify}
    return Contest(
        title, lambda: value_and_grad(model, _events(times, horizon) if from_times else log), peers
    )


def long_fit(scale: int) -> Contest:
    times, horizon = _log(1e6 * scale, 0)

    def peer() -> Peer:
        import Hawkes

        assert Hawkes.model.cython_import, "Hawkes needs Cython and a C compiler for its fast mode."

        def fit() -> float:
            estimator = Hawkes.estimator().set_kernel("exp").set_baseline("const")
            estimator.fit(times, [0, horizon])
            return estimator.L

        return Peer(fit, no_lower)

    return Contest(
        "Fit, 1e6 events, no guess",
        lambda: hj.fit_arrivals(_events(times, horizon)),
        {
            "Hawkes": peer,
            "intensify in L-BFGS-B": lambda: Peer(
                lambda: _intensify_in_scipy(times, horizon), no_lower
            ),
        },
    )


def many_fits(scale: int) -> Contest:
    logs = [_log(500, seed) for seed in range(1000 * scale)]

    def fit() -> np.ndarray:
        return -np.array([hawkes_rs.fit(*log).negative_log_likelihood for log in logs])

    return Contest(
        "1,000 fits of 500 events",
        lambda: hj.fit_many([_events(*log) for log in logs]),
        {
            "hawkes-rs": lambda: Peer(fit, no_lower),
            "intensify in L-BFGS-B": lambda: Peer(
                lambda: np.array([_intensify_in_scipy(*log) for log in logs]), no_lower
            ),
        },
    )


def coxian(scale: int) -> Contest:
    trips = Path(os.environ.get("HAWKES_JAX_DATA", "")) / "edinburgh_bikes_2018_10.csv"
    if trips.exists():
        source, stays = "Edinburgh trips", hj.read_events(trips, unit="h").durations
    else:
        source, stays = "5,000 simulated stays", np.random.default_rng(0).lognormal(size=5000)
    stays = np.tile(stays, scale)

    def peer() -> Peer:
        import phasedist

        def fit() -> float:
            return phasedist.fit(stays, 4, "coxian", seed=1, fixediter=60).getloglik()

        return Peer(fit, lambda ours, theirs: assert_array_less(theirs, ours.log_likelihood))

    return Contest(
        f"Four-phase Coxian fit, {source}",
        lambda: hj.fit_service(stays, hj.Coxian, phases=4),
        {"phasedist": peer},
    )
