"""Likelihoods and fits. All the logs are simulated, but for the Edinburgh trips."""

import os
from pathlib import Path
from typing import Any

import hawkes.univariate as hawkes_rs
import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_less

import hawkes_jax as hj
from benchmarks.contest import BASELINE, DECAY, JUMP, RATE, Contest, Peer

RUST_MODEL = hawkes_rs.Parameters(BASELINE, JUMP / DECAY, DECAY)


def _log(events: float, seed: int) -> tuple[np.ndarray, float, hj.Events]:
    horizon = events / RATE
    times = np.asarray(hawkes_rs.simulate(RUST_MODEL, horizon, seed))
    return times, horizon, hj.Events(times, start=0, end=horizon)


def _no_lower(ours: hj.Fit, theirs: Any) -> None:
    """Every fit of ours is as likely as the peer's, and the typical one is the same fit."""
    assert_array_less(theirs, ours.log_likelihood + 1e-6)
    assert np.median(ours.log_likelihood - theirs) < 1e-2


def likelihood(scale: int) -> Contest:
    times, horizon, log = _log(1e6 * scale, 0)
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
        from intensify._rust import _ext  # Its public API has no gradient.

        both = _ext.likelihood.uni_exp_neg_ll_with_grad
        return Peer(lambda: both(times, horizon, BASELINE, JUMP / DECAY, DECAY), check)

    peers = {"hawkes-rs": rust, "intensify": intensify}
    return Contest(
        "Log-likelihood and gradient, 1e6 events", lambda: value_and_grad(model, log), peers
    )


def long_fit(scale: int) -> Contest:
    times, horizon, log = _log(1e6 * scale, 0)

    def peer() -> Peer:
        import Hawkes

        assert Hawkes.model.cython_import, "Hawkes needs Cython and a C compiler for its fast mode."

        def fit() -> float:
            estimator = Hawkes.estimator().set_kernel("exp").set_baseline("const")
            estimator.fit(times, [0, horizon])
            return estimator.L

        return Peer(fit, _no_lower)

    return Contest("Fit, 1e6 events, no guess", lambda: hj.fit_arrivals(log), {"Hawkes": peer})


def many_fits(scale: int) -> Contest:
    logs = [_log(500, seed) for seed in range(1000 * scale)]

    def fit() -> np.ndarray:
        return -np.array([hawkes_rs.fit(*log[:2]).negative_log_likelihood for log in logs])

    return Contest(
        "1,000 fits of 500 events",
        lambda: hj.fit_many([log[2] for log in logs]),
        {"hawkes-rs": lambda: Peer(fit, _no_lower)},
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
