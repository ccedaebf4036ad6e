"""What a batch over several processes has to check."""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from hawkes_jax.parallel.arrays import to_bits


def check_agreement(columns: list[np.ndarray], constants: list[Any], most: int | None) -> None:
    """Each process reads its part of its own inputs, so different ones would mix without a sign."""
    digest = zlib.crc32(repr(([x.shape for x in columns], most)).encode())
    for array in (*columns, *map(to_bits, constants)):
        digest = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, digest)
    if len(set(together(multihost_utils.process_allgather, np.uint32(digest)).tolist())) > 1:
        raise ValueError(
            "inputs, chunk_size or an array that fn closes over differs between the processes. "
            "Pass the whole batch, the same, to every process."
        )


def together(step: Callable, *arguments: Any) -> Any:
    """A step that needs every process."""
    try:
        return step(*arguments)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise RuntimeError(
            f"batch_map failed across {jax.process_count()} processes, most likely because one was "
            f"lost. There is no result. {error}"
        ) from error
