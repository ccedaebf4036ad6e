"""Size a system for a 1 % overflow, see what moves that risk, and forecast from a simulated log.

python examples/size_a_system.py [picture.png]
"""

import math
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
from scipy.stats import poisson

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)


def main(picture: Path) -> None:
    arrivals = hj.Hawkes(baseline=6.0, jump=1.4, decay=2.0, unit="h")
    queue = hj.Queue(arrivals, hj.LogNormal(mean=0.75, variance=0.5))

    capacity = hj.quantile(queue, math.inf, 0.99)
    naive = poisson.ppf(0.99, hj.steady_state(queue).queue_mean)
    for name, level in {"Hawkes": capacity, "Poisson": naive}.items():
        risk = hj.tail_probability(queue, math.inf, level)
        print(f"{name:8} asks for {level:.0f} places, which overflow {risk:.2%} of the time.")

    slopes = jax.grad(lambda model: hj.tail_probability(model, math.inf, capacity))(queue)
    risk = hj.tail_probability(queue, math.inf, capacity)
    print(f"At {capacity} places, raising a parameter by 1 % changes the risk by:")
    leaves = jax.tree.leaves_with_path(queue)
    for (path, value), slope in zip(leaves, jax.tree.leaves(slopes), strict=True):
        print(f"  {jax.tree_util.keystr(path)[1:]:18} {value * slope / risk:+6.1f} %")

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
    hj.plots.pmf(queue, math.inf, ax=left).axvline(capacity + 0.5, color="C3", linestyle=":")
    hj.plots.forecast_fan(queue, hj.sample_events(queue, jax.random.key(3), 48.0), 6.0, ax=right)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"The picture is {picture}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures/size_a_system.png"))
