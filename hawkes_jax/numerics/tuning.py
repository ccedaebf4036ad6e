"""Every size that depends on the platform. None changes the law of a result.

A CPU wants rows that fit its cache, and pays about 50 ns for each operation of a loop. A GPU wants
tens of thousands of lanes, and pays microseconds. The CPU's sizes are measured; the GPU's are not.
"""

import os
from typing import NamedTuple

import jax


class Tuning(NamedTuple):
    """The sizes for one platform.

    Attributes:
        series_lanes: The most pieces of one series that advance together.
        series_rows: The steps that they look back at once.
        serial_carries: Whether each lane hands on to the next in turn, or all do in log time.
        fit_slots: The events, over all logs, in one call of a fit's kernel.
        path_lanes: The most paths that advance together in a simulation.
        path_steps: The draws that each lane makes from one block of random numbers.
        unrolled_product: The largest matrix product that is written out and not left to a library.
        batch_members: The most members in one chunk of `batch_map`, on each device.
        batch_bytes: The most working memory of that chunk.
        threads: The kernels that the host keeps running at once.
        own_elementary: Whether the logarithm and random bits of `elementary` beat XLA's.
    """

    series_lanes: int
    series_rows: int
    serial_carries: bool
    fit_slots: int
    path_lanes: int
    path_steps: int
    unrolled_product: int
    batch_members: int
    batch_bytes: int
    threads: int
    own_elementary: bool


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


CPU = Tuning(
    series_lanes=512,
    series_rows=32,
    serial_carries=True,
    fit_slots=2**16,
    path_lanes=256,
    path_steps=128,
    unrolled_product=8,
    batch_members=2**12,
    batch_bytes=2**26,
    threads=min(_cores(), 8),
    own_elementary=True,
)
ACCELERATOR = Tuning(
    series_lanes=2**14,
    series_rows=64,
    serial_carries=False,
    fit_slots=2**21,
    path_lanes=2**16,
    path_steps=16,
    unrolled_product=8,
    batch_members=2**17,
    batch_bytes=2**29,
    threads=1,
    own_elementary=False,
)


def tuning() -> Tuning:
    """The sizes for JAX's default device."""
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    platform = getattr(device, "platform", device) or jax.default_backend()
    return CPU if platform == "cpu" else ACCELERATOR
