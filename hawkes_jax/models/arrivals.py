"""What every arrival process can do. A new kernel is one subclass, and no engine changes."""

import abc
import datetime
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Float

from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.parameters import Checked, Parametrised
from hawkes_jax.models.state_space import StateSpace

AnyArrivals = TypeVar("AnyArrivals", bound="Arrivals")


class Arrivals(Parametrised):
    """An arrival process: parameters that users name, and the state-space form that they give.

    Attributes:
        origin: The moment of time 0, or `None`. It is static.
        unit: The unit of time, or `None`. It is static.
    """

    origin: eqx.AbstractVar[datetime.datetime | float | None]
    unit: eqx.AbstractVar[str | None]
    # The `zone_key` of the origin, which `jit` would otherwise compare by its instant alone.
    _zone: tuple | None = eqx.field(static=True, default=None, init=False, repr=False)

    @abc.abstractmethod
    def _state_space(self) -> StateSpace:
        """The form. The parameters may be traced, or NumPy arrays."""

    @abc.abstractmethod
    def _with_excitation(self, excitation: Float[Array, "decays streams"]) -> Self:
        """A copy that starts at this excitation x(0). Make it with `replaced`."""


def with_shifted_baselines(model: Checked, elapsed: float) -> Checked:
    """A copy whose varying baselines have their time 0 this much later."""

    def is_baseline(node: object) -> bool:
        return isinstance(node, Baseline)

    return jax.tree.map(
        lambda node: node._shifted(elapsed) if is_baseline(node) else node,
        model,
        is_leaf=is_baseline,
    )


def with_excitation(arrivals: AnyArrivals, excitation: Any) -> AnyArrivals:
    """A copy that starts at this excitation x(0)."""
    return arrivals._with_excitation(excitation)
