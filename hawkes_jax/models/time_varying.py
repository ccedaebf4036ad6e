"""The parts of a model that depend on the time of day: baselines, seasonality and service."""

import abc
from typing import Any

import jax

from hawkes_jax.models.parameters import Checked, Parametrised


class TimeVarying(Parametrised):
    """A part that must be moved when a model is placed on another clock."""

    @abc.abstractmethod
    def _shifted(self, elapsed: float) -> "TimeVarying":
        """The same part, with its time 0 this much later."""


def _is_time_varying(node: object) -> bool:
    return isinstance(node, TimeVarying)


def varies_in_time(model: Any) -> bool:
    """Whether a model has such a part."""
    return any(map(_is_time_varying, jax.tree.leaves(model, is_leaf=_is_time_varying)))


def shifted(model: Checked, elapsed: float) -> Checked:
    """A copy whose time-varying parts have their time 0 this much later. Its state stays."""
    return jax.tree.map(
        lambda node: node._shifted(elapsed) if _is_time_varying(node) else node,
        model,
        is_leaf=_is_time_varying,
    )
