"""The paper's ODEs for the means and covariances (Proposition 2.1 and Corollary 3.8).

The state is x = (intensity / decay, count, phases), all of which are numbers of arrivals. Central
moments are integrated, because raw ones would cancel. No code is shared with the closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax.exact.results import Moments
from hawkes_jax.exact.times import settling_time
from hawkes_jax.models.hawkes import starting_intensity
from hawkes_jax.models.occupants import occupants_by_phase
from hawkes_jax.models.queue import Model, arrivals_of, phases_of
from hawkes_jax.numerics import radau as cells
from hawkes_jax.numerics.linalg import matmul, matvec
from hawkes_jax.numerics.ode import Problem, Span, solve, tolerance

# The Jacobian is dense, so a step costs the sixth power of this.
MOST_PHASES = 12


def _pack(mean: Array, cov: Array) -> Array:
    return jnp.concatenate([mean, cov[np.triu_indices(len(mean))]])


def _unpack(y: Array, size: int) -> tuple[Array, Array]:
    index = np.zeros((size, size), int)
    index[np.triu_indices(size)] = np.arange(size, y.shape[-1])
    return y[..., :size], y[..., np.maximum(index, index.T)]


class _State(NamedTuple):
    y: Float[Array, " n"]
    peak: Float[Array, " n"]
    values: Float[Array, "times n"]


class _Equations(Problem):
    model: Model
    times: Float[Array, " times"]

    @property
    def size(self) -> int:
        service = phases_of(self.model)
        return 2 if service is None else 2 + service.phases

    def derivative(self, y: Array) -> Array:
        arrivals, service = arrivals_of(self.model), phases_of(self.model)
        initial = jnp.zeros(0) if service is None else service.initial
        generator = jnp.zeros((0, 0)) if service is None else service.generator
        mean, cov = _unpack(y, self.size)
        jump = jnp.concatenate([jnp.array([arrivals.jump / arrivals.decay, 1]), initial])
        drift = jnp.pad(generator.T, (2, 0)).at[:, 0].set(arrivals.decay * jump)
        drift = drift.at[0, 0].set(arrivals.jump - arrivals.decay)

        # The rate of the squared changes: an arrival enters one phase, and a move links two.
        squares = jnp.outer(jump, jump).at[2:, 2:].set(jnp.diag(initial))
        moves = mean[2:, None] * generator
        moved = jnp.diag(jnp.sum(moves, axis=0)) - moves - moves.T
        noise = arrivals.decay * mean[0] * squares + jnp.pad(moved, (2, 0))
        carried = matmul(drift, cov)
        return _pack(matvec(drift, mean).at[0].add(arrivals.baseline), carried + carried.T + noise)

    def _scale(self, size: Array, peak: Array) -> Array:
        """What errors are measured against. A tiny entry is held to a share of its neighbours."""
        mean, cov = _unpack(jnp.maximum(size, 1e-2 * peak), self.size)
        level = mean[0] + jnp.sum(mean[2:])
        spread = jnp.sqrt(jnp.diagonal(cov) + 0.1 * level)
        faint = 1e-4 if size.dtype == jnp.float64 else 1e-1
        return size + faint * _pack(mean + 0.1 * level, jnp.outer(spread, spread))

    def step(
        self, young: Array, old: Array, state: _State, *, replay: bool
    ) -> tuple[_State, Array]:
        width, half = old - young, cells.EIGENVALUES[::2, None, None]
        jacobian = width * jax.jacfwd(self.derivative)(state.y)
        # The transpose is block upper triangular, so pivoting mixes no large moment into a small.
        inverses = jnp.linalg.inv(jnp.eye(len(jacobian)) - half * lax.stop_gradient(jacobian).T).mT
        # The eigenvalues come in conjugate pairs.
        inverses = jnp.stack([inverses, inverses.conj()], axis=1).reshape(-1, *jacobian.shape)

        def field(y: Array) -> tuple:
            return jax.vmap(self.derivative)(y), lambda rows: matvec(inverses, rows[:, None])

        y, unsettled = cells.collocate(field, state.y, width, sweeps=4)
        inside, share = cells.locate(self.times, young, old)
        dense = cells.interpolate(y, share)
        size = jnp.max(jnp.abs(lax.stop_gradient(y)), axis=0)
        peak = jnp.maximum(state.peak, size)
        errors = (jnp.abs(cells.coefficients(y)[-1]) + unsettled) / (
            self._scale(size, peak) + 1e-30
        )
        error = jnp.max(jnp.nan_to_num(errors, nan=jnp.inf, posinf=jnp.inf)) / tolerance()
        return _State(y[-1], peak, jnp.where(inside[:, None], dense, state.values)), error


def ode_moments(model: Model, times: Float[Array, " times"], *, steady: bool) -> Moments:
    """The moments at each time, for a constant baseline and phase-type service or none."""
    arrivals, service = arrivals_of(model), phases_of(model)
    problem = _Equations(model, jnp.full_like(times, settling_time(model)) if steady else times)
    mean = jnp.zeros(problem.size).at[0].set(starting_intensity(arrivals) / arrivals.decay)
    cov = jnp.zeros((problem.size, problem.size))
    if (occupants := occupants_by_phase(model)) is not None:
        weighted = occupants.chances.T * occupants.counts
        mean = mean.at[2:].set(jnp.sum(weighted, axis=1))
        cov = cov.at[2:, 2:].set(jnp.diag(mean[2:]) - matmul(weighted, occupants.chances))
    start = _pack(mean, cov)

    fastest = arrivals.jump + arrivals.decay
    fastest += 0 if service is None else jnp.max(-service.generator)
    first = jnp.min(jnp.where(times > 0, times, jnp.inf), initial=0.25 / fastest)
    span = lax.stop_gradient(Span(first, jnp.max(problem.times, initial=first), jnp.zeros(0)))
    state = _State(start, jnp.zeros_like(start), jnp.zeros((len(times), len(start))))
    state, reached, _ = solve(problem, state, span)
    solved = jnp.where((problem.times <= reached) & (reached > 0), 1, jnp.nan)[:, None]

    mean, cov = _unpack(state.values * solved, problem.size)
    units = jnp.ones(problem.size).at[0].set(arrivals.decay)
    mean, cov = mean * units, cov * jnp.outer(units, units)
    endless = steady & (arrivals.baseline > 0)
    fields = [mean[:, 0], cov[:, 0, 0]]
    fields += [*(jnp.where(endless, jnp.inf, x) for x in (mean[:, 1], cov[:, 1, 1])), cov[:, 0, 1]]
    if service is not None:
        parts = mean[:, 2:], cov[:, 2:, 2:], cov[:, 0, 2:]
        fields += [*(jnp.sum(part, axis=range(1, part.ndim)) for part in parts), *parts]
    return Moments(*fields)
