"""Kernels run side by side from the host."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from hawkes_jax.numerics.arguments import float_type
from hawkes_jax.numerics.tuning import tuning

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map`. On a CPU a compiled loop uses one core, so several calls run at once."""
    wide = float_type() == np.float64
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def call(item: Item) -> Result:
        # Both settings belong to a thread.
        with jax.enable_x64(wide), jax.default_device(device):
            return function(item)

    # The first call runs alone, so that the others do not each compile the same kernel.
    yield from map(call, items[:1])
    if len(items) < 3 or tuning().threads == 1:
        yield from map(call, items[1:])
        return
    with ThreadPoolExecutor(tuning().threads) as pool:
        running = deque()
        for item in items[1:]:
            running.append(pool.submit(call, item))
            if len(running) > 2 * tuning().threads:
                yield running.popleft().result()
        yield from (each.result() for each in running)
