"""Recurrences over single numbers in logarithmic depth, for a device whose serial loops are slow.

The steps are maps of a family that is closed under composition. Composition is associative, so
⌈log₂ n⌉ rounds of doubling give every prefix (Hillis and Steele, "Data parallel algorithms", 1986).
The rounds are one short loop, where `lax.associative_scan` would write out each for XLA to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_jax._utils.runtime import tuning
from hawkes_jax.numerics.loops import scan, while_loop

Maps = TypeVar("Maps", bound=tuple)


def compose_preceding(
    compose: Callable[[Maps, Maps], Maps], maps: Maps, identity: tuple, *, reverse: bool = False
) -> Maps:
    """For each step, the composition of all the steps before it.

    Args:
        compose: From the map that acts first and the one that acts next, the map of both.
        maps: A tuple of vectors, with the coefficients of a step at each position.
        identity: The coefficients of the map that changes nothing.
        reverse: Whether the last step acts first.
    """
    length = len(maps[0])

    def shifted(maps: Maps, by: Array | int) -> Maps:
        def shift(values: Array, neutral: float) -> Array:
            widths = (0, length) if reverse else (length, 0)
            padded = jnp.pad(values, widths, constant_values=neutral)
            return lax.dynamic_slice_in_dim(padded, by if reverse else length - by, length)

        return jax.tree.map(shift, maps, identity)

    def double(maps: Maps, reach: Array) -> tuple[Maps, None]:
        return compose(shifted(maps, reach), maps), None

    return scan(double, shifted(maps, 1), 2 ** np.arange((length - 1).bit_length()))[0]


def affine_states(
    kept: Float[Array, " n"], added: Float[Array, " n"], *, reverse: bool = False
) -> Float[Array, " n"]:
    """x before each step x ← kept·x + added, from zero."""

    def compose(first: tuple, then: tuple) -> tuple:
        return first[0] * then[0], then[0] * first[1] + then[1]

    return compose_preceding(compose, (kept, added), (1, 0), reverse=reverse)[1]


def riccati_states(
    transition: Float[Array, " n"], control: Float[Array, " n"], cost: Float[Array, " n"]
) -> Float[Array, " n"]:
    """P before each step P ← J + F² P / (1 + C P), backward from zero, given F, C ≥ 0 and J ≥ 0.

    These Möbius maps compose with no subtraction (Särkkä and García-Fernández, "Temporal
    parallelization of dynamic programming and linear quadratic control", 2023).
    """
    largest = jnp.finfo(control.dtype).max  # An infinite C would make NaN of a zero J.

    def compose(first: tuple, then: tuple) -> tuple:
        (f1, c1, j1), (f2, c2, j2) = first, then
        divisor = 1 + c2 * j1
        both = jnp.minimum(c1 + f1**2 * (c2 / divisor), largest)
        return f1 * f2 / divisor, both, j2 + f2**2 * j1 / divisor

    maps = transition, jnp.minimum(control, largest), cost
    return compose_preceding(compose, maps, (1, 0, 0), reverse=True)[2]


class _Guess(NamedTuple):
    pieces: Int[Array, " n"]
    outputs: Any
    changed: Array
    rounds: Array | int


def piecewise_scan(
    step: Callable[[Any, Any], tuple[Any, tuple[Array, Any]]],
    start: Any,
    rows: Any,
    states_on: Callable[[Array], Any],
    *,
    reverse: bool = False,
) -> Any:
    """The outputs of a scan whose step is one of a few maps, such as an affine map that is clipped.

    A CPU takes the steps in turn. An accelerator guesses the piece that each step is on, finds all
    states at once, and repeats with the pieces that they imply. When none changes, the states are
    the scan's. Each round settles at least one more step, and usually a few rounds settle all.
    Reverse mode cannot differentiate it.

    Args:
        step: From a state and a row, the next state and the pair of its piece and its output. It
            must also work on vectors of states and rows.
        start: The first state.
        rows: A tree of vectors.
        states_on: From the piece of every step, the state before each.
        reverse: Whether the last step acts first.
    """
    if tuning().scalar_loops:
        return scan(step, start, rows, reverse=reverse)[1][1]

    def improve(guess: _Guess) -> _Guess:
        pieces, outputs = step(states_on(guess.pieces), rows)[1]
        return _Guess(pieces, outputs, jnp.any(pieces != guess.pieces), guess.rounds + 1)

    def unfinished(guess: _Guess) -> Array:
        return guess.changed & (guess.rounds <= len(guess.pieces))

    pieces, outputs = step(start, rows)[1]
    return while_loop(unfinished, improve, _Guess(pieces, outputs, jnp.array(True), 0)).outputs
