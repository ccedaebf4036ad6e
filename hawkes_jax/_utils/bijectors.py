"""Smooth maps from unconstrained vectors onto the values that a parameter may take."""

import abc
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def _exp(x: Array) -> Array:
    """The exponential, held so far inside the floats that products of results stay finite."""
    most = math.log(jnp.finfo(x.dtype).max) / 4
    return jnp.exp(jnp.clip(x, -most, most))


def _distance(bound: Any, vector: Array) -> Array:
    """exp(vector) as a distance from a bound, but never so small that rounding swallows it."""
    return jnp.maximum(_exp(vector), 2 * jnp.finfo(vector.dtype).eps * abs(bound))


class Bijector(abc.ABC):
    """A smooth one-to-one map from all real vectors onto a set of values."""

    @abc.abstractmethod
    def forward(self, vector: Array, shape: tuple[int, ...]) -> Array:
        """The value of this shape at any vector of coordinates."""

    @abc.abstractmethod
    def inverse(self, value: Array, margin: float, scale: Array | float) -> Array:
        """The coordinates of a value. One on a bound moves in by `margin` times a typical size."""


@dataclasses.dataclass(frozen=True)
class Interval(Bijector):
    """Numbers between two bounds by their logit, or beyond one bound by their log distance."""

    low: Any = None
    high: Any = None

    def forward(self, vector: Array, shape: tuple[int, ...]) -> Array:
        vector, rounding = vector.reshape(shape), 2 * jnp.finfo(vector.dtype).eps
        if self.low is None:
            return vector if self.high is None else self.high - _distance(self.high, vector)
        if self.high is None:
            return self.low + _distance(self.low, vector)
        fraction = jnp.clip(jax.nn.sigmoid(vector), rounding, 1 - rounding)
        return self.low + (self.high - self.low) * fraction

    def inverse(self, value: Array, margin: float, scale: Array | float) -> Array:
        if self.low is None and self.high is None:
            return value.ravel()
        if self.low is None or self.high is None:
            bound: Any = self.low if self.high is None else self.high
            room = (value - bound if self.high is None else bound - value).ravel()
            return jnp.log(jnp.where(room > 0, room, margin * scale))
        room = jnp.stack([value - self.low, self.high - value]).reshape(2, -1)
        width = jnp.where(self.high > self.low, self.high - self.low, 1)
        logs = jnp.log(jnp.where(room > 0, room, margin * width))
        return logs[0] - logs[1]


class Simplex(Bijector):
    """Probabilities that sum to one, by their log ratios to the first."""

    def forward(self, vector: Array, shape: tuple[int, ...]) -> Array:
        return jax.nn.softmax(jnp.pad(vector, (1, 0)))

    def inverse(self, value: Array, margin: float, scale: Array | float) -> Array:
        logs = jnp.log(jnp.where(value > 0, value, margin))
        return logs[1:] - logs[0]


class Generator(Bijector):
    """Sub-generators, by the logs of the rates between phases and, on the diagonal, of leaving."""

    def forward(self, vector: Array, shape: tuple[int, ...]) -> Array:
        rates, diagonal = _exp(vector.reshape(shape)), np.eye(shape[0], dtype=bool)
        moves = jnp.where(diagonal, 0, rates)
        total = jnp.sum(moves, axis=1)
        # A rate of leaving must survive the rounding of its row's sum.
        exits = jnp.maximum(jnp.diagonal(rates), 8 * shape[0] * jnp.finfo(vector.dtype).eps * total)
        return moves - jnp.diag(total + exits)

    def inverse(self, value: Array, margin: float, scale: Array | float) -> Array:
        rates = jnp.where(np.eye(len(value), dtype=bool), -jnp.sum(value, axis=1), value)
        return jnp.log(jnp.where(rates > 0, rates, -margin * jnp.diagonal(value)[:, None])).ravel()
