"""Pictures. Each draws on the axes or figure that it is given, or a new one, and returns it."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "hawkes_jax.plots needs matplotlib. Install the extra: pip install 'hawkes-jax[plot]'."
    ) from error

from hawkes_jax.plots.branching import branching_matrix
from hawkes_jax.plots.distribution import forecast_fan, pmf
from hawkes_jax.plots.fits import loss_history, residual_quantiles
from hawkes_jax.plots.kernels import kernel
from hawkes_jax.plots.over_time import autocovariance, club_solution, mean_band, sample_path
from hawkes_jax.plots.page import plan_page
from hawkes_jax.plots.schedules import schedule_page
from hawkes_jax.plots.servers import service_level
from hawkes_jax.plots.stays import service_fit

__all__ = [
    "autocovariance",
    "branching_matrix",
    "club_solution",
    "forecast_fan",
    "kernel",
    "loss_history",
    "mean_band",
    "plan_page",
    "pmf",
    "residual_quantiles",
    "sample_path",
    "schedule_page",
    "service_fit",
    "service_level",
]
