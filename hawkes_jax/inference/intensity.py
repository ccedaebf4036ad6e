"""The intensity λ along a log, its compensator, and the excitation at the log's end.

No event falls within a gap, so there each is the excitation at the gap's start, fading.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.time_units import Lengths, in_unit
from hawkes_jax._utils.validation import ANY, host_floats, is_traced, show
from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.inference.alignment import sequence_for
from hawkes_jax.inference.sequence import DecayedSums, EventSequence, decayed_sums
from hawkes_jax.inference.time_change import operational_sequence
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import Model, arrivals_of, prepared, state_space_of
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.double_word import DoubleWord, compensated_sum, count_below, host_words
from hawkes_jax.numerics.phi_functions import phi1


def intensity(model: Model, events: Events, t: Lengths) -> Float[Array, "..."]:
    """The intensity at times `t` of a log, given the events strictly before each.

    A concrete `t` keeps all its digits in float32, and so does `events.times` itself when traced.
    Any other traced `t` is already rounded. One that equals an event's rounded time stands for that
    event's, and the result is NaN where the rounding could move it by more than 1 %.

    Args:
        model: An arrival process or a `Queue`.
        events: The log.
        t: Times of any shape within the window, measured from its start like `events.times`.

    Returns:
        The intensity, in the shape of `t`.

    Raises:
        ValueError: If a concrete `t` is outside the window, or as `log_likelihood` does.

    Examples:
        >>> events = hj.Events([1.0], start=0, end=5)
        >>> print(hj.intensity(hj.Hawkes(1.0, 0.5, math.log(2)), events, [1.0, 2.0]).round(3))
        [1.   1.25]
    """
    events, bare = checked_events(events, traceable=True), prepared(model)
    sequence = sequence_for(model, events)
    ends = sequence.ends
    if t is events.times:
        # A stack's padding stays outside the window.
        times = tuple(
            jnp.where(events.times < np.inf, word[: len(events)], np.inf) for word in ends
        )
    elif is_traced(t) or getattr(t, "dtype", None) == np.float32 == ends[0].dtype:
        times = (ANY.check("t", t),)
    else:
        times = host_words(
            host_floats("t", in_unit("t", t, events.unit or arrivals_of(model).unit))
        )
    if t is not events.times and not is_traced((times, ends)):
        _check_window(t, times, ends)
    return _total_intensity(bare, sequence, times)


def _check_window(t: Any, times: tuple, ends: tuple) -> None:
    """Refuse `t`, whose words are `times`, unless it lies from 0 to the last of `ends`."""
    horizon = sum(float(word[-1]) for word in ends[: len(times)])
    exact = sum(np.asarray(word, float) for word in times)
    if not np.all((exact >= 0) & (exact <= horizon)):
        raise ValueError(
            f"t must lie in the window, from 0 to {horizon:g}, got {show(t)}. Measure it from the "
            "window's start."
        )


@jax.jit
@portable
def _total_intensity(model: Model, sequence: EventSequence, times: tuple[Array, ...]) -> Array:
    by_stream = intensity_at(state_space_of(model), sequence, times)
    return nan_unless(is_valid(model), jnp.sum(by_stream, axis=-1))


def intensity_at(
    form: StateSpace, sequence: EventSequence, times: tuple[Array, ...]
) -> Float[Array, "... streams"]:
    """λ at times that are given as sums of words, or NaN outside the window.

    A time of fewer words than the log's has been rounded, and is treated as `intensity` says.
    """
    ends, is_rounded = sequence.ends, len(times) < len(sequence.ends)
    inside = (times[0] >= 0) & (times[0] <= ends[0][-1])
    times = tuple(jnp.where(inside, word, 0) for word in times)
    slot = jnp.minimum(count_below(ends[: len(times)], times), len(sequence.gaps) - 1)
    if is_rounded:
        times += tuple(jnp.where(ends[0][slot] == times[0], word[slot], 0) for word in ends[1:])
    pairs = zip(times, (-jnp.pad(word, (1, 0))[slot] for word in ends), strict=True)
    since = compensated_sum(*itertools.chain(*pairs)).high
    now, speed = sequence.on_model_clock(times), jnp.ones_like(since)
    if (clock := form.clock) is not None:
        began = DoubleWord(*(word[slot] for word in sequence.gap_starts))
        speed, since = clock.speed(now), clock.increments(began, now, since)
        now = clock.operational_time(now)
    sums = _sums(form, sequence).by_gap[0]
    excitation = form.excitation(sums[slot]) * jnp.exp(-form.decays * since[..., None])[..., None]
    total = form.background_intensity(now) + jnp.sum(excitation, -2)
    if is_rounded:
        arguments = form, sequence, times[0], slot, excitation, speed
        error = _rounding_error(*lax.stop_gradient(arguments))
        inside &= ~(error > 0.01 * jnp.sum(total, axis=-1))
    return nan_unless(inside[..., None], speed[..., None] * total)


def _sums(form: StateSpace, sequence: EventSequence) -> DecayedSums:
    return decayed_sums(form.decays, operational_sequence(form.clock, sequence), form.streams, 0)


def _rounding_error(
    form: StateSpace,
    sequence: EventSequence,
    t: Array,
    slot: Array,
    excitation: Array,
    speed: Array,
) -> Float[Array, "..."]:
    """How far the total intensity may move within the rounding of a float32 `t` in this slot."""
    ends = sequence.ends
    last = jnp.searchsorted(ends[0], t, side="right") - 1
    at_one_instant = jnp.all(jnp.stack([word[slot] == word[last] for word in ends]), axis=0)
    change = jnp.expm1(jnp.minimum(form.decays * (speed * jnp.spacing(t))[..., None] / 2, 80))
    drift = jnp.sum(excitation * change[..., None], axis=(-2, -1))
    jump = jnp.max(jnp.sum(form.jumps, axis=(0, 1)))
    if sequence.marks is not None:
        jump *= jnp.max(sequence.marks)
    return jnp.where(ends[0][slot] == t, jnp.where(at_one_instant, 0, drift + jump), drift)


def compensator_increments(
    form: StateSpace, sequence: EventSequence
) -> Float[Array, "slots streams"]:
    """The integral of λ over each gap g: that of the background, and Σₖ xₖ g φ₁(−βₖ g)."""
    sequence = operational_sequence(form.clock, sequence)
    gaps, (sums,) = sequence.gaps, decayed_sums(form.decays, sequence, form.streams, 0).by_gap
    edges = sequence.gap_starts, sequence.on_model_clock(sequence.ends)
    background = form.background_compensator(*edges, gaps)
    lasting = gaps[:, None] * phi1(-form.decays * gaps[:, None])
    return background + jnp.sum(form.excitation(sums) * lasting[..., None], axis=1)


def final_excitation(
    form: StateSpace, sequence: EventSequence, elapsed: Array
) -> Float[Array, "decays streams"]:
    """x at the end of a log, `elapsed` after the model's time 0, with any event just then."""
    excitation = form.excitation(_sums(form, sequence).at_end[0])
    if form.initial_state is None:
        return excitation
    elapsed = elapsed if form.clock is None else form.clock.operational_time(elapsed)
    return excitation + form.initial_excitation * jnp.exp(-form.decays * elapsed)[:, None]
