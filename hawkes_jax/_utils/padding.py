"""Padding of data to a few lengths, so that logs of similar length share compiled code."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

_SHORTEST, _WORTH_ALIGNING = 256, 2**14


def rounded_up(length: int) -> int:
    """The next of four lengths an octave, so at most a quarter is padding."""
    grain = 1 << max(length.bit_length() - 3, 0)
    return -(-length // grain) * grain


def padded_length(length: int) -> int:
    """`rounded_up`, with all short lengths alike."""
    return max(rounded_up(length), _SHORTEST)


def power_of_two(size: int, least: int = 1) -> int:
    """The first power of two that is not below either number."""
    return 1 << (max(size, least) - 1).bit_length()


def pad(values: Any, length: int, fill: float = 0) -> Any:
    """`values` filled up to `length`. NumPy pads its own arrays, which compiles nothing."""
    if not isinstance(values, np.ndarray):
        return jnp.pad(values, (0, length - len(values)), constant_values=fill)
    padded = aligned_empty(length, values.dtype)
    padded[: len(values)], padded[len(values) :] = values, fill
    return padded


def aligned_empty(length: int, dtype: npt.DTypeLike = np.float64) -> np.ndarray:
    """An array that JAX can read in place on a CPU, which needs a start on a cache line."""
    if length < _WORTH_ALIGNING:
        return np.empty(length, dtype)
    # `np.empty` would ask for huge pages, which a virtual machine can take 2 ms a megabyte to map.
    spare = np.frombuffer(bytearray((length + 64) * np.dtype(dtype).itemsize), dtype)
    first = -spare.ctypes.data % 64 // spare.itemsize
    return spare[first : first + length]
