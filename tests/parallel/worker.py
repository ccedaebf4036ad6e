"""One process of test_devices.py: worker.py JOB DEVICES [PORT RANK]."""

import json
import os
import sys

import jax
import numpy as np

import hawkes_jax as hj

job, devices, *place = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", int(devices))
if place:
    address = f"127.0.0.1:{place[0]}"
    jax.distributed.initialize(
        address, 2, int(place[1]), coordinator_bind_address=address, heartbeat_timeout_seconds=20
    )
jumps, weights = np.linspace(0, 1.9, 23), np.array([1.0, 2.0])


def member(jump):
    model = hj.Hawkes(1.5, jump, 2.0)
    log = hj.Events([1, 2, 2.5], start=0, end=3)
    return {
        "mean": hj.steady_state(model).intensity_mean * weights,
        "slope": jax.grad(hj.log_likelihood)(model, log).jump,
    }


if job == "compare":
    results = [hj.batch_map(member, jumps[:size], chunk_size=8) for size in (23, 1)]
    try:
        hj.batch_map(member, jumps + jax.process_index())
        refusal = None
    except ValueError as error:
        refusal = str(error)
    found = [jax.tree.map(lambda x: x.tolist(), each) for each in results]
    print(json.dumps({"devices": jax.device_count(), "results": found, "refusal": refusal}))
else:

    def fatal(x):
        # The second half of the last chunk is on the second process.
        jax.debug.callback(lambda x: os._exit(9) if x == 15 else None, x)
        return 2 * x

    print("result", hj.batch_map(fatal, np.arange(16.0), chunk_size=4))
