"""Where an arrival of each age is: the probabilities that drive the characteristic ODE.

A compartment is a set of states in which an arrival is counted: the whole system, where the
probability is the survival function of the service, or one phase, where it is an entry of θ
exp(Sa). A `PeriodicService` has a survival function for each bin, and `by_law` reads them.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_jax._utils.validation import with_fields
from hawkes_jax.models.occupants import Occupants, occupants_by_phase, still_present
from hawkes_jax.models.queue import Model, Queue, phases_of
from hawkes_jax.models.service.base import Service, survival_function_of
from hawkes_jax.models.service.periodic import PeriodicService, stacked_laws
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


class SurvivalByBin(SurvivalFunction):
    """The survival functions of a `PeriodicService`.

    Attributes:
        service: That service.
        groups: Its laws and their survival functions, in a batch for each kind.
        positions: Where the law of each bin lies among the groups, taken end to end.
    """

    service: PeriodicService
    groups: tuple[tuple[Service, SurvivalFunction], ...]
    positions: Int[Array, " bins"]

    def __init__(self, service: PeriodicService) -> None:
        bins, batches = zip(*stacked_laws(service), strict=True)
        self.groups = tuple((laws, jax.vmap(survival_function_of)(laws)) for laws in batches)
        self.positions = jnp.asarray(np.argsort(np.concatenate(bins)), jnp.int32)
        self.service = service

    @property
    def breaks(self) -> Array:
        each = (jax.vmap(lambda one: one.breaks)(batch).ravel() for _, batch in self.groups)
        return jnp.sort(jnp.concatenate([*each]))

    def on_cell(self, t0: Array, t1: Array) -> Array:
        raise TypeError("A PeriodicService has a survival function for each bin. Use by_law.")

    def truncation_age(self, mean: Array) -> Array:
        return jnp.max(jnp.concatenate([jax.vmap(_truncation_age)(*x) for x in self.groups]))

    def thinned(self, rate: Array) -> SurvivalFunction:
        thin = jax.vmap(lambda survival: survival.thinned(rate))
        return with_fields(self, groups=tuple((laws, thin(batch)) for laws, batch in self.groups))


def _truncation_age(law: Service, survival: SurvivalFunction) -> Array:
    if isinstance(law, PhaseService):
        return 200 * longest_mean_stay(law)
    return survival.truncation_age(law.mean)


class InSystem(OccupancyProbabilities):
    """One compartment: the system. `law` is the queue's service, or within `by_law` one bin's."""

    queue: Queue
    law: Service
    survival: SurvivalFunction

    def __init__(self, queue: Queue) -> None:
        self.queue, self.law = queue, (law := queue.service)
        is_periodic = isinstance(law, PeriodicService)
        self.survival = SurvivalByBin(law) if is_periodic else survival_function_of(law)

    @property
    def compartments(self) -> int:
        return 1

    def on_cell(self, t0: Array, t1: Array) -> Array:
        return self.survival.on_cell(t0, t1)[:, None]

    def breaks(self) -> Array:
        return self.survival.breaks

    def mean_stay(self) -> Array:
        return self.law.mean

    def truncation_age(self) -> Array:
        return _truncation_age(self.law, self.survival)

    def tail_integral(self, integral: Array) -> Array:
        if isinstance(self.law, PhaseService):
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


def _is_system(node: Any) -> bool:
    return isinstance(node, InSystem)


def periodic_system(occupancy: OccupancyProbabilities) -> SurvivalByBin | None:
    """The survival functions of any `InSystem` within an occupancy, if they are by bin."""
    systems = filter(_is_system, jax.tree.leaves(occupancy, is_leaf=_is_system))
    return next((x.survival for x in systems if isinstance(x.survival, SurvivalByBin)), None)


def thinned(occupancy: OccupancyProbabilities, rate: Array) -> OccupancyProbabilities:
    """The occupancy with `SurvivalFunction.thinned` in any `InSystem` within it."""

    def thin(node: Any) -> Any:
        return with_fields(node, survival=node.survival.thinned(rate)) if _is_system(node) else node

    return jax.tree.map(thin, occupancy, is_leaf=_is_system)


def by_law(
    occupancy: OccupancyProbabilities,
    function: Callable[..., Array],
    *rows: Float[Array, "laws ..."],
) -> Float[Array, "laws ..."]:
    """`function(occupancy, *row)` if all stays had the law of one bin, stacked over the bins.

    A plain service has one law. Vectors of different lengths are padded with `inf`.
    """
    if (system := periodic_system(occupancy)) is None:
        return function(occupancy, *(row[0] for row in rows))[None]

    def of_one(law: Service, survival: SurvivalFunction, *row: Array) -> Array:
        def with_law(node: Any) -> Any:
            return with_fields(node, law=law, survival=survival) if _is_system(node) else node

        return function(jax.tree.map(with_law, occupancy, is_leaf=_is_system), *row)

    results, done = [], 0
    for group in system.groups:
        count = len(jax.tree.leaves(group)[0])
        results.append(jax.vmap(of_one)(*group, *(row[done : done + count] for row in rows)))
        done += count
    if results[0].ndim == 2:
        longest = max(result.shape[1] for result in results)
        pads = ([(0, 0), (0, longest - result.shape[1])] for result in results)
        results = [
            jnp.pad(x, pad, constant_values=jnp.inf) for x, pad in zip(results, pads, strict=True)
        ]
    return jnp.concatenate(results)


def occupancy_of(model: Model, of: str) -> OccupancyProbabilities:
    """The compartments that `of` counts: `"queue"`, `"phases"`, or none for anything else."""
    if isinstance(model, Queue) and of == "queue":
        return InSystem(model)
    if isinstance(model, Queue) and of == "phases" and (service := phases_of(model)) is not None:
        return InPhases(model, service)
    return NoCompartments()
