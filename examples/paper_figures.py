"""Redraw the numerical figures of Daw and Pender's "Queues Driven by Hawkes Processes".

Lines are exact and dots are simulated. Parameters are those of the captions. Figure 19 is left out
because its tweets are not at hand, and Figure 20 is a diagram.

    python examples/paper_figures.py [folder]
"""

import itertools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich.progress import track

import hawkes_jax as hj
from hawkes_jax import plots

jax.config.update("jax_enable_x64", True)
KEY, PATHS = jax.random.key(0), 100_000
Figures = Iterator[tuple[str, Figure]]


def panels(title: str, count: int = 1) -> tuple[Figure, list[Axes]]:
    figure = plt.figure(figsize=(1 + 5.2 * count, 4.2), layout="constrained")
    figure.suptitle(title)
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def caption(arrivals: hj.Hawkes) -> str:
    return f"λ* = {arrivals.baseline:g}, α = {arrivals.jump:g}, β = {arrivals.decay:g}"


def run(model: hj.Hawkes | hj.Queue, end: float) -> tuple[np.ndarray, hj.Moments, hj.Paths]:
    """Exact moments at 201 times, and paths at every tenth of them."""
    times = np.linspace(0, end, 201)
    paths = hj.simulate(model, KEY, times[::10], paths=PATHS)
    return times, hj.moments(model, times), jax.tree.map(np.asarray, paths)


def covariance(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.mean(left * right, axis=0) - np.mean(left, axis=0) * np.mean(right, axis=0)


def compare(ax: Axes, times: np.ndarray, ylabel: str, curves: dict[str, tuple]) -> None:
    """Each curve is its exact values at `times` and its simulated ones at every tenth."""
    for label, (exact, simulated) in curves.items():
        colour = ax.plot(times, exact, label=label)[0].get_color()
        ax.plot(times[::10], simulated, "o", color=colour, markersize=3.5)
    ax.plot([], [], "ko", markersize=3.5, label="simulated")
    ax.set(xlabel="time", ylabel=ylabel)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=4, frameon=False)


def lagged(ax: Axes, model: hj.Hawkes | hj.Queue, of: str, lag: float, end: float) -> None:
    times = np.linspace(0, end, 201)
    later = np.linspace(lag, end, 16)
    draws = getattr(hj.simulate(model, KEY, [later, later - lag], paths=PATHS), of)
    products = np.prod(draws - draws.mean(0), axis=1)
    errors = 2 * products.std(0) / PATHS**0.5
    ax.errorbar(later, products.mean(0), errors, fmt="k.", lw=0.6, label="simulated ± 2 se")
    plots.autocovariance(model, times, lag, of=of, ax=ax)


def arrival_figures() -> Figures:
    arrivals = hj.Hawkes(1, 0.75, 1)
    figure, (ax,) = panels(f"A simulated intensity, {caption(arrivals)}")
    plots.sample_path(arrivals, hj.sample_events(arrivals, KEY, 20.0), ax=ax)
    yield "01_intensity", figure

    figure, axes = panels("Mean intensity of stable, critical and explosive arrivals", 3)
    for ax, jump in zip(axes, [0.75, 1, 1.25], strict=True):
        times, exact, paths = run(arrivals := hj.Hawkes(1, jump, 1), 10)
        compare(
            ax, times, "mean intensity", {"exact": (exact.intensity_mean, paths.intensity.mean(0))}
        )
        ax.set_title(caption(arrivals))
    yield "03_mean_intensity", figure

    arrivals = hj.Hawkes(1, 0.75, 1.25)
    figure, (ax,) = panels(f"Auto-covariance of the count, {caption(arrivals)}")
    lagged(ax, arrivals, "count", 5, 20)
    yield "04_count_autocovariance", figure


def fixed_service_figures() -> Figures:
    queue = hj.Queue(hj.Hawkes(1, 0.75, 1.25), hj.Deterministic(5))
    figure, (ax,) = panels(f"Hawkes/D/∞, D = 5, {caption(queue.arrivals)}")
    times = np.linspace(0, 20, 101)
    plots.mean_band(queue, times, paths=hj.simulate(queue, KEY, times, paths=PATHS), ax=ax)
    yield "05_fixed_service_mean", figure

    arrivals, curves = hj.Hawkes(1, 1, 2), {}
    for label, service in {"M": hj.Exponential(rate=1), "D": hj.Deterministic(1)}.items():
        times, exact, paths = run(hj.Queue(arrivals, service), 10)
        curves[f"Hawkes/{label}/∞"] = exact.queue_var, paths.queue.var(0)
    figure, (ax,) = panels(f"Fixed and exponential stays of mean 1, {caption(arrivals)}")
    compare(ax, times, "variance of number in system", curves)
    yield "17_fixed_against_exponential", figure


def exponential_figures() -> Figures:
    figure, axes = panels("Auto-covariance of Hawkes/M/∞, μ = 1", 2)
    for ax, arrivals in zip(axes, [hj.Hawkes(1, 0.75, 1.25), hj.Hawkes(1, 1, 2)], strict=True):
        lagged(ax, hj.Queue(arrivals, hj.Exponential(rate=1)), "queue", 5, 20)
        ax.set_title(caption(arrivals), pad=26)
    yield "07_queue_autocovariance", figure

    arrivals = hj.Hawkes(1, 0.5, 0.75)
    times, exact, paths = run(hj.Queue(arrivals, hj.Exponential(rate=1)), 20)
    figure, (left, right) = panels(f"Hawkes/M/∞, μ = 1, {caption(arrivals)}", 2)
    compare(
        left, times, "mean number in system", {"exact": (exact.queue_mean, paths.queue.mean(0))}
    )
    compare(right, times, "variance", {"exact": (exact.queue_var, paths.queue.var(0))})
    yield "08_exponential_mean_variance", figure


def phase_curves(exact: hj.Moments, paths: hj.Paths) -> dict[str, dict[str, tuple]]:
    """The paper's four views of the phases."""
    draws = np.moveaxis(paths.phases, -1, 0)
    each = {f"phase {i + 1}": i for i in range(len(draws))}
    return {
        "mean": {k: (exact.phase_mean[:, i], draws[i].mean(0)) for k, i in each.items()},
        "variance": {k: (exact.phase_cov[:, i, i], draws[i].var(0)) for k, i in each.items()},
        "covariance with intensity": {
            k: (exact.intensity_phase_cov[:, i], covariance(paths.intensity, draws[i]))
            for k, i in each.items()
        },
        "covariance between phases": {
            f"{i + 1} and {j + 1}": (exact.phase_cov[:, i, j], covariance(draws[i], draws[j]))
            for i, j in itertools.combinations(each.values(), 2)
        },
    }


def phase_figures(first: int, name: str, queues: list[hj.Queue], end: float) -> Figures:
    runs = [run(queue, end) for queue in queues]
    views = [phase_curves(exact, paths) for _, exact, paths in runs]
    for number, view in enumerate(views[0], first):
        figure, axes = panels(f"{name} service: {view}", len(queues))
        for ax, queue, curves in zip(axes, queues, views, strict=True):
            compare(ax, runs[0][0], view, curves[view])
            ax.set_title(f"{caption(queue.arrivals)}, mean stay {queue.service.mean:.3g}")
        yield f"{number:02}_{name}_{view}".lower().replace(" ", "_"), figure


def coxian_figure() -> Figures:
    service = hj.Coxian([4, 2, 3, 5, 1], [3 / 4, 1 / 2, 2 / 3, 4 / 5])
    yield next(phase_figures(6, "Coxian", [hj.Queue(hj.Hawkes(1, 0.75, 1), service)], 20))


def erlang_figures() -> Figures:
    cases = [(hj.Hawkes(1, 0.5, 0.75), 1), (hj.Hawkes(1, 0.75, 1.25), 6)]
    queues = [hj.Queue(arrivals, hj.Erlang(3, mean=mean)) for arrivals, mean in cases]
    return phase_figures(9, "Erlang", queues, 20)


def hyper_exponential_figures() -> Figures:
    service = hj.HyperExponential([0.15, 0.4, 0.45], [1, 4, 6])
    queues = [hj.Queue(hj.Hawkes(2, 0.5, 1), service), hj.Queue(hj.Hawkes(2, 1, 2), service)]
    return phase_figures(13, "Hyper-exponential", queues, 10)


def limit_figure() -> Figures:
    """The caption gives no time. By t = 50 the start is forgotten."""
    figure, axes = panels("Distribution of the count at t = 50", 2)
    for ax, jump in zip(axes, [0, 0.6], strict=True):
        arrivals = hj.Hawkes(1, jump, 1)
        shares = np.bincount(np.asarray(hj.simulate(arrivals, KEY, 50.0, paths=PATHS).count, int))
        ax.plot(shares / PATHS, "k.", markersize=2, label="simulated", zorder=3)
        plots.pmf(arrivals, 50.0, ax=ax).set_title(caption(arrivals), pad=26)
    yield "02_limit_distributions", figure


def lognormal_figure() -> Figures:
    arrivals, means, variances = hj.Hawkes(1, 1, 2), {}, {}
    for spread in range(6):
        service = hj.LogNormal(mean=1, variance=spread) if spread else hj.Deterministic(1)
        times, exact, paths = run(hj.Queue(arrivals, service), 10)
        means[f"variance {spread}"] = exact.queue_mean, paths.queue.mean(0)
        variances[f"variance {spread}"] = exact.queue_var, paths.queue.var(0)
    figure, (left, right) = panels(f"Lognormal stays of mean 1, {caption(arrivals)}", 2)
    compare(left, times, "mean number in system", means)
    compare(right, times, "variance of number in system", variances)
    yield "18_lognormal", figure


def club_figure() -> Figures:
    """The caption gives no arrivals, leave rate or horizon. These match what the text describes."""
    figure, axes = panels("The club's best admission rate, r_O = r_I = c = 100", 2)
    shared = {"leave_rate": 0.7, "cover": 100, "spend": 100, "flow_penalty": 100, "horizon": 10}
    for ax, (flow, weight) in zip(axes, [(8, 150), (12, 100)], strict=True):
        club = hj.Club(hj.Hawkes(7, 0.5, 1.5), target_flow=flow, rate_penalty=weight, **shared)
        plots.club_solution(hj.solve_club(club), deviations=0, ax=ax)
        ax.set_title(f"k = {flow}, w = {weight}", pad=26)
    yield "21_club", figure


GROUPS: list[Callable[[], Figures]] = [
    arrival_figures,
    fixed_service_figures,
    exponential_figures,
    coxian_figure,
    erlang_figures,
    hyper_exponential_figures,
    limit_figure,
    lognormal_figure,
    club_figure,
]


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for group in track(GROUPS, description="Drawing"):
        for name, figure in group():
            figure.savefig(folder / f"figure_{name}.png", dpi=110)
            plt.close(figure)
    print(f"The figures are in {folder}. Figure 19 is left out: its tweets are not at hand.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures"))
