"""Sums of products of tiny arrays, each as one fused loop, with derivatives of the same kind.

A contraction c = Σ ab is bilinear, and its cotangents ā = Σ c̄b and b̄ = Σ ac̄ are contractions too
(Giles, "An extended collection of matrix derivative results", 2008). It is a primitive so that they
stay so. JAX would turn each broadcast into a plain sum, which XLA hands to a library on a CPU, and
along a short axis that library is nine times slower than a loop.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

from hawkes_jax._utils.jax_settings import varying, varying_axes

# A sum of more terms is left to the library, which is then fast and rounds less.
_MOST_TERMS = 256


def contract(left: ArrayLike, right: ArrayLike, axis: int | Sequence[int] = ()) -> Array:
    """`jnp.sum(left * right, axis)`. With no axis it is the product, which broadcasts."""
    dtype, rank = jnp.result_type(left, right), max(np.ndim(left), np.ndim(right))
    first, second = (lax.broadcast_to_rank(jnp.asarray(x, dtype), rank) for x in (left, right))
    axes = tuple(k % rank for k in ([axis] if isinstance(axis, int) else axis))
    return lax.squeeze(_bind(first, second, axes), axes)


def _bind(left: Array, right: Array, axes: tuple[int, ...]) -> Array:
    return _primitive.bind(*varying((left, right), varying_axes((left, right))), axes=axes)


def _evaluate(left: Array, right: Array, *, axes: tuple[int, ...]) -> Array:
    """Of arrays of one rank. The axes are kept, with a length of one."""
    terms = left * right
    if not 1 < math.prod(terms.shape[axis] for axis in axes) <= _MOST_TERMS:
        return jnp.sum(terms, axes, keepdims=True)
    # XLA recognises a + b, and not this.
    total = lax.reduce(terms, np.zeros((), terms.dtype), lambda a, b: a - -b, axes)
    return lax.expand_dims(total, axes)


def _result_type(left: Any, right: Any, *, axes: tuple[int, ...]) -> Any:
    shape = np.broadcast_shapes(left.shape, right.shape)
    like = right if any(right.sharding.spec) else left
    return like.update(
        shape=tuple(1 if k in axes else n for k, n in enumerate(shape)), weak_type=False
    )


def _transpose(cotangent: Any, left: Any, right: Any, *, axes: tuple[int, ...]) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    is_left = ad.is_undefined_primal(left)
    shape, other = (left.aval.shape, right) if is_left else (right.aval.shape, left)
    broadcast = tuple(k for k, size in enumerate(shape) if size == 1)
    result = jnp.broadcast_to(_bind(cotangent, other, broadcast), shape)
    return [result, None] if is_left else [None, result]


def _batch(operands: Sequence[Array], dims: Sequence[Any], *, axes: tuple[int, ...]) -> Any:
    pair = zip(operands, dims, strict=True)
    left, right = (x[None] if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in pair)
    return _bind(left, right, tuple(axis + 1 for axis in axes)), 0


_primitive = Primitive("contraction")
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_result_type)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(
    _primitive,
    lambda tangent, _, right, axes: _bind(tangent, right, axes),
    lambda tangent, left, _, axes: _bind(left, tangent, axes),
)
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
