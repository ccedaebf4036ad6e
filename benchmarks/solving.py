"""Exact moments and the club."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import hawkes_jax as hj
from benchmarks.contest import BASELINE, DECAY, JUMP, Contest, Peer


def _stacked_system(jump: float) -> np.ndarray:
    """The linear ODE of an Erlang-3 queue's moments: E[z zᵀ] on and above its diagonal, for
    z = (1, intensity, count, phases), with the phases' means taken off that diagonal."""
    step, drift = np.array([0, jump, 1, 1, 0, 0]), np.zeros((6, 6))
    drift[1, :2] = DECAY * BASELINE, -DECAY
    drift[3:, 3:] = 3 * (np.eye(3, k=-1) - np.eye(3))
    drift[:, 1] += step
    system = np.kron(drift, np.eye(6)) + np.kron(np.eye(6), drift)
    noise = np.outer(step, step)
    noise[3:, 3:] = 0
    system[:, 1] += noise.ravel()
    rows, columns = np.triu_indices(6)
    upper, lower = 6 * rows + columns, 6 * columns + rows
    return system[upper][:, upper] + system[upper][:, lower] * (rows != columns)


def moments(scale: int) -> Contest:
    jumps, parts = np.linspace(0.1, 0.7, 100_000 * scale), 20

    def one(jump: jax.Array) -> hj.Moments:
        return hj.moments(hj.Queue(hj.Hawkes(BASELINE, jump, DECAY), hj.Erlang(3, mean=1.0)), 10.0)

    def peer() -> Peer:
        from scipy.linalg import expm

        # The matrices are built before the clock starts, which favours the peer.
        systems, above = [10 * _stacked_system(x) for x in jumps[::parts]], np.triu_indices(6)
        first = np.array([1, BASELINE, 0, 0, 0, 0])
        start = np.outer(first, first)[above]

        def check(ours: hj.Moments, ends: list[np.ndarray]) -> None:
            second = np.zeros((len(ends), 6, 6))
            second[:, *above] = second[:, *above[::-1]] = ends
            mean = second[:, 0, 3:].sum(axis=1)
            variance = second[:, 3:, 3:].sum(axis=(1, 2)) + mean - mean**2
            assert_allclose([ours.queue_mean[::parts], ours.queue_var[::parts]], [mean, variance])

        return Peer(lambda: [expm(system) @ start for system in systems], check, parts)

    return Contest(
        "Moments of 1e5 Erlang-3 models", lambda: hj.batch_map(one, jumps), {"SciPy expm": peer}
    )


def club(scale: int) -> Contest:
    money = {"cover": 100, "spend": 100, "target_flow": 8, "flow_penalty": 100, "rate_penalty": 150}
    model, steps = hj.Club(hj.Hawkes(7, 0.5, 1.5), leave_rate=0.7, horizon=10, **money), 400 * scale

    def peer() -> Peer:
        import casadi

        def slopes(y: Any, u: Any) -> Any:
            flow = u * y[1]
            earned = 100 * flow + 100 * y[2] - 100 * (flow - 8) ** 2 - 150 * u**2
            return casadi.vertcat(1.5 * 7 - y[0], y[0] - flow, flow - 0.7 * y[2], earned)

        # Multiple shooting with a Runge-Kutta step. The solver is built before the clock starts.
        states, rate, width = (
            casadi.SX.sym("y", 3, steps),
            casadi.SX.sym("u", steps + 1),
            10 / steps,
        )
        y, profit, gaps = casadi.DM([7, 0, 0]), 0, []
        for i in range(steps):
            middle, first = (rate[i] + rate[i + 1]) / 2, slopes(y, rate[i])
            second = slopes(y + width / 2 * first[:3], middle)
            third = slopes(y + width / 2 * second[:3], middle)
            change = first + 2 * (second + third) + slopes(y + width * third[:3], rate[i + 1])
            gaps.append(y + width / 6 * change[:3] - states[:, i])
            y, profit = states[:, i], profit + width / 6 * change[3]
        unknowns = casadi.vertcat(rate, casadi.vec(states))
        problem = {"x": unknowns, "f": -profit, "g": casadi.vertcat(*gaps)}
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        solver = casadi.nlpsol("club", "ipopt", problem, quiet)
        return Peer(
            lambda: -float(solver(x0=1, lbx=0, lbg=0, ubg=0)["f"]),
            lambda ours, profit: assert_allclose(ours.profit, profit, rtol=1e-6),
        )

    return Contest("Club, 400 steps", lambda: hj.solve_club(model, steps=steps), {"CasADi": peer})


def _queue(phases: int = 3) -> hj.Queue:
    return hj.Queue(hj.Hawkes(BASELINE, JUMP, DECAY), hj.Erlang(phases, mean=1.0))


def phases(scale: int) -> Contest:
    model = _queue(50 * scale)
    return Contest("`moments`, 50 phases", lambda: hj.moments(model, 10.0))


def late(scale: int) -> Contest:
    model, times = _queue(), jnp.linspace(0, 1000.0 * scale, 1000)
    return Contest("`moments` at 1,000 times up to t = 1,000", lambda: hj.moments(model, times))


def quantile(scale: int) -> Contest:
    model = _queue()
    return Contest("`quantile` at t = 10", lambda: hj.quantile(model, 10.0 * scale, 0.99))


def tail(scale: int) -> Contest:
    model = _queue()
    return Contest(
        "`tail_probability` at t = 10", lambda: hj.tail_probability(model, 10.0 * scale, 40)
    )


def weekly(scale: int) -> Contest:
    arrivals = hj.Hawkes(hj.PeriodicBaseline(np.arange(168) % 24, 168), JUMP, DECAY)
    model = hj.Queue(arrivals, hj.LogNormal(mean=1, variance=1))
    return Contest(
        "`moments` after a year of an hour-of-week cycle", lambda: hj.moments(model, 8760.0 * scale)
    )
