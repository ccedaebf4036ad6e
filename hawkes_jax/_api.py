"""The public names. Type checkers follow these imports, and `_utils/lazy.py` reads them."""

from hawkes_jax.control.club import Club
from hawkes_jax.control.solve import ClubSolution, club_profit, solve_club
from hawkes_jax.data.events import Events
from hawkes_jax.data.stacking import stack_events
from hawkes_jax.exact.autocovariance import autocovariance
from hawkes_jax.exact.cumulants import cumulants
from hawkes_jax.exact.distribution import pmf, tail_probability
from hawkes_jax.exact.generating import cgf, mgf
from hawkes_jax.exact.log_pmf import log_pmf
from hawkes_jax.exact.moments import moments, steady_state
from hawkes_jax.exact.next_arrival import time_to_next_arrival
from hawkes_jax.exact.quantile import quantile
from hawkes_jax.exact.quantities import Moments
from hawkes_jax.exact.raw_moments import raw_moment
from hawkes_jax.exact.servers.performance import performance, required_servers
from hawkes_jax.exact.times import Settled
from hawkes_jax.exact.traffic import ClickImpact, click_impact, dwell_time
from hawkes_jax.inference.arrivals.fit import fit_arrivals
from hawkes_jax.inference.arrivals.many import fit_many
from hawkes_jax.inference.calibrate import Calibration, calibrate
from hawkes_jax.inference.condition import condition
from hawkes_jax.inference.coordinates import trainable, unconstrain
from hawkes_jax.inference.diagnostics import GoodnessOfFit, goodness_of_fit, residuals
from hawkes_jax.inference.fit_queue import fit_queue
from hawkes_jax.inference.intensity import intensity
from hawkes_jax.inference.likelihood import log_likelihood
from hawkes_jax.inference.moment_matching.fit import fit_counts, fit_occupancy
from hawkes_jax.inference.results import Fit
from hawkes_jax.inference.service.fit import fit_service
from hawkes_jax.io.reader.reader import read_events
from hawkes_jax.io.serialization import load, save
from hawkes_jax.models.baselines.periodic import PeriodicBaseline
from hawkes_jax.models.baselines.piecewise import PiecewiseBaseline
from hawkes_jax.models.baselines.sinusoid import SinusoidalBaseline
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.kernels import KernelHawkes, SumExpHawkes
from hawkes_jax.models.multi_server import MultiServerQueue, Performance
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.parameters import bounded
from hawkes_jax.models.power_law import PowerLawHawkes
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.seasonality import Seasonality
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.continuous import Gamma, LogNormal, Weibull
from hawkes_jax.models.service.discrete import Deterministic, Empirical
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.models.service.phase_type import (
    Coxian,
    Erlang,
    Exponential,
    HyperExponential,
    PhaseType,
)
from hawkes_jax.parallel.batch_map import batch_map
from hawkes_jax.planning.plan import plan
from hawkes_jax.planning.results import Candidate, Plan
from hawkes_jax.planning.scheduling.results import Backtest, Schedule
from hawkes_jax.planning.scheduling.schedule import schedule
from hawkes_jax.simulation.replay import Replay, replay
from hawkes_jax.simulation.sample_events import sample_events
from hawkes_jax.simulation.simulate import Paths, simulate
from hawkes_jax.simulation.simulate_performance import SimulatedPerformance, simulate_performance

__all__ = [
    "Backtest",
    "Calibration",
    "Candidate",
    "ClickImpact",
    "Club",
    "ClubSolution",
    "Coxian",
    "Deterministic",
    "Empirical",
    "Erlang",
    "Events",
    "Exponential",
    "Fit",
    "Gamma",
    "GoodnessOfFit",
    "Hawkes",
    "HyperExponential",
    "KernelHawkes",
    "LogNormal",
    "Moments",
    "MultiServerQueue",
    "MultivariateHawkes",
    "Paths",
    "Performance",
    "PeriodicBaseline",
    "PeriodicService",
    "PhaseType",
    "PiecewiseBaseline",
    "Plan",
    "PowerLawHawkes",
    "Queue",
    "Replay",
    "Schedule",
    "Seasonality",
    "Service",
    "Settled",
    "SimulatedPerformance",
    "SinusoidalBaseline",
    "SumExpHawkes",
    "Weibull",
    "autocovariance",
    "batch_map",
    "bounded",
    "calibrate",
    "cgf",
    "click_impact",
    "club_profit",
    "condition",
    "cumulants",
    "dwell_time",
    "fit_arrivals",
    "fit_counts",
    "fit_many",
    "fit_occupancy",
    "fit_queue",
    "fit_service",
    "goodness_of_fit",
    "intensity",
    "load",
    "log_likelihood",
    "log_pmf",
    "mgf",
    "moments",
    "performance",
    "plan",
    "pmf",
    "quantile",
    "raw_moment",
    "read_events",
    "replay",
    "required_servers",
    "residuals",
    "sample_events",
    "save",
    "schedule",
    "simulate",
    "simulate_performance",
    "solve_club",
    "stack_events",
    "steady_state",
    "tail_probability",
    "time_to_next_arrival",
    "trainable",
    "unconstrain",
]
