"""The club queue: both solvers, a map of scenarios in one call, and the price of a fire code.

python examples/club_control.py [picture.png]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import hawkes_jax as hj

jax.config.update("jax_enable_x64", True)
LIMITS = [16.0, 18.0, 20.0]


def make_club(jump: float = 0.5, target_flow: float = 8.0) -> hj.Club:
    return hj.Club(
        hj.Hawkes(7.0, jump, 1.5),
        leave_rate=0.7,
        cover=100,
        spend=100,
        target_flow=target_flow,
        flow_penalty=100,
        rate_penalty=150,
        horizon=10,
    )


def main(picture: Path) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(12, 8.5), layout="constrained")
    club = make_club()
    for ax, method in zip(axes[0], ["sweep", "gradient"], strict=True):
        best = hj.solve_club(club, method=method)
        print(f"{method:8}  profit {best.profit:9.2f}  converged {best.converged}")
        hj.plots.club_solution(best, deviations=2, ax=ax)
        ax.set_title(f"{method}: profit {best.profit:,.0f}", pad=28)

    jumps, flows = jnp.meshgrid(jnp.linspace(0, 1, 25), jnp.linspace(4, 16, 40))
    marginal = jax.grad(lambda jump, flow: hj.solve_club(make_club(jump, flow)).profit)
    slopes = jax.jit(jax.vmap(marginal))(jumps.ravel(), flows.ravel()).reshape(jumps.shape)
    mesh = axes[1, 0].pcolormesh(jumps, flows, slopes / 100)
    figure.colorbar(mesh, label="best profit gained by 0.01 more jump")
    axes[1, 0].set(xlabel="jump", ylabel="target flow", title=f"{jumps.size:,} scenarios")

    print(f"With no limit, mean + 2 sd inside peaks at {peak(best):.1f}.")
    for limit in reversed(LIMITS):
        safe = hj.solve_club(club, method="gradient", inside_limit=limit, deviations=2)
        print(f"limit {limit:g}  peak {peak(safe):.2f}  costs {best.profit - safe.profit:8.2f}")
    ax = hj.plots.club_solution(safe, deviations=2, ax=axes[1, 1])
    ax.axhline(limit, color="C3", linestyle=":")
    ax.set_title(f"mean + 2 sd inside at most {limit:g}: profit {safe.profit:,.0f}", pad=28)

    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"The picture is {picture}.")


def peak(solution: hj.ClubSolution) -> float:
    return float(jnp.max(solution.inside + 2 * jnp.sqrt(solution.inside_var)))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures/club_control.png"))
