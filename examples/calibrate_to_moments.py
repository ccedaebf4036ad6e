"""Calibrate a queue to the mean and variance curves of simulated days.

python examples/calibrate_to_moments.py [picture.png]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)


def main(picture: Path) -> None:
    truth = hj.Queue(hj.Hawkes(1.3, 0.6, 1.1), hj.Erlang(3, mean=2.0))
    times = jnp.linspace(0.25, 12, 48)
    days = hj.simulate(truth, jax.random.key(0), times, paths=20_000)
    mean, variance = days.queue.mean(axis=0), days.queue.var(axis=0)

    def loss(queue: hj.Queue) -> jax.Array:
        found = hj.moments(queue, times)
        return jnp.mean(
            jnp.log(found.queue_mean / mean) ** 2 + jnp.log(found.queue_var / variance) ** 2
        )

    best = hj.calibrate(hj.Queue(hj.Hawkes(2.0, 0.3, 1.0), hj.Erlang(3, mean=1.0)), loss)
    print("The truth is baseline 1.3, jump 0.6, decay 1.1 and mean 2.", best, sep="\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    hj.plots.loss_history(best, ax=left)
    hj.plots.mean_band(best.model, times, paths=days, ax=right)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"The picture is {picture}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures/calibrate_to_moments.png"))
