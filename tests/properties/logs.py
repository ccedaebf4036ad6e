"""What the properties of likelihoods and of fits share."""

import jax.numpy as jnp
import numpy as np

import hawkes_jax as hj


def terms(model):
    """Baselines `[streams]`, jumps `[decays, receiving, sending]` and decays."""
    if isinstance(model, hj.MultivariateHawkes):
        return model.baselines, model.jumps, model.decays
    is_simple = isinstance(model, hj.Hawkes)
    jumps, decays = (model.jump, model.decay) if is_simple else model.exponentials()
    return jnp.reshape(model.baseline, 1), jnp.reshape(jumps, (-1, 1, 1)), jnp.reshape(decays, -1)


def columns(log):
    """The marks, the times and then the end, and the label of each event's stream."""
    return log.marks, np.append(log.times, log.horizon), np.array(log.stream_names)[log.streams]


def in_real_time(cycle, times):
    """When the clock of a seasonality with no offset shows these times: never in a closed bin."""
    totals = np.append(0, np.cumsum(cycle.levels)) / np.sum(cycle.levels)
    turns, parts = np.divmod(times / float(cycle.period), 1)
    return (turns + np.interp(parts, totals, np.linspace(0, 1, len(totals)))) * float(cycle.period)
