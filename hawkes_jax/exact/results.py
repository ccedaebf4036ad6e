"""The records that the exact functions return."""

import equinox as eqx
from jaxtyping import Array, Float


class Moments(eqx.Module):
    """Means, variances and covariances. Each leads with the shape of the times asked for.

    The count is the number of arrivals since time 0 and the queue is the number in the system. The
    queue's fields are `None` for a `Hawkes`, and the phases' unless the service is phase-type.
    """

    intensity_mean: Float[Array, "*t"]
    intensity_var: Float[Array, "*t"]
    count_mean: Float[Array, "*t"]
    count_var: Float[Array, "*t"]
    intensity_count_cov: Float[Array, "*t"]
    queue_mean: Float[Array, "*t"] | None = None
    queue_var: Float[Array, "*t"] | None = None
    intensity_queue_cov: Float[Array, "*t"] | None = None
    phase_mean: Float[Array, "*t n"] | None = None
    phase_cov: Float[Array, "*t n n"] | None = None
    intensity_phase_cov: Float[Array, "*t n"] | None = None


class ClickImpact(eqx.Module):
    """What one extra arrival at time 0 adds, on average.

    Attributes:
        arrivals: The extra arrivals, the first one included.
        revenue: Their time in the system times the revenue rate, or `None` for a `Hawkes`.
    """

    arrivals: Float[Array, "*t"]
    revenue: Float[Array, "*t"] | None
