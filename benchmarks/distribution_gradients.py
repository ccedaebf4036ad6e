"""`pmf` at t = 10 for richer models than that of `gradients.py`, and its gradient in everything."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import hawkes_jax as hj
from benchmarks.contest import BASELINE, DECAY, JUMP, Contest

_HOURS = 1 + np.sin(np.linspace(0, 2 * np.pi, 24, endpoint=False)) / 2


def _lognormal() -> hj.Queue:
    return hj.Queue(hj.Hawkes(BASELINE, JUMP, DECAY), hj.LogNormal(mean=1.0, variance=1.0))


def _seasonal() -> hj.Queue:
    arrivals = hj.Hawkes(BASELINE, JUMP, DECAY, seasonality=hj.Seasonality(_HOURS, 24))
    return hj.Queue(arrivals, hj.Exponential(rate=1.0))


def _streams() -> hj.Queue:
    arrivals = hj.MultivariateHawkes([BASELINE / 3] * 3, np.full((3, 3), JUMP / 3), DECAY)
    return hj.Queue(arrivals, [hj.Exponential(rate=rate) for rate in (0.5, 1.0, 2.0)])


def _task(build: Callable[[], hj.Queue], title: str | None) -> Callable[[int], Contest]:
    """The task of the value, or without a title that of its gradient."""

    def task(scale: int) -> Contest:
        def loss(queue: hj.Queue) -> jax.Array:
            return jnp.sum(hj.pmf(queue, 10.0 * scale, 64) ** 2)

        compiled = jax.jit(loss if title else jax.grad(loss))
        return Contest(title or "Its gradient", functools.partial(compiled, build()))

    task.__name__ = f"pmf{build.__name__}{'' if title else '_gradient'}"
    return task


_TITLES = {
    _lognormal: "`pmf` with `LogNormal` stays",
    _seasonal: "`pmf` with a `Seasonality` of 24 levels",
    _streams: "`pmf` of the total of three streams",
}
TASKS = [_task(build, own) for build, title in _TITLES.items() for own in (title, None)]
