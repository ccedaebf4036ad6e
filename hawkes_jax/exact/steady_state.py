"""The steady moments of one stream with one decay, by forward substitution.

They are Corollaries 2.3 and 3.12 of Daw and Pender ("Queues Driven by Hawkes Processes", 2018), in
the notation of `linear_system.py`. With the gap g = β − E[Y]α, and S and θ the sub-generator and
the initial distribution of the phases Q,

    E[λ] = βμ / g,    Var[λ] = E[λ] E[Y²]α² / 2g,    κ = Var[λ] + E[λ] E[Y]α,    Cov[λ, N] = κ / g,

    −Sᵀ E[Q] = E[λ] θ,    (g − Sᵀ) c = κθ,    −SᵀF − FS = θcᵀ + cθᵀ,

where c = Cov[λ, Q] and F is Cov[Q] less E[Q] on its diagonal. If each phase leads only to the next,
S is bidiagonal, and the Lyapunov equation is solved row by row (Bartels and Stewart, "Solution of
the matrix equation AX + XB = C", 1972). No term is negative.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax.exact.linear_system import LinearSystem, MeanAndCov
from hawkes_jax.exact.quantities import Moments, with_compartments, with_endless_count
from hawkes_jax.exact.stability import stability_margin, starting_state
from hawkes_jax.numerics.contraction import contract
from hawkes_jax.numerics.loops import scan

_UNROLLED = 4


class SteadyState(NamedTuple):
    """The limits of the moments, and of z from the baselines alone and from the start alone."""

    moments: Moments
    z: MeanAndCov
    ended: MeanAndCov


class _Bidiagonal(NamedTuple):
    """S, as the rate out of each phase and the rate into it from the one before."""

    out: Float[Array, " n"]
    into: Float[Array, " n"]

    def solve(self, shift: Array | float, right: Float[Array, " n"]) -> Float[Array, " n"]:
        """(`shift` − Sᵀ)⁻¹ `right`."""

        def entry(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            out, into, own = row
            value = (own + into * before) / (shift + out)
            return value, value

        return scan(entry, jnp.zeros(()), (*self, right), unroll=_UNROLLED)[1]

    def _by_rows(self, right: Float[Array, "n n"]) -> Float[Array, "n n"]:
        def next_row(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            out, into, own = row
            values = self.solve(out, own + into * before)
            return values, values

        return scan(next_row, jnp.zeros_like(self.out), (*self, right))[1]

    def solve_lyapunov(self, right: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """The F with −SᵀF − FS = `right`. Its adjoint solves that with the phases reversed."""
        backwards = _Bidiagonal(self.out[::-1], jnp.roll(self.into[::-1], 1))

        def drained(rows: Array) -> Array:
            return contract(rows, self.out) - contract(jnp.roll(rows, 1, axis=1), self.into)

        return lax.custom_linear_solve(
            lambda excess: drained(excess) + drained(excess.T).T,
            right,
            lambda _, right: self._by_rows(right),
            lambda _, right: jnp.flip(backwards._by_rows(jnp.flip(right))),
        )


def is_triangular(system: LinearSystem) -> bool:
    """Whether `by_substitution` applies."""
    return system.form.shape == (1, 1) and (system.service is None or system.service.is_bidiagonal)


def by_substitution(system: LinearSystem) -> SteadyState:
    """The steady state. The count of its z has no limit, and is left at zero."""
    form, service = system.form, system.service
    decay, jump, gap = form.decays[0], form.mean_jumps[0, 0, 0], stability_margin(form)[0, 0]
    spread = 0 if form.marks is None else form.marks.variance * (form.jumps[0, 0, 0] / gap) ** 2
    intensity = form.mean_baseline[0] * (decay / gap)
    variance = intensity * ((jump / gap) ** 2 + spread) * gap / 2
    forcing = variance + intensity * jump
    with_count = forcing / gap
    # The start brings λ(0) / β clusters on average, each of mean size β / g.
    count = starting_state(form)[0, 0] / gap
    count_var = count * ((decay / gap) ** 2 + spread)

    moments = Moments(intensity, variance, count, count_var, with_count)
    mean = jnp.stack([form.mean_baseline[0], intensity, jnp.zeros(())])
    cov = jnp.array([[0, 0, 0], [0, variance, with_count], [0, with_count, 0]])
    if service is not None:
        drift, initial = service.drift.matrix, service.initial
        phases = _Bidiagonal(-jnp.diagonal(drift), jnp.pad(jnp.diagonal(drift, -1), (1, 0)))
        occupied = phases.solve(0, intensity * initial)
        with_intensity = phases.solve(gap, forcing * initial)
        half = contract(initial[:, None], with_intensity)
        excess = phases.solve_lyapunov(half + half.T)
        within = (excess + excess.T) / 2 + jnp.diag(occupied)
        counted = phases.solve(0, with_count * initial + with_intensity) + occupied
        across = jnp.stack([jnp.zeros_like(initial), with_intensity, counted])
        mean, cov = jnp.append(mean, occupied), jnp.block([[cov, across], [across.T, within]])
        moments = with_compartments(moments, occupied, within, with_intensity, by_phase=True)
    counts, zeros = system.counts, jnp.zeros_like(cov)
    ended = MeanAndCov(zeros[0].at[counts].set(count), zeros.at[counts, counts].set(count_var))
    return SteadyState(with_endless_count(form, moments), MeanAndCov(mean, cov), ended)
