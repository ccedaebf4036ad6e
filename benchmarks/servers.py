"""Queues with finitely many servers. Simulated answers agree within five standard errors."""

import functools
import heapq
from collections.abc import Callable, Iterator
from typing import Any

import hawkes.univariate as hawkes_rs
import jax
import numpy as np

import hawkes_jax as hj
from benchmarks.contest import DECAY, JUMP, Contest, Peer, value_and_gradient

_KEY, _PATHS, _MEAN_PATIENCE = jax.random.key(0), 64, 2.0

# From arrival times, stays, patiences and a number of servers, to each arrival's time in line.
Waits = Callable[[np.ndarray, np.ndarray, np.ndarray, int], Any]


def _heapq_waits(times: np.ndarray, stays: np.ndarray, patiences: np.ndarray, servers: int) -> Any:
    free, waits = [0.0] * servers, []
    for time, stay, patience in zip(
        times.tolist(), stays.tolist(), patiences.tolist(), strict=True
    ):
        start = free[0] if free[0] > time else time
        if start - time > patience:
            waits.append(patience)
        else:
            waits.append(start - time)
            heapq.heapreplace(free, start + stay)
    return waits


def _array_waits(times: np.ndarray, stays: np.ndarray, patiences: np.ndarray, servers: int) -> Any:
    """The Kiefer–Wolfowitz recursion on a heap in an array, for Numba."""
    free, waits = np.zeros(servers + 2), np.empty(len(times))
    free[-1] = np.inf
    for i, time in enumerate(times):
        start = max(time, free[1])
        waits[i] = min(start - time, patiences[i])
        if start - time > patiences[i]:
            continue
        end, parent = start + stays[i], 1
        while 2 * parent <= servers:
            child = 2 * parent + (free[2 * parent + 1] < free[2 * parent])
            if free[child] >= end:
                break
            free[parent], parent = free[child], child
        free[parent] = end
    return waits


def _numba_waits() -> Waits:
    import numba

    return numba.njit(_array_waits)


def _simpy_waits(times: np.ndarray, stays: np.ndarray, patiences: np.ndarray, servers: int) -> Any:
    import simpy

    clock, waits = simpy.Environment(), []
    desk = simpy.Resource(clock, servers)

    def customer(stay: float, patience: float) -> Iterator:
        with desk.request() as turn:
            arrived = clock.now
            yield turn if turn.triggered else turn | clock.timeout(patience)
            waits.append(clock.now - arrived)
            if turn.triggered:
                yield clock.timeout(stay)

    def source() -> Iterator:
        for gap, stay, patience in np.c_[np.diff(times, prepend=0), stays, patiences].tolist():
            yield clock.timeout(gap)
            clock.process(customer(stay, patience))

    clock.process(source())
    clock.run()
    return waits


def _ciw_waits(times: np.ndarray, _: np.ndarray, __: np.ndarray, servers: int) -> Any:
    """It draws its own stays and patiences."""
    import ciw

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*np.diff(times, prepend=0).tolist(), np.inf])],
        service_distributions=[ciw.dists.Exponential(1.0)],
        reneging_time_distributions=[ciw.dists.Exponential(1 / _MEAN_PATIENCE)],
        number_of_servers=[servers],
    )
    ciw.seed(len(times))
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(times[-1] + 100)
    return [record.waiting_time for record in simulation.get_all_records()]


def _simulated(servers: int, load: float, arrivals: float, title: str) -> Contest:
    """The mean wait of impatient customers from empty. hawkes-rs draws the peers' arrivals."""
    baseline, horizon = load * (1 - JUMP / DECAY), arrivals / _PATHS / load
    stays, patience = hj.Exponential(rate=1.0), hj.Exponential(rate=1 / _MEAN_PATIENCE)
    model = hj.MultiServerQueue(hj.Hawkes(baseline, JUMP, DECAY), stays, servers, patience=patience)
    rust_model = hawkes_rs.Parameters(baseline, JUMP / DECAY, DECAY)

    def peer(waits_of: Waits, parts: int = 1) -> Peer:
        def mean_wait() -> float:
            rng, total, count = np.random.default_rng(0), 0.0, 0
            for seed in range(_PATHS // parts):
                times = hawkes_rs.simulate(rust_model, horizon, seed)
                stays, patiences = rng.standard_exponential((2, len(times)))
                total += np.sum(waits_of(times, stays, _MEAN_PATIENCE * patiences, servers))
                count += len(times)
            return total / count

        def check(ours: hj.SimulatedPerformance, theirs: float) -> None:
            error = ours.standard_errors.mean_wait * np.sqrt(1 + parts)
            assert abs(ours.mean_wait - theirs) < 5 * error, (ours.mean_wait, theirs)

        return Peer(mean_wait, check, parts)

    return Contest(
        title,
        lambda: hj.simulate_performance(model, _KEY, horizon, paths=_PATHS, warm_up=0),
        {
            "hawkes-rs and Numba": lambda: peer(_numba_waits()),
            "hawkes-rs and heapq": lambda: peer(_heapq_waits, 4),
            "SimPy": lambda: peer(_simpy_waits, _PATHS),
            "ciw": lambda: peer(_ciw_waits, _PATHS),
        },
    )


def few_servers(scale: int) -> Contest:
    return _simulated(10, 8.0, 2e6 * scale, "`simulate_performance`, 10 servers, 2e6 arrivals")


def many_servers(scale: int) -> Contest:
    return _simulated(1000, 980.0, 2e6 * scale, "The same with 1,000 servers")


def replay(scale: int) -> Contest:
    queue = hj.Queue(hj.Hawkes(90 * (1 - JUMP / DECAY), JUMP, DECAY), hj.Exponential(rate=1.0))
    log = hj.sample_events(queue, _KEY, 1e6 * scale / 90, max_events=10**8)

    def check(ours: hj.Replay, waits: Any) -> None:
        np.testing.assert_allclose(ours.waits, waits, atol=1e-9)

    def peer(waits_of: Waits) -> Peer:
        columns = log.times, log.durations, np.full(len(log), np.inf)
        return Peer(functools.partial(waits_of, *columns, 100), check)

    return Contest(
        "`replay`, 100 servers, 1e6 arrivals",
        lambda: hj.replay(log, 100),
        {"Numba": lambda: peer(_numba_waits()), "heapq": lambda: peer(_heapq_waits)},
    )


def _centre(scale: int) -> hj.MultiServerQueue:
    arrivals, patience = hj.Hawkes(45.0 * scale, 0.5, 1.0), hj.Exponential(rate=1 / _MEAN_PATIENCE)
    return hj.MultiServerQueue(arrivals, hj.Exponential(rate=1.0), 100 * scale, patience=patience)


def _service_level(model: hj.MultiServerQueue) -> jax.Array:
    return hj.performance(model, within=0.05).service_level


EXACT_TASKS = value_and_gradient(
    "exact_servers",
    "`performance` under `jit`, 100 servers with patience",
    lambda scale: (_service_level, _centre(scale)),
)
