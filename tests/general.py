"""An arrival process with any K decays and D streams, for tests of the state-space form."""

from typing import Any

import jax.numpy as jnp

from hawkes_jax._utils.validation import NON_NEGATIVE, POSITIVE
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.parameters import parameter, replaced
from hawkes_jax.models.state_space import StateSpace


class General(Arrivals):
    """`baselines` is a vector or a tuple of baselines; the rest are those of `StateSpace`."""

    baselines: Any
    jumps: Any = parameter(NON_NEGATIVE.but(ndim=None))
    decays: Any = parameter(POSITIVE.but(ndim=1))
    initial_excitation: Any = parameter(NON_NEGATIVE.but(ndim=None))

    def __init__(
        self, baselines, jumps, decays, initial_excitation=None, *, marks=None, seasonality=None
    ):
        self.marks, self.seasonality = marks, seasonality
        self.baselines = (
            baselines if isinstance(baselines, tuple) else jnp.asarray(baselines, float)
        )
        self._assign(jumps=jumps, decays=decays)
        self.initial_excitation = None
        if initial_excitation is not None:
            self._assign(initial_excitation=initial_excitation)

    def _state_space(self):
        form = StateSpace(self.baselines, self.jumps, self.decays)
        if self.initial_excitation is None:
            return form
        return replaced(form, "initial_state", form.unexcited_state + self.initial_excitation)

    def _with_excitation(self, excitation):
        return replaced(self, "initial_excitation", excitation)


# No symmetry, so a transposed index shows. The branching ratio is about 0.7.
JUMPS = [[[0.6, 0.15], [0.8, 0.3]], [[0.02, 0.09], [0.04, 0.11]]]
TWO_BY_TWO = General([1.1, 0.4], JUMPS, [2.25, 0.5], [[0.7, 0.0], [0.2, 1.3]])
TWO_DECAYS = General([1.2], [[[0.9]], [[0.125]]], [3.0, 0.4], [[1.5], [0.25]])
