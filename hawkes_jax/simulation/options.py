"""The arguments and sizes that the simulators share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_jax.numerics.arguments import show, whole_number

MAX_EVENTS = 10_000_000


def lane_shape(paths: int) -> tuple[int, int]:
    """The number of lanes, and of steps in a block.

    Few paths get few lanes, so that mapping a short simulation over many keys stays cheap.
    """
    return (32, 16) if paths < 256 else (256, 32)


def checked_limit(max_events: Any) -> int:
    """`max_events`, which leaves room for a block more in a 32-bit count."""
    return whole_number("max_events", max_events, least=0, most=2_000_000_000)


def checked_key(key: Any) -> PRNGKeyArray:
    """One JAX random key, of the new or the old style."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return key  # pyright: ignore[reportReturnType]
        if key.ndim == 1 and key.dtype == np.uint32:
            return jax.random.wrap_key_data(jnp.asarray(key))
        raise ValueError(
            f"key has shape {key.shape} and type {key.dtype}. Pass one jax.random.key(seed), and "
            "use jax.vmap for several."
        )
    raise ValueError(f"key is {show(key)}. Pass jax.random.key(seed).")
