"""Several decays, power laws, marks, seasonality and streams, over the whole valid range.

Each strategy gives arrivals of one shape, so that its examples share compiled code. `ratios` is the
strategy of the branching ratio: pass `stable_ratios` for a model with a steady state.
"""

import numpy as np
from hypothesis import strategies as st

import hawkes_jax as hj
from hawkes_jax.models.parameters import at_path, parameters, replaced
from tests.properties.strategies import generators, rates, ratios

stable_ratios = st.sampled_from([0, 0.999]) | st.floats(1e-6, 0.99)


@st.composite
def decays(draw, count):
    """Equal, nearly equal, close or far apart, and in any order."""
    spread = draw(st.sampled_from([1, 0, 1e-9, 6]))
    return np.clip(draw(rates) * 10 ** draw(generators).uniform(-spread, spread, count), 1e-6, 1e6)


@st.composite
def shares(draw, shape):
    """They sum to 1, and some may be zero."""
    rng, zeros = draw(generators), draw(st.sampled_from([0, 0.5]))
    values = rng.uniform(0.01, 1, shape) * (rng.random(shape) >= zeros)
    values.flat[0] += not values.any()
    return values / values.sum()


@st.composite
def sum_exps(draw, ratios=ratios, components=3):
    fading = draw(decays(components))
    return hj.SumExpHawkes(draw(rates), draw(ratios) * draw(shares(components)) * fading, fading)


@st.composite
def power_laws(draw, ratios=ratios):
    exponent = draw(st.sampled_from([2, 1.01, 50]) | st.floats(1.05, 5))
    return hj.PowerLawHawkes(draw(rates), draw(ratios), exponent, 1 / draw(rates))


@st.composite
def marked(draw, ratios=ratios):
    """A `Hawkes` with gamma marks."""
    shape, mean = (10 ** draw(st.floats(-power, power)) for power in (1, 3))
    decay, marks = draw(rates), hj.Gamma(shape=shape, mean=mean)
    return hj.Hawkes(draw(rates), draw(ratios) * decay / mean, decay, marks=marks)


@st.composite
def seasonal(draw, ratios=ratios, bins=4):
    """A `Hawkes` whose cycle lasts from 0.01 to 100 decay times. Some bins may be closed."""
    decay = draw(rates)
    period = 10 ** draw(st.floats(-2, 2)) / decay
    cycle = hj.Seasonality(draw(shares(bins)), period, draw(st.sampled_from([0, 0.3])) * period)
    return hj.Hawkes(draw(rates), draw(ratios) * decay, decay, seasonality=cycle)


@st.composite
def multivariates(draw, ratios=ratios, streams=3, components=2):
    """Some baselines and jumps may be zero, so a stream may be empty. Stream 0 excites itself."""
    fading, matrices = draw(decays(components)), draw(shares((components, streams, streams)))
    matrices[0, 0, 0] += 0.01
    matrices *= draw(ratios) / np.abs(np.linalg.eigvals(matrices.sum(axis=0))).max()
    baselines = draw(rates) * draw(shares(streams))
    return hj.MultivariateHawkes(baselines, matrices * fading[:, None, None], fading)


KINDS = {kind.__name__: kind for kind in (sum_exps, power_laws, marked, seasonal, multivariates)}


@st.composite
def with_time(draw, models):
    """Arrivals and a time. An explosion is followed for at most twenty of its time constants."""
    arrivals, t = draw(models), draw(rates)
    if (ratio := float(arrivals.branching_ratio)) <= 1:
        return arrivals, t
    if isinstance(arrivals, hj.KernelHawkes):
        fastest = np.max(arrivals.exponentials()[1])
    else:
        fastest = np.max(arrivals.decay if isinstance(arrivals, hj.Hawkes) else arrivals.decays)
    speed = 1 if arrivals.seasonality is None else len(arrivals.seasonality.levels)
    return arrivals, min(t, 20 / float((ratio - 1) * fastest * speed))


_RATES = ("baseline", "baselines", "jump", "jumps", "decay", "decays", "rate", "generator")
_POWERS_OF_TIME = dict.fromkeys((*_RATES, "initial_intensity", "initial_excitation"), -1)
_POWERS_OF_TIME |= dict.fromkeys(("cutoff", "period", "offset", "mean", "scale", "step"), 1)


def in_shorter_unit(model, factor):
    """The model in a unit of time that is `factor` times shorter, so that t becomes `factor * t`.

    It takes arrivals with constant baselines, or a queue of them with `Exponential`, `Erlang`,
    `PhaseType` or `Gamma` stays.
    """
    for path, *_ in parameters(model):
        power = 0 if "marks." in path else _POWERS_OF_TIME.get(path.rpartition(".")[2], 0)
        if power:
            model = replaced(model, path, np.asarray(at_path(model, path)) * factor**power)
    return model
