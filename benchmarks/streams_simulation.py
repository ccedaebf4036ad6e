"""One long simulated path of several streams that all excite each other.

Answers agree if their counts in bins have the same means, stream by stream, and the same variance.
The peers give an array for each stream, and are not charged for merging those into one log.

The peers' work for an event grows with the streams, so they draw the start of the window, and their
times are scaled up. With 50 streams hawkes-rs draws a tenth. With 200 it draws a fiftieth, and
intensify a fifth. The start has the fewest events, so that favours them slightly.
"""

from collections.abc import Callable
from typing import Any

import hawkes.multivariate as hawkes_rs
import jax
import numpy as np

import hawkes_jax as hj
from benchmarks.contest import Contest, Peer
from benchmarks.simulating import same_mean

_BRANCHING_RATIO, _DECAY, _BINS = 0.6, 1.5, 100


def _path(streams: int, scale: int, rust_parts: int = 1, intensify_parts: int = 1) -> Contest:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    branching, baselines = rng.random((streams, streams)), 0.5 + rng.random(streams)
    branching *= _BRANCHING_RATIO / np.abs(np.linalg.eigvals(branching)).max()
    horizon = 1e6 * scale / np.linalg.solve(np.eye(streams) - branching, baselines).sum()
    model = hj.MultivariateHawkes(baselines, _DECAY * branching, _DECAY)

    def peer(call: Callable[[], Any], parts: int) -> Peer:
        def check(log: hj.Events, theirs: list[np.ndarray]) -> None:
            ours, window = [log.times[log.streams == i] for i in range(streams)], horizon / parts
            counts = [
                np.array([np.histogram(times, _BINS, (0, window))[0] for times in each])
                for each in (ours, theirs)
            ]
            for pair in zip(*counts, strict=True):
                same_mean(*pair)
            totals = [each.sum(axis=0) for each in counts]
            same_mean(*totals)
            same_mean(*((each - each.mean()) ** 2 for each in totals))

        return Peer(call, check, parts)

    def rust() -> Peer:
        parameters = hawkes_rs.Parameters(baselines, branching, _DECAY)
        return peer(lambda: hawkes_rs.simulate(parameters, horizon / rust_parts, 0), rust_parts)

    def intensify() -> Peer:
        # Its public function first reads a kernel object for each pair of streams.
        from intensify._rust import _ext

        draw, window = _ext.simulation.simulate_mv_exp_branching, horizon / intensify_parts
        return peer(lambda: draw(window, baselines, branching.ravel(), _DECAY, 0), intensify_parts)

    return Contest(
        f"One path of 1e6 events in {streams} streams, as a log",
        lambda: hj.sample_events(model, key, horizon, max_events=10**8),
        {"hawkes-rs": rust, "intensify": intensify},
    )


def path_of_5_streams(scale: int) -> Contest:
    return _path(5, scale)


def path_of_50_streams(scale: int) -> Contest:
    return _path(50, scale, rust_parts=10)


def path_of_200_streams(scale: int) -> Contest:
    return _path(200, scale, rust_parts=50, intensify_parts=5)
