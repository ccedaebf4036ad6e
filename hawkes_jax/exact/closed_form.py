"""First and second moments by one matrix exponential, with no special cases.

It gives Proposition 2.2 and Theorems 2.6 and 3.9 of Daw and Pender ("Queues Driven by Hawkes
Processes", 2018), for any number of decays and streams. The vector

    z = (baselines, state, counts, phases)

has each part by stream. The state is the excitation with the baseline added to its first row, and
row k scaled by β₀ / βₖ, so λᵢ = Σₖ (βₖ / β₀) stateₖᵢ. In these units an entry is β₀ times a mean
number of unborn offspring, and the state's total is conserved at criticality.

The mean obeys E[z]' = A E[z], where A is a Metzler matrix. Let F be Cov[z] less the phases' means
on its diagonal. It obeys the differential Lyapunov equation

    F' = AF + FAᵀ + Σⱼ E[λⱼ] Bⱼ,

where Δⱼ is the jump of z at an arrival in stream j, and Bⱼ is E[ΔⱼΔⱼᵀ] without its block for the
phases. So a mark Y enters A through E[Y], and the state's block of Bⱼ through E[Y²]. No term is
negative and nothing is divided by a difference of rates, so resonance and criticality are ordinary
points.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from hawkes_jax.exact.quantities import COUNT, INTENSITY, Moments, moments_from, with_endless_count
from hawkes_jax.exact.stability import relative_decays, stability_margin, starting_state
from hawkes_jax.models.occupants import Occupants
from hawkes_jax.models.service.phases import PhaseService, phase_drift
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.expm import (
    MetzlerMatrix,
    TransitionMatrix,
    expm_metzler,
    solve_differential_lyapunov,
)
from hawkes_jax.numerics.linalg import matmul, matvec


class LinearSystem:
    """The equations of z for some arrivals and, if it is given, their phase-type service.

    Attributes:
        state, counts, phases: The parts of z. The baselines come before `state`.
        phase_count: The number of phases of each stream.
        first_phases: Those of the first stream. All streams move through theirs alike.
        weights: What a unit of each entry of the state adds to the intensity of its stream.
        jumps: E[Δ], with a column for each stream.
        drift: A.
    """

    def __init__(self, form: StateSpace, service: PhaseService | None = None) -> None:
        assert form.clock is None, "A seasonality makes the drift vary."
        (decays, streams), identity = form.shape, np.eye(form.streams)
        self.form, self.phase_count = form, 0 if service is None else service.phases
        self.state = slice(streams, streams + decays * streams)
        self.counts = slice(self.state.stop, self.state.stop + streams)
        self.phases = slice(self.counts.stop, None)
        self.first_phases = slice(self.counts.stop, self.counts.stop + self.phase_count)
        self.weights = jnp.repeat(relative_decays(form), streams)

        zeros, margin = jnp.zeros(streams), jnp.sum(stability_margin(form), axis=0)
        jumps = [0 * identity, self._scaled(form.mean_jumps), identity]
        rates = [jnp.diag(jnp.concatenate([zeros, -jnp.repeat(form.decays, streams), zeros]))]
        leaks = [zeros, self.weights * jnp.tile(margin, decays), zeros]
        if service is not None:
            phases = phase_drift(service)
            jumps.append(block_diag(*[service.initial[:, None]] * streams))
            rates += [phases.matrix] * streams
            leaks += [phases.leak] * streams
        self.jumps = jnp.concatenate(jumps)
        matrix = block_diag(*rates).at[streams : 2 * streams, :streams]
        matrix = matrix.set(form.decays[0] * identity)
        matrix = matrix.at[:, self.state].add(jnp.tile(self.jumps, decays) * self.weights)
        sizes = [1] * streams + [decays * streams] + [1] * streams + [self.phase_count] * streams
        block = np.repeat(np.arange(len(sizes)), sizes)
        same_block = jnp.asarray(block[:, None] == block)
        self.drift = MetzlerMatrix(matrix, same_block, jnp.concatenate(leaks))

    def _scaled(self, jumps: Array) -> Float[Array, "state streams"]:
        return jumps.reshape(-1, self.form.streams) / self.weights[:, None]

    @property
    def initial_state(self) -> Float[Array, " state"]:
        """The state at time 0."""
        return starting_state(self.form).ravel() / self.weights

    def sources(self, state: Array | float, *, baseline: bool = True) -> Float[Array, " sources"]:
        """The baselines, or zeros, and then this state: the entries of z that drive the rest."""
        baselines = self.form.mean_baseline if baseline else jnp.zeros(self.form.streams)
        return jnp.append(baselines, jnp.broadcast_to(state, self.weights.shape))

    def totals(self, z: Float[Array, "... z"]) -> Float[Array, "... quantities"]:
        """The intensity, the count and the number in each phase, summed over the streams."""
        arrivals = matvec(z[..., self.state], self.weights), jnp.sum(z[..., self.counts], axis=-1)
        phases = z[..., self.phases].reshape(*z.shape[:-1], self.form.streams, self.phase_count)
        return jnp.concatenate([jnp.stack(arrivals, axis=-1), jnp.sum(phases, axis=-2)], axis=-1)

    def response(self, transition: Float[Array, "z z"]) -> Float[Array, "quantities state"]:
        """What a unit of each entry of the state adds to the `totals`, through exp(At)."""
        return self.totals(transition[:, self.state].T).T

    def solve(
        self, t: Float[Array, ""], *starts: Float[Array, " sources"]
    ) -> tuple[TransitionMatrix, list[tuple[Float[Array, " z"], Float[Array, "z z"]]]]:
        """exp(At), and z's mean and covariance from each of these `sources` and an empty system."""
        form, (decays, streams) = self.form, self.form.shape
        noise = self.jumps.T[:, :, None] * self.jumps.T[:, None, :]
        if form.marks is not None:
            jumps = self._scaled(form.jumps).T
            spread = form.marks.variance * jumps[:, :, None] * jumps[:, None, :]
            noise = noise.at[:, self.state, self.state].add(spread)
        noise = jnp.tile(noise.at[:, self.phases, self.phases].set(0), (decays, 1, 1))
        noise = jnp.pad(noise * self.weights[:, None, None], [(streams, 0), (0, 0), (0, 0)])
        transition, excesses = solve_differential_lyapunov(
            self.drift, noise, jnp.stack(starts, axis=1), t, depth=streams + self.phase_count + 2
        )

        def moments(sources: Array, excess: Array) -> tuple[Array, Array]:
            mean = matmul(transition.matrix[:, : len(sources)], sources[:, None])[:, 0]
            poisson = jnp.diag(mean.at[: self.phases.start].set(0))
            return mean, (excess + excess.T) / 2 + poisson

        return transition, [moments(start, excesses[i]) for i, start in enumerate(starts)]


class ClosedForm(NamedTuple):
    """The moments at one time, and the mean and covariance of z for the arrivals since time 0."""

    moments: Moments
    mean: Float[Array, " z"]
    cov: Float[Array, "z z"]


def closed_form(
    system: LinearSystem, t: Array, occupants: Occupants | None = None, *, steady: bool
) -> ClosedForm:
    """The moments at one time. With `steady`, `t` must be late enough to drop the start."""

    def totals(mean: Array, cov: Array) -> Moments:
        cov = system.totals(system.totals(cov).T)
        return moments_from(system.totals(mean), cov, by_phase=True)

    starts = [system.sources(system.initial_state)]
    if steady:
        # Without a baseline only the initial state brings arrivals, and finitely many.
        starts = [system.sources(0.0), system.sources(system.initial_state, baseline=False)]
    transition, solutions = system.solve(t, *starts)
    (mean, cov), result = solutions[0], totals(*solutions[0])
    if steady:
        result = with_endless_count(system.form, result, totals(*solutions[1]))
    elif occupants is not None:
        (matrix, lost), first = transition, system.first_phases
        result = _with_occupants(result, occupants, matrix[first, first], lost[first])
    return ClosedForm(result, mean, cov)


def _with_occupants(result: Moments, occupants: Occupants, moves: Array, left: Array) -> Moments:
    """Add those present at time 0, given the chances of each move between phases and of leaving.

    Each moves on its own, so they are multinomial. One minus a probability is formed as the sum of
    the other probabilities, which keeps its digits at short times.
    """
    assert result.queue_var is not None
    assert result.phase_mean is not None
    assert result.phase_cov is not None
    counts, first = occupants
    chances = matmul(moves, first.T)
    absent = 1 - jnp.sum(first, axis=1)
    gone = matvec(first, left) + jnp.where(absent < 0, 0, absent)
    diagonal = jnp.eye(len(chances), dtype=bool)
    elsewhere = gone + matmul((~diagonal).astype(chances.dtype), chances)
    variances = matvec(chances * elsewhere, counts)
    products = matmul(chances * counts, chances.T)
    mean = result.phase_mean + matvec(chances, counts)
    return dataclasses.replace(
        result,
        queue_mean=jnp.sum(mean),
        queue_var=result.queue_var + jnp.sum(counts * gone * jnp.sum(chances, axis=0)),
        phase_mean=mean,
        phase_cov=result.phase_cov + jnp.where(diagonal, variances, -(products + products.T) / 2),
    )


# Fixed service (Theorem 2.6): those in the system are the arrivals of the last window. The paper
# subtracts moments of the count since time 0, which cancel at large times. Here the process
# restarts from its state at the window's start, and every term is non-negative.


def _window(system: LinearSystem, end: Array, width: Array, steady: bool) -> tuple[Array, Array]:
    """The mean of the count in a window, and its covariance with z restarted at the window."""
    before, state = closed_form(system, end - width, steady=steady), system.state
    (transition, _), [(mean, cov)] = system.solve(width, system.sources(before.mean[state]))
    inherited = matvec(before.cov[state, state], system.response(transition)[COUNT])
    cov = system.totals(cov)[:, COUNT] + matvec(transition[:, state], inherited)
    return system.totals(mean)[COUNT], cov


def _least(left: Array, right: Array) -> Array:
    """The minimum, with the derivative of `left` at a tie instead of a blend."""
    return jnp.where(left <= right, left, right)


def window_moments(system: LinearSystem, duration: Array, t: Array, *, steady: bool) -> Moments:
    """`closed_form` for stays of one `duration`."""
    mean, cov = _window(system, t, _least(duration, t), steady)
    cov = system.totals(cov)
    return dataclasses.replace(
        closed_form(system, t, steady=steady).moments,
        queue_mean=mean,
        queue_var=cov[COUNT],
        intensity_queue_cov=cov[INTENSITY],
    )


def window_autocovariance(
    system: LinearSystem, duration: Array, earlier: Array, lag: Array, *, steady: bool
) -> Float[Array, ""]:
    """The covariance of the queue at `earlier` and `lag` later, for stays of one `duration`.

    The queue at t counts the arrivals in the window (t − duration, t]. The first window is an old
    part and a shared one, and the second is that and a new part.
    """
    new, state = _least(duration, lag), system.state
    whole, shared = _least(duration, earlier), _least(duration - new, earlier)
    ends = jnp.stack([earlier, earlier, earlier - shared])
    windows = jax.vmap(lambda end, width: _window(system, end, width, steady)[1])
    of_whole, of_shared, of_old = windows(ends, jnp.stack([whole, shared, whole - shared]))
    over_shared, over_gap, over_new = jax.vmap(lambda t: expm_metzler(system.drift, t).matrix)(
        jnp.stack([shared, lag - new, new])
    )
    old_with_shared = matvec(system.response(over_shared)[COUNT], of_old[state])
    after_gap = matvec(over_gap[state, state], of_whole[state])
    whole_with_new = matvec(system.response(over_new)[COUNT], after_gap)
    return system.totals(of_shared)[COUNT] + old_with_shared + whole_with_new
