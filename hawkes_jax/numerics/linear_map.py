"""A linear map with a transpose of its own, for loops that JAX cannot transpose.

`jax.custom_vjp` would give up forward mode, and `linear_call` batching and second derivatives. So
this is a primitive, for use in the rule of a `custom_jvp`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Arrays = Sequence[Array]
Map = Callable[[Arrays, Arrays], list[Array]]


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """Three functions of coefficients and of a vector, each a list of arrays.

    They close over no traced value.

    Attributes:
        forward: The map. It is never differentiated.
        transposed: Its transpose. It is never differentiated.
        plain: The map again, in a form that has every derivative.
        outputs: The shapes and types of its results.
    """

    forward: Map
    transposed: Map
    plain: Map
    outputs: tuple[ShapedArray, ...]

    def __call__(self, coefficients: Arrays, vector: Arrays) -> list[Array]:
        return _primitive.bind(*coefficients, *vector, rule=self, split=len(coefficients))


def _shapes(arrays: Sequence[Any], leading: tuple[int, ...] = ()) -> tuple[Any, ...]:
    return tuple(ShapedArray((*leading, *x.shape), x.dtype) for x in arrays)


def _apply(*operands: Array, rule: LinearMap, split: int) -> list[Array]:
    return rule.forward(operands[:split], operands[split:])


def _jvp(primals: Arrays, tangents: Sequence[Any], *, rule: LinearMap, split: int) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def plain(*values: Array) -> list[Array]:
        operands = [*(dict(enumerate(primals)) | dict(zip(moving, values, strict=True))).values()]
        return rule.plain(operands[:split], operands[split:])

    return jax.jvp(plain, [primals[k] for k in moving], [tangents[k] for k in moving])


def _transpose(cotangents: Sequence[Any], *operands: Any, rule: LinearMap, split: int) -> list:
    is_linear = [ad.is_undefined_primal(x) for x in operands[split:]]
    inputs = _shapes([getattr(x, "aval", x) for x in operands[split:]])

    def plain(coefficients: Arrays, vector: Arrays) -> list[Array]:
        zeros = [jnp.zeros(x.shape, x.dtype) for x in inputs]
        return jax.vjp(functools.partial(rule.plain, coefficients), zeros)[1](list(vector))[0]

    transposed = LinearMap(rule.transposed, rule.forward, plain, inputs)
    results = transposed(operands[:split], [*map(ad.instantiate_zeros, cotangents)])
    return [None] * split + [x if own else None for x, own in zip(results, is_linear, strict=True)]


def _batch(axis: Any, operands: Arrays, axes: Sequence[Any], *, rule: LinearMap, split: int) -> Any:
    if all(each is None for each in axes):
        return rule(operands[:split], operands[split:]), [None] * len(rule.outputs)
    vector = [
        jnp.broadcast_to(x, (axis.size, *x.shape)) if own is None else jnp.moveaxis(x, own, 0)
        for x, own in zip(operands[split:], axes[split:], strict=True)
    ]

    def batched(function: Map) -> Map:
        mapped = jax.vmap(function, (list(axes[:split]), 0))
        return lambda coefficients, vector: mapped(list(coefficients), list(vector))

    functions = map(batched, (rule.forward, rule.transposed, rule.plain))
    results = LinearMap(*functions, _shapes(rule.outputs, (axis.size,)))(operands[:split], vector)  # pyright: ignore
    return results, [0] * len(results)


def _evaluate(*operands: Array, rule: LinearMap, split: int) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_apply, rule=rule, split=split))(*operands)


_primitive = Primitive("linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, rule, split: rule.outputs)
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
