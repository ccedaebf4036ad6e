"""What the phase-type laws share: a stay is the time until a Markov chain is absorbed.

With initial distribution θ, sub-generator S and exit rates s = −S1,

    P(stay > x) = θᵀ exp(Sx) 1,    density = θᵀ exp(Sx) s,    E[stayᵏ] = k! θᵀ (−S)⁻ᵏ 1

(Neuts, "Matrix-geometric solutions in stochastic models", 1981, chapter 2).
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_jax._utils.bijectors import Generator, Simplex
from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.validation import Constraint
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.service.base import ContinuousService
from hawkes_jax.numerics.expm import MetzlerMatrix, expm_multiply
from hawkes_jax.numerics.fast_math import exponential, uniform
from hawkes_jax.numerics.loops import scan, while_loop
from hawkes_jax.numerics.threefry import split

# Room for the rounding of numbers that were written in, or have passed through, float32.
_SLACK = 1e-6


def _is_generator(matrix: Any) -> Any:
    """Whether a matrix is a sub-generator in which every phase leads to one with an exit."""
    size = matrix.shape[-1]
    if matrix.shape[-2] != size:
        return False
    xp = matrix.__array_namespace__()
    diagonal = xp.eye(size, dtype=bool)
    total, exits = -xp.diagonal(matrix), -xp.sum(matrix, axis=-1)
    signs = xp.all(xp.where(diagonal, matrix < 0, matrix >= 0) & xp.isfinite(matrix))
    reaches = xp.astype(diagonal | (matrix > 0), matrix.dtype)
    for _ in range(max(size - 1, 0).bit_length()):
        reaches = xp.minimum(reaches @ reaches, 1)
    leaves = exits > 2 * xp.finfo(matrix.dtype).eps * total
    return (
        signs
        & xp.all(exits >= -_SLACK * total)
        & xp.all(xp.any((reaches > 0) & leaves[None], axis=1))
    )


GENERATOR = Constraint(
    _is_generator,
    "be a square matrix of rates with which every stay ends",
    "Make the diagonal negative, the rest not negative and no row's sum positive, and let every "
    "phase lead to a row with a negative sum.",
    ndim=2,
    bijector=Generator(),
)
PROBABILITIES = Constraint(
    lambda p: (p >= 0).all() & (abs(p.sum() - 1) <= _SLACK),
    "sum to one, with no negative entry",
    "Divide non-negative weights by their sum.",
    ndim=1,
    bijector=Simplex(),
)


class _Chain(NamedTuple):
    """Markov chains as they are simulated: each one's phase, and its time so far."""

    key: PRNGKeyArray
    phase: Int[Array, "..."]
    time: Float[Array, "..."]


class _Elimination(NamedTuple):
    """The rates between phases, those of exit, and the right-hand side, as phases are removed."""

    moves: Float[Array, "n n"]
    exits: Float[Array, " n"]
    rates: Float[Array, " n"]


class PhaseService(ContinuousService):
    """A phase-type law.

    Attributes:
        phases: The number of phases. The phase with this index is the absorbing one.
        initial: The chance of starting in each phase, θ.
        generator: The rates between phases, S. Its diagonal is minus the total rate out.
        exit_rates: The rate of leaving the system from each phase.
    """

    phases: eqx.AbstractVar[int]
    initial: eqx.AbstractVar[Float[Array, " n"]]
    generator: eqx.AbstractVar[Float[Array, "n n"]]
    exit_rates: eqx.AbstractVar[Float[Array, " n"]]
    _is_bidiagonal: ClassVar[bool] = False

    @property
    def variance(self) -> Float[Array, ""]:
        half_second_moments = until_leaving(self, self._remaining_means())
        return 2 * jnp.sum(self.initial * half_second_moments) - self.mean**2

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        valid = is_valid(self)

        def step(chain: _Chain) -> _Chain:
            key, step_key = split(chain.key)
            holding_time, phase = hop(self, step_key, chain.phase)
            return _Chain(key, phase, chain.time + holding_time)

        key, first_key = split(key)
        start = _Chain(key, first_phases(self, first_key, shape), jnp.zeros(shape))
        return while_loop(lambda end: valid & jnp.any(end.phase < self.phases), step, start).time

    def _log_survival(self, x: Float[Array, " m"]) -> Float[Array, " m"]:
        vectors, scales = expm_multiply(phase_drift(self), self.initial, x)
        return jnp.log(jnp.sum(vectors, axis=0)) + scales

    def _log_density(self, x: Float[Array, " m"]) -> Float[Array, " m"]:
        vectors, scales = expm_multiply(phase_drift(self), self.initial, x)
        flux = jnp.sum(self.exit_rates[:, None] * vectors, axis=0)
        return jnp.log(jnp.where(flux < 0, 0, flux)) + scales

    def _remaining_means(self) -> Float[Array, " n"]:
        """The mean time until leaving, from each phase."""
        return until_leaving(self, jnp.ones(self.phases))

    def _next_phase(self, phase: Int[Array, "..."], uniform: Float[Array, "..."]) -> Array:
        """The phase after each `phase`, drawn from the embedded jump chain with `uniform`."""
        moves = jnp.where(jnp.eye(self.phases, dtype=bool), 0, self.generator)
        rates = jnp.concatenate([moves, jnp.maximum(self.exit_rates, 0)[:, None]], axis=1)
        return choose(jnp.cumsum(rates, axis=1)[phase], uniform)


@jax.jit
@portable
def until_leaving(service: PhaseService, rates: Float[Array, " n"]) -> Float[Array, " n"]:
    """(−S)⁻¹ rates: from each phase, the mean of what accrues at these rates until leaving.

    It is the elimination of Grassmann, Taksar and Heyman (1985), which takes each pivot as a sum of
    rates. Nothing is subtracted, so a slow exit survives beside fast moves between phases.
    """
    others = ~jnp.eye(service.phases, dtype=bool)

    def eliminate(state: _Elimination, k: Array) -> tuple[_Elimination, None]:
        moves, exits, rates = state
        shares = moves[:, k] / (exits[k] + jnp.sum(moves[k]))
        moves = jnp.where(others & others[k], moves + jnp.outer(shares, moves[k]), 0)
        return _Elimination(moves, exits + shares * exits[k], rates + shares * rates[k]), None

    first = _Elimination(jnp.where(others, service.generator, 0), service.exit_rates, rates)
    (_, exits, rates), _ = scan(eliminate, first, jnp.arange(service.phases))
    return rates / exits


def log_survival_or_density(service: PhaseService, x: Array, is_open: Array) -> Array:
    """The log survival where `is_open`, and else the log density, from one `expm_multiply`."""
    vectors, scales = expm_multiply(phase_drift(service), service.initial, x)
    flux = jnp.sum(jnp.where(is_open, 1, service.exit_rates[:, None]) * vectors, axis=0)
    return jnp.log(jnp.where(flux < 0, 0, flux)) + scales


def phase_drift(service: PhaseService) -> MetzlerMatrix:
    """Sᵀ, the drift of the mean number in each phase."""
    together = jnp.ones((service.phases, service.phases), dtype=bool)
    return MetzlerMatrix(service.generator.T, together, service.exit_rates)


def is_bidiagonal(service: PhaseService) -> bool:
    """Whether S is so for any parameters: a phase leads only to the next, or out."""
    return service._is_bidiagonal


def remaining_means(service: PhaseService) -> Float[Array, " n"]:
    """(−S)⁻¹ 1: the mean time to absorption from each phase."""
    return service._remaining_means()


def longest_mean_stay(service: PhaseService) -> Float[Array, ""]:
    """The largest mean time to leave, over the phases. Every e times this, survival falls by e."""
    return jnp.max(remaining_means(lax.stop_gradient(service)))


def first_phases(service: PhaseService, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """The phases in which new arrivals start."""
    return choose(jnp.cumsum(service.initial), uniform(key, shape))


def hop(service: PhaseService, key: PRNGKeyArray, phase: Int[Array, "..."]) -> tuple[Array, Array]:
    """One jump of each chain: its holding time and its next phase. An absorbed chain stays so."""
    uniforms = uniform(key, (2, *phase.shape))
    inside = phase < service.phases
    current = jnp.where(inside, phase, 0)
    stay = exponential(uniforms[0]) * (-1 / jnp.diagonal(service.generator))[current]
    following = service._next_phase(current, uniforms[1])
    return jnp.where(inside, stay, 0), jnp.where(inside, following, phase)


def choose(cumulative: Float[Array, "... n"], uniform: Float[Array, "..."]) -> Array:
    """An index with chances in proportion to the steps of `cumulative`, by inversion."""
    passed = cumulative[..., :-1] <= uniform[..., None] * cumulative[..., -1:]
    return jnp.sum(passed, axis=-1, dtype=jnp.int32)
