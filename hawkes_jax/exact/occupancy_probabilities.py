"""Where an arrival of each age is found: the curves that drive the characteristic ODE."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax.models.occupants import Occupants, occupants_by_phase, still_present
from hawkes_jax.models.queue import Model, Queue, phases_of
from hawkes_jax.models.service.phases import PhaseService, longest_mean_stay, phase_drift
from hawkes_jax.models.service.survival import SurvivalFunction, cell_ages
from hawkes_jax.numerics.expm import expm_metzler, expm_multiply
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.radau import POINTS


class OccupancyProbabilities(eqx.Module):
    """The chance that an arrival is counted in each of some places, by its age."""

    @property
    @abc.abstractmethod
    def places(self) -> int:
        """The number of places."""

    @abc.abstractmethod
    def on_cell(self, young: Array, old: Array) -> Float[Array, "points places"]:
        """The chances at the collocation points between two ages."""

    def breaks(self) -> Float[Array, " breaks"]:
        """Sorted ages at which cells must end."""
        return jnp.zeros(0)

    def mean(self) -> Float[Array, ""]:
        """The mean stay, or 0 if there is none."""
        return jnp.zeros(())

    def reach(self) -> Float[Array, ""]:
        """An age past which every chance is below rounding."""
        return jnp.zeros(())

    def beyond(self, covered: Float[Array, " places"]) -> Float[Array, " places"]:
        """The integral of each chance past the reach, given that up to it."""
        return jnp.zeros_like(covered)

    def occupants(self, t: Float[Array, ""]) -> Occupants | None:
        """Where those present at time 0 are at time `t`."""
        return None


class Nowhere(OccupancyProbabilities):
    """No place, for results about the arrivals alone."""

    @property
    def places(self) -> int:
        return 0

    def on_cell(self, young: Array, old: Array) -> Array:
        return jnp.zeros((len(POINTS), 0))


def _phase_occupants(queue: Queue, t: Array) -> Occupants | None:
    service, found = phases_of(queue), occupants_by_phase(queue)
    if service is None or found is None:
        return None
    return found._replace(
        chances=matmul(found.chances, expm_metzler(phase_drift(service), t).matrix.T)
    )


class InSystem(OccupancyProbabilities):
    """One place: the system."""

    queue: Queue
    curve: SurvivalFunction

    def __init__(self, queue: Queue) -> None:
        self.queue, self.curve = queue, queue.service._curve()

    @property
    def places(self) -> int:
        return 1

    def on_cell(self, young: Array, old: Array) -> Array:
        return self.curve.on_cell(young, old)[:, None]

    def breaks(self) -> Array:
        return self.curve.breaks

    def mean(self) -> Array:
        return self.queue.service.mean

    def reach(self) -> Array:
        if (service := phases_of(self.queue)) is not None:
            return 200 * longest_mean_stay(service)
        return self.curve.reach(self.mean())

    def beyond(self, covered: Array) -> Array:
        if phases_of(self.queue) is not None:
            return jnp.zeros_like(covered)
        # A power tail outlasts any reach. For a light one the difference would only be error.
        heavy = lax.stop_gradient(self.reach() > 2.0**60 * self.mean())
        return jnp.where(heavy, self.mean() - covered, 0)

    def occupants(self, t: Array) -> Occupants | None:
        if self.queue.initial_ages is not None:
            chances = still_present(self.queue, t)
            return Occupants(jnp.ones_like(chances), chances[:, None])
        if (found := _phase_occupants(self.queue, t)) is None:
            return None
        return Occupants(found.counts, jnp.sum(found.chances, axis=1, keepdims=True))


class InPhases(OccupancyProbabilities):
    """One place for each phase."""

    queue: Queue
    service: PhaseService

    @property
    def places(self) -> int:
        return self.service.phases

    def on_cell(self, young: Array, old: Array) -> Array:
        drift = phase_drift(self.service)
        vectors, scales = expm_multiply(drift, self.service.initial, cell_ages(young, old))
        return (vectors * jnp.exp(scales)).T

    def mean(self) -> Array:
        return self.service.mean

    def reach(self) -> Array:
        return 200 * longest_mean_stay(self.service)

    def occupants(self, t: Array) -> Occupants | None:
        return _phase_occupants(self.queue, t)


def presence_of(model: Model, of: str) -> OccupancyProbabilities:
    """The places that `of` counts: `"queue"`, `"phases"`, or none for anything else."""
    if isinstance(model, Queue) and of == "queue":
        return InSystem(model)
    if isinstance(model, Queue) and of == "phases" and (service := phases_of(model)) is not None:
        return InPhases(model, service)
    return Nowhere()
