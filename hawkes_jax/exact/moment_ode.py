"""The ODEs of the means and covariances, which check the closed form and share no code with it.

They are Proposition 2.1 and Corollary 3.8 of Daw and Pender ("Queues Driven by Hawkes Processes",
2018). The vector z = (state / decay, counts, phases) has each part by stream, and all its entries
are numbers of arrivals. The state is the excitation with the baseline μ added to its first row.
With Δ the jump of z at an arrival, whose mark is random, or at a move between phases,

    E[z]' = A E[z] + μ,    Cov[z]' = A Cov[z] + Cov[z] Aᵀ + Σ E[rate × ΔΔᵀ].

Central moments are integrated, because raw ones would cancel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import constant
from hawkes_jax.exact.quantities import Moments, moments_from, with_endless_count, with_streams
from hawkes_jax.exact.stability import fastest_rate, settling_time, starting_state
from hawkes_jax.models.occupants import occupants_by_stream_and_phase
from hawkes_jax.models.queue import Model, state_space_of
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.stream_phases import stream_phases
from hawkes_jax.numerics import radau
from hawkes_jax.numerics.collocation import EIGENVALUES, Field, collocate
from hawkes_jax.numerics.linalg import matmul, matvec
from hawkes_jax.numerics.ode import Problem, Span, solve, tolerance

# The most entries of z. The Jacobian is dense, so a step costs the sixth power of this.
MOST_ENTRIES = 14


def entries(model: Model) -> int:
    """The size of z."""
    (decays, streams), phases = state_space_of(model).shape, stream_phases(model)
    return streams * (decays + 1) + (0 if phases is None else len(phases.streams))


def _pack(mean: Array, cov: Array) -> Array:
    """The unknowns y: the means, then the upper triangle of the covariances."""
    return jnp.concatenate([mean, cov[np.triu_indices(len(mean))]])


def _unpack(y: Array, size: int) -> tuple[Array, Array]:
    index = np.zeros((size, size), int)
    index[np.triu_indices(size)] = np.arange(size, y.shape[-1])
    return y[..., :size], y[..., np.maximum(index, index.T)]


class _State(NamedTuple):
    """The unknowns, and their values at the times passed."""

    y: Float[Array, " n"]
    values: Float[Array, "times n"]


class _MomentODE(Problem):
    """The equations. `entering` and `generator` are θ and S of all streams' phases, or empty."""

    form: StateSpace
    entering: Float[Array, "phases streams"]
    generator: Float[Array, "phases phases"]
    times: Float[Array, " times"]
    size: int = eqx.field(static=True)

    @property
    def first_phase(self) -> int:
        return self.size - len(self.entering)

    def derivative(self, y: Array) -> Array:
        form, first, streams = self.form, self.first_phase, self.form.streams
        mean, cov = _unpack(y, self.size)
        decays, jumps = jnp.repeat(form.decays, streams), form.mean_jumps.reshape(-1, streams)
        state, tile = len(decays), (1, len(form.decays))
        entering, generator = self.entering, self.generator
        jump = jnp.concatenate([jumps / decays[:, None], jnp.eye(streams), entering])
        drift = jnp.pad(generator.T, (first, 0)).at[:, :state].set(jnp.tile(jump, tile) * decays)
        # The diagonal is set apart, since J − β is exact near criticality.
        diagonal = np.arange(state)
        drift = drift.at[diagonal, diagonal].set(jumps[diagonal, diagonal % streams] - decays)

        # The rate of the squared changes: an arrival enters one phase, and a move links two.
        intensity = jnp.sum((decays * mean[:state]).reshape(form.shape), axis=0)
        moves = mean[first:, None] * generator
        entered = matvec(entering, intensity) + jnp.sum(moves, axis=0)
        noise = matmul(jump * intensity, jump.T)
        noise = noise.at[first:, first:].set(jnp.diag(entered) - moves - moves.T)
        if form.marks is not None:
            unit = form.jumps.reshape(-1, streams) / decays[:, None]
            spread = form.marks.variance * matmul(unit * intensity, unit.T)
            noise = noise.at[:state, :state].add(spread)
        carried = matmul(drift, cov)
        slopes = matvec(drift, mean).at[:streams].add(form.mean_baseline)
        return _pack(slopes, carried + carried.T + noise)

    def _scale(self, size: Array, peak: Array) -> Array:
        """What errors are measured against. A tiny entry is held to a share of its neighbours."""
        mean, cov = _unpack(jnp.maximum(size, 1e-2 * peak), self.size)
        first = self.first_phase
        level = jnp.sum(mean[: first - self.form.streams]) + jnp.sum(mean[first:])
        spread = jnp.sqrt(jnp.diagonal(cov) + 0.1 * level)
        faint = 1e-4 if size.dtype == jnp.float64 else 1e-1
        return size + faint * _pack(mean + 0.1 * level, jnp.outer(spread, spread))

    def step(self, t0: Array, t1: Array, state: _State) -> tuple[_State, tuple[Array, Array]]:
        y, newton_error = collocate(_LinearField(self), state.y, t1 - t0)
        inside, share = radau.locate(self.times, t0, t1)
        dense = jnp.where(inside[:, None], radau.interpolate(y, share), state.values)
        return _State(y[-1], dense), (y, newton_error)

    def judge(self, t0: Array, t1: Array, cell: Any, scales: Array) -> tuple[Array, Array]:
        """The scales are the peak of each moment."""
        y, newton_error = cell
        size = jnp.max(jnp.abs(y), axis=0)
        peak = jnp.maximum(scales, size)
        errors = jnp.abs(radau.coefficients(y)[-1]) + newton_error
        errors /= self._scale(size, peak) + 1e-30
        return jnp.max(jnp.nan_to_num(errors, nan=jnp.inf, posinf=jnp.inf)) / tolerance(), peak


class _LinearField(Field):
    """The right side of the equations, whose Jacobian is exact."""

    equations: _MomentODE

    def slopes(self, y: Array) -> Array:
        return jax.vmap(self.equations.derivative)(y)

    def newton_solver(self, start: Array, width: Array) -> Callable[[Array], Array]:
        jacobian = width * jax.jacfwd(self.equations.derivative)(start)
        half = constant(EIGENVALUES[::2, None, None])
        # The transpose is block upper triangular, so pivoting mixes no large moment into a small.
        inverses = jnp.linalg.inv(jnp.eye(len(jacobian)) - half * jacobian.T).mT
        # The eigenvalues come in conjugate pairs.
        inverses = jnp.stack([inverses, inverses.conj()], axis=1).reshape(-1, *jacobian.shape)
        return lambda rows: matvec(inverses, rows[:, None])

    @property
    def tolerance(self) -> float:
        return tolerance() / 1000

    @property
    def iterations(self) -> int:
        return 4


def ode_moments(model: Model, times: Float[Array, " times"], *, steady: bool) -> Moments:
    """The moments at each time, for a constant baseline and phase-type service or none."""
    form, service, size = state_space_of(model), stream_phases(model), entries(model)
    assert form.clock is None, "A seasonality makes the drift vary."
    members, reported = np.zeros((form.streams, 0)), np.zeros((0, 0))
    entering, generator = jnp.zeros((0, form.streams)), jnp.zeros((0, 0))
    if service is not None:
        members, reported = service.by_stream, service.as_reported
        entering, generator = service.initial[:, None] * members.T, service.drift.matrix.T
    ends = jnp.full_like(times, settling_time(model)) if steady else times
    problem = _MomentODE(form, entering, generator, ends, size)
    decays = jnp.repeat(form.decays, form.streams)
    mean = jnp.pad(starting_state(form).ravel() / decays, (0, size - len(decays)))
    cov = jnp.zeros((size, size))
    if (occupants := occupants_by_stream_and_phase(model)) is not None:
        weighted, last = occupants.chances.T * occupants.counts, slice(-len(entering), None)
        mean = mean.at[last].set(jnp.sum(weighted, axis=1))
        cov = cov.at[last, last].set(jnp.diag(mean[last]) - matmul(weighted, occupants.chances))
    start = _pack(mean, cov)

    fastest = fastest_rate(form) + jnp.max(-generator, initial=0)
    first = jnp.min(jnp.where(times > 0, times, jnp.inf), initial=0.25 / fastest)
    span = lax.stop_gradient(Span(first, jnp.max(ends, initial=first), jnp.zeros(0)))
    state = _State(start, jnp.zeros((len(times), len(start))))
    state, _, reached, _ = solve(problem, state, span, jnp.zeros_like(start))
    solved = jnp.where((ends <= reached) & (reached > 0), 1, jnp.nan)[:, None]

    mean, cov = _unpack(state.values * solved, size)

    def of(sums: Array) -> tuple[Array, Array]:
        return matmul(mean, sums.T), matmul(matmul(sums, cov), sums.T)

    totals = block_diag(decays[None], np.ones((1, form.streams)), reported)
    result = moments_from(*of(totals), by_phase=True)
    if form.streams > 1:
        each = jnp.eye(form.streams)
        sums = block_diag(jnp.tile(each, len(form.decays)) * decays, each, members)
        intensity, count, queue = map(of, jnp.split(sums, 3))
        result = with_streams(result, intensity[0], count, None if service is None else queue)
    return with_endless_count(form, result) if steady else result
