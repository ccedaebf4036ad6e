"""Means, variances and covariances, at any time and in the steady state."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hawkes_jax.exact.closed_form import closed_form_moments
from hawkes_jax.exact.results import Moments
from hawkes_jax.exact.times import at_times, checked_times
from hawkes_jax.models.hawkes import starting_intensity
from hawkes_jax.models.queue import Model, arrivals_of, prepared
from hawkes_jax.numerics.arguments import Numbers, one_of


def moments(model: Model, t: Numbers, *, method: str = "auto") -> Moments:
    """Every mean, variance and covariance of the intensity, the count and the queue at time `t`.

    Arrivals may be stable, critical or explosive. A moment too large for a float is `inf`.

    Args:
        model: A `Hawkes` or a `Queue`.
        t: Times of any shape and order; results lead with that shape. A scalar `math.inf` asks for
            the steady state.
        method: `"expm"` is the closed form, which `"auto"` chooses.

    Example:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 0.75), hj.Erlang(3, mean=1.0))
        >>> print(hj.moments(queue, [1.0, 10.0]).queue_var.round(3))
        [1.369 5.153]
    """
    one_of("method", method, ("auto", "expm"))
    model = prepared(model)
    return _moments(model, checked_times(model, t))


def steady_state(model: Model) -> Moments:
    """The limits of `moments` as time grows, which exist if `jump < decay`.

    The mean and variance of the count are `inf`, unless the baseline is zero.

    Example:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 1.0, 2.0), hj.Exponential(rate=1.0))
        >>> print(hj.steady_state(queue).queue_var.round(3))
        3.5
    """
    return moments(model, math.inf)


@jax.jit
def _moments(model: Model, t: Array | None) -> Moments:
    def at(time: Array) -> Moments:
        return _overflow_as_inf(model, closed_form_moments(model, time, steady=t is None))

    return at_times(at, model, t)


def _overflow_as_inf(model: Model, result: Moments) -> Moments:
    """Overflow in an explosion meets the zeros of a matrix product and comes out as NaN."""
    arrivals = arrivals_of(model)
    explodes = (arrivals.jump > arrivals.decay) & (
        arrivals.baseline + starting_intensity(arrivals) > 0
    )
    return jax.tree.map(lambda x: jnp.where(explodes & jnp.isnan(x), jnp.inf, x), result)
