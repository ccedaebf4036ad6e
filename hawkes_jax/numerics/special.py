"""The logarithm of the upper incomplete gamma function.

JAX's has no second derivative in the shape and underflows in the tail. This one is a fixed
double-exponential quadrature (Takahasi and Mori, "Double exponential formulas for numerical
integration", 1974) with s = exp(τ − exp(−τ)), so autodiff gives every derivative.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkes_jax.numerics.exp_tail import exp_tail

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]


def log_gamma_prefactor(shape: Array, x: Array) -> Array:
    """log(xᵃ e⁻ˣ / Γ(a)) for x > 0, without the cancellation of its terms at a large shape a.

    Stirling's series serves a small shape too, raised by Γ(a + 10) = a (a + 1) … (a + 9) Γ(a).
    XLA compiles that several times as fast as its own log Γ.
    """
    is_small = shape <= 10
    small, large = jnp.where(is_small, shape, 1), jnp.where(is_small, shape + 10, shape)
    inverse, stirling = 1 / large, 0
    for term in reversed(_STIRLING):
        stirling = term + stirling * inverse**2
    rising = math.prod(math.e * (small + k) * inverse for k in range(1, 10))
    lowered = 1 + (small + 1) * jnp.log(small / large) + jnp.log(jnp.where(is_small, rising, 1))
    peak = jnp.log(large / (2 * math.pi)) / 2 - stirling * inverse + jnp.where(is_small, lowered, 0)
    return peak - shape * exp_tail(jnp.log(x / shape))


def log_upper_gamma(shape: Array, x: Array) -> Array:
    """log Q(shape, x), the regularised upper incomplete gamma function, for x > 0.

    The smaller tail is integrated in s = |log(y / x)|. The lower one is first raised to a shape of
    one more, whose integrand fades quickly however small the shape is.
    """
    steps = np.arange(-3.6, 4.1, 0.1)
    nodes = np.exp(steps - np.exp(-steps))
    upper = x > shape + 1
    slope = jnp.where(upper, x - shape, shape + 1 - x)
    scale = 1 / (slope + jnp.sqrt(x))
    s = scale[..., None] * nodes
    convex_part = exp_tail(jnp.where(upper[..., None], s, -s))
    values = jnp.exp(-slope[..., None] * s - x[..., None] * convex_part)
    integral = scale * jnp.sum(0.1 * nodes * (1 + np.exp(-steps)) * values, axis=-1)
    log_prefactor = log_gamma_prefactor(shape, x)
    lower = jnp.exp(log_prefactor) * jnp.where(upper, 0, 1 + x * integral) / shape
    return jnp.where(upper, log_prefactor + jnp.log(integral), jnp.log1p(-lower))
