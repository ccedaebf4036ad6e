"""The measurements. Each runs in a new process, so nothing is compiled or allocated before it."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

from benchmarks import (  # noqa: E402
    fitting,
    gradients,
    kernels,
    likelihood_gradients,
    servers,
    simulating,
    solving,
    streams_fit,
    streams_likelihood,
    streams_simulation,
)

TASKS = {
    task.__name__: task
    for task in (
        fitting.likelihood,
        fitting.likelihood_from_times,
        fitting.periodic_likelihood,
        fitting.long_fit,
        fitting.many_fits,
        kernels.three_decays,
        kernels.three_decays_fit,
        kernels.power_law,
        kernels.power_law_fit,
        streams_likelihood.likelihood_5_streams,
        streams_likelihood.likelihood_50_streams,
        streams_likelihood.likelihood_200_streams,
        simulating.paths,
        simulating.long_path,
        simulating.queue,
        streams_fit.fit_of_5_streams,
        streams_fit.fit_of_5_streams_beside_hawkes_rs,
        streams_fit.fit_of_50_streams,
        streams_fit.fit_of_200_streams,
        streams_simulation.path_of_5_streams,
        streams_simulation.path_of_50_streams,
        streams_simulation.path_of_200_streams,
        servers.exact_servers,
        servers.exact_servers_gradient,
        servers.few_servers,
        servers.many_servers,
        servers.replay,
        solving.moments,
        fitting.coxian,
        solving.club,
        solving.phases,
        solving.late,
        solving.quantile,
        solving.tail,
        solving.weekly,
        *gradients.TASKS,
        *likelihood_gradients.TASKS,
    )
}
_FEWEST_ROUNDS, _SECONDS = 3, 4


class Race(NamedTuple):
    """Median seconds for a warm call: ours, and each peer's."""

    title: str
    ours: float
    peers: dict[str, float]


class Cold(NamedTuple):
    """The seconds of a first call, and the megabytes of the process at its peak and before it."""

    seconds: float
    peak: float
    before: float


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = jax.block_until_ready(call())
    return time.perf_counter() - began, answer


def _megabytes() -> float:
    """The peak so far. It is read as Linux gives it."""
    host = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return (host + device) / 1e6


def device() -> str:
    return jax.devices()[0].device_kind


def cold(task: str, scale: int) -> Cold:
    """Our first call."""
    call = TASKS[task](scale).ours
    Path("/proc/self/clear_refs").write_text("5")  # This forgets the peak of making the data.
    before = _megabytes()
    return Cold(_timed(call)[0], _megabytes(), before)


def race(task: str, scale: int, *, with_peers: bool) -> Race:
    """Check each peer's answer against ours, and then time everyone in turn."""
    contest = TASKS[task](scale)
    peers = {name: make() for name, make in contest.peers.items() if with_peers}
    answer = _timed(contest.ours)[1]
    for peer in peers.values():
        peer.check(answer, peer.call())
    rounds, began = [], time.perf_counter()
    while len(rounds) < _FEWEST_ROUNDS or time.perf_counter() - began < _SECONDS:
        ours = _timed(contest.ours)[0]
        rounds.append([ours, *(peer.parts * _timed(peer.call)[0] for peer in peers.values())])
    ours, *theirs = map(statistics.median, zip(*rounds, strict=True))
    return Race(contest.title, ours, dict(zip(peers, theirs, strict=True)))
