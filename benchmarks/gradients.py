"""Exact results, and their gradients in every parameter."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import hawkes_jax as hj
from benchmarks.contest import BASELINE, DECAY, JUMP, value_and_gradient

_ARRIVALS = hj.Hawkes(BASELINE, JUMP, DECAY)
_STAYS = hj.Exponential(rate=1.0)
ERLANG, EXPONENTIAL = hj.Queue(_ARRIVALS, hj.Erlang(3, mean=1.0)), hj.Queue(_ARRIVALS, _STAYS)
POWER_LAW = hj.Queue(hj.PowerLawHawkes(BASELINE, 0.6, 1.5, 0.1), _STAYS)
STREAMS = hj.Queue(
    hj.MultivariateHawkes([BASELINE] * 50, np.full((50, 50), JUMP / 50), DECAY), _STAYS
)


def _tasks(
    name: str, title: str, result: Callable, queue: hj.Queue, batch: int = 0
) -> list[Callable]:
    """`result` takes a queue and the scale."""

    def prepare(scale: int) -> tuple[Callable, hj.Queue]:
        factors = jnp.linspace(0.8, 1.2, batch * scale)
        given = jax.tree.map(lambda x: x * factors, queue) if batch else queue
        return lambda queue: result(queue, scale), given

    return value_and_gradient(name, title, prepare, batched=batch > 0)


def _variance(queue: hj.Queue, _: int) -> jax.Array | None:
    return hj.moments(queue, 10.0).queue_var


def _steady_variance(queue: hj.Queue, _: int) -> jax.Array | None:
    return hj.steady_state(queue).queue_var


def _autocovariance(queue: hj.Queue, _: int) -> jax.Array:
    return jnp.sum(hj.autocovariance(queue, 10.0, np.linspace(0, 5, 50)))


def _pmf(queue: hj.Queue, scale: int) -> jax.Array:
    return jnp.sum(hj.pmf(queue, 10.0 * scale, 64) ** 2)


def _tail(queue: hj.Queue, _: int) -> jax.Array:
    return hj.tail_probability(queue, math.inf, 20)


def _loss(queue: hj.Queue, scale: int) -> jax.Array:
    return jnp.sum(hj.log_pmf(queue, math.inf, np.arange(1000 * scale) % 30))


TASKS = [
    *_tasks("batch_moments", "`moments` of 4,096 Erlang-3 models", _variance, ERLANG, 4096),
    *_tasks("batch_steady", "`steady_state` of 4,096 models", _steady_variance, EXPONENTIAL, 4096),
    *_tasks("power_law_moments", "`moments` with a power law", _variance, POWER_LAW),
    *_tasks("stream_moments", "`moments` of 50 streams", _variance, STREAMS),
    *_tasks("stream_steady", "`steady_state` of 50 streams", _steady_variance, STREAMS),
    *_tasks("autocovariance", "`autocovariance` at 50 lags", _autocovariance, ERLANG),
    *_tasks("pmf", "`pmf` at t = 10, size 64", _pmf, ERLANG),
    *_tasks("steady_tail", "`tail_probability`, steady", _tail, ERLANG),
    *_tasks("batch_tail", "`tail_probability` of 64 models, steady", _tail, ERLANG, 64),
    *_tasks("log_pmf", "`log_pmf` of 1,000 numbers below 30, steady", _loss, ERLANG),
]
