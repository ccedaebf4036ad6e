"""The spectral radius of a matrix with no negative entry, which is its Perron root.

Gelfand's formula ρ = lim ‖Gⁿ‖^(1/n), by repeated squaring, needs no eigensolver. So it runs on any
device, and holds for repeated and complex eigenvalues. The root is the largest of those of the
irreducible diagonal blocks (Berman and Plemmons, "Nonnegative Matrices in the Mathematical
Sciences", 1994, Chapter 2), so the entries between the blocks are left out. Along a chain of like
blocks they would grow until the diagonal underflowed beside them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import constant
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.loops import scan


def reachability(matrix: Float[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether i is j, or a path of positive entries leads from j to i: the transitive closure."""
    linked = (matrix > 0) | np.eye(len(matrix), dtype=bool)
    for _ in range(max(len(matrix) - 2, 0).bit_length()):
        linked = matmul(linked.astype(matrix.dtype), linked.astype(matrix.dtype)) > 0
    return linked


def _irreducible_blocks(matrix: Array) -> Array:
    """The matrix with zeros between the strongly connected components of its graph."""
    reaches = reachability(matrix)
    return matrix * (reaches & reaches.T).astype(matrix.dtype)


def _gelfand(matrix: Array, added: Array | float) -> Array:
    """Gelfand's formula, with `added` on every entry of each normalised square."""

    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        norm = jnp.sum(power)
        power /= jnp.where(norm > 0, norm, 1)
        return matmul(power, power) + added, weight * jnp.log(norm)

    weights = constant(0.5 ** np.arange(jnp.finfo(matrix.dtype).nmant + 8))
    return jnp.exp(jnp.sum(scan(square, matrix, weights)[1]))


def _checked_gelfand(matrix: Array) -> Array:
    """Underflow lowers the root, and adding the most that it takes raises it. Both must agree."""
    floats = jnp.finfo(matrix.dtype)
    lost = len(matrix) * float(floats.tiny)
    low, high = _gelfand(matrix, 0), _gelfand(lax.stop_gradient(matrix), lost)
    return nan_unless(high <= low * (1 + 64 * floats.eps), low)


@jax.custom_jvp
def perron_root(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The spectral radius. It has no derivative where it is zero or a repeated eigenvalue.

    It is NaN if the entries of a block's powers span more than the floats do, and that matters.
    """
    blocks = _irreducible_blocks(matrix)
    return jnp.where(jnp.all(blocks == 0), 0, _checked_gelfand(blocks))


@perron_root.defjvp
def _perron_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The powers of a cycle never settle. A shift leaves one eigenvalue of the largest modulus.
    root = perron_root(*primals)
    shifted = primals[0] + lax.stop_gradient(root) * jnp.eye(len(primals[0]))
    return root, jax.jvp(_checked_gelfand, (shifted,), tangents)[1]
