"""Where an arrival of each age is: the probabilities that drive the characteristic ODE.

A compartment is a set of states in which an arrival is counted: the whole system, where the
probability is the survival function of the service, or one phase, where it is an entry of θ
exp(Sa).
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax.models.occupants import Occupants, occupants_by_phase, still_present
from hawkes_jax.models.queue import Model, Queue, phases_of
from hawkes_jax.models.service.base import survival_function_of
from hawkes_jax.models.service.phases import PhaseService, longest_mean_stay, phase_drift
from hawkes_jax.models.service.survival import SurvivalFunction, cell_ages
from hawkes_jax.numerics.expm import expm_metzler, expm_multiply
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.radau import POINTS


class OccupancyProbabilities(eqx.Module):
    """The probability that an arrival is counted in each of some compartments, by its age."""

    @property
    @abc.abstractmethod
    def compartments(self) -> int:
        """The number of compartments."""

    @abc.abstractmethod
    def on_cell(self, t0: Array, t1: Array) -> Float[Array, "points compartments"]:
        """The probabilities at the collocation points between two ages."""

    def breaks(self) -> Float[Array, " breaks"]:
        """Sorted ages at which cells must end."""
        return jnp.zeros(0)

    def mean_stay(self) -> Float[Array, ""]:
        """The mean stay, or 0 if there is none."""
        return jnp.zeros(())

    def truncation_age(self) -> Float[Array, ""]:
        """An age past which every probability is below rounding."""
        return jnp.zeros(())

    def tail_integral(
        self, integral: Float[Array, " compartments"]
    ) -> Float[Array, " compartments"]:
        """The integral of each probability past the truncation age, given that up to it."""
        return jnp.zeros_like(integral)

    def occupants(self, t: Float[Array, ""]) -> Occupants | None:
        """Where those present at time 0 are at time `t`."""
        return None


class NoCompartments(OccupancyProbabilities):
    """No compartment, for results about the arrivals alone."""

    @property
    def compartments(self) -> int:
        return 0

    def on_cell(self, t0: Array, t1: Array) -> Array:
        return jnp.zeros((len(POINTS), 0))


def _phase_occupants(queue: Queue, t: Array) -> Occupants | None:
    """The phases at `t` of those present at time 0, if there are any and the service has phases."""
    service, occupants = phases_of(queue), occupants_by_phase(queue)
    if service is None or occupants is None:
        return None
    return occupants._replace(
        chances=matmul(occupants.chances, expm_metzler(phase_drift(service), t).matrix.T)
    )


class InSystem(OccupancyProbabilities):
    """One compartment: the system."""

    queue: Queue
    survival: SurvivalFunction

    def __init__(self, queue: Queue) -> None:
        self.queue, self.survival = queue, survival_function_of(queue.service)

    @property
    def compartments(self) -> int:
        return 1

    def on_cell(self, t0: Array, t1: Array) -> Array:
        return self.survival.on_cell(t0, t1)[:, None]

    def breaks(self) -> Array:
        return self.survival.breaks

    def mean_stay(self) -> Array:
        return self.queue.service.mean

    def truncation_age(self) -> Array:
        if (service := phases_of(self.queue)) is not None:
            return 200 * longest_mean_stay(service)
        return self.survival.truncation_age(self.mean_stay())

    def tail_integral(self, integral: Array) -> Array:
        if phases_of(self.queue) is not None:
            return jnp.zeros_like(integral)
        # A power tail outlasts any truncation. For a light one the difference would only be error.
        heavy = lax.stop_gradient(self.truncation_age() > 2.0**60 * self.mean_stay())
        return jnp.where(heavy, self.mean_stay() - integral, 0)

    def occupants(self, t: Array) -> Occupants | None:
        if self.queue.initial_ages is not None:
            chances = still_present(self.queue, t)
            return Occupants(jnp.ones_like(chances), chances[:, None])
        if (occupants := _phase_occupants(self.queue, t)) is None:
            return None
        return Occupants(occupants.counts, jnp.sum(occupants.chances, axis=1, keepdims=True))


class InPhases(OccupancyProbabilities):
    """One compartment for each phase."""

    queue: Queue
    service: PhaseService

    @property
    def compartments(self) -> int:
        return self.service.phases

    def on_cell(self, t0: Array, t1: Array) -> Array:
        drift = phase_drift(self.service)
        vectors, scales = expm_multiply(drift, self.service.initial, cell_ages(t0, t1))
        return (vectors * jnp.exp(scales)).T

    def mean_stay(self) -> Array:
        return self.service.mean

    def truncation_age(self) -> Array:
        return 200 * longest_mean_stay(self.service)

    def occupants(self, t: Array) -> Occupants | None:
        return _phase_occupants(self.queue, t)


def occupancy_of(model: Model, of: str) -> OccupancyProbabilities:
    """The compartments that `of` counts: `"queue"`, `"phases"`, or none for anything else."""
    if isinstance(model, Queue) and of == "queue":
        return InSystem(model)
    if isinstance(model, Queue) and of == "phases" and (service := phases_of(model)) is not None:
        return InPhases(model, service)
    return NoCompartments()
