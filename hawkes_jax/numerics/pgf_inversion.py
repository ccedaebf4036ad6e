"""Probabilities from a generating function P(z), by the trapezoid rule on Cauchy's integral.

On a circle of radius r with n points zⱼ, Σⱼ P(zⱼ) zⱼ⁻ᵏ / n is pₖ plus the aliased terms
±pₖ₊ₘₙ rᵐⁿ (Abate and Whitt, "Numerical inversion of probability generating functions", 1992). For a
tail the radius is near the saddle point, where the terms do not cancel (Bornemann, "Accuracy and
stability of computing high-order derivatives of analytic functions by Cauchy integrals", 2011).

The sums may need millions of points, but log P is smooth except near the angle 0. So it is solved
for only at the Chebyshev nodes of a few panels that shrink towards 0, and interpolated.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from hawkes_jax._utils.padding import power_of_two
from hawkes_jax._utils.validation import constant, float_type, is_traced
from hawkes_jax.numerics.adjoint import counted_loop
from hawkes_jax.numerics.linalg import rough_size
from hawkes_jax.numerics.loops import scan
from hawkes_jax.numerics.radau import apply

_NODES = 18
_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES
_TO_CHEBYSHEV = np.linalg.inv(np.cos(np.outer(_ANGLES, np.arange(_NODES))))

HIGHEST_LEVEL = 2**20
_CHUNK, _POINTS_PER_LEVEL = 128, 10


def z_minus_one(log_radius: Array, angle: Array) -> Complex[Array, "..."]:
    """z − 1, accurate near z = 1."""
    real = jnp.expm1(log_radius) * jnp.cos(angle) - 2 * jnp.sin(angle / 2) ** 2
    return lax.complex(real, jnp.exp(log_radius) * jnp.sin(angle))


class Contour(eqx.Module):
    """The upper half of a circle, in panels that grow geometrically from `finest` to π."""

    log_radius: Float[Array, ""]
    finest: Float[Array, ""]
    panels: int = eqx.field(static=True)

    def edges(self) -> Float[Array, " panels+1"]:
        growth = (math.pi / self.finest) ** np.linspace(0, 1, self.panels)
        return jnp.pad(self.finest * growth, (1, 0))

    def angles(self) -> Float[Array, " samples"]:
        """Where the generating function is needed."""
        edges = self.edges()
        return (edges[:-1] + jnp.diff(edges) * (1 + np.cos(_ANGLES))[:, None] / 2).ravel()

    def fit(self, values: Complex[Array, " samples"]) -> Complex[Array, "nodes panels"]:
        """Chebyshev coefficients, from values at `angles`."""
        return apply(_TO_CHEBYSHEV, values.reshape(_NODES, self.panels))

    def evaluate(self, terms: Complex[Array, "nodes panels"], angle: Array) -> Array:
        """The interpolant at any angles, by Clenshaw's recurrence."""
        edges = self.edges()
        panel = jnp.searchsorted(edges[1:-1], angle, method="compare_all")
        x = 2 * (angle - edges[panel]) / jnp.diff(edges)[panel] - 1

        def descend(last: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
            return (row[panel] + 2 * x * last[0] - last[1], last[0]), None

        zeros = jnp.zeros(angle.shape, terms.dtype)
        (first, second), _ = scan(descend, (zeros, zeros), terms, reverse=True)
        return first - x * second


class Samples(NamedTuple):
    """P = exp(log_values + i·winding·angle) × factor, at the angles of a contour.

    A part of P that may have zeros, and so has no smooth logarithm, goes in `factor`. Its size goes
    in `log_values` and the mean slope of its phase in `winding`.
    """

    log_values: Complex[Array, " samples"]
    factor: Complex[Array, " samples"] | None = None
    winding: Array | float = 0.0


def _interpolated(contour: Contour, samples: Samples, angle: Array) -> tuple[Array, Array | float]:
    """The logarithm and the `factor` of P at any angles."""
    log_values = (
        contour.evaluate(contour.fit(samples.log_values), angle) + 1j * samples.winding * angle
    )
    factor = 1.0 if samples.factor is None else contour.evaluate(contour.fit(samples.factor), angle)
    return log_values, factor


def _error_estimate(
    contour: Contour, samples: Samples, shift: Array | float
) -> Float[Array, " panels"]:
    """What interpolation may add to the average of P·exp(−shift) over the circle, by panel."""
    samples = lax.stop_gradient(samples)
    sizes = jnp.max(jnp.exp(samples.log_values.real - shift).reshape(_NODES, -1), axis=0)
    errors = jnp.abs(contour.fit(samples.log_values)[-1])
    if samples.factor is not None:
        errors *= jnp.max(jnp.abs(samples.factor).reshape(_NODES, -1), axis=0)
        errors += jnp.abs(contour.fit(samples.factor)[-1])
    return sizes * errors * jnp.diff(contour.edges()) / math.pi


def _points(size: int) -> int:
    """The length of the FFT: a power of two, at least eight times `size`."""
    return power_of_two(8 * size, 64)


def pmf_contour(size: int) -> Contour:
    """A circle inside the unit one, so that mass beyond `size` folds back only below rounding."""
    points = _points(size)
    gap = (30 if float_type() == jnp.float64 else 14) / points
    return Contour(jnp.full((), -gap), jnp.full((), 0.8 * gap), math.ceil(math.log2(4 / gap)) + 1)


def sparse_contour(size: int) -> Contour:
    """The circle of `pmf_contour` with about a third of the panels."""
    finest = min(48 / size, 0.5)
    panels = math.ceil(math.log(math.pi / finest, 6)) + 1
    return Contour(pmf_contour(size).log_radius, jnp.full((), finest), panels)


def _coefficients(contour: Contour, samples: Samples, size: int) -> Float[Array, " size"]:
    """P(X = 0 … size − 1) by an FFT."""
    points, levels = _points(size), jnp.arange(size, dtype=float)
    angle = (jnp.arange(points // 2, dtype=float) + 0.5) * (2 * math.pi / points)
    log_values, factor = _interpolated(contour, samples, angle)
    sums = jnp.fft.fft(jnp.exp(log_values) * factor, points)[:size]
    turned = sums * jnp.exp(-levels * (contour.log_radius + 1j * math.pi / points))
    return turned.real * (2 / points)


def invert_cdf(contour: Contour, samples: Samples, size: int) -> tuple[Array, Array]:
    """P(X ≤ k), the coefficients of P(z) / (1 − z), for k below `size`, and the error of each."""
    distances = jnp.abs(z_minus_one(contour.log_radius, contour.edges()[:-1]))
    error = jnp.sum(_error_estimate(contour, samples, 0.0) / distances)
    growth = jnp.exp(-contour.log_radius * jnp.arange(size, dtype=float))
    return jnp.cumsum(_coefficients(contour, samples, size)), error * growth


def invert_pmf(contour: Contour, samples: Samples, size: int) -> Float[Array, " size"]:
    """P(X = 0 … size − 1), or NaN if the interpolation is not accurate."""
    pmf = _coefficients(contour, samples, size)
    error = jnp.sum(_error_estimate(contour, samples, size * contour.log_radius))
    pmf -= lax.stop_gradient(pmf - jnp.clip(pmf, 0, 1))
    return pmf * jnp.where(error < (1e-8 if pmf.dtype == jnp.float64 else 1e-3), 1, jnp.nan)


def tail_panels(level: Any) -> int:
    """The panels of a `tail_contour`: few if these levels are known to be low."""
    return 8 if not is_traced(level) and np.all(level < 100) else 22


def tail_contour(saddle: Array, level: Array, panels: int, damping: float = 30) -> Contour:
    """A circle so far inside a finite P's radius that what folds back is below exp(−damping)."""
    gap = damping / _POINTS_PER_LEVEL / (level + 1)
    return Contour(saddle - gap, jnp.minimum(0.8 * gap, 0.1), panels)


def _add_chunk(
    terms_at: Callable[..., Array], chunk: Array, constants: tuple, sums: Array
) -> Array:
    """Add the terms at some of the points, and their moduli."""
    contour, samples, levels, half, shift = constants
    positions = chunk * _CHUNK + constant(np.arange(_CHUNK) + 0.5)
    angle = jnp.minimum(positions, half - 0.5) * (math.pi / half)
    terms = jnp.where(positions < half, terms_at(contour, samples, angle, shift) / half, 0)
    total = jnp.sum((terms * jnp.exp(-1j * levels[..., None] * angle)).real, axis=-1)
    return sums + jnp.stack(
        [total, jnp.full_like(total, jnp.sum(jnp.abs(lax.stop_gradient(terms))))]
    )


def _average(
    terms_at: Callable[..., Array],
    contour: Contour,
    samples: Samples,
    levels: Array,
    top: Array,
    shift: Array,
) -> Float[Array, "2 ..."]:
    """The means of terms × exp(−i·level·angle) and of its modulus, on the contour for `top`."""
    half = _POINTS_PER_LEVEL // 2 * (jnp.where(top <= HIGHEST_LEVEL, top, 0) + 1)
    most = -(-_POINTS_PER_LEVEL // 2 * (HIGHEST_LEVEL + 1) // _CHUNK)
    return counted_loop(
        (contour, samples, levels, half, shift),
        jnp.zeros((2, *levels.shape)),
        jnp.ceil(half / _CHUNK).astype(jnp.int32),
        step=functools.partial(_add_chunk, terms_at),
        blocks=-(-most // 32),
        block_size=32,
    )


def _tail_terms(contour: Contour, samples: Samples, angle: Array, shift: Array) -> Array:
    """(P(z) − 1) / (z − 1) × exp(−shift)."""
    log_values, factor = _interpolated(contour, samples, angle)
    small = jnp.where(shift < 1, log_values, 0)
    near = (jnp.expm1(small) * factor + (factor - 1)) * jnp.exp(-shift)
    above = jnp.where(shift < 1, near, jnp.exp(log_values - shift) * factor - jnp.exp(-shift))
    return above / z_minus_one(contour.log_radius, angle)


def _is_near_one(samples: Samples) -> Array | bool:
    """Whether P stays so near 1 on the contour that P − 1 has more digits."""
    is_whole = samples.factor is None or jnp.all(samples.factor == 1) & (samples.winding == 0)
    return is_whole & (jnp.max(rough_size(samples.log_values)) < 0.5)


def _pmf_terms(contour: Contour, samples: Samples, angle: Array, shift: Array) -> Array:
    """P(z) exp(−shift), or P(z) − 1 if it `_is_near_one`."""
    (log_values, factor), is_near = _interpolated(contour, samples, angle), _is_near_one(samples)
    less_one = jnp.expm1(jnp.where(is_near, log_values, 0))
    return jnp.where(is_near, less_one, jnp.exp(log_values - shift) * factor)


def invert_log_pmf(
    contour: Contour, samples: Samples, levels: Float[Array, " levels"], top: Array
) -> Float[Array, " levels"]:
    """log P(X = level) for levels up to `top`, or NaN for one too far from the contour's saddle."""
    is_near = _is_near_one(samples)
    shift = jnp.where(is_near, 0, lax.stop_gradient(jnp.max(samples.log_values.real)))
    total, size = _average(_pmf_terms, contour, samples, levels, top, shift)
    total += is_near & (levels == 0)
    precise = total.dtype == jnp.float64
    logs = jnp.log(total) + shift - levels * contour.log_radius
    error = jnp.sum(_error_estimate(contour, samples, shift)) + (1e-12 if precise else 1e-6) * size
    return logs * jnp.where(error <= (1e-4 if precise else 3e-2) * total, 1, jnp.nan)


def invert_tail(
    contour: Contour, samples: Samples, level: Array, *, inside: Array | bool = False
) -> Float[Array, ""]:
    """P(X > level), the coefficient of z^level in (P(z) − 1) / (z − 1).

    Near that function's saddle point its terms hardly cancel. If they do, the result is NaN. If the
    contour had to stay `inside` the unit circle they always do, and only rounding is allowed for.
    """
    shift = jnp.maximum(lax.stop_gradient(jnp.max(samples.log_values.real)), 0)
    total, size = _average(_tail_terms, contour, samples, level, level, shift)
    scale = shift - level * contour.log_radius
    tail = total * jnp.exp(scale / 2) * jnp.exp(scale / 2)

    edges, precise = contour.edges(), total.dtype == jnp.float64
    distances = jnp.abs(z_minus_one(contour.log_radius, edges[1:] / 2))
    error = (
        jnp.sum(_error_estimate(contour, samples, shift) / distances)
        + (jnp.where(inside, 1e-14, 1e-11) if precise else 1e-6) * size
    )
    # No term is larger than the level times its scale.
    vanishes = (
        jnp.exp(jnp.where(level <= HIGHEST_LEVEL, jnp.log(size), jnp.log1p(level)) + scale) == 0
    )
    accurate = vanishes | (
        (error <= (1e-4 if precise else 3e-2) * total) & (level <= HIGHEST_LEVEL)
    )
    tail -= lax.stop_gradient(tail - jnp.clip(tail, 0, 1))
    return tail * jnp.where(accurate, 1, jnp.nan)
