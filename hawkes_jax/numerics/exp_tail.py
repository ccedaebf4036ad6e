"""eˣ − 1 − x, for real and complex x, without cancellation near zero."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


@jax.custom_jvp
def exp_tail(x: Array) -> Array:
    """eˣ − 1 − x."""
    if jnp.iscomplexobj(x):
        return lax.complex(*exp_tail_parts(x.real, x.imag))
    small = jnp.abs(x) < 0.25
    near, total = jnp.where(small, x, 0), 0
    for k in range(13 if x.dtype == jnp.float64 else 7, 1, -1):
        total = (total + 1 / math.factorial(k)) * near
    return jnp.where(small, total * near, jnp.exp(x) - 1 - x)


@exp_tail.defjvp
def _exp_tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), tail = primals, exp_tail(*primals)
    return tail, (tail + x if jnp.iscomplexobj(x) else jnp.expm1(x)) * tangents[0]


def exp_tail_parts(a: Array, b: Array) -> tuple[Array, Array]:
    """The real and imaginary parts of eᶻ − 1 − z at z = a + ib, accurate near zero.

    They are in real polynomials, which a CPU vectorises as it does not a complex exponential.
    """
    terms = 14 if b.dtype == jnp.float64 else 9
    turns = 2 * math.pi * jnp.round(b / (2 * math.pi))
    angle = jnp.clip(b - turns, -4, 4)
    square, cos_tail, sin_tail = angle * angle, 0, 0
    for k in range(terms, 0, -1):
        cos_tail = (cos_tail + (-1) ** k / math.factorial(2 * k)) * square
        sin_tail = (sin_tail + (-1) ** k / math.factorial(2 * k + 1)) * square
    tail, exp = exp_tail(a), jnp.exp(a)
    sine, is_reduced = angle + angle * sin_tail, (turns != 0) | (a < -1)
    imaginary = jnp.where(is_reduced, exp * sine - b, (tail + a) * sine + angle * sin_tail)
    return tail + exp * cos_tail, imaginary
