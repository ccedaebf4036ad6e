"""The first-order linear recurrence x[i + 1] = a[i] x[i] + b[i], along the leading axis.

`_iterate` is the one serial loop. `linear_recurrence` takes the factors a and
`exponential_recurrence` their exponents. `exponential_filter` runs the latter in blocks, and
`solve_linear_ode` uses it as the exact step of a differential equation.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.runtime import tuning
from hawkes_jax.numerics.loops import scan
from hawkes_jax.numerics.parallel_scan import compose_preceding
from hawkes_jax.numerics.phi_functions import phi1, phi2


def _iterate(
    start: Array, kept: Array, added: Array, lost: Array | None = None, *, reverse: bool = False
) -> tuple[Array, Array]:
    """x after the last step, and before each.

    Given `lost`, a step is x ← kept·x + (added − lost·kept·x), and its rounding error is carried
    into the next (Kahan, "Further remarks on reducing truncation errors", 1965).
    """

    def step(state: Array, row: tuple) -> tuple[Array, Array]:
        kept, added, lost = row
        if lost is None:
            return kept * state + added, state
        x, error = kept * state
        change = (added - lost * x) + error
        total = x + change
        return jnp.stack([total, change - (total - x)]), state[0]

    first = start if lost is None else jnp.stack([start, jnp.zeros_like(start)])
    last, before = scan(step, first, (kept, added, lost), reverse=reverse)
    return last if lost is None else last[0], before


def linear_recurrence(
    kept: Float[Array, "n ..."], added: Float[Array, "n ..."]
) -> Float[Array, "n ..."]:
    """x[0], …, x[n − 1] with x[i + 1] = kept[i] x[i] + added[i] and x[0] = 0.

    An accelerator composes the steps in logarithmic depth (Blelloch, "Prefix sums and their
    applications", 1990).
    """
    kept = kept.astype(added.dtype)
    if tuning().serial_carries:
        return _iterate(jnp.zeros_like(added[0]), kept, added)[1]
    composed = lax.associative_scan(lambda a, b: (a[0] * b[0], b[0] * a[1] + b[1]), (kept, added))
    return jnp.concatenate([jnp.zeros_like(added[:1]), composed[1][:-1]])


def _by_doubling(exponents: Array, added: Array, start: Array, *, reverse: bool) -> Array:
    """`exponential_recurrence` of single numbers. Exponents add, so no factor's error compounds."""

    def compose(first: tuple, then: tuple) -> tuple:
        return first[0] + then[0], jnp.exp(-then[0]) * first[1] + then[1]

    # One more step, which changes nothing, has all the others before it.
    maps = tuple(jnp.pad(x, (1, 0) if reverse else (0, 1)) for x in (exponents, added))
    elapsed, from_zero = compose_preceding(compose, maps, (0, 0), reverse=reverse)
    return jnp.exp(-elapsed) * start + from_zero


def exponential_recurrence(
    exponents: Float[Array, "..."],
    added: Float[Array, "n ..."],
    start: Array | float = 0.0,
    *,
    reverse: bool = False,
) -> Float[Array, "n+1 ..."]:
    """x[0], …, x[n] with x[i + 1] = exp(−exponents[i]) x[i] + added[i] and x[0] = `start`.

    With `reverse`, x[n] = `start` and step i gives x[i] from x[i + 1]. Float32 would round a factor
    near 1 the same way in every step, so there the small change of x is summed with compensation.
    An accelerator takes a series of single numbers in logarithmic depth.
    """
    exponents = jnp.broadcast_to(exponents, (len(added), *exponents.shape[1:]))
    start = jnp.broadcast_to(jnp.asarray(start, added.dtype), added.shape[1:])
    if added.ndim == 1 and not tuning().scalar_loops:
        return _by_doubling(exponents, added, start, reverse=reverse)
    kept, lost = jnp.exp(-exponents), None
    if added.dtype != jnp.float64:
        slow = jnp.abs(exponents) < 0.25
        kept, lost = jnp.where(slow, 1, kept), jnp.where(slow, -jnp.expm1(-exponents), 0)
    last, before = _iterate(start, kept, added, lost, reverse=reverse)
    return jnp.concatenate([last[None], before] if reverse else [before, last[None]])


def exponential_filter(
    exponents: Float[Array, "n ..."], added: Float[Array, "n ..."]
) -> Float[Array, "n ..."]:
    """x[1], …, x[n] of `exponential_recurrence` from zero, in 2√n serial steps and not n.

    The series is cut into √n lanes that advance together from zero. A second recurrence, over the
    lanes, gives the value at which each should have started.
    """
    length = len(added)
    steps = math.isqrt(length - 1) + 1

    def in_lanes(series: Array) -> Array:
        padded = jnp.pad(series, [(0, -length % steps)] + [(0, 0)] * (series.ndim - 1))
        return padded.reshape(-1, steps, *series.shape[1:]).swapaxes(0, 1)

    exponents = in_lanes(exponents)
    own, elapsed = exponential_recurrence(exponents, in_lanes(added))[1:], jnp.cumsum(exponents, 0)
    starts = exponential_recurrence(elapsed[-1], own[-1])[:-1]
    return (own + jnp.exp(-elapsed) * starts).swapaxes(0, 1).reshape(-1, *added.shape[1:])[:length]


def solve_linear_ode(
    rates: Array, inflow: Float[Array, " n"], width: Array, start: Array | float = 0.0
) -> tuple[Float[Array, " n+1"], Float[Array, " n"]]:
    """Solve x′ = inflow − rate·x exactly, where both are constant on each step of this width.

    Returns:
        x at the ends of the steps, and its average over each.
    """
    exponents = rates * width
    ends = exponential_recurrence(exponents, width * inflow * phi1(-exponents), start)
    return ends, ends[:-1] * phi1(-exponents) + width * inflow * phi2(-exponents)
