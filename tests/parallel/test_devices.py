"""`batch_map` on several CPU devices, and on two processes over loopback."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

JUMPS = np.linspace(0, 1.9, 23)


def run(job, devices, processes):
    """The exit code, output and errors of each process."""
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = str(spare.getsockname()[1])
    command = [sys.executable, Path(__file__).with_name("worker.py"), job, str(devices)]
    places = [[port, str(rank)] for rank in range(processes)] if processes > 1 else [[]]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen(command + place, **pipes) for place in places]
    try:
        printed = [worker.communicate(timeout=200) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    return [(worker.returncode, *each) for worker, each in zip(workers, printed, strict=True)]


def checked_report(code, output, errors):
    assert code == 0, errors
    report = json.loads(output.splitlines()[-1])
    excitations = np.array([np.exp(-2), np.exp(-3) + np.exp(-1)])
    area = np.sum(1 - np.exp(-2 * np.array([2, 1, 0.5]))) / 2
    for found, jumps in zip(report["results"], (JUMPS[:, None], JUMPS[:1, None]), strict=True):
        np.testing.assert_allclose(found["mean"], 3 / (2 - jumps) * [1, 2], rtol=1e-12)
        slope = np.sum(excitations / (1.5 + jumps * excitations), axis=1) - area
        np.testing.assert_allclose(found["slope"], slope, rtol=1e-12)
    return report


def test_three_devices_share_a_batch_that_does_not_divide():
    (only,) = run("compare", devices=3, processes=1)
    assert checked_report(*only)["devices"] == 3


@pytest.mark.slow
def test_two_processes_each_get_the_whole_result_and_must_agree_on_the_inputs():
    for process in run("compare", devices=2, processes=2):
        report = checked_report(*process)
        assert report["devices"] == 4
        assert "differs between the processes" in report["refusal"]


@pytest.mark.slow
def test_a_lost_process_ends_the_run_with_an_error():
    (code, output, errors), lost = run("lose", devices=1, processes=2)
    assert lost[0] == 9, lost[2]
    assert code != 0
    assert "result" not in output
    assert "one was lost" in errors
