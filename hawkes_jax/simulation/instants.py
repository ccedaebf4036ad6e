"""Times that can add short waits to late moments. In float32 that takes twice the precision."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class CompensatedTime(NamedTuple):
    """The time `rounded + error`, where `error` is below the spacing of floats at `rounded`.

    In float64 there is no `error`.
    """

    rounded: Float[Array, "..."]
    error: Float[Array, "..."] | None

    @staticmethod
    def zero(shape: tuple[int, ...]) -> "CompensatedTime":
        zeros = jnp.zeros(shape)
        return CompensatedTime(zeros, None if zeros.dtype == jnp.float64 else zeros)

    def after(self, wait: Float[Array, "..."]) -> "CompensatedTime":
        """The instant `wait` later, by Knuth's two-sum."""
        if self.error is None:
            return CompensatedTime(self.rounded + wait, None)
        wait = wait + self.error
        total = self.rounded + wait
        part = total - self.rounded
        return CompensatedTime(total, (self.rounded - (total - part)) + (wait - part))

    def is_by(self, time: Float[Array, "..."]) -> Bool[Array, "..."]:
        """Whether this instant is no later than `time`."""
        return self.rounded <= time if self.error is None else time - self.rounded >= self.error

    def ceiling(self) -> Float[Array, "..."]:
        """The least float that is not earlier. It compares with floats as the instant would."""
        if self.error is None:
            return self.rounded
        return jnp.where(self.error > 0, jnp.nextafter(self.rounded, jnp.inf), self.rounded)

    def until(self, time: Float[Array, "..."]) -> Float[Array, "..."]:
        """How long it is from this instant to `time`."""
        return time - self.rounded if self.error is None else time - self.rounded - self.error
