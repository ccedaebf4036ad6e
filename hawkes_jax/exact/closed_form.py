"""First and second moments by one matrix exponential, with no special cases.

The state is z = (baseline, intensity, count, phases), whose mean obeys E[z]' = A E[z]. Let F be
Cov[z] less the phases' means on its diagonal. Then F' = AF + FAᵀ + E[intensity] B, where B = JJᵀ
without its block for the phases and J is the mean jump of z at an arrival. Nothing is divided by a
difference of rates, so resonance and criticality are ordinary points.
"""

import dataclasses

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from hawkes_jax.exact.results import Moments
from hawkes_jax.models.hawkes import starting_intensity
from hawkes_jax.models.occupants import Occupants, occupants_by_phase
from hawkes_jax.models.queue import Model, arrivals_of, phases_of
from hawkes_jax.models.service.phases import phase_drift
from hawkes_jax.numerics.expm import MetzlerMatrix, TransitionMatrix, solve_differential_lyapunov
from hawkes_jax.numerics.linalg import matmul, matvec

BASELINE, INTENSITY, COUNT, PHASES = 0, 1, 2, slice(3, None)


def arrival_jump(model: Model) -> Float[Array, " z"]:
    """J, the mean change of the state at an arrival."""
    service = phases_of(model)
    jump = jnp.array([0, arrivals_of(model).jump, 1])
    return jump if service is None else jnp.concatenate([jump, service.initial])


def state_drift(model: Model) -> MetzlerMatrix:
    """A: the flow between arrivals, plus J times the intensity."""
    arrivals, service = arrivals_of(model), phases_of(model)
    decay = arrivals.decay
    matrix = jnp.array([[0, 0, 0], [decay, -decay, 0], [0, 0, 0]])
    drift = MetzlerMatrix(matrix, jnp.eye(3, dtype=bool), jnp.array([0, decay - arrivals.jump, 0]))
    if service is not None:
        phases = phase_drift(service)
        drift = MetzlerMatrix(
            block_diag(drift.matrix, phases.matrix),
            block_diag(drift.same_block, phases.same_block),
            jnp.concatenate([drift.leak, phases.leak]),
        )
    return drift._replace(matrix=drift.matrix.at[:, INTENSITY].add(arrival_jump(model)))


def propagators(
    model: Model, t: Float[Array, ""]
) -> tuple[TransitionMatrix, Float[Array, "2 z z"]]:
    """exp(At), and the F that a unit of baseline and a unit of initial intensity produce."""
    jump = arrival_jump(model)
    noise = jnp.outer(jump, jump).at[PHASES, PHASES].set(0)
    return solve_differential_lyapunov(
        state_drift(model), jnp.stack([jnp.zeros_like(noise), noise]), t
    )


def state_moments(
    flow: TransitionMatrix, spread: Array, baseline: Array | float, intensity: Array | float
) -> tuple[Float[Array, " z"], Float[Array, "z z"]]:
    """The mean and covariance of the state, from an empty start at this intensity."""
    mean = baseline * flow.matrix[:, BASELINE] + intensity * flow.matrix[:, INTENSITY]
    excess = baseline * spread[BASELINE] + intensity * spread[INTENSITY]
    return mean, (excess + excess.T) / 2 + jnp.diag(mean.at[: PHASES.start].set(0))


def closed_form_moments(model: Model, t: Float[Array, ""], *, steady: bool) -> Moments:
    """The moments at one time. With `steady`, at a time late enough to drop the start."""
    arrivals = arrivals_of(model)
    flow, spread = propagators(model, t)
    start = starting_intensity(arrivals)
    mean, cov = state_moments(flow, spread, arrivals.baseline, 0.0 if steady else start)
    count_mean, count_var = mean[COUNT], cov[COUNT, COUNT]
    if steady:
        # Without a baseline only the initial intensity brings arrivals, and finitely many.
        brought, their_cov = state_moments(flow, spread, 0.0, start)
        count_mean = jnp.where(arrivals.baseline > 0, jnp.inf, brought[COUNT])
        count_var = jnp.where(arrivals.baseline > 0, jnp.inf, their_cov[COUNT, COUNT])
    result = Moments(
        mean[INTENSITY], cov[INTENSITY, INTENSITY], count_mean, count_var, cov[INTENSITY, COUNT]
    )
    if phases_of(model) is None:
        return result

    phase_mean, phase_cov = mean[PHASES], cov[PHASES, PHASES]
    queue_var = jnp.sum(phase_cov)
    if not steady and (occupants := occupants_by_phase(model)) is not None:
        their_mean, their_cov, their_var = _occupants(occupants, flow)
        phase_mean, phase_cov = phase_mean + their_mean, phase_cov + their_cov
        queue_var += their_var
    return dataclasses.replace(
        result,
        queue_mean=jnp.sum(phase_mean),
        queue_var=queue_var,
        intensity_queue_cov=jnp.sum(cov[INTENSITY, PHASES]),
        phase_mean=phase_mean,
        phase_cov=phase_cov,
        intensity_phase_cov=cov[INTENSITY, PHASES],
    )


def _occupants(occupants: Occupants, flow: TransitionMatrix) -> tuple[Array, Array, Array]:
    """Phase means, phase covariances and total variance of those present at time 0.

    Each moves on its own, so these are multinomial. One minus a probability is formed as the sum of
    the other probabilities, which keeps its digits at short times.
    """
    counts, first = occupants
    chances = matmul(flow.matrix[PHASES, PHASES], first.T)
    absent = 1 - jnp.sum(first, axis=1)
    gone = matvec(first, flow.lost[PHASES]) + jnp.where(absent < 0, 0, absent)
    diagonal = jnp.eye(len(chances), dtype=bool)
    elsewhere = gone + matmul((~diagonal).astype(chances.dtype), chances)
    variances = matvec(chances * elsewhere, counts)
    products = matmul(chances * counts, chances.T)
    cov = jnp.where(diagonal, variances, -(products + products.T) / 2)
    return matvec(chances, counts), cov, jnp.sum(counts * gone * jnp.sum(chances, axis=0))
