"""Two kinds of number with one interface: plain ones, and truncated power series.

Either fills the last axis of an array. An equation written against this interface gives values of a
generating function with the first kind, and its Taylor coefficients with the second. That is Taylor
arithmetic (Griewank and Walther, "Evaluating Derivatives", 2008, Chapter 13).
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkes_jax.numerics.exp_tail import exp_tail
from hawkes_jax.numerics.loops import scan

# The variables of a monomial, sorted and with repeats: (0, 2, 2) is x₀x₂².
Monomial: TypeAlias = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Plain:
    """Independent real or complex numbers."""

    def product(self, left: Array, right: Array) -> Array:
        return left * right

    def exp_tail(self, x: Array) -> Array:
        """eˣ − 1 − x, accurate near zero."""
        return exp_tail(x)

    def log1p(self, x: Array) -> Array:
        return jnp.log1p(x)


def divisors(monomial: Monomial) -> Iterable[tuple[Monomial, Monomial]]:
    """Every way to write a monomial as the product of two, the constant included."""
    powers = [(variable, len(list(run))) for variable, run in itertools.groupby(monomial)]
    for taken in itertools.product(*(range(power + 1) for _, power in powers)):
        pairs = list(zip(powers, taken, strict=True))
        yield (
            sum(((variable,) * k for (variable, _), k in pairs), ()),
            sum(((variable,) * (power - k) for (variable, power), k in pairs), ()),
        )


def factorial(monomial: Monomial) -> float:
    """The product of the factorials of the powers."""
    return float(math.prod(math.factorial(monomial.count(v)) for v in set(monomial)))


@dataclasses.dataclass(frozen=True)
class Series:
    """Power series with no constant term, kept to the given monomials and all their divisors."""

    terms: tuple[Monomial, ...]

    @classmethod
    def up_to(cls, monomials: Iterable[Monomial]) -> "Series":
        """The least series that holds these monomials."""
        terms = {left for monomial in monomials for left, _ in divisors(monomial) if left}
        return cls(tuple(sorted(terms, key=lambda term: (len(term), term))))

    @property
    def order(self) -> int:
        return len(self.terms[-1])

    @functools.cached_property
    def index(self) -> dict[Monomial, int]:
        return {term: position for position, term in enumerate(self.terms)}

    @functools.cached_property
    def _factors(self) -> np.ndarray:
        """For each term, the positions of its pairs of factors. Spare slots point past the end."""
        pairs = [
            [(self.index[a], self.index[b]) for a, b in divisors(term) if a and b]
            for term in self.terms
        ]
        width, spare = max(1, *map(len, pairs)), [(len(pairs), len(pairs))]
        return np.array([row + spare * (width - len(row)) for row in pairs])

    def variable(self, variable: int) -> np.ndarray:
        """The series of one variable."""
        return np.array([float(term == (variable,)) for term in self.terms])

    def expm1(self, variables: set[int]) -> np.ndarray:
        """The series of exp(the sum of these variables) − 1."""
        return np.array([(set(term) <= variables) / factorial(term) for term in self.terms])

    def quadratic_part(self, x: Array, rows: Sequence[int], columns: Sequence[int]) -> Array:
        """The entries of `x` for the products of two variables, as a matrix. Any not kept is 0."""
        terms = [[(min(row, column), max(row, column)) for column in columns] for row in rows]
        positions = np.array([[self.index.get(term, -1) for term in row] for row in terms])
        return jnp.where(positions < 0, 0, x[..., positions])

    def product(self, left: Array, right: Array) -> Array:
        """The Cauchy product, truncated."""

        def factors(x: Array, side: int) -> Array:
            padded = jnp.concatenate([x, jnp.zeros_like(x[..., :1])], axis=-1)
            return padded.at[..., self._factors[..., side]].get(mode="promise_in_bounds")

        return jnp.sum(factors(left, 0) * factors(right, 1), axis=-1)

    def _from_square(self, x: Array, weights: list) -> Array:
        """Σ weights[k] xᵏ⁺², by Horner's rule."""
        if len(weights) < 2:
            return sum(weights) * self.product(x, x)

        def horner(total: Array, weight: Array) -> tuple[Array, None]:
            return self.product(x, total + weight * x), None

        return scan(horner, jnp.zeros_like(x), jnp.array(weights[::-1]))[0]

    def exp_tail(self, x: Array, moments: Array | None = None) -> Array:
        """eˣ − 1 − x, or the mean of that at Yx if Y has these raw `moments` from order 0 on."""
        factors = [1] * (self.order + 1) if moments is None else moments
        orders = range(2, self.order + 1)
        return self._from_square(x, [factors[k] / float(math.factorial(k)) for k in orders])

    def log1p(self, x: Array) -> Array:
        return x + self._from_square(x, [-((-1) ** k) / k for k in range(2, self.order + 1)])


Algebra: TypeAlias = Plain | Series
