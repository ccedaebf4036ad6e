"""The log-likelihood of several streams and its gradient in all parameters, on simulated logs.

intensify's route for a shared decay stores the excitation of every stream at every event, and has
no derivative in the decay. Its time includes building that store, as each new decay needs.
"""

import jax
import numpy as np
from numpy.testing import assert_allclose

import hawkes_jax as hj
from benchmarks.contest import Contest, Peer

_DECAY, _BRANCHING_RATIO = 1.5, 0.6


def _likelihood(streams: int, events: float) -> Contest:
    matrix = np.random.default_rng(0).uniform(size=(streams, streams))
    matrix *= _BRANCHING_RATIO / matrix.sum(axis=0)
    baselines = np.full(streams, 0.5)
    model = hj.MultivariateHawkes(baselines, _DECAY * matrix, _DECAY)
    log = hj.sample_events(model, jax.random.key(0), events / float(model.mean_intensity))
    times, horizon = [log.times[log.streams == k] for k in range(streams)], float(log.horizon)
    value_and_grad = jax.jit(jax.value_and_grad(hj.log_likelihood))

    def check(ours: tuple, theirs: tuple) -> None:
        """The peers give minus the log-likelihood, and slopes in the branching matrix."""
        value, slopes = ours
        in_decay = slopes.decays + np.sum(slopes.jumps * matrix)
        gradient = np.r_[slopes.baselines, _DECAY * slopes.jumps.ravel(), in_decay]
        assert_allclose(value, -theirs[0], rtol=1e-9)
        assert_allclose(gradient[: len(theirs[1])], -theirs[1], rtol=1e-6, atol=1e-4)

    def hawkes_rs() -> Peer:
        from hawkes import multivariate

        parameters = multivariate.Parameters(baselines, matrix, _DECAY)

        def call() -> tuple:
            both = multivariate.negative_log_likelihood_and_gradient(parameters, times, horizon)
            return both[0], np.concatenate([np.ravel(part) for part in both[1]])

        return Peer(call, check)

    def intensify() -> Peer:
        from intensify._rust import _ext  # Its public API has no gradient.

        def call() -> tuple:
            point, gradient = np.r_[baselines, matrix.ravel()], np.zeros(streams + streams**2)
            loss = _ext.likelihood.MvExpRecursiveLogLik(times, horizon, _DECAY)
            return loss.loss_and_grad(point, gradient), gradient

        return Peer(call, check)

    peers = {"hawkes-rs": hawkes_rs} | ({"intensify": intensify} if streams <= 50 else {})
    title = f"{streams} streams: log-likelihood and gradient, 1e6 events"
    return Contest(title, lambda: value_and_grad(model, log), peers)


def likelihood_5_streams(scale: int) -> Contest:
    return _likelihood(5, 1e6 * scale)


def likelihood_50_streams(scale: int) -> Contest:
    return _likelihood(50, 1e6 * scale)


def likelihood_200_streams(scale: int) -> Contest:
    return _likelihood(200, 1e6 * scale)
