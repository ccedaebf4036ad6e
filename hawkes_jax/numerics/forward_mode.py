"""Reverse mode for a function of a few numbers whose loops have no fixed length.

The derivative rule builds the whole Jacobian in forward mode and multiplies by it. That product is
linear, so JAX can transpose it, and no state of a loop is stored.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Function = Callable[[Float[Array, " inputs"], Any], Array]


def jacobian_product(jacobian: Array, tangent: Float[Array, " inputs"]) -> Array:
    """The product over the last axis, under any rule of promotion."""
    return jnp.sum(jacobian * jnp.broadcast_to(tangent, jacobian.shape), axis=-1)


def by_forward_mode(function: Function) -> Function:
    """`function(inputs, constants)`, with derivatives in `inputs` of every order and mode."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        jacobian = by_forward_mode(lambda *arguments: jax.jacfwd(function)(*arguments))(*primals)
        return wrapped(*primals), jacobian_product(jacobian, tangents[0])

    return wrapped
