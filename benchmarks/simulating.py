"""Simulation. Answers agree if their means are within five standard errors."""

from typing import Any

import hawkes.univariate as hawkes_rs
import jax
import numpy as np

import hawkes_jax as hj
from benchmarks.contest import BASELINE, DECAY, JUMP, RATE, Contest, Peer
from benchmarks.fitting import RUST_MODEL

_KEY = jax.random.key(0)


def same_mean(ours: Any, theirs: Any) -> None:
    error = np.sqrt(np.var(ours) / len(ours) + np.var(theirs) / len(theirs))
    assert abs(np.mean(ours) - np.mean(theirs)) < 5 * error, (np.mean(ours), np.mean(theirs))


def paths(scale: int) -> Contest:
    model, count = hj.Hawkes(BASELINE, JUMP, DECAY), 100_000 * scale

    def theirs() -> list[int]:
        return [len(hawkes_rs.simulate(RUST_MODEL, 10.0, seed)) for seed in range(count)]

    return Contest(
        "1e5 paths to t = 10",
        lambda: hj.simulate(model, _KEY, 10.0, paths=count),
        {"hawkes-rs": lambda: Peer(theirs, lambda ours, counts: same_mean(ours.count, counts))},
    )


def long_path(scale: int) -> Contest:
    model, horizon = hj.Hawkes(BASELINE, JUMP, DECAY), 1e6 * scale / RATE

    def check(ours: hj.Events, times: np.ndarray) -> None:
        counts = [np.histogram(each, 2000, (0, horizon))[0] for each in (ours.times, times)]
        same_mean(*counts)
        same_mean(*((each - each.mean()) ** 2 for each in counts))

    return Contest(
        "One path of 1e6 events, as a log",
        lambda: hj.sample_events(model, _KEY, horizon, max_events=10**8),
        {"hawkes-rs": lambda: Peer(lambda: hawkes_rs.simulate(RUST_MODEL, horizon, 0), check)},
    )


def queue(scale: int) -> Contest:
    model = hj.Queue(hj.Hawkes(BASELINE, JUMP, DECAY), hj.Exponential(rate=1.0))
    horizon, count, parts = 100.0, 10_000 * scale, 100

    def peer() -> Peer:
        import ciw

        def one_path(seed: int) -> int:
            # ciw has no Hawkes arrivals, so hawkes-rs draws them, in a hundredth of the time.
            gaps = np.diff(hawkes_rs.simulate(RUST_MODEL, horizon, seed), prepend=0).tolist()
            network = ciw.create_network(
                arrival_distributions=[ciw.dists.Sequential([*gaps, np.inf])],
                service_distributions=[ciw.dists.Exponential(1.0)],
                number_of_servers=[float("inf")],
            )
            ciw.seed(seed)
            simulation = ciw.Simulation(network)
            simulation.simulate_until_max_time(horizon)
            return simulation.nodes[1].number_of_individuals

        return Peer(
            lambda: [one_path(seed) for seed in range(count // parts)],
            check,
            parts,
        )

    def rust_and_numpy() -> list[int]:
        rng = np.random.default_rng(0)
        arrivals = (hawkes_rs.simulate(RUST_MODEL, horizon, seed) for seed in range(count))
        return [np.count_nonzero(t + rng.standard_exponential(len(t)) > horizon) for t in arrivals]

    def check(ours: hj.Paths, present: list[int]) -> None:
        same_mean(ours.queue, present)

    return Contest(
        "Queue simulation, 3e6 arrivals",
        lambda: hj.simulate(model, _KEY, horizon, paths=count),
        {"ciw": peer, "hawkes-rs and NumPy": lambda: Peer(rust_and_numpy, check)},
    )
