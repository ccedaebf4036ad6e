"""Streams that excite each other: λᵢ(t) = μᵢ(t) + Σⱼ Σₖ Jₖᵢⱼ ∫ exp(−βₖ(t − s)) dNⱼ(s).

These are the mutually exciting processes of Hawkes, "Spectra of some self-exciting and mutually
exciting point processes" (1971), with decays that all pairs of streams share.
"""

import datetime
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.stream_names import Names, check_stream_count, checked_names
from hawkes_jax._utils.validation import NON_NEGATIVE, POSITIVE, Numbers, check_length
from hawkes_jax.models.arrivals import BASELINE, Arrivals, form_of, long_run_baseline
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.baselines.piecewise import PiecewiseBaseline
from hawkes_jax.models.parameters import is_valid, parameter, replaced
from hawkes_jax.models.seasonality import Seasonality
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.state_space import StateSpace

_BASELINES = BASELINE.but(ndim=1)
_JUMPS = NON_NEGATIVE.but(ndim=None, remedy="Pass zero or more for each pair of streams.")
_DECAYS = POSITIVE.but(ndim=None, remedy="Pass rates above zero.")
_EXCITATION = NON_NEGATIVE.but(ndim=None, remedy="Pass each stream's excitation at time 0.")


class MultivariateHawkes(Arrivals):
    """Several streams of arrivals that excite themselves and each other.

    An arrival in stream j adds `jumps[i, j]` exp(−`decays` t) to the intensity of stream i, a time
    t later. So a row receives and a column sends. With a vector of decays it adds
    Σ `jumps[k, i, j]` exp(−`decays[k]` t).

    Args:
        baselines: Each stream's intensity without excitation: numbers, or a list that holds
            baselines such as `PeriodicBaseline`. A number in such a list becomes a
            `PiecewiseBaseline` of one level. There may be up to 1,000 streams.
        jumps: A square matrix, or one for each of `decays`. None is negative.
        decays: The rate at which excitation fades, or a vector of rates.
        initial_excitation: What each stream's intensity has above its baseline at time 0, with a
            row for each decay if `decays` is a vector. `None` is no excitation.
        stream_names: A label for each stream, in the order of `baselines`. A fit sets them, and a
            log's streams are matched to them. Without names the streams are 0, 1, 2 and so on.
        marks: As for `Hawkes`. All streams share the law.
        seasonality: As for `Hawkes`. All streams share the cycle.
        origin: As for `Hawkes`.
        unit: As for `Hawkes`.

    Raises:
        ValueError: If a parameter is out of its range, or the shapes do not agree.

    Examples:
        >>> arrivals = hj.MultivariateHawkes(
        ...     [1.0, 0.5], [[0.5, 0.0], [1.0, 1.0]], 2.0, stream_names=["calls", "chats"]
        ... )
        >>> arrivals.branching_matrix.tolist()
        [[0.25, 0.0], [0.5, 0.5]]
    """

    baselines: Any = parameter(_BASELINES)
    jumps: Float[Array, "*decays streams streams"] = parameter(_JUMPS)
    decays: Float[Array, "*decays"] = parameter(_DECAYS)
    initial_excitation: Float[Array, "*decays streams"] | None = parameter(_EXCITATION, free=False)
    stream_names: Names | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        baselines: Numbers | Sequence[Numbers | Baseline],
        jumps: Numbers,
        decays: Numbers,
        *,
        initial_excitation: Numbers | None = None,
        stream_names: Sequence[Hashable] | None = None,
        marks: Service | None = None,
        seasonality: Seasonality | None = None,
        origin: datetime.datetime | float | None = None,
        unit: str | None = None,
    ) -> None:
        listed = baselines if isinstance(baselines, list | tuple) else ()
        varying = [each for each in listed if isinstance(each, Baseline | Seasonality)]
        if varying:
            self.baselines = tuple(map(_as_baseline, listed))
        elif isinstance(baselines, Baseline):
            raise ValueError("baselines is one baseline. Pass a list, with one for each stream.")
        else:
            self._assign(baselines=baselines)
        self._assign_keywords(varying[0] if varying else None, marks, seasonality, origin, unit)
        if not (streams := len(self.baselines)):
            raise ValueError("baselines is empty. Pass one for each stream.")
        check_stream_count("baselines", streams)

        self._assign(jumps=jumps, decays=decays)
        if self.decays.ndim > 1 or not self.decays.size:
            raise ValueError(f"decays has shape {self.decays.shape}. Pass a rate, or a vector.")
        self._check_shape("jumps", (*self.decays.shape, streams, streams))
        self.initial_excitation = self.stream_names = None
        if initial_excitation is not None:
            self._assign(initial_excitation=initial_excitation)
            self._check_shape("initial_excitation", (*self.decays.shape, streams))
        if stream_names is not None:
            self.stream_names = checked_names("stream_names", stream_names)
            check_length("stream_names", self.stream_names, streams, "one for each of baselines")

    def _check_shape(self, name: str, wanted: tuple[int, ...]) -> None:
        if (shape := getattr(self, name).shape) != wanted:
            decays = f"a vector of {len(self.decays)} decays" if self.decays.ndim else "one decay"
            raise ValueError(
                f"{name} has shape {shape}, but there are {len(self.baselines)} baselines and "
                f"{decays}. Pass the shape {wanted}."
            )

    def _state_space(self) -> StateSpace:
        decays, streams = jnp.reshape(self.decays, -1), len(self.baselines)
        baselines = self.baselines
        form = StateSpace(
            baselines if isinstance(baselines, tuple) else jnp.asarray(baselines),
            jnp.reshape(self.jumps, (len(decays), streams, streams)),
            decays,
        )
        if self.initial_excitation is None:
            return form
        state = form.unexcited_state + jnp.reshape(self.initial_excitation, form.shape)
        return replaced(form, "initial_state", state)

    def _with_excitation(self, excitation: Any) -> "MultivariateHawkes":
        excitation = jnp.maximum(excitation, 0).reshape(self.jumps.shape[:-1])
        return replaced(self, "initial_excitation", excitation)

    def _kernel_at(self, ages: Float[Array, "..."]) -> Float[Array, "... streams streams"]:
        form = self._state_space()
        left = jnp.exp(-form.decays * ages[..., None])
        return jnp.sum(form.jumps * left[..., None, None], axis=-3)

    def _of_form(self, read: Callable[[StateSpace], Array]) -> Array:
        """A property of the form, or NaN if the model is invalid. The model may be a batch."""

        def of_one(model: MultivariateHawkes) -> Array:
            return nan_unless(is_valid(model), read(form_of(model)))

        baselines, of_all = self.baselines, of_one
        is_tuple = isinstance(baselines, tuple)
        for _ in range(long_run_baseline(baselines[0]).ndim if is_tuple else baselines.ndim - 1):
            of_all = jax.vmap(of_all)
        return of_all(self)

    @property
    def branching_matrix(self) -> Float[Array, "streams streams"]:
        """Entry [i, j] is the mean number in stream i that an arrival in j sets off directly."""
        return self._of_form(lambda form: form.branching_matrix)

    @property
    def branching_ratio(self) -> Float[Array, ""]:
        """The spectral radius of `branching_matrix`. The process is stable if it is below 1."""
        return self._of_form(lambda form: form.branching_ratio)

    @property
    def mean_intensity(self) -> Float[Array, ""]:
        """The long-run arrival rate of all streams together. `inf` from a branching ratio of 1."""
        return self._of_form(lambda form: jnp.sum(form.mean_intensity))


def _as_baseline(value: Any) -> Baseline:
    if isinstance(value, Seasonality):
        raise ValueError("baselines holds a Seasonality. Pass numbers, and that as seasonality=.")
    if isinstance(value, Baseline):
        return value
    return PiecewiseBaseline([], BASELINE.accept("baselines", value)[None])
