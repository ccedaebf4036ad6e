"""The Hawkes/M/c+M queue as a quasi-birth-death process, by a Laguerre-Galerkin projection.

The level is the number in the system, and the phase is the excitation y. With baseline μ, jump α
and decay β, the generator of y has a part with no arrival and a part with one:

    L₀f = −βy f′ − (μ + y) f,    L₁f = (μ + y) f(y + α).

Both are projected on the first Laguerre polynomials of the gamma law with y's steady mean and
variance, of shape 2μ/β and scale α / (2 (1 − α/β)). The blocks of `numerics/qbd.py` are then
A = L₁ and T = L₀ + L₁. With c servers and patience of rate γ, dₙ = min(n, c) + γ (n − c)⁺, since
time is counted in mean services here. Daw and Pender, *Queues Driven by Hawkes Processes*, leave
this queue open.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hawkes_jax._utils.validation import constant
from hawkes_jax.numerics.laguerre import euler_operator, forward_difference, times_x
from hawkes_jax.numerics.qbd import Blocks, rate_matrix, repeating_generator, solve

UNLIMITED = 2**30 + 2**29


class Rates(NamedTuple):
    """All that results can be differentiated in, with the mean service as the unit of time."""

    baseline: Float[Array, ""]
    jump: Float[Array, ""]
    decay: Float[Array, ""]
    abandonment: Float[Array, ""]
    within: Float[Array, ""]

    @property
    def load(self) -> Float[Array, ""]:
        """The long-run arrival rate, which in this unit is the offered load."""
        return self.baseline * (self.decay / (self.decay - self.jump))


class Levels(eqx.Module):
    """The levels of the chain. The numbers are traced, so that another compiles nothing.

    Attributes:
        servers: c.
        capacity: The most in the system, or `UNLIMITED`.
        repeating: Whether nobody leaves or is blocked, so that all levels from c on are alike.
    """

    servers: Int[Array, ""]
    capacity: Int[Array, ""]
    repeating: bool = eqx.field(static=True)

    def busy(self, level: Array) -> Array:
        return jnp.minimum(level, self.servers).astype(float)

    def waiting(self, level: Array) -> Array:
        return jnp.maximum(level - self.servers, 0).astype(float)

    def down_rate(self, rates: Rates, level: Array) -> Array:
        """dₙ."""
        return self.busy(level) + rates.abandonment * self.waiting(level)


def blocks_of(rates: Rates, size: int) -> Blocks:
    """The projection on `size` polynomials. A jump of zero needs no special case.

    That on fewer is its leading block, since a difference lowers the degree.
    """
    shape, step = 2 * rates.baseline / rates.decay, 2 * (rates.decay - rates.jump) / rates.decay

    def times_intensity(columns: Array) -> Array:
        return rates.baseline * columns + rates.jump / step * times_x(shape, columns)

    jumps = times_intensity(forward_difference(shape, step, size))
    up = times_intensity(jnp.eye(size)) + jumps
    return Blocks(up=up, phase=jumps - rates.decay * euler_operator(shape, size))


def constant_function(size: int) -> Float[Array, " size"]:
    """The coefficients of 1. As a reward it gives a time average."""
    return constant(np.eye(size)[0])


def relative_intensity(blocks: Blocks) -> Float[Array, " size"]:
    """The coefficients of λ / E[λ]. As a reward it gives a share of arrivals (a Palm average)."""
    return blocks.up[:, 0] / blocks.up[0, 0]


class GeometricTail(NamedTuple):
    """The levels from c on, where they are alike: πₙ₊₁ = πₙ R (Neuts, 1981).

    Attributes:
        generator: W.
        ratio: R.
        total: Σₖ Rᵏ = (I − R)⁻¹.
    """

    generator: Float[Array, "size size"]
    ratio: Float[Array, "size size"]
    total: Float[Array, "size size"]


def geometric_tail(blocks: Blocks, levels: Levels) -> GeometricTail:
    """The tail of a chain that is `repeating`."""
    down_rate, identity = levels.servers.astype(float), jnp.eye(len(blocks.up))
    generator = repeating_generator(blocks, down_rate)
    ratio = rate_matrix(blocks, generator, down_rate)
    return GeometricTail(generator, ratio, solve(identity - ratio, identity))
