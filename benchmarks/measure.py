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
    distribution_gradients,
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
        *servers.EXACT_TASKS,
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
        *distribution_gradients.TASKS,
        *likelihood_gradients.TASKS,
    )
}
# The tasks that `--growth` takes by default.
GROWING = """likelihood long_fit many_fits power_law likelihood_50_streams paths long_path queue
    path_of_50_streams replay moments coxian club phases late quantile tail weekly exact_servers
    batch_moments_gradient batch_steady_gradient pmf_gradient log_pmf_gradient""".split()  # noqa: SIM905
_FEWEST_ROUNDS, _SECONDS, _TOO_LONG_TO_REPEAT = 3, 2, 15


class FirstCall(NamedTuple):
    """Its seconds, those of them in XLA's compiler, and the megabytes at its peak and before it."""

    seconds: float
    compiling: float
    peak: float
    before: float


class Measurement(NamedTuple):
    """Our first call, and the median seconds of a warm call: ours, and each peer's."""

    title: str
    first: FirstCall
    warm: float
    peers: dict[str, float]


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


def _first_call(call: Callable[[], Any]) -> tuple[FirstCall, Any]:
    compiling = []

    def record(event: str, seconds: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compiling.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(record)
    Path("/proc/self/clear_refs").write_text("5")  # This forgets the peak of making the data.
    before, (seconds, answer) = _megabytes(), _timed(call)
    return FirstCall(seconds, sum(compiling), _megabytes(), before), answer


def measure(task: str, scale: int, *, with_peers: bool) -> Measurement:
    """Make our first call, check each peer's answer against it, and then time everyone in turn."""
    contest = TASKS[task](scale)
    first, answer = _first_call(contest.ours)
    peers = {name: make() for name, make in contest.peers.items() if with_peers}
    calls, once = [contest.ours], [first.seconds - first.compiling]
    for peer in peers.values():
        seconds, theirs = _timed(peer.call)
        peer.check(answer, theirs)
        calls.append(peer.call)
        once.append(seconds)
    times = [[seconds] if seconds > _TOO_LONG_TO_REPEAT else [] for seconds in once]
    repeated = [(call, own) for call, own in zip(calls, times, strict=True) if not own]
    rounds, began = 0, time.perf_counter()
    while repeated and (rounds < _FEWEST_ROUNDS or time.perf_counter() - began < _SECONDS):
        rounds += 1
        for call, own in repeated:
            own.append(_timed(call)[0])
    warm, *medians = map(statistics.median, times)
    scaled = {name: peers[name].parts * x for name, x in zip(peers, medians, strict=True)}
    return Measurement(contest.title, first, warm, scaled)
