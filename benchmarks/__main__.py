"""Print the tables of docs/performance.md, in float64, on whatever device JAX finds."""

import argparse
import multiprocessing
import platform
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax

from benchmarks.measure import TASKS, cold, device, race


def apart(function: Callable, *arguments: Any, **options: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **options).result()


def shown(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def compare(task: str) -> None:
    warm, first = apart(race, task, 1, with_peers=True), apart(cold, task, 1)
    rival = ("", "", "")
    if warm.peers:
        seconds, name = min((seconds, name) for name, seconds in warm.peers.items())
        rival = name, shown(seconds), f"{seconds / warm.ours:.1f}×"
    row(warm.title, shown(warm.ours), *rival, shown(first.seconds), f"{first.peak:.0f} MB")


def grow(task: str) -> None:
    small, large = (apart(race, task, scale, with_peers=False) for scale in (1, 10))
    memory = (apart(cold, task, scale) for scale in (1, 10))
    added = (f"{each.peak - each.before:.0f} MB" for each in memory)
    row(small.title, f"{large.ours / small.ours:.1f}×", *added)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("tasks", nargs="*", help=f"any of {', '.join(TASKS)}; all by default")
    parser.add_argument(
        "--growth", action="store_true", help="compare each with ten times its size"
    )
    options = parser.parse_args()
    if unknown := set(options.tasks) - set(TASKS):
        parser.error(f"there is no task {', '.join(unknown)}")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {apart(device)}\n")
    if options.growth:
        columns = "Task", "Time at 10×", "Memory added", "At 10×"
    else:
        columns = "Task", "Warm", "Fastest peer", "Its time", "Ratio", "First call", "Peak memory"
    row(*columns)
    row(*["---"] * len(columns))
    for task in options.tasks or TASKS:
        (grow if options.growth else compare)(task)
