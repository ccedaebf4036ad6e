"""How many more agents bursts call for, and what the service level owes to the branching ratio.

python examples/staffing.py [picture.png]
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)

# In minutes: 1,000 calls an hour of 3 minutes each, and a burst that fades in 5 minutes.
RATE, TALK, DECAY, WITHIN = 1000 / 60, hj.Exponential(rate=1 / 3), 1 / 5, 20 / 60


def calls(branching_ratio: jax.typing.ArrayLike) -> hj.Hawkes:
    """Arrivals at the same mean rate, of which this share are set off by earlier ones."""
    return hj.Hawkes(RATE * (1 - branching_ratio), DECAY * branching_ratio, DECAY, unit="min")


def service_level(branching_ratio: jax.typing.ArrayLike, agents: int) -> jax.Array:
    centre = hj.MultiServerQueue(calls(branching_ratio), TALK, agents)
    return hj.performance(centre, within=WITHIN).service_level


def main(picture: Path) -> None:
    ratios = np.linspace(0, 0.9, 10)
    agents = [hj.required_servers(calls(r), TALK, service_level=0.8, within=WITHIN) for r in ratios]
    erlang_c = agents[0]
    print(f"For 80 % within 20 s, Erlang C asks for {erlang_c} agents.\n")
    print(f"branching ratio  agents needed  served by {erlang_c}  slope in the ratio")
    levels, slopes = np.array([jax.value_and_grad(service_level)(r, erlang_c) for r in ratios]).T
    for ratio, needed, level, slope in zip(ratios, agents, levels, slopes, strict=True):
        print(f"{ratio:15.1f}  {needed:13}  {level:12.1%}  {slope:18.3f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
    hj.plots.service_level(calls(0.7), TALK, within=WITHIN, ax=left)
    left.set_xlabel("agents, at a branching ratio of 0.7")
    right.plot(ratios, 100 * levels, "o", label=f"{erlang_c} agents")
    ends = np.array([[-0.04], [0.04]])
    tangents = right.plot(ratios + ends, 100 * (levels + ends * slopes), "C1")
    tangents[0].set_label("slope, from jax.grad")
    right.set(xlabel="branching ratio", ylabel="served within 20 s (%)")
    right.legend(frameon=False)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=80)
    print(f"\nThe picture is {picture}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures/staffing.png"))
