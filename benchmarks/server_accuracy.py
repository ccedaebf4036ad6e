"""The accuracy of `performance` over random models: python -m benchmarks.server_accuracy [count].

The reference is the chain of unborn offspring where that is small enough, and float64 for float32.
"""

import math
import sys

import jax
import numpy as np

import hawkes_jax as hj
from tests import unborn_offspring

jax.config.update("jax_enable_x64", True)


def random_model(rng: np.random.Generator) -> dict:
    """A third each have a branching ratio of 0.9 and, if nobody leaves, a load of 0.99."""
    servers = round(math.exp(rng.uniform(0, math.log(5000))))
    ratio, decay = min(rng.uniform(0, 1.35), 0.9), 10 ** rng.uniform(-2, 3)
    kind = rng.choice(["all wait", "patience", "room"])
    load = servers * min(rng.uniform(0.5, 1.24), 0.99 if kind == "all wait" else math.inf)
    leave = 10 ** rng.uniform(-1, 1) if kind == "patience" else 0.0
    rates = np.float32([load * (1 - ratio), ratio * decay, decay, leave]).tolist()
    room = int(rng.choice([0, 5, 100])) if kind == "room" else None
    return dict(zip(("baseline", "jump", "decay", "leave"), rates, strict=True)) | {
        "servers": servers,
        "room": room,
    }


def fields(case: dict, *, traced: bool = False) -> np.ndarray:
    def of(baseline: float) -> hj.Performance:
        patience = hj.Exponential(rate=case["leave"]) if case["leave"] else None
        arrivals, service = hj.Hawkes(baseline, case["jump"], case["decay"]), hj.Exponential(rate=1)
        options = {"patience": patience, "waiting_room": case["room"]}
        model = hj.MultiServerQueue(arrivals, service, case["servers"], **options)
        return hj.performance(model, within=0.2)

    result = jax.vmap(of)(np.array([case["baseline"]])) if traced else of(case["baseline"])
    return np.ravel(jax.tree.leaves(result)).astype(float)


def of_chain(case: dict) -> np.ndarray | None:
    ratio = case["jump"] / case["decay"]
    unborn = case["baseline"] / (1 - ratio) * ratio / case["decay"]
    phases = int(unborn + 9 * math.sqrt(unborn / (1 - ratio)) + 17 / (1 - ratio))
    dense_levels = case["servers"] + (case["room"] or 0) + 5000 * (case["leave"] > 0)
    if dense_levels * phases**3 > 4e9:
        return None
    levels = dense_levels if case["leave"] else case["servers"] + int(3000 / (1 - ratio) ** 2)
    exact = unborn_offspring.solve(**case, within=0.2, phases=phases, levels=levels)
    return np.array([getattr(exact, name) for name in hj.Performance.__dataclass_fields__])


def main(count: int) -> None:
    rng, errors = np.random.default_rng(0), {"float64": [], "traced float32": []}
    for case in (random_model(rng) for _ in range(count)):
        wide, chain = fields(case), of_chain(case)
        if chain is not None:
            errors["float64"].append(np.max(np.abs(wide - chain) / (np.abs(chain) + 1e-6)))
        with jax.enable_x64(False):
            narrow = fields(case, traced=True)
        errors["traced float32"].append(np.max(np.abs(narrow - wide) / (np.abs(wide) + 1e-3)))
    for name, found in errors.items():
        print(
            f"{name}: {len(found)} models, {np.isnan(found).sum()} NaN, relative error "
            f"{np.nanmedian(found):.0e} at the median and {np.nanmax(found):.0e} at worst"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 150)
