"""Time the library's main calls in float64: the first call, and the best of three after it."""

import math
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)


def report(name: str, call: Callable[[], object]) -> None:
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    print(f"| {name} | {seconds[0]:.1f} s | {1000 * min(seconds[1:]):,.1f} ms |", flush=True)


def erlang_queue(jump: float, phases: int = 3) -> hj.Queue:
    return hj.Queue(hj.Hawkes(1.0, jump, 0.75), hj.Erlang(phases, mean=1.0))


key = jax.random.key(0)
queue, long_queue = erlang_queue(0.5), erlang_queue(0.5, 50)
batch = jax.jit(jax.vmap(lambda jump: hj.moments(erlang_queue(jump), 10.0)))
jumps = jnp.linspace(0.1, 0.7, 100_000)
gradient = jax.jit(jax.grad(lambda queue: hj.moments(queue, 10.0).queue_var))
log = hj.sample_events(queue.arrivals, key, 1e6 / 3)
likelihood = jax.jit(jax.value_and_grad(hj.log_likelihood))

print("| Task | First call | Later calls |\n|---|---|---|")
report("`moments`, 100,000 Erlang-3 models under `vmap`", lambda: batch(jumps))
report("`moments`, 50 phases", lambda: hj.moments(long_queue, 10.0))
report("Gradient of `moments`, 50 phases", lambda: gradient(long_queue))
report(
    "`simulate`, 100,000 paths to t = 10",
    lambda: hj.simulate(queue.arrivals, key, 10.0, paths=100_000),
)
report("The same with Erlang-3 service", lambda: hj.simulate(queue, key, 10.0, paths=100_000))
report("`log_likelihood` and gradient, 1e6 events", lambda: likelihood(queue.arrivals, log))
report("`fit_arrivals`, 1e6 events", lambda: hj.fit_arrivals(log))

money = {"cover": 100, "spend": 100, "target_flow": 8, "flow_penalty": 100, "rate_penalty": 150}
club = hj.Club(hj.Hawkes(7, 0.5, 1.5), leave_rate=0.7, horizon=10, **money)
solver = jax.jit(hj.solve_club)
report("`solve_club`, 400 steps", lambda: solver(club))
report("`cgf`", lambda: hj.cgf(queue, 10.0, queue=0.1))
report("`quantile`, steady", lambda: hj.quantile(queue, math.inf, 0.99))
report("`tail_probability`", lambda: hj.tail_probability(queue, 10.0, 40))
stays = np.random.default_rng(0).lognormal(size=100_000)
empirical = hj.Queue(queue.arrivals, hj.Empirical(stays))
report("`quantile`, `Empirical` of 100,000", lambda: hj.quantile(empirical, math.inf, 0.99))
week = hj.Hawkes(hj.PeriodicBaseline(np.arange(168) % 24, 168), 0.5, 0.75)
weekly = hj.Queue(week, hj.LogNormal(mean=1, variance=1))
report("`moments` after a year of an hour-of-week cycle", lambda: hj.moments(weekly, 8760.0))
density = jax.jit(jax.grad(lambda law: law.log_density(stays[:30_000]).sum()))
coxian = hj.Coxian([4, 2, 1, 0.2], [0.9, 0.5, 0.3])
report("Gradient of a Coxian likelihood, 30,000 stays", lambda: density(coxian))
report("`fit_service`, four Coxian phases", lambda: hj.fit_service(stays, hj.Coxian, phases=4))
logs = [hj.sample_events(queue.arrivals, each, 500 / 3) for each in jax.random.split(key, 1000)]
report("`fit_many`, 1,000 logs of about 500 events", lambda: hj.fit_many(logs))
