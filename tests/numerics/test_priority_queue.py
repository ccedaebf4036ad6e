"""Both priority queues, against `heapq`."""

import heapq

import jax
import numpy as np
import pytest

from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import as_one_call, scan
from hawkes_jax.numerics.priority_queue import empty_queue, insert, pop


@pytest.mark.parametrize("capacity", [8, 65], ids=["sorted array", "heap"])
def test_the_least_double_word_comes_first(capacity):
    rng, reference, rows, expected = np.random.default_rng(0), [], [], []
    for step in range(2000):
        value = tuple(np.float32([rng.integers(1, 9), rng.uniform(-1e-8, 1e-8)]))
        filling = step // 250 % 2 == 0
        pops = bool(reference) and rng.random() < (0.1 if filling else 0.8)
        if pops:
            heapq.heappop(reference)
        replaces = len(reference) == capacity or (bool(reference) and rng.random() < 0.3)
        if active := rng.random() < 0.8:
            (heapq.heapreplace if replaces else heapq.heappush)(reference, value)
        rows.append((*value, pops, replaces, active))
        expected.append(reference[0] if reference else (np.inf, 0))

    def update(queue, row):
        high, low, pops, replaces, active = row
        queue = insert(pop(queue, pops), DoubleWord(high, low), replaces, active)
        return queue, queue.least

    def run(columns):
        return as_one_call(lambda rows: scan(update, empty_queue(capacity), rows)[1], columns)

    with jax.enable_x64(False):
        found = jax.jit(run)([np.array(column) for column in zip(*rows, strict=True)])
    np.testing.assert_array_equal(np.transpose(found), expected)
