"""Padding of data to a few lengths, so that logs of similar length share compiled code."""

from typing import Any

import jax.numpy as jnp
import numpy as np

_SHORTEST = 256


def padded_length(length: int) -> int:
    """The next of four lengths an octave, so at most a quarter is padding."""
    grain = 1 << max(length.bit_length() - 3, 0)
    return max(-(-length // grain) * grain, _SHORTEST)


def pad(values: Any, length: int, fill: float = 0) -> Any:
    """`values` filled up to `length`. NumPy pads its own arrays, which compiles nothing."""
    library = np if isinstance(values, np.ndarray) else jnp
    return library.pad(values, (0, length - len(values)), constant_values=fill)
