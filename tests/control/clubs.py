import itertools

import numpy as np
from scipy.integrate import solve_ivp

import hawkes_jax as hj

PAPER = {"leave_rate": 0.7, "cover": 100, "spend": 100, "target_flow": 8, "horizon": 10}
PAPER |= {"flow_penalty": 100, "rate_penalty": 150}


def club(baseline=7.0, jump=0.5, decay=1.5, start=None, **changes):
    start = baseline if start is None else start
    return hj.Club(hj.Hawkes(baseline, jump, decay, start), **PAPER | changes)


def integrated(club, rate):
    """The last outside, inside and profit, by SciPy."""
    v = {name: float(value) for name, value in vars(club).items() if name != "arrivals"}
    names = "baseline", "jump", "decay", "initial_intensity"
    baseline, jump, decay, start = (float(getattr(club.arrivals, name)) for name in names)
    times = np.linspace(0, v["horizon"], len(rate))

    def slopes(t, y):
        u = np.interp(t, times, rate)
        flow = u * y[1]
        penalty = v["flow_penalty"] * (flow - v["target_flow"]) ** 2 + v["rate_penalty"] * u**2
        earned = v["cover"] * flow + v["spend"] * y[2] - penalty
        fading = decay * baseline - (decay - jump) * y[0]
        return fading, y[0] - flow, flow - v["leave_rate"] * y[2], earned

    y = [start, v["initial_outside"], v["initial_inside"], 0]
    for span in itertools.pairwise(times):
        y = solve_ivp(slopes, span, y, "LSODA", rtol=1e-11, atol=1e-12).y[:, -1]
    return y[1:]
