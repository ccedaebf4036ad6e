"""The profile log-likelihood of the decay, and the observed information.

With Sₘ the sums of `excitation.py`, Iₘ their integrals over the observed time, and a level μ_b in
each bin b of the baseline, which is observed for a time T_b, the log-likelihood is

    ℓ(μ, α, β) = Σᵢ log(μ_b(i) + α S₀(tᵢ)) − Σ_b μ_b T_b − α I₀

(Ozaki, "Maximum likelihood estimation of Hawkes' self-exciting point processes", 1979). At a fixed
decay β it is concave in μ and α, and its maximum over them is the profile. Time is in mean gaps, so
T = Σ T_b is the number of events n. The jump α is sought as the endogenous fraction s = α I₀ / n,
the part of the events that excitation explains. It adds s rᵢ to the intensity, where the relative
excitation rᵢ = n S₀(tᵢ) / I₀ has a mean of 1 over time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.inference.arrivals.packing import EVENT, UNOBSERVED, PackedEvents, ScaledEvents
from hawkes_jax.inference.excitation import Gap, scan_excitation
from hawkes_jax.inference.standard_errors import delta_method
from hawkes_jax.numerics.fast_math import log

_NEWTON_STEPS = 100
# A level that reaches this floor is zero.
_FLOOR = 1e-14


class Profile(NamedTuple):
    """The maximum at a fixed decay. Each field has a leading axis of logs, or of decays.

    The slope of the profile in log β is `endogenous_fraction * decay_score`. The score keeps its
    sign where the fraction is zero, and so points to decays at which it may not be.
    """

    log_likelihood: Any
    log_decay: Any
    levels: Any
    jump: Any
    endogenous_fraction: Any
    decay_score: Any
    converged: Any


def _sums_and_integrals(packed: PackedEvents, decay: Array, order: int) -> tuple[list, list]:
    """Sₘ at the end of each slot and each member's Iₘ, for m up to `order`.

    As dSₘ/dt = m Sₘ₋₁ − β Sₘ, β Iₘ is m Iₘ₋₁ plus the fall of Sₘ over the observed gaps.
    """

    def record(falls: list, gap: Gap, _: Array, kind: Array) -> tuple[list, list]:
        own = gap.faded, *map(jnp.subtract, gap.first[1:], gap.last[1:])
        own = (jnp.where(kind == UNOBSERVED, 0, fall[0, 0]) for fall in own)
        return list(map(jnp.add, falls, own)), [each[0, 0] for each in gap.last]

    decays, zeros = packed.by_lane(decay), [jnp.zeros(len(packed.owners))] * (order + 1)
    falls, sums, _ = scan_excitation(
        record,
        zeros,
        decays[None],
        packed.lanes(decays),
        order=order,
        extras=packed.kinds[:, None],
        one_call=True,
    )
    falls = packed.sums(*falls)
    integrals = [falls[0] / decay]
    for m in range(1, order + 1):
        integrals.append((m * integrals[-1] + falls[m]) / decay)
    return [each.reshape(packed.gaps.shape) for each in sums], integrals


class _Iterate(NamedTuple):
    """The state of `_iterate`."""

    point: Any
    converged: Array
    steps: Any = 0


def _iterate(step: Callable[[_Iterate], tuple], start: Any, members: int = 1) -> _Iterate:
    """Repeat a Newton `step`, which gives the next point and which members have converged."""
    return lax.while_loop(
        lambda state: ~jnp.all(state.converged) & (state.steps < _NEWTON_STEPS),
        lambda state: _Iterate(*step(state), steps=state.steps + 1),
        _Iterate(start, jnp.zeros(members, bool)),
    )


def _plain_fraction(packed: PackedEvents, relative: Array, start: Array) -> _Iterate:
    """The best fraction s beside a free constant level, which at the maximum is 1 − s.

    In the odds u = s / (1 − s), the function 1 / Σ (r / (1 + u r)) − (1 + u) / n is concave and
    rises through zero there, so Newton's method on it is monotone from the second step on.
    """
    count, excess = packed.exposures[:, 0], jnp.where(packed.kinds == EVENT, relative - 1, 0)

    def step(state: _Iterate) -> tuple[Array, Array]:
        fraction, level, own = state.point, 1 - state.point, packed.by_lane(state.point)
        score, information = packed.sum_terms(lambda x: ((t := x / (1 + own * x)), t * t), excess)
        weight, spread = count + level * score, count * information - score**2
        odds = jnp.clip((fraction + score * weight / (level * spread)) / level, 0, 1e12)
        odds = jnp.where((weight > 1e-9 * count) & (spread > 0), odds, (score > 0) * 1e12)
        moved = jnp.where(state.converged, fraction, odds / (1 + odds))
        # The step just taken squares the error once more.
        return moved, state.converged | (score**2 <= 1e-9 * information) | (moved == fraction)

    return _iterate(step, start, len(start))


def _best_levels(packed: PackedEvents, excitation: Array, start: Array) -> Array:
    """The levels at which Σ 1 / λ = T_b in each bin. Newton's method on 1 / Σ is monotone."""
    if packed.levels is not None:
        return packed.levels

    def step(state: _Iterate) -> tuple[Array, Array]:
        inverse = packed.inverse_intensities(state.point, excitation)
        total, squares = packed.sums_by_bin(inverse, inverse**2)
        moved = state.point + total * (total / packed.exposures - 1) / squares
        moved = jnp.where(total > 0, jnp.maximum(moved, _FLOOR), _FLOOR)
        return moved, ~jnp.any(jnp.abs(moved - state.point) > 1e-7 * moved, axis=1)

    return _iterate(step, start).point


class _Bracket(NamedTuple):
    """A fraction with its best levels, and bounds on the best fraction."""

    fraction: Array
    levels: Array
    low: Array
    high: Array


def _bracketed_fraction(packed: PackedEvents, relative: Array, levels: Array) -> _Iterate:
    """The best fraction beside binned or held levels: Newton's method, safeguarded by bisection."""

    def step(state: _Iterate) -> tuple[_Bracket, Array]:
        fraction, levels, low, high = state.point
        levels = _best_levels(packed, fraction * relative, levels)
        inverse = packed.inverse_intensities(levels, fraction * relative)
        score = jnp.sum(relative * inverse) - jnp.sum(packed.exposures)
        information = jnp.sum((relative * inverse) ** 2)
        if packed.levels is None:  # Free levels follow the fraction: take the Schur complement.
            mixed, of_levels = packed.sums_by_bin(relative * inverse**2, inverse**2)
            information -= jnp.sum(jnp.where(levels > _FLOOR, mixed**2 / of_levels, 0))
        low, high = jnp.where(score > 0, fraction, low), jnp.where(score < 0, fraction, high)
        converged = (score**2 <= 1e-16 * information) | (high - low < 1e-13) | (score == 0)
        newton = fraction + score / information
        inside = (low < newton) & (newton < high) & (state.steps > 0)
        moved = jnp.where(converged, fraction, jnp.where(inside, newton, (low + high) / 2))
        return _Bracket(moved, levels, low, high), converged

    return _iterate(step, _Bracket(jnp.zeros(1), levels, jnp.zeros(1), jnp.ones(1)))


def _maximize_at_fixed_decay(
    packed: PackedEvents, relative: Array, held: Array | None, start: Array
) -> tuple[Array, Array, Array]:
    """The best fraction and levels, and whether they converged. A held jump gives `held`."""
    if packed.bins is None and packed.levels is None and held is None:
        fraction, converged, _ = _plain_fraction(packed, relative, start)
        return fraction, 1 - fraction[:, None], converged
    levels = jnp.ones_like(packed.exposures)
    if held is None:
        (fraction, levels, *_), converged, _ = _bracketed_fraction(packed, relative, levels)
    else:
        fraction, converged = held, jnp.ones(1, bool)
        levels = _best_levels(packed, held * relative, levels)
    if packed.levels is None:
        levels = jnp.where(levels > _FLOOR, levels, 0)
    return fraction, levels, converged


@jax.jit
@portable
def profile(packed: PackedEvents, log_decay: Float[Array, " members"], start: Array) -> Profile:
    """The `Profile` of each member at its own decay. `start` is a guess of the fraction."""
    count, decay = jnp.sum(packed.exposures, axis=1), jnp.exp(log_decay)
    sums, integrals = _sums_and_integrals(packed, decay, 1)
    average = jnp.where(integrals[0] > 0, integrals[0], 1) / count
    relative = sums[0] * packed.by_lane(1 / average)
    held = None if packed.jump is None else packed.jump * average
    fraction, levels, converged = _maximize_at_fixed_decay(packed, relative, held, start)

    # A profile's slope is a partial derivative: at the held jump, or else at a fixed fraction.
    mean_age = 0 if held is not None else packed.by_lane(integrals[1] / (average * count))
    jump, baselines = fraction / average, packed.baselines(levels)
    jumps = packed.by_lane(jump)

    def terms(sums: list[Array], kind: Array, level: Array | None) -> tuple[Array, Array]:
        intensity = (baselines if level is None else level) + jumps * sums[0]
        score = jnp.where(kind == EVENT, (mean_age * sums[0] - sums[1]) / intensity, 0)
        return log(jnp.where(kind == EVENT, intensity, 1)), score

    binned = None if packed.bins is None else baselines
    value, score = packed.sum_terms(terms, sums, packed.kinds, binned)
    value -= jnp.sum(levels * packed.exposures, axis=1) + fraction * count
    score = (score if held is None else score + integrals[1]) * decay / average
    return Profile(value, log_decay, levels, jump, fraction, score, converged & jnp.isfinite(value))


@jax.jit
@portable
def observed_information(
    packed: PackedEvents, levels: Array, jump: Array, log_decay: Array
) -> Float[Array, "members bins+2 bins+2"]:
    """Minus each member's Hessian of ℓ in its levels, jump and decay, in that order."""
    sums, integrals = _sums_and_integrals(packed, jnp.exp(log_decay), 2)
    jumps = packed.by_lane(jump)
    inverse = packed.inverse_intensities(levels, jumps * sums[0])
    by_jump, by_decay = sums[0] * inverse, -jumps * sums[1] * inverse
    of_jump, mixed, of_decay = packed.sums(
        by_jump**2, sums[1] * inverse + by_jump * by_decay, by_decay**2 - jumps * sums[2] * inverse
    )
    mixed, of_decay = mixed - integrals[1], of_decay + jump * integrals[2]
    corner = jnp.stack([of_jump, mixed, mixed, of_decay], axis=1).reshape(-1, 2, 2)
    of_levels, *rows = packed.sums_by_bin(inverse**2, by_jump * inverse, by_decay * inverse)
    rows = jnp.stack(rows, axis=1)
    return jnp.block([[jax.vmap(jnp.diag)(of_levels), rows.mT], [rows, corner]])


def standard_errors(
    events: ScaledEvents, best: Profile, information: np.ndarray, *, decay_is_free: bool
) -> dict[str, np.ndarray]:
    """The standard errors of some maxima by name, in mean gaps. All hold what `events` holds.

    One is 0 if held. It is NaN on a boundary, which for the decay is a jump of zero, and wherever
    the information is not positive definite.
    """
    bins, decay = len(events.exposures), np.exp(best.log_decay)
    held = np.r_[[events.levels is not None] * bins, events.jump is not None, not decay_is_free]
    inside = np.column_stack([best.levels, best.jump, best.jump]) > 0
    free, identity = inside & ~held, np.eye(bins + 2)
    # In units of these scales the information has a unit diagonal.
    with np.errstate(all="ignore"):
        scales = np.where(free, np.diagonal(information, axis1=1, axis2=2), 1) ** -0.5
        scaled = information * scales[:, None] * scales[:, :, None]
    scaled = np.where(free[:, None] & free[:, :, None], scaled, identity)
    singular = ~np.isfinite(scaled).all(axis=(1, 2))
    scaled[singular], scales[singular] = 0, 1
    of_ratio = np.column_stack([np.zeros_like(best.levels), 1 / decay, -best.jump / decay**2])
    jacobian = np.concatenate([np.broadcast_to(identity, scaled.shape), of_ratio[:, None]], axis=1)
    errors = delta_method(jacobian * (scales * free)[:, None], scaled, least=1e-14)
    errors[:, : bins + 2][~inside & ~held] = np.nan
    of_jump, of_decay, of_ratio = errors[:, bins:].T
    return {
        "baseline": errors[:, :bins],
        "jump": of_jump,
        "decay": of_decay,
        "branching_ratio": np.where(np.isnan(of_jump + of_decay), np.nan, of_ratio),
    }
