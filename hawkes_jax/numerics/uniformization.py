"""A differential Lyapunov equation as a Poisson mixture of the steps of a discrete one.

This is uniformization (Jensen, "Markoff chains as an aid in the study of Markoff processes", 1953).
Write x' = Ax and F' = AF + FAᵀ + noise(x) as y' = Ly. If r is twice the fastest rate of the Metzler
matrix A, then I + L / r has no negative entry, and

    y(t) = Σₘ exp(−rt) (rt)ᵐ / m! × (I + L / r)ᵐ y(0).

A term costs O(n³) however many sources x has, and there are about rt of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax.numerics.expm import MetzlerMatrix, fastest_flow
from hawkes_jax.numerics.linalg import matmul, matvec
from hawkes_jax.numerics.loops import batch_max, bounded_loop

_BLOCK = 32


class _Mixture(NamedTuple):
    """The weighted mean of the terms from one on, by Horner's rule, and that one's share of it."""

    sources: Float[Array, " k"]
    solution: Float[Array, "n n"]
    share: Float[Array, ""]


def terms_needed(drift: MetzlerMatrix, t: Float[Array, ""], depth: int) -> Float[Array, ""]:
    """How many terms leave out less than rounding, for every member of a batch.

    Growth moves the weight to later terms. `depth` bounds the length of the chains of flows in A.
    """
    mean = lax.stop_gradient(2 * (fastest_flow(drift) + jnp.max(-drift.leak, initial=0)) * t)
    return batch_max(jnp.ceil(mean + 8 * jnp.sqrt(mean) + 12 + 2 * depth))


def uniformized_lyapunov(
    drift: MetzlerMatrix,
    noise: Callable[[Float[Array, " k"]], Float[Array, "n n"]],
    start: Float[Array, " k"],
    t: Float[Array, ""],
    terms: Float[Array, ""],
    *,
    most_terms: int,
) -> Float[Array, "n n"]:
    """F(t) from F = 0, where the sources are the first k entries of x and begin at `start`."""
    rate, sources = 2 * fastest_flow(drift), len(start)
    half_step = jnp.eye(len(drift.leak)) / 2 + drift.matrix / rate
    among_sources = half_step[:sources, :sources]

    def add_term(index: Array, later: _Mixture) -> _Mixture:
        half = matmul(half_step, later.solution) + noise(later.sources / (2 * rate))
        moved = later.sources / 2 + matvec(among_sources, later.sources)
        # Only ratios of weights are formed, since exp(−rt) underflows.
        own, rest = later.share * jnp.maximum(terms - index.astype(t.dtype), 1), rate * t
        share, kept = own / (own + rest), rest / (own + rest)
        return _Mixture(share * start + kept * moved, kept * (half + half.T), share)

    last = _Mixture(start, jnp.zeros_like(half_step), jnp.ones_like(t))
    blocks = -(-most_terms // _BLOCK)
    return bounded_loop(add_term, last, terms, blocks=blocks, block_size=_BLOCK).solution
