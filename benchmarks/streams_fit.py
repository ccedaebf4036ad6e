"""Fits of several streams, on simulated networks in which each stream hears three others.

`python -m benchmarks.streams_fit` counts the links that the penalty gets wrong.
"""

from collections.abc import Callable

import hawkes.multivariate as hawkes_rs
import jax
import numpy as np
from scipy.optimize import minimize, minimize_scalar

import hawkes_jax as hj
from benchmarks.contest import Contest, Peer

BASELINE, DECAY = 0.5, 2.0
# Peers that take the decay as given are wrapped in Brent's method over this range.
DECAYS_SEARCHED = DECAY / 100, DECAY * 100


def network(streams: int, events: float, seed: int = 0) -> tuple[np.ndarray, hj.Events]:
    """A branching matrix with three links of 0.1 to 0.3 in each row, and a log of it."""
    rng, links = np.random.default_rng(seed), np.zeros((streams, streams))
    for row in links:
        row[rng.choice(streams, 3, replace=False)] = rng.uniform(0.1, 0.3, 3)
    model = hj.MultivariateHawkes(np.full(streams, BASELINE), DECAY * links, DECAY)
    horizon = events / float(model.mean_intensity)
    return links, hj.sample_events(model, jax.random.key(seed), horizon)


def _by_stream(log: hj.Events) -> list[np.ndarray]:
    return [log.times[log.streams == k] for k in range(len(log.stream_names))]


def _no_lower(ours: hj.Fit, theirs: float) -> None:
    assert -1e-6 < ours.log_likelihood - theirs < 1, (ours.log_likelihood, theirs)


def _over_decays(log: hj.Events, at_decay: Callable) -> float:
    """The greatest log-likelihood of a peer whose `at_decay` gives minus that, with a gradient.

    L-BFGS-B starts each decay from the best weights of the one before.
    """
    streams, counts = len(log.stream_names), np.bincount(log.streams)
    weights = np.append(counts / log.horizon / 2, np.full(streams**2, 0.5 / streams))
    options, bounds = {"ftol": 1e-3 / len(log), "gtol": 0}, [(1e-8, None)] * len(weights)

    def profile(log_decay: float) -> float:
        loss = at_decay(float(np.exp(log_decay)))
        best = minimize(loss, weights, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        weights[:] = best.x
        return best.fun * len(log)

    return -minimize_scalar(profile, bounds=np.log(DECAYS_SEARCHED), options={"xatol": 1e-3}).fun


def _intensify(log: hj.Events) -> Peer:
    from intensify._rust import _ext  # Its public fit would add a projection and more passes.

    times, horizon = _by_stream(log), float(log.horizon)

    def at_decay(decay: float) -> Callable:
        model = _ext.likelihood.MvExpRecursiveLogLik(times, horizon, decay)

        def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
            value = model.loss_and_grad(weights, gradient := np.zeros(len(weights)))
            return value / len(log), gradient / len(log)

        return loss

    return Peer(lambda: _over_decays(log, at_decay), _no_lower)


def _tick(log: hj.Events) -> Peer:
    from tick.hawkes import ModelHawkesExpKernLogLik

    times, horizon = _by_stream(log), float(log.horizon)
    constant = len(times) * horizon / len(log)  # Its loss is relative to arrivals at a rate of 1.

    def at_decay(decay: float) -> Callable:
        model = ModelHawkesExpKernLogLik(decay).fit(times, horizon)
        return lambda weights: (model.loss(weights) + constant, model.grad(weights))

    return Peer(lambda: _over_decays(log, at_decay), _no_lower)


def _hawkes_rs(log: hj.Events) -> Peer:
    times, horizon = _by_stream(log), float(log.horizon)
    return Peer(lambda: -hawkes_rs.fit(times, horizon).negative_log_likelihood, _no_lower)


def _contest(streams: int, events: float, peers: dict[str, Callable]) -> Contest:
    log = network(streams, events)[1]
    return Contest(
        f"Fit of {streams} streams, {events:,.0f} events, one decay",
        lambda: hj.fit_arrivals(log, components=1),
        {name: lambda make=make: make(log) for name, make in peers.items()},
    )


_WRAPPED = {"intensify in a search": _intensify, "tick in a search": _tick}


def fit_of_5_streams(scale: int) -> Contest:
    return _contest(5, 1e5 * scale, _WRAPPED)


def fit_of_5_streams_beside_hawkes_rs(scale: int) -> Contest:
    return _contest(5, 1e5 * scale, {"hawkes-rs": _hawkes_rs})


def fit_of_50_streams(scale: int) -> Contest:
    return _contest(50, 1e5 * scale, _WRAPPED)


def fit_of_200_streams(scale: int) -> Contest:
    return _contest(200, 1e6 * scale, {})


def link_errors(streams: int, events: float, logs: int) -> str:
    """A row with the mean false and missed links, and the networks that are exactly right."""
    cells, networks = [], [network(streams, events, seed) for seed in range(logs)]
    for penalty in (None, 9, "auto"):
        counts = []
        for links, log in networks:
            fit = hj.fit_arrivals(log, components=1, penalty=penalty)
            found = np.asarray(fit.model.jumps) > 0
            counts.append([np.sum(found & (links == 0)), np.sum(~found & (links > 0))])
        false, missed = np.mean(counts, axis=0)
        cells.append(f"{false:.1f}, {missed:.1f}, {np.sum(np.sum(counts, axis=1) == 0)}")
    return f"| {streams} | {events:,.0f} | {logs} | {' | '.join(cells)} |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for size in ((5, 2e3, 20), (5, 2e4, 20), (20, 1e4, 4), (20, 6e4, 4)):
        print(link_errors(*size), flush=True)
