"""A site whose visits go viral, and one whose visits do not (Daw and Pender, section 4.1).

A run is a burst if one quarter of the horizon holds more than half of its arrivals. The paper finds
82.4 % for the first site and 18.0 % for the second.
"""

import math

import jax
import jax.numpy as jnp

import hawkes_jax as hj

SITES = {"viral": hj.Hawkes(0.5, 19.5, 20.0), "steady": hj.Hawkes(1.0, 0.5, 1.0)}
HORIZON, PATHS = 10.0, 100_000


def burst_share(arrivals: hj.Hawkes, key: jax.Array) -> float:
    counts = hj.simulate(arrivals, key, jnp.linspace(0, HORIZON, 5), paths=PATHS).count
    return float(jnp.mean(2 * jnp.diff(counts).max(axis=1) > counts[:, -1]))


def main() -> None:
    print(f"Visits last 0.25 on average. Bursts are counted over {PATHS:,} simulated runs.")
    print("site    bursts  time on site  visits per click  revenue per click")
    for name, arrivals in SITES.items():
        site = hj.Queue(arrivals, hj.Exponential(rate=4.0))
        click = hj.click_impact(site, math.inf)
        print(
            f"{name:6} {burst_share(arrivals, jax.random.key(0)):7.1%} "
            f"{hj.dwell_time(site, HORIZON):13.2f} {click.arrivals:17.2f} {click.revenue:18.2f}"
        )


if __name__ == "__main__":
    main()
