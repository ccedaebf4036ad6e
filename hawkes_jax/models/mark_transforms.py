"""T(z) = E[exp(Yz) − 1 − Yz] for each law of marks, free of cancellation at small z."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from hawkes_jax._utils.nan_propagation import nan_unless, undefined_slope
from hawkes_jax._utils.validation import constant
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.continuous import Gamma, LogNormal, Weibull
from hawkes_jax.models.service.discrete import Deterministic, Empirical, PaddedSample
from hawkes_jax.models.service.phase_type import Erlang, Exponential
from hawkes_jax.models.service.phases import PhaseService, remaining_means, until_leaving
from hawkes_jax.numerics.atoms import (
    Atoms,
    atoms_from_survival,
    on_bands,
    on_panels,
    quantiles,
)
from hawkes_jax.numerics.exp_tail import exp_tail, exp_tail_parts
from hawkes_jax.numerics.linalg import matmul, matvec, rough_size
from hawkes_jax.numerics.loops import fori_loop, scan

# This many of a sample's largest values, which lie far apart, are summed as they are.
_LARGEST = 32
# From this many means on, a tail keeps only its mass and two moments.
_FAR = 2e4


class MarkTransform(eqx.Module):
    """T for one law.

    Attributes:
        abscissa: The supremum of the real z at which T is finite.
    """

    abscissa: Float[Array, ""]

    @abc.abstractmethod
    def __call__(self, z: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        """T(z), where Re z is below the abscissa or not positive."""


class _OfGamma(MarkTransform):
    """With a = −log(1 − z / rate), T is (exp(ka) − 1 − ka) + k (exp(−a) − 1 + a) for a shape k."""

    shape: Float[Array, ""]
    rate: Float[Array, ""]

    def __call__(self, z: Array) -> Array:
        a = -jnp.log1p(-z / self.rate)
        return exp_tail(self.shape * a) + self.shape * exp_tail(-a)


class _OfPhases(MarkTransform):
    """T = z² θᵀ (−S − z)⁻¹ (−S)⁻¹ 1, with θ and S as in `service/phases.py`."""

    initial: Float[Array, " n"]
    generator: Float[Array, "n n"]
    means: Float[Array, " n"]

    def __call__(self, z: Array) -> Array:
        matrices = -self.generator - z[..., None, None] * np.eye(len(self.means))
        means = jnp.broadcast_to(self.means[:, None].astype(z.dtype), (*matrices.shape[:-1], 1))
        return z * z * matvec(jnp.linalg.solve(matrices, means)[..., 0], self.initial)


class _OfConstant(MarkTransform):
    mark: Float[Array, ""]

    def __call__(self, z: Array) -> Array:
        return exp_tail(self.mark * z)


class _OfPanels(MarkTransform):
    """A sum over the points of `on_panels`, which is NaN where they do not resolve exp(Yz).

    Attributes:
        values: The points.
        weights: A column for the law, then one that estimates the error of each panel.
        is_far: Whether a panel lies so far out that, for Re z ≤ 0, its error only moves a little
            mass among very large counts.
    """

    values: Float[Array, " points"]
    weights: Float[Array, "points 1+panels"]
    is_far: Bool[Array, " panels"]

    def __call__(self, z: Array) -> Array:
        a, b = z.real[..., None] * self.values, z.imag[..., None] * self.values
        if jnp.iscomplexobj(z):
            sums = lax.complex(*(matmul(part, self.weights) for part in exp_tail_parts(a, b)))
        else:
            sums = matmul(exp_tail(a), self.weights)
        value, errors = sums[..., 0], rough_size(sums[..., 1:])
        error = jnp.sum(jnp.where(self.is_far & (z.real <= 0)[..., None], 0, errors), axis=-1)
        most = 1e-6 if error.dtype == jnp.float64 else 1e-4
        return value * jnp.where(error <= most * rough_size(value) + 1e-30, 1, jnp.nan)


def _of_phases(law: PhaseService) -> _OfPhases:
    identity = np.eye(law.phases)
    links = ((law.generator > 0) | (identity > 0)).astype(law.generator.dtype)
    for _ in range((law.phases - 1).bit_length()):
        links = jnp.minimum(matmul(links, links), 1)
    reached = matvec(links.T, law.initial) > 0
    generator = lax.stop_gradient(jnp.where(reached & reached[:, None], law.generator, 0))

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        # Below the abscissa, and only there, −S − z is an M-matrix on the phases that are reached.
        z = (bounds[0] + bounds[1]) / 2
        means = jnp.linalg.solve(-generator - z * identity, jnp.ones(law.phases))
        below = jnp.all(~reached | ((means > 0) & (means < jnp.inf)))
        return jnp.where(below, z, bounds[0]), jnp.where(below, bounds[1], z)

    slowest = jnp.min(jnp.where(reached, -jnp.diagonal(generator), jnp.inf))
    abscissa = fori_loop(0, 64, halve, (0 * slowest, slowest))[1]
    return _OfPhases(abscissa, law.initial, law.generator, remaining_means(law))


def _sample_atoms(law: Empirical | PaddedSample) -> Atoms:
    values = jnp.asarray(law.durations)
    count = lax.stop_gradient(law.count) if isinstance(law, PaddedSample) else len(values)
    values = jnp.pad(values, (0, max(_LARGEST - len(values), 0)))
    is_own = jnp.arange(len(values)) < count
    return Atoms(jnp.where(is_own, values, 0), is_own.astype(values.dtype) / count)


def _survival_atoms(law: Service) -> Atoms:
    """Fine atoms. If G jumps, their derivatives in the law are NaN, since the jump may move."""
    atoms, jumps = atoms_from_survival(law.survival, law.mean)
    if isinstance(law, LogNormal | Weibull):
        return atoms
    return atoms._replace(weights=atoms.weights + undefined_slope(jumps, law))


def _compressed(abscissa: Array, body: Atoms, rest: Atoms, doubt: Array, mean: Array) -> _OfPanels:
    """`body` on panels, and `rest` as it is, with the weights `doubt` for its error."""
    mean = jnp.where(mean > 0, mean, 1)
    atoms, errors = on_panels(body, 8 if len(rest.values) == _LARGEST else 12, mean / 8)
    values, weights, errors = (
        jnp.concatenate([rows, more.reshape(-1, rows.shape[1])])
        for rows, more in zip((*atoms, errors), (*rest, doubt), strict=True)
    )
    is_far = (values.max(axis=1) > 40 * mean).at[len(atoms.values) :].set(True)
    by_panel = constant(np.repeat(np.eye(len(errors)), errors.shape[1], axis=0))
    columns = jnp.hstack([weights.reshape(-1, 1), errors.reshape(-1, 1) * by_panel])
    return _OfPanels(abscissa, values.ravel(), columns, is_far)


def _of_sample(law: Empirical | PaddedSample) -> MarkTransform:
    atoms = _sample_atoms(law)
    largest = lax.top_k(lax.stop_gradient(atoms.values), _LARGEST)[1]
    rest = Atoms(atoms.values[largest], atoms.weights[largest])
    body = Atoms(atoms.values, atoms.weights.at[largest].set(0))
    return _compressed(jnp.array(jnp.inf), body, rest, jnp.zeros(_LARGEST), law.mean)


def _abscissa_from_survival(law: Service) -> Array:
    """The hazard rate where G underflows, or 0 if it is still falling there."""
    law = lax.stop_gradient(law)
    deepest = math.log(jnp.finfo(law.mean.dtype).tiny) + 10
    logs = deepest * np.array([1 / 3, 2 / 3, 1])
    ends = quantiles(law.survival, law.mean, constant(np.exp(logs)))
    earlier, later = jnp.diff(ends)
    is_light = (later <= 1.02 * earlier) & (ends[-1] < 2.0**59 * law.mean)
    return jnp.where(is_light, -deepest / 3 / later, 0)


def _of_survival(law: Service) -> _OfPanels:
    if isinstance(law, LogNormal):
        abscissa = jnp.zeros(())
    elif isinstance(law, Weibull):
        abscissa = jnp.where(law.shape == 1, 1 / law.scale, jnp.where(law.shape < 1, 0, jnp.inf))
    else:
        abscissa = _abscissa_from_survival(law)
    mean = law.mean
    values, weights = _survival_atoms(law)
    beyond = lax.stop_gradient(jnp.cumsum(jnp.abs(weights)[::-1])[::-1])
    start = lax.stop_gradient(_FAR * mean)
    last = jnp.max(jnp.where(beyond > jnp.finfo(mean.dtype).eps ** 2, values, 0))
    is_far, is_faint = values >= start, values > 1.00001 * last
    # A light tail ends in one point with its mass and its mean.
    faint = jnp.where(is_faint & ~is_far, weights, 0)
    mass = jnp.sum(faint)
    centre = lax.stop_gradient(jnp.where(mass > 0, jnp.sum(faint * values) / mass, 0))
    far = on_bands(Atoms(values, jnp.where(is_far, weights, 0)), start)
    rest = Atoms(jnp.append(far.values, centre), jnp.append(far.weights, mass))
    body = Atoms(values, jnp.where(is_far | is_faint, 0, weights))
    return _compressed(lax.stop_gradient(abscissa), body, rest, rest.weights, mean)


def _gamma_shape(law: Service) -> Array | None:
    if isinstance(law, Exponential | Erlang):
        return jnp.full((), float(law.phases))
    return law.shape if isinstance(law, Gamma) else None


def transform_of(law: Service) -> MarkTransform:
    """T by a formula where there is one, and otherwise by quadrature."""
    if (shape := _gamma_shape(law)) is not None:
        return _OfGamma(lax.stop_gradient(shape / law.mean), shape, shape / law.mean)
    if isinstance(law, PhaseService):
        return _of_phases(law)
    if isinstance(law, Deterministic):
        return _OfConstant(jnp.array(jnp.inf), law.mean)
    return _of_sample(law) if isinstance(law, Empirical | PaddedSample) else _of_survival(law)


def raw_moments_of(law: Service, order: int) -> Float[Array, " orders"]:
    """E[Y³], …, E[Y^order]. One that a survival function does not settle is NaN."""
    powers = constant(np.arange(1.0, order + 1))
    if (shape := _gamma_shape(law)) is not None:
        return jnp.cumprod(law.mean * (1 + (powers - 1) / shape))[2:]
    if isinstance(law, LogNormal):
        return jnp.cumprod(law.mean * (1 + law.variance / law.mean**2) ** (powers - 1))[2:]
    if isinstance(law, Weibull):
        return (law.scale**powers * jnp.exp(jax.scipy.special.gammaln(1 + powers / law.shape)))[2:]
    if isinstance(law, Deterministic):
        return jnp.cumprod(jnp.full(order, law.mean))[2:]
    if isinstance(law, PhaseService):
        by_phase = scan(lambda x, k: (k * until_leaving(law, x),) * 2, jnp.ones(law.phases), powers)
        return matvec(by_phase[1], law.initial)[2:]
    is_sample = isinstance(law, Empirical | PaddedSample)
    values, weights = _sample_atoms(law) if is_sample else _survival_atoms(law)
    # A tail that was cut off shows as a share of the moment in the last octave, where G is tiny.
    octave = (values > values[-1] / 2) & (values > 1e3 * law.mean)
    is_cut = False if is_sample else octave & (law.survival(values[-1] / 2) < 1e-12)

    def next_power(terms: Array, _: Array) -> tuple[Array, Array]:
        terms *= values
        total, last = jnp.sum(terms), jnp.sum(jnp.where(is_cut, terms, 0))
        return terms, nan_unless(last <= jnp.finfo(total.dtype).eps ** 0.6 * total, total)

    return scan(next_power, weights, powers)[1][2:]
