"""Likelihoods and fits of three decays and of a power law, on simulated logs.

intensify's own power law visits every pair of events, and its approximate one is another kernel.
Its fastest correct route is its sum of exponentials, on the 40 that `PowerLawHawkes` gives. tick
has no derivative in the decays, and fits no power law.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import hawkes_jax as hj
from benchmarks.contest import Contest, Peer
from benchmarks.fitting import no_lower

THREE = hj.SumExpHawkes(1.0, jumps=[4.0, 0.3, 0.01], decays=[20.0, 1.0, 0.05])
POWER = hj.PowerLawHawkes(1.0, branching_ratio=0.7, exponent=1.5, cutoff=0.1)


def _log(model: Any, events: float) -> hj.Events:
    return hj.sample_events(model, jax.random.key(0), events / float(model.mean_intensity))


def _intensify() -> Any:
    from intensify._rust import _ext  # Its public API has no gradient.

    return _ext.likelihood


def _in_intensify(model: Any, log: hj.Events) -> Callable[[np.ndarray], tuple]:
    """Minus the log-likelihood and its gradient, in the coordinates of `unconstrain`."""
    both, rebuild = _intensify().uni_sumexp_neg_ll_with_grad, hj.unconstrain(model)[1]
    times, horizon = np.array(log.times), float(log.horizon)

    def arguments(vector: Any) -> Any:
        own = rebuild(vector)
        jumps, decays = own.exponentials()
        return jax.numpy.hstack([own.baseline, jumps / decays, decays])

    with_jacobian = jax.jit(lambda vector: (arguments(vector), jax.jacfwd(arguments)(vector)))

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        point, jacobian = map(np.array, with_jacobian(vector))
        value, *gradient = both(times, horizon, point[0], *point[1:].reshape(2, -1))
        return value, np.hstack(gradient) @ jacobian

    return loss


def _likelihood(title: str, model: Any, events: float) -> Contest:
    log, (vector, rebuild) = _log(model, events), hj.unconstrain(model)
    value_and_grad = jax.jit(jax.value_and_grad(hj.log_likelihood))

    def check(ours: tuple, theirs: tuple) -> None:
        assert_allclose(ours[0], -theirs[0], rtol=1e-9)
        assert_allclose(jax.vjp(rebuild, vector)[1](ours[1])[0], -theirs[1], rtol=1e-5, atol=1e-3)

    def peer() -> Peer:
        loss = _in_intensify(model, log)
        return Peer(lambda: loss(vector), check)

    return Contest(title, lambda: value_and_grad(model, log), {"intensify": peer})


def _fit(title: str, model: Any, events: float, guess: Any, **options: Any) -> Contest:
    """The peer climbs once, from `guess`, until a step gains less than 0.001."""
    log = _log(model, events)

    def peer() -> Peer:
        loss, start, count = _in_intensify(guess, log), hj.unconstrain(guess)[0], len(log)

        def fit() -> float:
            settings = {
                "jac": True,
                "method": "L-BFGS-B",
                "options": {"ftol": 1e-3 / count, "gtol": 0},
            }
            return -count * minimize(lambda x: [y / count for y in loss(x)], start, **settings).fun

        return Peer(fit, no_lower)

    return Contest(
        title,
        lambda: hj.fit_arrivals(log, family=type(model), **options),
        {"intensify in L-BFGS-B": peer},
    )


def three_decays(scale: int) -> Contest:
    return _likelihood("Three decays: log-likelihood and gradient, 1e6 events", THREE, 1e6 * scale)


def power_law(scale: int) -> Contest:
    return _likelihood("Power law: log-likelihood and gradient, 1e5 events", POWER, 1e5 * scale)


def three_decays_fit(scale: int) -> Contest:
    rate = float(THREE.mean_intensity)
    decays = rate * np.array([10, 1, 0.1])
    guess = hj.SumExpHawkes(rate / 2, decays / 6, decays)
    return _fit("Three decays: fit, 1e5 events, no guess", THREE, 1e5 * scale, guess, components=3)


def power_law_fit(scale: int) -> Contest:
    rate = float(POWER.mean_intensity)
    guess = hj.PowerLawHawkes(rate / 2, 0.5, 2.0, 1 / rate)
    return _fit("Power law: fit, 1e5 events, no guess", POWER, 1e5 * scale, guess)
