"""The intensity λ along a log, its compensator, and the excitation at the log's end.

No event falls within a gap, so there each is the excitation at the gap's start, fading.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.time_units import Lengths, in_unit
from hawkes_jax._utils.validation import ANY, host_floats, is_traced, show
from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.inference.alignment import sequence_for
from hawkes_jax.inference.blocks.background import pooled_background
from hawkes_jax.inference.blocks.layout import blocks_of, inherited
from hawkes_jax.inference.blocks.residuals import own_increments
from hawkes_jax.inference.sequence import EventSequence, decayed_sums
from hawkes_jax.inference.time_change import operational_sequence
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import Model, arrivals_of, prepared, state_space_of
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.streams import chosen_streams
from hawkes_jax.numerics.double_word import DoubleWord, compensated_sum, count_below, host_words
from hawkes_jax.numerics.phi_functions import phi1


def intensity(
    model: Model, events: Events, t: Lengths, *, stream: Any = None
) -> Float[Array, "..."]:
    """The intensity at times `t` of a log, given the events strictly before each.

    A concrete `t` keeps all its digits in float32, and so does `events.times` itself when traced.
    Any other traced `t` is already rounded. One that equals an event's rounded time stands for that
    event's, and the result is NaN where the rounding could move it by more than 1 %.

    Args:
        model: An arrival process or a `Queue`.
        events: The log.
        t: Times of any shape within the window, measured from its start like `events.times`.
        stream: The name of one of the model's streams, or a list of names, whose intensities are
            added. By default it is the total of all.

    Returns:
        The intensity, in the shape of `t`.

    Raises:
        ValueError: If a concrete `t` is outside the window, the model has no such `stream`, or as
            `log_likelihood` does.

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
    return _intensity(bare, sequence, times, chosen_streams(arrivals_of(model), stream))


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
def _intensity(model: Model, sequence: EventSequence, times: tuple, chosen: Array) -> Array:
    return nan_unless(is_valid(model), intensity_at(state_space_of(model), sequence, times, chosen))


def intensity_at(
    form: StateSpace,
    sequence: EventSequence,
    times: tuple[Array, ...],
    chosen: Bool[Array, " streams"],
) -> Float[Array, "..."]:
    """The chosen streams' λ at times that are sums of words, or NaN outside the window.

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
    jumps = jnp.sum(jnp.where(chosen[:, None], form.jumps, 0), axis=1)
    excitation = _excitation_by_gap(form.decays, jumps, operational_sequence(clock, sequence))[slot]
    excitation *= jnp.exp(-form.decays * since[..., None])
    total = pooled_background(form, chosen, now) + jnp.sum(excitation, -1)
    if is_rounded:
        arguments = form, sequence, times[0], slot, excitation, speed
        error = _rounding_error(*lax.stop_gradient(arguments))
        inside &= ~(error > 0.01 * total)
    return nan_unless(inside, speed * total)


def _excitation_by_gap(
    decays: Array, jumps: Float[Array, "decays sending"], sequence: EventSequence
) -> Float[Array, "slots decays"]:
    """The excitation as each gap begins, of a stream that receives these jumps."""
    if sequence.streams is None:
        return jumps[:, 0] * decayed_sums(decays, sequence, 0).by_gap[0][..., 0]

    def of_decay(decay: Array, sent: Array) -> Array:
        marks = sent[sequence.streams] * (1 if sequence.marks is None else sequence.marks)
        return decayed_sums(decay[None], sequence._replace(marks=marks), 0).by_gap[0][:, 0, 0]

    return jax.vmap(of_decay, out_axes=1)(decays, jumps)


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
    drift = jnp.sum(excitation * change, axis=-1)
    jump = jnp.max(jnp.sum(form.jumps, axis=(0, 1)))
    if sequence.marks is not None:
        jump *= jnp.max(sequence.marks)
    return jnp.where(ends[0][slot] == t, jnp.where(at_one_instant, 0, drift + jump), drift)


def compensator_increments(
    form: StateSpace, sequence: EventSequence
) -> tuple[Float[Array, " slots"], Float[Array, " streams"]]:
    """∫ λ of each event's stream since its event before, and of each stream after its last.

    Over a gap g it is that of the background, and Σₖ xₖ g φ₁(−βₖ g).
    """
    sequence = operational_sequence(form.clock, sequence)
    if form.streams > 1:
        return own_increments(form, sequence)
    gaps, (sums,) = sequence.gaps, decayed_sums(form.decays, sequence, 0).by_gap
    edges = sequence.gap_starts, sequence.on_model_clock(sequence.ends)
    background = form.background_compensator(*edges, gaps)
    lasting = gaps[:, None] * phi1(-form.decays * gaps[:, None])
    increments = background + jnp.sum(form.excitation(sums) * lasting[..., None], axis=1)
    return increments[:, 0], increments[sequence.count]


def final_excitation(
    form: StateSpace, sequence: EventSequence, elapsed: Array
) -> Float[Array, "decays streams"]:
    """x at the end of a log, `elapsed` after the model's time 0, with any event just then."""
    sequence = operational_sequence(form.clock, sequence)
    if form.streams > 1:
        sums = inherited(form.decays, blocks_of(sequence, form.streams), form.streams).at_end
    else:
        (sums,) = decayed_sums(form.decays, sequence, 0).at_end
    excitation = form.excitation(sums)
    if form.initial_state is None:
        return excitation
    elapsed = elapsed if form.clock is None else form.clock.operational_time(elapsed)
    return excitation + form.initial_excitation * jnp.exp(-form.decays * elapsed)[:, None]
