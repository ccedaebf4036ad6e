"""The picture of a club's solution."""

import numpy as np
from matplotlib.axes import Axes

from hawkes_jax._utils.validation import NON_NEGATIVE, show
from hawkes_jax.control.solve import ClubSolution
from hawkes_jax.plots.canvas import axes, legend_above


def club_solution(
    solution: ClubSolution, *, deviations: float = 1.0, ax: Axes | None = None
) -> Axes:
    """The mean numbers outside and inside with their bands, and the rate against a second scale.

    Args:
        solution: One result of `solve_club`.
        deviations: The half-width of the bands, in standard deviations. They are cut at zero.
        ax: Where to draw.
    """
    if not isinstance(solution, ClubSolution) or solution.times.ndim != 1:
        raise ValueError(f"solution is {show(solution)}. Pass one result of solve_club.")
    deviations, times = float(NON_NEGATIVE.check("deviations", deviations)), solution.times
    ax = axes(ax)
    for name in ("outside", "inside"):
        mean, spread = getattr(solution, name), np.sqrt(getattr(solution, f"{name}_var"))
        label = f"{name} ± {deviations:g} sd" if deviations else name
        colour = ax.plot(times, mean, label=label)[0].get_color()
        band = np.maximum(mean - deviations * spread, 0), mean + deviations * spread
        ax.fill_between(times, *band, color=colour, alpha=0.15, linewidth=0)
    ax.set(xlabel="time", ylabel="people", xlim=(0, times[-1]), ylim=(0, None))
    second = ax.twinx()
    second.plot(times, solution.rate, "k--", label="admission rate")
    second.set(ylabel="admission rate", ylim=(0, None))
    legend_above(ax, second)
    return ax
