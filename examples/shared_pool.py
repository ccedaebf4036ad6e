"""Two streams share a pool: what pooling saves, and how much of that cross-excitation takes back.

Calls and chats each set off more of both. A pool for both needs fewer places than a pool for each,
since their peaks seldom meet. But streams that excite each other peak together. The parameters are
made up, and the unit of time is a minute.

python examples/shared_pool.py [picture.png]
"""

import math
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import hawkes_jax as hj

NAMES, DECAY, RISK, SIZE = ("calls", "chats"), 0.5, 0.01, 256
# Entry [i, j] is the mean number in stream i that one arrival in stream j sets off.
BRANCHING = np.array([[0.35, 0.7], [0.15, 0.3]])
STAYS = {"calls": hj.Exponential(rate=1 / 4), "chats": hj.LogNormal(mean=10.0, variance=60.0)}


def centre(branching: jax.Array | np.ndarray) -> hj.Queue:
    arrivals = hj.MultivariateHawkes([4.0, 0.5], DECAY * branching, DECAY, stream_names=NAMES)
    return hj.Queue(arrivals, STAYS)


def tail_of(chances: np.ndarray) -> np.ndarray:
    return 1 - np.cumsum(chances)


def capacity(chances: np.ndarray) -> int:
    return int(np.argmax(tail_of(chances) <= RISK))


def main(picture: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    queue = centre(BRANCHING)
    each = [np.asarray(hj.pmf(queue, math.inf, SIZE, stream=name)) for name in NAMES]
    together = np.asarray(hj.pmf(queue, math.inf, SIZE))
    # The same two distributions, with only their dependence taken away.
    independent = np.convolve(*each)[:SIZE]

    apart, ideal, pooled = sum(map(capacity, each)), capacity(independent), capacity(together)
    cov = hj.steady_state(queue).stream_queue_cov
    correlation = cov[0, 1] / math.sqrt(cov[0, 0] * cov[1, 1])
    print(f"The numbers of calls and of chats present have a correlation of {correlation:.2f}.")
    print(f"Places that are enough {1 - RISK:.0%} of the time:")
    print(f"  a pool for each            {apart} ({capacity(each[0])} and {capacity(each[1])})")
    print(f"  one pool, if independent   {ideal}")
    print(f"  one pool                   {pooled}")
    print(
        f"Pooling would save {apart - ideal} places. Cross-excitation takes back {pooled - ideal}, "
        f"and a pool of {ideal} would overflow {tail_of(together)[ideal]:.1%} of the time."
    )

    def overflow(branching: jax.Array) -> jax.Array:
        return hj.tail_probability(centre(branching), math.inf, pooled)

    risk, gradient = jax.value_and_grad(overflow)(BRANCHING)
    print(f"\nThe pool of {pooled} overflows {risk:.2%} of the time. For 0.01 more in a link, add:")
    links = [f"{sender} → {receiver}" for receiver in NAMES for sender in NAMES]
    for link, slope in zip(links, gradient.ravel(), strict=True):
        print(f"  {link}  {slope:.2f} points")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    left.semilogy(tail_of(together), label=f"one pool: {pooled} places")
    left.semilogy(tail_of(independent), label=f"one pool, if independent: {ideal}")
    left.axvline(apart, color="k", linestyle="--", label=f"a pool for each: {apart}")
    left.axhline(RISK, color="0.6", linewidth=0.8)
    left.set(xlim=(0.6 * ideal, 1.25 * apart), ylim=(1e-4, 1), xlabel="places")
    left.set(ylabel="share of time in overflow", title="What pooling saves")
    left.legend(loc="lower left")
    right.barh(links, gradient.ravel())
    right.set(xlabel="points of risk for 0.01 more in the link", title="Which link matters most")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"The picture is {picture}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures/shared_pool.png"))
