"""Exact results, and their gradients in every parameter."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import hawkes_jax as hj
from benchmarks.contest import BASELINE, DECAY, JUMP, Contest

ERLANG, EXPONENTIAL = hj.Erlang(3, mean=1.0), hj.Exponential(rate=1.0)


def _tasks(
    name: str, title: str, result: Callable, service: hj.Service, batch: int = 0
) -> list[Callable[[int], Contest]]:
    """The task of a value and that of its gradient. `result` takes a queue and the scale."""

    def task_of(transform: Callable, suffix: str, heading: str) -> Callable[[int], Contest]:
        def task(scale: int) -> Contest:
            queue = hj.Queue(hj.Hawkes(BASELINE, JUMP, DECAY), service)
            function = transform(lambda queue: result(queue, scale))
            if batch:
                factors = jnp.linspace(0.8, 1.2, batch * scale)
                queue, function = jax.tree.map(lambda x: x * factors, queue), jax.vmap(function)
            compiled = jax.jit(function)
            return Contest(heading, lambda: compiled(queue))

        task.__name__ = name + suffix
        return task

    return [task_of(lambda f: f, "", title), task_of(jax.grad, "_gradient", "Its gradient")]


def _variance(queue: hj.Queue, _: int) -> jax.Array | None:
    return hj.moments(queue, 10.0).queue_var


def _steady_variance(queue: hj.Queue, _: int) -> jax.Array | None:
    return hj.steady_state(queue).queue_var


def _pmf(queue: hj.Queue, scale: int) -> jax.Array:
    return jnp.sum(hj.pmf(queue, 10.0 * scale, 64) ** 2)


def _tail(queue: hj.Queue, _: int) -> jax.Array:
    return hj.tail_probability(queue, math.inf, 20)


def _loss(queue: hj.Queue, scale: int) -> jax.Array:
    return jnp.sum(hj.log_pmf(queue, math.inf, np.arange(1000 * scale) % 30))


TASKS = [
    *_tasks("batch_moments", "`moments` of 4,096 Erlang-3 models", _variance, ERLANG, 4096),
    *_tasks("batch_steady", "`steady_state` of 4,096 models", _steady_variance, EXPONENTIAL, 4096),
    *_tasks("pmf", "`pmf` at t = 10, size 64", _pmf, ERLANG),
    *_tasks("steady_tail", "`tail_probability`, steady", _tail, ERLANG),
    *_tasks("batch_tail", "The same for 64 models", _tail, ERLANG, 64),
    *_tasks("log_pmf", "`log_pmf` of 1,000 numbers below 30, steady", _loss, ERLANG),
]
