"""The service level against the number of servers."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from hawkes_jax._utils.reporting import percent
from hawkes_jax._utils.time_units import Lengths, describe_length
from hawkes_jax._utils.validation import Numbers
from hawkes_jax.exact.servers.performance import SERVICE_LEVEL
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.multi_server import MultiServerQueue
from hawkes_jax.models.service.base import Service
from hawkes_jax.planning.steady_staffing import SteadyStaffing, spread_out
from hawkes_jax.plots.canvas import axes, with_legend
from hawkes_jax.simulation.simulate_performance import SimulatedPerformance


def service_level(
    arrivals: Arrivals,
    service: Service,
    *,
    within: Lengths,
    target: Numbers = 0.8,
    patience: Service | None = None,
    waiting_room: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The long-run service level against the servers, beside Erlang C's at the same load.

    It is exact if `performance` takes the model. Otherwise it is simulated, with bars of two
    standard errors. The legend gives the servers that each curve needs for the target.

    Args:
        arrivals: The arrival process.
        service: The law of the time with a server.
        within: The longest wait that is in time.
        target: The service level that is wanted.
        patience: The law of how long one waits before leaving. Erlang C ignores it.
        waiting_room: How many can wait. Erlang C ignores it.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If an argument is not valid, or the arrivals have no steady state.
    """
    model = MultiServerQueue(arrivals, service, 1, patience=patience, waiting_room=waiting_room)
    target = float(SERVICE_LEVEL.check("target", target))
    return draw_service_level(SteadyStaffing(model, within), target, axes(ax))


def draw_service_level(staffing: SteadyStaffing, target: float, ax: Axes) -> Axes:
    """`service_level`, from results that may be known already."""
    needed, erlang = staffing.required(target), int(staffing.erlang_c.required(target))
    simulated = isinstance(staffing.at(needed), SimulatedPerformance)
    least, most = sorted((needed, erlang))
    reach = max(most - int(staffing.load), 4)
    # Just above the load, a simulation would need a very long warm-up.
    low = max(least - (0 if simulated else reach // 3), staffing.fewest)
    numbers = spread_out(low, most + reach, 12 if simulated else 24, needed, erlang)

    name = "this model, simulated" if simulated else "this model"
    curves = (staffing, needed, name, "C0", "-"), (staffing.erlang_c, erlang, "Erlang C", "k", "--")
    for curve, enough, label, colour, style in curves:
        shown = [number for number in numbers if curve is staffing or number > staffing.load]
        levels = [float(curve.service_level(number)) for number in shown]
        ax.plot(shown, levels, style, color=colour, marker=".", label=f"{label}: {enough:,}")
        errors = [getattr(staffing.at(number), "standard_errors", None) for number in shown]
        if curve is staffing and any(errors):
            bars = [2 * float(each.service_level) if each else np.nan for each in errors]
            ax.errorbar(shown, levels, bars, fmt="none", ecolor=colour)
        ax.plot(enough, curve.service_level(enough), "o", color=colour, markersize=10, mfc="none")
    ax.axhline(target, color="0.5", linestyle=":", label=f"target: {percent(target)}")
    wait = describe_length(staffing.within, staffing.model.arrivals.unit)
    ax.set(xlabel="servers", ylabel=f"served within {wait}")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.locator_params(axis="x", integer=True)
    return with_legend(ax)
