"""`pmf` at t = 10 for richer models than that of `gradients.py`, and its gradient in everything."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import hawkes_jax as hj
from benchmarks.contest import BASELINE, DECAY, JUMP, value_and_gradient

_HOURS = 1 + np.sin(np.linspace(0, 2 * np.pi, 24, endpoint=False)) / 2


def _lognormal() -> hj.Queue:
    return hj.Queue(hj.Hawkes(BASELINE, JUMP, DECAY), hj.LogNormal(mean=1.0, variance=1.0))


def _seasonal() -> hj.Queue:
    arrivals = hj.Hawkes(BASELINE, JUMP, DECAY, seasonality=hj.Seasonality(_HOURS, 24))
    return hj.Queue(arrivals, hj.Exponential(rate=1.0))


def _streams() -> hj.Queue:
    arrivals = hj.MultivariateHawkes([BASELINE / 3] * 3, np.full((3, 3), JUMP / 3), DECAY)
    return hj.Queue(arrivals, [hj.Exponential(rate=rate) for rate in (0.5, 1.0, 2.0)])


def _tasks(build: Callable[[], hj.Queue], title: str) -> list[Callable]:
    def prepare(scale: int) -> tuple[Callable, hj.Queue]:
        return lambda queue: jnp.sum(hj.pmf(queue, 10.0 * scale, 64) ** 2), build()

    return value_and_gradient(f"pmf{build.__name__}", title, prepare)


_TITLES = {
    _lognormal: "`pmf` with `LogNormal` stays",
    _seasonal: "`pmf` with a `Seasonality` of 24 levels",
    _streams: "`pmf` of the total of three streams",
}
TASKS = [task for build, title in _TITLES.items() for task in _tasks(build, title)]
