"""Sizes that depend on the platform, the memory limit, and threads. None changes a result's law.

A CPU wants rows that fit its cache, and pays about 50 ns for each operation of a loop. A GPU wants
tens of thousands of lanes, and pays microseconds. The CPU's sizes are measured; the GPU's are not.
"""

import contextlib
import functools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from hawkes_jax._utils.validation import float_type, is_traced


class Tuning(NamedTuple):
    """The sizes for one platform.

    Attributes:
        series_lanes: The most pieces of one series that advance together.
        one_call_lanes: The same, where their whole loop is one piece of machine code.
        series_rows: The steps that they look back at once.
        serial_carries: Whether each lane hands on to the next in turn, or all do in log time.
        fit_slots: The events, over all logs, in one compiled call of a fit.
        path_lanes: The most paths that advance together in a simulation.
        path_steps: The draws that each lane makes from one block of random numbers.
        unrolled_product: The largest matrix product that is written out and not left to a library.
        batch_members: The most members in one chunk of `batch_map`, on each device.
        batch_bytes: The most working memory of that chunk.
        threads: The compiled calls that the host keeps running at once.
        own_elementary: Whether the logarithm and random bits of `fast_math` beat XLA's.
        scalar_loops: Whether a loop over single numbers is fast, or must run on many lanes.
    """

    series_lanes: int
    one_call_lanes: int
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
    scalar_loops: bool


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


CPU = Tuning(
    series_lanes=512,
    one_call_lanes=128,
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
    scalar_loops=True,
)
ACCELERATOR = Tuning(
    series_lanes=2**14,
    one_call_lanes=2**14,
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
    scalar_loops=False,
)


def tuning() -> Tuning:
    """The sizes for JAX's default device."""
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    platform = getattr(device, "platform", device) or jax.default_backend()
    return CPU if platform == "cpu" else ACCELERATOR


Jitted = TypeVar("Jitted", bound=Callable)
_SETTING, _DEFAULT = "HAWKES_JAX_MEMORY_GIB", "8"


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def _memory_limit() -> float:
    """The limit in GiB."""
    setting = os.environ.get(_SETTING) or _DEFAULT
    with contextlib.suppress(ValueError):
        if (limit := float(setting)) > 0:
            return limit
    raise ValueError(f"{_SETTING} is {setting!r}. Set it to a number above zero, such as 16.")


def check_memory(needed: float, remedy: str, *, on_host: bool = False) -> None:
    """Raise if `needed` bytes are past the limit, or past what the default device says it has.

    Arrays that stay `on_host` take nothing of the device.
    """
    limit = _memory_limit()
    # A CPU reports nothing. What is in use now is not counted, since it may be freed in time.
    reported = None if on_host else _default_device().memory_stats()
    if (own := (reported or {}).get("bytes_limit", 0)) > 0 and needed > own:
        raise ValueError(
            f"This needs {needed / 2**30:,.1f} GiB of memory, and JAX may use {own / 2**30:,.1f} "
            f"GiB of the device {_default_device()}. {remedy}"
        )
    if needed > limit * 2**30:
        raise ValueError(
            f"This needs {needed / 2**30:,.1f} GiB of memory, and the limit is {limit:g} GiB. "
            f"{remedy} The environment variable {_SETTING} sets the limit."
        )


def bytes_needed(compiled: jax.stages.Compiled) -> int:
    """The memory of a compiled function's results and of its work, by XLA's own plan."""
    plan = compiled.memory_analysis()
    return plan.temp_size_in_bytes + plan.output_size_in_bytes if plan else 0


def _signature(leaf: Any) -> Any:
    """What a compilation can depend on: an array's shape and type, or a static value."""
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else leaf


def within_memory(remedy: str) -> Callable[[Jitted], Jitted]:
    """A decorator for a jitted function: `check_memory` at each direct call, at no compilation."""

    def decorate(jitted: Any) -> Any:
        needs: dict[Any, int] = {}

        @functools.wraps(jitted)
        def call(*arguments: Any, **options: Any) -> Any:
            if not is_traced(arguments) and not jax.config.jax_disable_jit:  # pyright: ignore
                leaves, structure = jax.tree.flatten((arguments, options))
                signature = structure, *map(_signature, leaves)
                if signature not in needs:
                    needs[signature] = bytes_needed(jitted.lower(*arguments, **options).compile())
                check_memory(needs[signature], remedy)
            return jitted(*arguments, **options)

        return call

    return cast(Callable[[Jitted], Jitted], decorate)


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

    # The first call runs alone, so that the others do not each compile the same function.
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
