"""Models from the whole valid range: rates from 1e-6 to 1e6, and branching ratios from 0 past 1."""

import os

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import hawkes_jax as hj

# Hypothesis favours round and equal numbers, which finds the edges. Seeds give the bulk.
generators = st.integers(0, 2**32).map(np.random.default_rng)
rates = st.floats(-6, 6).map(lambda power: 10.0**power) | generators.map(
    lambda rng: 10 ** rng.uniform(-6, 6)
)
ratios = st.sampled_from([0, 1 - 1e-6, 1]) | st.floats(1e-6, 1.5)


def for_all(*strategies):
    """Twenty seeded examples, or `HAWKES_JAX_EXAMPLES` new ones."""
    many = int(os.environ.get("HAWKES_JAX_EXAMPLES", 0))
    search = settings(max_examples=many or 20, derandomize=not many, phases=[Phase.generate])
    return lambda test: search(given(*strategies)(test))


@st.composite
def arrivals_and_time(draw):
    """An explosion is followed for at most twenty of its time constants."""
    baseline, ratio, decay, t = draw(rates), draw(ratios), draw(rates), draw(rates)
    start = baseline * draw(st.sampled_from([1, 0, 0.5, 30]))
    longest = 20 / ((ratio - 1) * decay) if ratio > 1 else np.inf
    return hj.Hawkes(baseline, ratio * decay, decay, start), min(t, longest)


@st.composite
def phase_types(draw, phases, cycles=True):
    rng, spread = draw(generators), draw(st.sampled_from([0, 1, 12]))
    speeds = np.clip(draw(rates) * 10 ** rng.uniform(-spread, spread, phases), 1e-6, 1e6)
    moves = rng.random((phases, phases)) * (rng.random((phases, phases)) < 2 / phases)
    moves = (moves + np.eye(phases, k=1)) * (1 - np.eye(phases))
    moves = moves if cycles else np.triu(moves)
    moves /= moves.sum(axis=1, keepdims=True) + rng.uniform(0.01, 1, (phases, 1))
    return hj.PhaseType(rng.dirichlet(np.ones(phases)), speeds[:, None] * (moves - np.eye(phases)))


@st.composite
def queues(draw, phases=3, cycles=True):
    """A queue and a time. It has the structure of `tests.cases.QUEUE`."""
    arrivals, t = draw(arrivals_and_time())
    return hj.Queue(arrivals, draw(phase_types(phases, cycles)), np.zeros(phases)), t


def rescaled(queue, *, time=1.0, load=1.0):
    """The queue in a unit of time that is `time` times shorter, with `load` times the arrivals."""
    h, law = queue.arrivals, queue.service
    rates = (float(x) / time for x in (load * h.baseline, h.jump, h.decay))
    arrivals = hj.Hawkes(*rates, load * float(h.initial_intensity) / time)
    law = hj.PhaseType(law.initial, np.asarray(law.generator) / time)
    return hj.Queue(arrivals, law, queue.initial_phases)
