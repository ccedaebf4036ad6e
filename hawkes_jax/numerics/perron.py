"""The spectral radius of a matrix with no negative entry, which is its Perron root.

Gelfand's formula ρ = lim ‖Gⁿ‖^(1/n), by repeated squaring, needs no eigensolver. So it runs on any
device, and holds for repeated, defective and complex eigenvalues.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import constant
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.loops import scan


def _gelfand(matrix: Array) -> Array:
    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        norm = jnp.sum(power)
        power /= jnp.where(norm > 0, norm, 1)
        return matmul(power, power), weight * jnp.log(norm)

    return jnp.exp(jnp.sum(scan(square, matrix, constant(0.5 ** np.arange(60)))[1]))


@jax.custom_jvp
def perron_root(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The spectral radius. It has no derivative where it is zero or a repeated eigenvalue."""
    return _gelfand(matrix)


@perron_root.defjvp
def _perron_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The powers of a cycle never settle. A shift leaves one eigenvalue of the largest modulus.
    root = perron_root(*primals)
    shifted = primals[0] + lax.stop_gradient(root) * jnp.eye(len(primals[0]))
    return root, jax.jvp(_gelfand, (shifted,), tangents)[1]
