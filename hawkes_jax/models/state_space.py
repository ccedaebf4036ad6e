"""The linear state-space form of an arrival process. It is all that the engines see of one.

With K decays βₖ and D streams, the state is the excitation x, of shape (K, D):

    λᵢ(t) = μᵢ(t) + Σₖ xₖᵢ(t),    dxₖᵢ = −βₖ xₖᵢ dt,    xₖᵢ ← xₖᵢ + Jₖᵢⱼ at an arrival in stream j.

So an arrival in stream j adds the kernel Σₖ Jₖᵢⱼ exp(−βₖ t) to stream i (Hawkes, "Spectra of some
self-exciting and mutually exciting point processes", 1971). In matrix terms λ = μ + Cx, where C
sums over k. `Hawkes` is the case K = D = 1. Results have the stream as their last axis.

With marks, each arrival's jumps are multiplied by an independent Y. With a clock, all of the above
holds in the operational time τ(t), and every method here takes and gives operational time.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.runtime import tuning
from hawkes_jax._utils.validation import float_type
from hawkes_jax.models.baselines.base import Baseline, Constant, Rate
from hawkes_jax.models.marks import Marks
from hawkes_jax.models.parameters import map_by_kind
from hawkes_jax.models.seasonality import Clock
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.linalg import matvec
from hawkes_jax.numerics.perron import perron_root
from hawkes_jax.numerics.phi_functions import phi1, phi2


def critical_ratio(shape: tuple[int, int]) -> float:
    """The branching ratio from which a process of K decays and D streams has no steady state.

    A sum over either may round a ratio of 1 down, so then it lies a few roundings below 1.
    """
    return 1.0 if shape == (1, 1) else 1 - 4 * float(np.finfo(float_type()).eps)


class StateSpace(eqx.Module):
    """The form of one arrival process. `state_space_of(model)` builds it.

    Attributes:
        baselines: μ: a constant for each stream, or a `Baseline` for each.
        jumps: J, none negative. `jumps[k, i, j]` goes to stream i from an arrival in stream j.
        decays: β, all positive.
        initial_state: x(0) with μ(0) added to its first row, or `None` for x(0) = 0. No entry is
            negative, and an intensity that starts far below the baseline keeps its digits.
        marks: The law of Y, or `None` for Y = 1.
        clock: The change of time of a seasonality, or `None`. With one, μ is constant.
    """

    baselines: Float[Array, " streams"] | tuple[Baseline, ...]
    jumps: Float[Array, "decays streams streams"]
    decays: Float[Array, " decays"]
    initial_state: Float[Array, "decays streams"] | None = None
    marks: Marks | None = None
    clock: Clock | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """K and D, the shape of the excitation."""
        return self.jumps.shape[0], self.jumps.shape[1]

    @property
    def streams(self) -> int:
        return self.shape[1]

    @property
    def mean_jumps(self) -> Float[Array, "decays streams streams"]:
        """E[Y] J, which is all that the means read of the marks."""
        return self.jumps if self.marks is None else self.marks.mean * self.jumps

    def in_operational_time(self) -> "StateSpace":
        """The form without its seasonality."""
        return dataclasses.replace(self, clock=None)

    # The baseline.

    @property
    def has_varying_baseline(self) -> bool:
        return isinstance(self.baselines, tuple)

    @property
    def has_cycle(self) -> bool:
        """Whether it has a seasonality, or a baseline that never settles on one level."""
        if self.clock is not None:
            return True
        return isinstance(self.baselines, tuple) and any(b._is_cyclic for b in self.baselines)

    def _varying_rates(self) -> tuple[Baseline, ...]:
        if self.clock is not None:
            return (self.clock.cycle,)
        return self.baselines if isinstance(self.baselines, tuple) else ()

    @property
    def period(self) -> Float[Array, ""]:
        """The length of the cycle of a form that `has_cycle`. Of several, the longest."""
        return jnp.max(jnp.stack([x.period for x in self._varying_rates() if x._is_cyclic]))  # pyright: ignore

    @property
    def repeats(self) -> Bool[Array, ""]:
        """Whether the rates of all streams repeat after that `period`, from time 0 on."""
        rates: Any = self._varying_rates()
        period = self.period
        each = [x.period == period if x._is_cyclic else x._constant_from() == 0 for x in rates]
        return jnp.all(jnp.stack(each))

    @property
    def rate_edges(self) -> Float[Array, " edges"]:
        """Times between which the baseline and the clock are smooth; of a cycle, in its first."""
        return jnp.concatenate([jnp.zeros(0), *(rate._edges() for rate in self._varying_rates())])

    def _by_stream(self, read: Callable[[Rate], Array]) -> Array:
        rates = self.baselines
        if len(rates) == 1:
            return read(rates[0] if isinstance(rates, tuple) else Constant(rates[0]))[..., None]
        if not isinstance(rates, tuple):
            return jax.vmap(read, out_axes=-1)(Constant(rates))
        return jnp.moveaxis(map_by_kind(read, rates), 0, -1)

    def baseline(self, t: Float[Array, "..."] | DoubleWord) -> Float[Array, "... streams"]:
        """μ(t). The times of a log are double words."""
        if isinstance(t, DoubleWord):
            return self._by_stream(lambda rate: rate._precise_rate(t))
        return self._by_stream(lambda rate: rate._rate(t))

    def baseline_integral(self, t: Float[Array, "..."]) -> Float[Array, "... streams"]:
        """∫ μ from 0 to `t`."""
        return self._by_stream(lambda rate: rate._integral(t))

    def baseline_moments(
        self, t: Array, age: Array, width: Array, share: Array
    ) -> Float[Array, "degrees streams"]:
        """∫ μ(t − age − width·s) Pₙ(s) ds from 0 to `share`, for each Legendre polynomial Pₙ."""
        return self._by_stream(lambda rate: rate._weights(t, age, width, share))

    @property
    def mean_baseline(self) -> Float[Array, " streams"]:
        """The average of μ over all time."""
        return self._by_stream(lambda rate: rate._long_run())

    def propose_immigrants(
        self, t: Array, t_low: Array, amounts: Float[Array, "streams ..."]
    ) -> Float[Array, "2 streams ..."]:
        """A step of thinning for each varying baseline (Lewis and Shedler, 1979).

        Returns:
            How long from `t + t_low` a bound on each μᵢ takes to integrate to its amount, and the
            chance of accepting an arrival then.
        """

        def propose(rate: Any, amount: Array) -> Array:
            return jnp.stack(jnp.broadcast_arrays(*rate._propose(t, t_low, amount)))

        rates: Any = self.baselines
        if len(rates) == 1:
            return propose(rates[0], amounts[0])[:, None]
        return map_by_kind(propose, rates, amounts).swapaxes(0, 1)

    # The start.

    @property
    def unexcited_state(self) -> Float[Array, "decays streams"]:
        """The `initial_state` that x(0) = 0 stands for."""
        return jnp.pad(self.baseline(jnp.zeros(()))[None], [(0, len(self.decays) - 1), (0, 0)])

    @property
    def initial_excitation(self) -> Float[Array, "decays streams"]:
        """x(0). Its first row may be negative."""
        if self.initial_state is None:
            return jnp.zeros(self.shape)
        return self.initial_state - self.unexcited_state

    @property
    def initial_intensity(self) -> Float[Array, " streams"]:
        """λ(0)."""
        state = self.unexcited_state if self.initial_state is None else self.initial_state
        return jnp.sum(state, axis=0)

    # The intensity and its compensator.

    def background_intensity(
        self, t: Float[Array, "..."] | DoubleWord
    ) -> Float[Array, "... streams"]:
        """The intensity if nothing has arrived since time 0: μ(t) + Σₖ xₖ(0) exp(−βₖt).

        Early on it is summed from `initial_state`, so as not to cancel far below the baseline.
        """
        rate = self.baseline(t)
        if self.initial_state is None:
            return rate
        exponents = -self.decays * (t.high if isinstance(t, DoubleWord) else t)[..., None]
        return self._with_start(rate, 1.0, jnp.exp(exponents), -jnp.expm1(exponents[..., :1]))

    def background_compensator(
        self, start: DoubleWord, end: DoubleWord, length: Array, *, once: bool = False
    ) -> Float[Array, "... streams"]:
        """The integrals of `background_intensity` over intervals of this length, or just `once`."""
        total = self._by_stream(lambda x: (x._total if once else x._increments)(start, end, length))
        if self.initial_state is None:
            return total
        length = length[..., None]
        before, during = -self.decays * start.high[..., None], -self.decays * length
        left = jnp.exp(before) * phi1(during)
        faded = (-jnp.exp(before) * during * phi2(during) - jnp.expm1(before))[..., :1]
        return self._with_start(total, length, left, faded)

    def _with_start(
        self, of_baseline: Array, length: Array | float, left: Array, faded: Array
    ) -> Array:
        """`of_baseline` plus `length` times the share of x(0) that is `left`.

        `faded` is one less that share, for the first decay.
        """
        assert self.initial_state is not None
        first, left = self.unexcited_state[0], left[..., None]
        early = jnp.sum(self.initial_state * left, axis=-2) + first * faded
        late = jnp.sum(self.initial_excitation * left, axis=-2)
        return jnp.where(
            faded < 0.5,
            (of_baseline - first * length) + early * length,
            of_baseline + late * length,
        )

    def excitation(
        self, sums: Float[Array, "... decays streams"]
    ) -> Float[Array, "... decays streams"]:
        """What past arrivals add to x, from Σ exp(−βₖ × age) over those of each stream."""
        if self.streams <= tuning().unrolled_product:
            return jnp.sum(self.jumps * sums[..., None, :], axis=-1)
        return jnp.einsum("kij,...kj->...ki", self.jumps, sums, precision=lax.Precision.HIGHEST)

    # Stability and the long run.

    @property
    def branching_matrix(self) -> Float[Array, "streams streams"]:
        """G = E[Y] Σₖ Jₖ / βₖ: the mean offspring in stream i of an arrival in stream j."""
        return jnp.sum(self.mean_jumps / self.decays[:, None, None], axis=0)

    @property
    def branching_ratio(self) -> Float[Array, ""]:
        """The spectral radius of G."""
        matrix = self.branching_matrix
        return matrix[0, 0] if self.streams == 1 else perron_root(matrix)

    def with_descendants(self, immigrants: Float[Array, " streams"]) -> Float[Array, " streams"]:
        """(I − G)⁻¹ `immigrants`: the mean size of their clusters, if the process is stable."""
        identity, jumps = np.eye(self.streams), self.mean_jumps
        scaled = jumps / self.decays[:, None, None]
        # β − J is exact near criticality, where 1 − J / β is not.
        gap = (self.decays[0] * identity - jumps[0]) / self.decays[0] - scaled[1:].sum(axis=0)
        if self.streams == 1:
            return immigrants / jnp.where(gap[0] == 0, -1, gap[0])
        return jnp.linalg.solve(gap, immigrants)

    @property
    def is_stable(self) -> Bool[Array, ""]:
        """Whether the branching ratio is below 1, which is so if and only if (I − G)⁻¹ 1 > 0."""
        form = lax.stop_gradient(self)
        form = dataclasses.replace(form, jumps=form.jumps / critical_ratio(self.shape))
        sizes = form.with_descendants(jnp.ones(self.streams))
        return jnp.all((sizes > 0) & (sizes < jnp.inf))

    @property
    def mean_intensity(self) -> Float[Array, " streams"]:
        """The long-run arrival rates (I − G)⁻¹ μ, or `inf` if the process is not stable."""
        return jnp.where(self.is_stable, self.with_descendants(self.mean_baseline), jnp.inf)

    @property
    def relaxation_time(self) -> Float[Array, ""]:
        """A bound on the time in which the mean of a stable process forgets its start by 1 / e.

        It is the largest entry of −A⁻¹ 1, with A the mean drift of x (the Collatz-Wielandt bound).
        For K = D = 1 that is 1 / (β − J).
        """
        totals = self.with_descendants(jnp.full(self.streams, jnp.sum(1 / self.decays)))
        return jnp.max((1 + matvec(self.mean_jumps, totals)) / self.decays[:, None])

    def in_the_long_run(self) -> "StateSpace":
        """A form with the same limit, in which each baseline is constant unless it is a cycle.

        Where the last level is zero, the start is raised to bring as many immigrants in all.
        """
        if not isinstance(self.baselines, tuple) or all(x._is_cyclic for x in self.baselines):
            return self

        def immigrants(rate: Any) -> Array:
            return jnp.zeros(()) if rate._is_cyclic else rate._integral(rate._constant_from())

        last = tuple(x._settled() for x in self.baselines) if self.has_cycle else self.mean_baseline
        form = dataclasses.replace(self, baselines=last)
        first_row = form.unexcited_state[0] + self.decays[0] * self._by_stream(immigrants)
        return dataclasses.replace(form, initial_state=self.initial_excitation.at[0].add(first_row))
