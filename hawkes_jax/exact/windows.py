"""Fixed service (Theorem 2.6): those in the system are the arrivals of the last window.

The paper subtracts moments of the count since time 0, which cancel at large times. Here the process
restarts from its intensity at the window's start, and every term is non-negative.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.exact.closed_form import (
    COUNT,
    INTENSITY,
    closed_form_moments,
    propagators,
    state_drift,
    state_moments,
)
from hawkes_jax.exact.results import Moments
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.numerics.expm import expm_metzler


def _window(arrivals: Hawkes, end: Array, width: Array, steady: bool) -> tuple[Array, Array, Array]:
    """The mean and variance of the count in a window, and its covariance with the intensity."""
    before = closed_form_moments(arrivals, end - width, steady=steady)
    flow, spread = propagators(arrivals, width)
    mean, cov = state_moments(flow, spread, arrivals.baseline, before.intensity_mean)
    cov = (
        cov[COUNT]
        + flow.matrix[COUNT, INTENSITY] * flow.matrix[:, INTENSITY] * before.intensity_var
    )
    return mean[COUNT], cov[COUNT], cov[INTENSITY]


def _least(left: Array, right: Array) -> Array:
    """The minimum, with the derivative of `left` at a tie instead of a blend."""
    return jnp.where(left <= right, left, right)


def window_moments(arrivals: Hawkes, duration: Array, t: Array, *, steady: bool) -> Moments:
    """The moments at one time. With `steady`, at a time late enough to drop the start."""
    mean, variance, covariance = _window(arrivals, t, _least(duration, t), steady)
    return dataclasses.replace(
        closed_form_moments(arrivals, t, steady=steady),
        queue_mean=mean,
        queue_var=variance,
        intensity_queue_cov=covariance,
    )


def window_autocovariance(
    arrivals: Hawkes, duration: Array, earlier: Array, lag: Array, *, steady: bool
) -> Float[Array, ""]:
    """The covariance of the queue at `earlier` and `lag` later.

    The first window is an old part and a shared one, and the second is that and a new part.
    """
    new = _least(duration, lag)
    whole, shared = _least(duration, earlier), _least(duration - new, earlier)
    ends, widths = jnp.stack([earlier, earlier, earlier - shared]), [whole, shared, whole - shared]
    _, variances, covariances = jax.vmap(lambda end, width: _window(arrivals, end, width, steady))(
        ends, jnp.stack(widths)
    )
    flows = jax.vmap(lambda time: expm_metzler(state_drift(arrivals), time).matrix[:, INTENSITY])(
        jnp.stack([shared, lag - new, new])
    )
    old_with_shared = covariances[2] * flows[0, COUNT]
    return variances[1] + old_with_shared + covariances[0] * flows[1, INTENSITY] * flows[2, COUNT]
