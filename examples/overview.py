"""Draw the README's picture from the simulated log beside this file.

python examples/overview.py [picture.png]
"""

import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt

import hawkes_jax as hj


def main(picture: Path) -> None:
    log = hj.read_events(Path(__file__).with_name("simulated_visits.csv"), unit="h")
    queue = hj.fit_queue(log, hj.HyperExponential, phases=2).model

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    hj.plots.forecast_fan(queue, log, 8.0, ax=left)
    hj.plots.pmf(queue, math.inf, ax=right)
    figure.suptitle("A simulated log with its forecast, and the long run beside Poisson's")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=90)
    print(f"The picture is {picture}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures/overview.png"))
