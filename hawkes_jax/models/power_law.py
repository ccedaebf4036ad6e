"""The power-law kernel n (p − 1) / c · (1 + t/c)⁻ᵖ of Omori and Utsu, as a sum of exponentials.

See Ogata, "Statistical models for earthquake occurrences and residual analysis for point
processes", 1988. The kernel is a gamma mixture of exponentials,

    (1 + t/c)⁻ᵖ = ∫ s^(p−1) exp(−s) exp(−st/c) ds / Γ(p),

and the trapezoid rule in log s converges geometrically (Beylkin and Monzón, "Approximation by
exponential sums revisited", 2010). Its step and its first node are smooth in p, so the number of
nodes is fixed and every result is differentiable in the exponent.
"""

import datetime
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.bijectors import Interval
from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.validation import NON_NEGATIVE, POSITIVE, Constraint, Numbers, constant
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.kernels import KernelHawkes
from hawkes_jax.models.parameters import parameter
from hawkes_jax.models.seasonality import Seasonality
from hawkes_jax.models.service.base import Service

NODES = 40
_EXPONENT = Constraint(
    lambda p: (p > 1) & (p < math.inf),
    "be above 1 and finite",
    "At 1 or below, one arrival would set off infinitely many.",
    bijector=Interval(1),
)


@jax.jit
@portable
def power_law_nodes(exponent: Array) -> tuple[Float[Array, "... 40"], Float[Array, "... 40"]]:
    """Masses that sum to 1, and rates s: Σ mass · s · exp(−st) ≈ (p − 1) (1 + t)^−p.

    The rates fall. The last stands for all the rule's slower nodes, whose masses and whose
    contributions at t = 0 are geometric series, and it matches the sums of both.
    """
    p = jnp.asarray(exponent)[..., None]
    step, fastest = (1.8 + 0.7 * p) ** -0.5, p + 4.6 * jnp.sqrt(p) + 4.5
    with jax.numpy_rank_promotion("allow"):
        x, is_last = -step * constant(np.arange(float(NODES))), np.arange(NODES) == NODES - 1
        mass_ratio, jump_ratio = -jnp.expm1(-step * (p - 1)), -jnp.expm1(-step * p)
        log_masses = (p - 1) * x - fastest * jnp.expm1(x)
        log_masses -= jnp.where(is_last, jnp.log(mass_ratio), 0)
        rates = fastest * jnp.exp(x) * jnp.where(is_last, mass_ratio / jump_ratio, 1)
    return jax.nn.softmax(log_masses, axis=-1), rates


class PowerLawHawkes(KernelHawkes):
    """Self-exciting arrivals with a long memory: Omori's law of aftershocks.

    Each arrival adds n (p − 1) / c · (1 + t/c)⁻ᵖ to the intensity, a time t later. With marks it
    is divided by their mean, so that n stays the branching ratio.

    The kernel is held as 40 exponentials, so every cost is linear in the number of events. Its
    integral is exact, and its relative error is below 1e-5 up to t = 1e7 c, or for p > 2 until it
    has fallen to 1e-14 of its start. Later it fades exponentially.

    Args:
        baseline: The intensity without excitation, as for `Hawkes`.
        branching_ratio: The mean number of arrivals that one sets off directly, n.
        exponent: The power of the tail, p, above 1. A large one is an exponential of rate p / c.
        cutoff: The time after which the power law sets in, c.
        initial_excitation: What each of the `exponentials` adds at time 0. `condition` sets it.
        marks: As for `Hawkes`.
        seasonality: As for `Hawkes`.
        origin: As for `Hawkes`.
        unit: As for `Hawkes`.

    Attributes:
        jump: The kernel at 0.
        decay: The kernel at 0 over its integral, (p − 1) / c.

    Raises:
        ValueError: If a parameter is out of its range, or all marks are zero.

    Examples:
        >>> arrivals = hj.PowerLawHawkes(1.0, branching_ratio=0.5, exponent=2.0, cutoff=1.0)
        >>> print(arrivals.kernel([0.0, 1.0, 9.0]).round(4))
        [0.5   0.125 0.005]
    """

    branching_ratio: Any = parameter(NON_NEGATIVE)  # pyright: ignore[reportIncompatibleMethodOverride]
    exponent: Any = parameter(_EXPONENT)
    cutoff: Any = parameter(POSITIVE)

    if TYPE_CHECKING:  # The constructor is generated. This shows it to editors and to the manual.

        def __init__(
            self,
            baseline: Numbers | Baseline,
            branching_ratio: Numbers,
            exponent: Numbers,
            cutoff: Numbers,
            *,
            initial_excitation: Numbers | None = None,
            marks: Service | None = None,
            seasonality: Seasonality | None = None,
            origin: datetime.datetime | float | None = None,
            unit: str | None = None,
        ) -> None: ...

    def exponentials(self) -> tuple[Float[Array, " decays"], Float[Array, " decays"]]:
        """The 40 exponentials that stand for the kernel.

        Returns:
            Their jumps and their decays, the fastest first.
        """
        masses, rates = power_law_nodes(self.exponent)
        decays = rates / jnp.asarray(self.cutoff)[..., None]
        return masses * decays * jnp.asarray(self._integral())[..., None], decays

    def _components(self) -> int:
        return NODES

    def _is_consistent(self) -> Any:
        return True if self.marks is None else self.marks.mean > 0

    def _inconsistency(self) -> str:
        return "marks has a mean of zero, by which the kernel is divided. Pass positive marks."

    def _integral(self) -> Array:
        return self.branching_ratio / self._mean_mark

    def _offspring(self) -> Array:
        return self.branching_ratio

    @property
    def jump(self) -> Float[Array, ""]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The kernel at 0."""
        return self._integral() * self.decay

    @property
    def decay(self) -> Float[Array, ""]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The kernel at 0 over its integral, (p − 1) / c."""
        return self._nan_if_invalid((self.exponent - 1) / self.cutoff)
