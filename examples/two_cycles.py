"""An additive and a multiplicative daily cycle, fitted to the same simulated log.

In the log, busy days are busy in proportion at every hour. An additive cycle cannot say so: what
it learns from a busy afternoon, it adds to the night as well.

python examples/two_cycles.py [picture.png]
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import hawkes_jax as hj

FITTED, WHOLE = 24.0 * 60, 24.0 * 90


def part(log: hj.Events, start: float, end: float) -> hj.Events:
    return hj.Events(log.times[(start <= log.times) & (log.times < end)], start=start, end=end)


def main(picture: Path) -> None:
    day = hj.Seasonality([0.1, 0.05, 1.5, 3.0, 2.5, 3.5, 1.5, 0.4], period=24)
    truth = hj.SumExpHawkes(1.5, [2.5, 0.06], [10.0, 0.1], seasonality=day)
    log = hj.sample_events(truth, jax.random.key(0), WHOLE)
    past, future = part(log, 0, FITTED), part(log, FITTED, WHOLE)
    print(f"{len(past):,} simulated arrivals to fit, and {len(future):,} held out.")

    figure, axes = plt.subplots(1, 2, figsize=(12, 4), sharey=True, layout="constrained")
    hours = np.arange(0, 73.0)
    for ax, cycle in zip(axes, ("additive", "multiplicative"), strict=True):
        options = {"family": hj.SumExpHawkes, "components": 2, "period": 24, "bins": 8}
        fit = hj.fit_arrivals(past, cycle=cycle, **options)
        now = hj.condition(fit.model, past)
        score = hj.log_likelihood(now, future)
        print(f"\n{fit}\nHeld-out log-likelihood of the {cycle} cycle: {score:,.1f}")

        counts = np.diff(hj.simulate(now, jax.random.key(1), hours, paths=2000).count)
        low, high = np.quantile(counts, [0.05, 0.95], axis=0)
        ax.stairs(high, hours, baseline=low, fill=True, alpha=0.3, label="90 % of forecasts")
        ax.stairs(counts.mean(axis=0), hours, color="C0", label="mean forecast")
        seen = np.histogram(future.times, hours)[0]
        ax.plot(hours[1:] - 0.5, seen, "k.", label="held out (simulated)")
        ax.set(title=f"{cycle}: held-out log-likelihood {score:,.0f}", xlabel="hours ahead")
    axes[0].set_ylabel("arrivals in the hour")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"The picture is {picture}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures/two_cycles.png"))
