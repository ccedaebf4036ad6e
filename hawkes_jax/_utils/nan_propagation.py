"""NaN in place of an error, in values and derivatives, for input that is traced."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from hawkes_jax._utils.validation import float_type

Tree = TypeVar("Tree")


def nan_unless(valid: Bool[ArrayLike, ""], tree: Tree, inputs: Any = None) -> Tree:
    """`tree` if `valid`, else NaN. A product, because `where` would give a gradient of zero.

    The NaN reaches the derivatives in all of `inputs`, even those that a failure left unused.
    """
    factor = jnp.where(valid, 1.0, jnp.nan)
    if inputs is None:
        return jax.tree.map(lambda leaf: leaf * factor, tree)
    shift = undefined_slope(jnp.logical_not(valid), inputs)
    return jax.tree.map(lambda leaf: leaf * factor + shift, tree)


def undefined_slope(where: Bool[ArrayLike, "..."], inputs: Any) -> Array:
    """Zeros, whose derivatives in `inputs` are NaN at `where` and zero elsewhere."""
    total = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(inputs))
    return _nan_tangent(jnp.asarray(where), jnp.asarray(total, float_type()))


@jax.custom_jvp
def _nan_tangent(where: Array, total: Array) -> Array:
    # Under `vmap` a result must be batched wherever its tangent is.
    return jnp.where(where, zero_with_tangent(total), 0)


_nan_tangent.defjvps(None, lambda tangent, _, where, __: tangent * jnp.where(where, jnp.nan, 0.0))


@jax.custom_jvp
def zero_with_tangent(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return jnp.where(value > 0, jnp.zeros_like(value), 0)


zero_with_tangent.defjvps(lambda tangent, _, __: tangent)
