"""Hawkes processes whose kernel is a sum of exponentials: λ(t) = λ*(t) + Σᵢ Σₖ αₖ exp(−βₖ(t − tᵢ)).

Every completely monotone kernel is a mixture of exponentials (Bernstein's theorem), so such sums
come as close to one as is wanted, and the process stays Markov.
"""

import abc
import dataclasses
import datetime
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import NON_NEGATIVE, POSITIVE, Numbers, check_length, show
from hawkes_jax.models.arrivals import BASELINE, Arrivals, long_run_baseline, one_stream
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.parameters import parameter, replaced
from hawkes_jax.models.seasonality import Seasonality
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.state_space import StateSpace, critical_ratio

_EXCITATION = NON_NEGATIVE.but(ndim=1, remedy="Pass what is left of each exponential at time 0.")


class _Derived:
    """A property that a subclass may replace with a field of the same name."""

    def __init__(self, read: Callable[[Any], Array]) -> None:
        self.read, self.__doc__ = read, read.__doc__

    def __get__(self, model: Any, owner: type | None = None) -> Array:
        if model is None:  # A dataclass would take anything else for the field's default.
            raise AttributeError(self.read.__name__)
        return self.read(model)


class KernelHawkes(Arrivals):
    """The base of Hawkes processes with a kernel of your own.

    Subclass it with the kernel's parameters as fields, and define `exponentials`. The constructor
    takes `baseline`, then your fields, then the keywords. `bounded` gives a field its range.

    Args:
        baseline: The intensity without excitation, as for `Hawkes`.
        initial_excitation: What each exponential adds to the intensity at time 0. `condition` sets
            it, and `None` is no excitation.
        marks: As for `Hawkes`.
        seasonality: As for `Hawkes`.
        origin: As for `Hawkes`.
        unit: As for `Hawkes`.

    Attributes:
        jump: The kernel at 0.
        decay: The kernel at 0 over its integral: the decay of the `Hawkes` that shares both.
        branching_ratio: The mean number of arrivals that one arrival sets off directly.

    Raises:
        ValueError: If a parameter is out of its range, or `exponentials` gives a negative jump or
            a decay that is not positive.

    Examples:
        >>> class TwoScales(hj.KernelHawkes):
        ...     ratio: float = hj.bounded(above=0)
        ...     rate: float = hj.bounded(above=0)
        ...
        ...     def exponentials(self):
        ...         decays = self.rate * jnp.array([1.0, 0.125])
        ...         return self.ratio / 2 * decays, decays
        >>> float(TwoScales(1.0, ratio=0.5, rate=2.0).mean_intensity)
        2.0
    """

    baseline: Any = parameter(BASELINE)
    initial_excitation: Any = parameter(_EXCITATION, free=False, default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._assign_options(self.baseline, self.marks, self.seasonality, self.origin, self.unit)
        for field in dataclasses.fields(self):
            value = getattr(self, field.name, None)
            is_absent = value is None and field.default is None
            if "constraint" in field.metadata and field.name != "baseline" and not is_absent:
                self._assign(**{field.name: value})
        components = self._components()
        if self.initial_excitation is not None:
            check_length(
                "initial_excitation", self.initial_excitation, components, "one for each decay"
            )
        self._check_relation()

    @abc.abstractmethod
    def exponentials(self) -> tuple[Float[Array, " decays"], Float[Array, " decays"]]:
        """The kernel as Σ jumps[k] exp(−decays[k] t), in JAX.

        Returns:
            The jumps, none negative, and as many decays, all positive. Their number must not
            depend on the values of the parameters.
        """

    def _components(self) -> int:
        """The number of exponentials."""
        shapes = [np.shape(part) for part in self.exponentials()]
        if len(shapes) != 2 or shapes[0] != shapes[1] or len(shapes[0]) != 1 or not shapes[0][0]:
            raise ValueError(
                f"exponentials of {type(self).__name__} gives the shapes {shapes}. Return a vector "
                "of jumps and one of decays, of one length."
            )
        return shapes[0][0]

    def _terms(self) -> tuple[Array, Array]:
        jumps, decays = self.exponentials()
        return jnp.asarray(jumps, float), jnp.asarray(decays, float)

    def _is_consistent(self) -> Any:
        jumps, decays = self._terms()
        return jnp.all(NON_NEGATIVE.holds(jumps) & POSITIVE.holds(decays), axis=-1)

    def _inconsistency(self) -> str:
        jumps, decays = self._terms()
        return (
            f"exponentials of {type(self).__name__} gives the jumps {show(jumps)} and the decays "
            f"{show(decays)}. No jump may be negative, and every decay must be positive."
        )

    def _state_space(self) -> StateSpace:
        jumps, decays = self._terms()
        form = StateSpace(one_stream(self.baseline), jumps[:, None, None], decays)
        if self.initial_excitation is None:
            return form
        state = form.unexcited_state + self.initial_excitation[:, None]
        return replaced(form, "initial_state", state)

    def _with_excitation(self, excitation: Any) -> Self:
        return replaced(self, "initial_excitation", jnp.maximum(excitation[:, 0], 0))

    def _nan_if_invalid(self, value: Array) -> Array:
        # Member by member, and not through the form, so that a batch's properties can be read.
        valid = NON_NEGATIVE.holds(long_run_baseline(self.baseline))
        return nan_unless(valid & KernelHawkes._is_consistent(self), value)

    def _integral(self) -> Array:
        """The integral of the kernel."""
        return jnp.sum(jnp.divide(*self._terms()), axis=-1)

    @_Derived
    def jump(self) -> Float[Array, ""]:
        """The kernel at 0."""
        return self._nan_if_invalid(jnp.sum(self._terms()[0], axis=-1))

    @_Derived
    def decay(self) -> Float[Array, ""]:
        """The kernel at 0 over its integral. With no excitation, the decays' harmonic mean."""
        jumps, decays = self._terms()
        weights = jnp.where(jnp.any(jumps > 0, axis=-1, keepdims=True), jumps, 1)
        return self._nan_if_invalid(jnp.sum(weights, axis=-1) / jnp.sum(weights / decays, axis=-1))

    @_Derived
    def branching_ratio(self) -> Float[Array, ""]:
        """The mean number of arrivals that one arrival sets off directly."""
        return self._nan_if_invalid(self._mean_mark * self._integral())

    @property
    def mean_intensity(self) -> Float[Array, ""]:
        """The long-run arrival rate, averaged over any cycle. `inf` from a branching ratio of 1."""
        ratio = self._offspring()
        is_stable = ratio < critical_ratio((self._terms()[1].shape[-1], 1))
        rate = long_run_baseline(self.baseline) / jnp.where(is_stable, 1 - ratio, 1)
        return self._nan_if_invalid(jnp.where(is_stable, rate, jnp.inf))

    def _offspring(self) -> Array:
        """The branching ratio, even if a field of your own has that name."""
        return self._mean_mark * self._integral()


class SumExpHawkes(KernelHawkes):
    """Self-exciting arrivals with several time scales, such as quick retries and slow trends.

    Each arrival adds Σ `jumps[k]` exp(−`decays[k]` t) to the intensity, a time t later.

    Args:
        baseline: The intensity without excitation, as for `Hawkes`.
        jumps: What one arrival adds to each part of the excitation. They may be zero.
        decays: The rate at which each part fades. They may be equal, and in any order.
        initial_excitation: Each part at time 0. `None` is no excitation.
        marks: As for `Hawkes`.
        seasonality: As for `Hawkes`.
        origin: As for `Hawkes`.
        unit: As for `Hawkes`.

    Attributes:
        jump: The kernel at 0, Σ `jumps`.
        decay: The kernel at 0 over its integral: the decay of the `Hawkes` that shares both.
        branching_ratio: Σ `jumps / decays`, times the mean mark.

    Raises:
        ValueError: If a parameter is out of its range, or the lengths differ.

    Examples:
        >>> arrivals = hj.SumExpHawkes(1.0, jumps=[1.0, 0.125], decays=[4.0, 0.5])
        >>> float(arrivals.branching_ratio)
        0.5
    """

    jumps: Any = parameter(NON_NEGATIVE.but(ndim=1, remedy="Pass zero or more for each decay."))
    decays: Any = parameter(POSITIVE.but(ndim=1, remedy="Pass rates above zero."))

    if TYPE_CHECKING:  # The constructor is generated. This shows it to editors and to the manual.

        def __init__(
            self,
            baseline: Numbers | Baseline,
            jumps: Numbers,
            decays: Numbers,
            *,
            initial_excitation: Numbers | None = None,
            marks: Service | None = None,
            seasonality: Seasonality | None = None,
            origin: datetime.datetime | float | None = None,
            unit: str | None = None,
        ) -> None: ...

    def exponentials(self) -> tuple[Float[Array, " decays"], Float[Array, " decays"]]:
        """The kernel's terms.

        Returns:
            `jumps` and `decays`.
        """
        return self.jumps, self.decays

    def _components(self) -> int:
        if len(self.jumps) == 0:
            raise ValueError("jumps is empty. Pass at least one jump, and as many decays.")
        check_length("decays", self.decays, len(self.jumps), "one for each of jumps")
        return len(self.jumps)

    def _is_consistent(self) -> Any:
        return True
