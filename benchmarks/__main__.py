"""Print the tables of docs/performance.md, in float64, on whatever device JAX finds."""

import argparse
import multiprocessing
import platform
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax

from benchmarks.measure import GROWING, TASKS, Measurement, device, measure

Results = dict[str, Measurement]


def apart(function: Callable, *arguments: Any, **options: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **options).result()


def measured(tasks: Iterable[str], scale: int) -> Results:
    results = {}
    for task in tasks:
        results[task] = apart(measure, task, scale, with_peers=scale == 1)
        print(f"{task} × {scale}: {results[task]}", file=sys.stderr, flush=True)
    return results


def shown(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def first_call(result: Measurement) -> str:
    """With the share of XLA's compiler."""
    return f"{result.first.seconds:.1f} s ({result.first.compiling:.1f})"


def table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    if rows:
        print()
        for cells in (columns, ["---"] * len(columns), *rows):
            print("|", " | ".join(cells), "|", flush=True)


def beside_peer(result: Measurement) -> list[str]:
    seconds, name = min((seconds, name) for name, seconds in result.peers.items())
    return [name, shown(seconds), f"{seconds / result.warm:.1f}×"]


def print_times(results: Results) -> None:
    """The tasks with a peer, those with a gradient, and the rest."""
    raced, paired, others, left = [], [], [], dict(results)
    for task, value in results.items():
        if gradient := left.pop(f"{task}_gradient", None):
            del left[task]
            times = shown(value.warm), shown(gradient.warm), f"{gradient.warm / value.warm:.1f}"
            paired.append([value.title, *times, first_call(value), first_call(gradient)])
    for result in left.values():
        rows, peer = (raced, beside_peer(result)) if result.peers else (others, [])
        peak = f"{result.first.peak:.0f} MB"
        rows.append([result.title, shown(result.warm), *peer, first_call(result), peak])
    table(["Task", "Warm", "Fastest peer", "Its time", "Ratio", "First call", "Peak memory"], raced)
    table(["Task", "Value", "Gradient", "Ratio", "First value", "First gradient"], paired)
    table(["Task", "Warm", "First call", "Peak memory"], others)


def print_growth(results: Results, larger: Results) -> None:
    rows = []
    for task, large in larger.items():
        small = results[task]
        added = (f"{each.first.peak - each.first.before:.0f} MB" for each in (small, large))
        rows.append([small.title, f"{large.warm / small.warm:.1f}×", *added])
    table(["Task", "Time at 10×", "Memory added", "At 10×"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("tasks", nargs="*", help=f"any of {', '.join(TASKS)}; all by default")
    parser.add_argument(
        "--growth", action="store_true", help="also time tasks at ten times the size"
    )
    options = parser.parse_args()
    if unknown := set(options.tasks) - set(TASKS):
        parser.error(f"there is no task {', '.join(unknown)}")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {apart(device)}")
    results = measured(options.tasks or TASKS, 1)
    print_times(results)
    if options.growth:
        print_growth(results, measured(options.tasks or GROWING, 10))
