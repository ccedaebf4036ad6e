"""A map of overflow risk and its gradients over a grid of models, on whatever devices JAX finds.

python examples/batch_evaluation.py [picture.png] [points along each side]

The risk is a normal approximation from the exact mean and variance, which is cheap enough for a
large grid. `hj.tail_probability` is exact, and maps in the same way.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)

RATE, CAPACITY, TIME = 20.0, 30, 50.0


def risk(point: jax.Array) -> jax.Array:
    """The chance of more than CAPACITY in the system, at the same long-run rate for every model."""
    ratio, decay = point[0], jnp.exp(point[1])
    arrivals = hj.Hawkes(RATE * (1 - ratio), ratio * decay, decay, initial_intensity=RATE)
    found = hj.moments(hj.Queue(arrivals, hj.Erlang(3, mean=1.0)), TIME)
    return norm.sf(CAPACITY + 0.5, found.queue_mean, jnp.sqrt(found.queue_var))


def with_slopes(point: jax.Array) -> tuple[jax.Array, jax.Array]:
    # With few parameters, forward mode is several times faster than `jax.grad`.
    return jax.jacfwd(lambda point: (risk(point),) * 2, has_aux=True)(point)


def main(picture: Path, side: int) -> None:
    ratios, decays = np.meshgrid(np.linspace(0, 0.8, side), np.geomspace(0.1, 30, side))
    points = np.column_stack([ratios.ravel(), np.log(decays).ravel()])
    slopes, risks = hj.batch_map(with_slopes, points, progress=True)
    print(f"{len(points):,} models on {jax.device_count()} {jax.default_backend()} device(s).")
    print(f"At one mean load the risk runs from {risks.min():.1%} to {risks.max():.1%}.")

    panels = {
        f"Risk of more than {CAPACITY} in the system (%)": 100 * risks,
        "Points of risk added by 0.1 of branching ratio": 10 * slopes[:, 0],
        "Points of risk added by a 10 % faster decay": 100 * np.log(1.1) * slopes[:, 1],
    }
    figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained", sharey=True)
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        figure.colorbar(ax.contourf(ratios, decays, values.reshape(side, side), 12), ax=ax)
        ax.set(title=title, xlabel="branching ratio", yscale="log")
    axes[0].set_ylabel("decay, per mean stay")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"The picture is {picture}.")


if __name__ == "__main__":
    picture = Path(sys.argv[1] if len(sys.argv) > 1 else "figures/batch_evaluation.png")
    main(picture, int(sys.argv[2]) if len(sys.argv) > 2 else 400)
