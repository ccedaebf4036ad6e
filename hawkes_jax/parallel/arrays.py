"""The inputs of a batch as plain arrays on the host."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.dtypes import prng_key
from jax.experimental import multihost_utils

from hawkes_jax._utils.validation import is_traced, show


def _is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, prng_key)


def to_bits(value: Any) -> Any:
    """An array as it is, or the data of random keys, which NumPy cannot hold."""
    return jax.random.key_data(value) if _is_key(value) else value


def from_bits(like: Any, bits: Any) -> Any:
    """The inverse of `to_bits`, given an array or a shape of the original's type."""
    if not _is_key(like):
        return bits
    kinds = []
    jax.eval_shape(lambda key: kinds.append(jax.random.key_impl(key)), like)
    return jax.random.wrap_key_data(bits, impl=kinds[0])


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(each, numbers.Number) or _is_numbers(each) for each in value
    )


def checked_inputs(inputs: Any) -> tuple[list[Any], Any]:
    """The arrays of a batch, if they have one length, and the structure that holds them."""

    def as_arrays(leaf: Any) -> Any:
        if isinstance(leaf, pd.DataFrame):
            return {name: column.to_numpy() for name, column in leaf.items()}
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return multihost_utils.process_allgather(leaf, tiled=True)
        try:
            return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        except ValueError:
            raise ValueError(f"inputs holds {show(leaf)}. Give its rows one length.") from None

    if is_traced(inputs):
        raise ValueError("inputs holds a traced value. Inside jit, grad or vmap, use jax.vmap.")
    named, structure = jax.tree.flatten_with_path(
        jax.tree.map(as_arrays, inputs, is_leaf=_is_numbers)
    )
    if not named:
        raise ValueError(f"inputs is {show(inputs)}, with no array. Pass one or more arrays.")
    for path, leaf in named:
        name = f"inputs{jax.tree_util.keystr(path)}"
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OSUMm":
            raise ValueError(f"{name} is {show(leaf)}. Pass an array of numbers.")
        if leaf.ndim == 0:
            raise ValueError(
                f"{name} is a scalar. Stack the members into arrays, or close over it."
            )
        if len(leaf) != len(named[0][1]):
            raise ValueError(
                f"{name} has {len(leaf):,} members, but inputs{jax.tree_util.keystr(named[0][0])} "
                f"has {len(named[0][1]):,}. Give every array the same length."
            )
    return [leaf for _, leaf in named], structure
