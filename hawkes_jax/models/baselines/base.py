"""What every baseline can do. A new kind of baseline is one subclass, and no engine changes."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import FINITE, Numbers, host_floats, is_traced
from hawkes_jax.models.parameters import check, is_valid
from hawkes_jax.models.time_varying import TimeVarying
from hawkes_jax.numerics.double_word import DoubleWord, compensated_sum, host_words
from hawkes_jax.numerics.radau import integrals


class Rate(eqx.Module):
    """What the state-space form reads of a baseline μ(t), be it constant or not."""

    @abc.abstractmethod
    def _rate(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        """The baseline at `t`."""

    @abc.abstractmethod
    def _integral(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        """Its integral from 0 to `t`."""

    @abc.abstractmethod
    def _precise_rate(self, t: DoubleWord) -> Float[Array, "..."]:
        """The baseline at times of a log, which one float32 would not place in a cycle."""

    @abc.abstractmethod
    def _increments(self, start: DoubleWord, end: DoubleWord, length: Array) -> Float[Array, "..."]:
        """Its integrals over intervals of a log, each accurate however late and short it is."""

    def _total(self, start: DoubleWord, end: DoubleWord, length: Array) -> Float[Array, ""]:
        """`_increments` of a single interval, for which a baseline may have less to compile."""
        return self._increments(start, end, length)

    @abc.abstractmethod
    def _weights(
        self, t: Array, age: Array, width: Array, share: Array
    ) -> Float[Array, " degrees"]:
        """∫ baseline(t − age − width·x) Pₖ(x) dx from 0 to `share`, for each Legendre Pₖ.

        `age` is given apart, since subtracting it from a late `t` would round it away.
        """

    @abc.abstractmethod
    def _long_run(self) -> Float[Array, ""]:
        """Its average over all time."""


class Constant(Rate):
    """A plain number, as the engines see it."""

    level: Float[Array, ""]

    def _rate(self, t: Array) -> Array:
        return jnp.broadcast_to(self.level, jnp.shape(t))

    def _integral(self, t: Array) -> Array:
        return self.level * t

    def _precise_rate(self, t: DoubleWord) -> Array:
        return self._rate(t.high)

    def _increments(self, start: DoubleWord, end: DoubleWord, length: Array) -> Array:
        return self.level * length

    def _weights(self, t: Array, age: Array, width: Array, share: Array) -> Array:
        return self.level * integrals(share)

    def _long_run(self) -> Array:
        return self.level


class Baseline(Rate, TimeVarying):
    """An intensity without excitation that varies in time."""

    _is_cyclic: ClassVar[bool] = True

    def __call__(self, t: Numbers) -> Float[Array, "..."]:
        """The baseline at some times.

        Args:
            t: The times, of any shape.

        Returns:
            The rates, in the shape of `t`.

        Raises:
            ValueError: If a time is not finite, or a parameter is invalid.
        """
        check(self)
        times = FINITE.but(ndim=None).accept("t", t)
        if is_traced(t) or getattr(t, "dtype", None) == times.dtype:
            rate = self._rate(times)
        else:
            rate = _precise_rate(self, host_words(host_floats("t", t)))
        return nan_unless(is_valid(self) & FINITE.holds(times), rate)

    def _constant_from(self) -> Float[Array, ""] | None:
        """A time from which it no longer changes, or `None` for a cycle."""
        return None

    def _settled(self) -> "Baseline":
        """The baseline of the long run, from time 0 on."""
        return self

    @abc.abstractmethod
    def _edges(self) -> Float[Array, " edges"]:
        """Times between which it is close to a polynomial. For a cycle, those in the first."""

    @abc.abstractmethod
    def _room(self, decay: Array) -> Float[Array, ""]:
        """The least of μ(t) exp(decay·t) over t ≥ 0: how far below μ(0) the intensity may start."""

    @abc.abstractmethod
    def _propose(self, t: Array, t_low: Array, amount: Array) -> tuple[Array, Array]:
        """A step of thinning (Lewis and Shedler, 1979) from the double word `t + t_low`.

        Returns:
            The wait until a bound on the baseline integrates to `amount`, and the chance of
            accepting an arrival then. A step function is its own bound, so that chance is 1.
        """


@jax.jit
def _precise_rate(baseline: Baseline, words: tuple[Array, ...]) -> Array:
    return baseline._precise_rate(compensated_sum(*words))
