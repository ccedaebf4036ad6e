"""Time the library's main calls in float64: the first call, and the best of five after it."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)


def report(name: str, call: Callable[[], object]) -> None:
    seconds = []
    for _ in range(6):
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
