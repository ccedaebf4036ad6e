"""Differentiable Hawkes processes and the infinite-server queues they drive.

The names exported here are the public API. The subpackages are internal.
"""

from hawkes_jax.data.events import Events
from hawkes_jax.data.reader import read_events
from hawkes_jax.exact.moments import moments, steady_state
from hawkes_jax.exact.results import Moments
from hawkes_jax.inference.fit import Fit
from hawkes_jax.inference.fit_arrivals import fit_arrivals
from hawkes_jax.inference.fit_queue import fit_queue
from hawkes_jax.inference.fit_service import fit_service
from hawkes_jax.inference.likelihood import log_likelihood
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.phase_type import Coxian, Erlang, Exponential, HyperExponential, PhaseType
from hawkes_jax.models.queue import Queue
from hawkes_jax.simulation.paths import Paths, simulate
from hawkes_jax.simulation.sample_events import sample_events

__all__ = [
    "Coxian",
    "Erlang",
    "Events",
    "Exponential",
    "Fit",
    "Hawkes",
    "HyperExponential",
    "Moments",
    "Paths",
    "PhaseType",
    "Queue",
    "fit_arrivals",
    "fit_queue",
    "fit_service",
    "log_likelihood",
    "moments",
    "read_events",
    "sample_events",
    "simulate",
    "steady_state",
]
