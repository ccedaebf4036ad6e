"""The log-likelihood of each kind of model, and its gradient in every parameter.

The cost does not depend on how the times arose, so they are those of a Poisson process.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import hawkes_jax as hj
from benchmarks.contest import BASELINE, DECAY, JUMP, RATE, value_and_gradient

LEVELS, STREAMS = np.linspace(0.5, 1.5, 24), 50


def _tasks(name: str, title: str, build: Callable, events: int = 10**6) -> list[Callable]:
    """The task of a value and that of its gradient. `build` gives the model."""

    def prepare(scale: int) -> tuple[Any, ...]:
        rng, count, model = np.random.default_rng(0), events * scale, build()
        waits, stays, marks = rng.exponential(size=(3, count))
        streams = rng.integers(STREAMS, size=count)
        log = hj.Events(np.cumsum(waits) / RATE, durations=stays, streams=streams)
        # Marks that are passed apart from the log are differentiated too.
        given = (model, None if getattr(model, "marks", None) is None else marks)
        return lambda x, log: hj.log_likelihood(x[0], log, marks=x[1]), given, log

    return value_and_gradient(f"likelihood_{name}", f"`log_likelihood`: {title}", prepare)


def _one(**options: Any) -> hj.Hawkes:
    return hj.Hawkes(BASELINE, JUMP, DECAY, **options)


def _several(baseline: Any, **options: Any) -> hj.MultivariateHawkes:
    jumps = np.full((STREAMS, STREAMS), JUMP / STREAMS)
    return hj.MultivariateHawkes([baseline] * STREAMS, jumps, DECAY, **options)


TASKS = [
    *_tasks(
        "seasonal",
        "a `Seasonality` of 24 levels",
        lambda: _one(seasonality=hj.Seasonality(LEVELS, 24)),
    ),
    *_tasks(
        "marked", "marks, with a gradient in each", lambda: _one(marks=hj.Exponential(rate=1.0))
    ),
    *_tasks(
        "periodic_streams",
        "50 streams, each with a `PeriodicBaseline`",
        lambda: _several(hj.PeriodicBaseline(LEVELS / STREAMS, 24)),
    ),
    *_tasks(
        "seasonal_streams",
        "50 streams with a `Seasonality`",
        lambda: _several(BASELINE / STREAMS, seasonality=hj.Seasonality(LEVELS, 24)),
    ),
    *_tasks(
        "coxian",
        "a queue with four-phase Coxian stays, 1e5 events",
        lambda: hj.Queue(_one(), hj.Coxian([1.0, 2.0, 3.0, 4.0], [0.5, 0.5, 0.5])),
        10**5,
    ),
]
