"""Times of twice the working precision, so that float32 can add short waits to late times."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Instant(NamedTuple):
    """The time `rounded + error`, where `error` is below the spacing of floats at `rounded`."""

    rounded: Float[Array, "..."]
    error: Float[Array, "..."]

    def after(self, wait: Float[Array, "..."]) -> "Instant":
        """The instant `wait` later, by Knuth's two-sum."""
        wait = wait + self.error
        total = self.rounded + wait
        part = total - self.rounded
        return Instant(total, (self.rounded - (total - part)) + (wait - part))

    def ceiling(self) -> Float[Array, "..."]:
        """The least float that is not earlier. It compares with floats as the instant would."""
        return jnp.where(self.error > 0, jnp.nextafter(self.rounded, jnp.inf), self.rounded)

    def until(self, time: Float[Array, "..."]) -> Float[Array, "..."]:
        """How long it is from this instant to `time`."""
        return time - self.rounded - self.error
