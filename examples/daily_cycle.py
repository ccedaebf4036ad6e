"""A fit with a daily cycle beside one without. Ignored, the cycle passes for excitation.

python examples/daily_cycle.py [picture.png]
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import hawkes_jax as hj


def main(picture: Path) -> None:
    day = hj.PeriodicBaseline([0.3, 0.2, 3.0, 6.0, 5.0, 7.0, 3.0, 1.0], period=24)
    truth = hj.Queue(hj.Hawkes(day, 1.2, 4.0, unit="h"), hj.LogNormal(mean=0.5, variance=0.5))
    log = hj.sample_events(truth, jax.random.key(0), 24 * 60)
    print(f"{len(log):,} simulated arrivals, with a true branching ratio of 0.3.")
    fits = {
        "flat": hj.fit_queue(log, hj.LogNormal),
        "daily": hj.fit_queue(log, hj.LogNormal, period=24, bins=8),
    }

    figure, axes = plt.subplots(2, 3, figsize=(15, 8), layout="constrained")
    for row, (name, fit) in zip(axes, fits.items(), strict=True):
        test = hj.goodness_of_fit(fit.model, log)
        print(f"\n{fit}\nResiduals: p = {test.p_value:.2g}")
        hj.plots.sample_path(fit.model, log, span=(0, 48), ax=row[0])
        row[0].set_title(
            f"{name}: branching ratio {fit.model.arrivals.branching_ratio:.2f}", pad=28
        )
        hj.plots.residual_quantiles(fit.model, log, ax=row[1])
    hj.plots.service_fit(fits["daily"].model, log, ax=axes[0, 2])
    hours = np.linspace(0, 24, 49)
    for name, fit in fits.items():
        levels = hj.quantile(fit.model, hj.Settled(hours), 0.99)
        axes[1, 2].step(hours, levels, where="mid", label=name)
    axes[1, 2].set(
        xlabel="hour of the day", ylabel="places needed 99 % of the time", ylim=(0, None)
    )
    axes[1, 2].legend()
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"The picture is {picture}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures/daily_cycle.png"))
