"""The club's profit, and the admission rate that maximises it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.jax_settings import (
    always_compiled,
    on_each_device,
    outside_shard_map,
    portable,
)
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.validation import (
    NON_NEGATIVE,
    POSITIVE,
    Numbers,
    is_traced,
    one_of,
    whole_number,
    with_fields,
)
from hawkes_jax.control.club import Club, prepared_club
from hawkes_jax.control.dynamics import (
    COARSE,
    FINE,
    at_nodes,
    fixed_profit,
    integrate_costates,
    integrate_states,
    make_grid,
    mean_inside,
    node_times,
)
from hawkes_jax.control.forward_backward import forward_backward_sweep
from hawkes_jax.control.riccati import tolerances
from hawkes_jax.control.sensitivity import check_kkt, evaluate, optimal_rate, with_envelope
from hawkes_jax.control.variance import Limit, variances
from hawkes_jax.models.parameters import is_valid

_RATES = NON_NEGATIVE.but(ndim=1, remedy="Pass admission rates of zero or more.")


class ClubSolution(eqx.Module):
    """The best admission rate, and what follows from it, at `steps + 1` equally spaced times.

    Attributes:
        times: From 0 to the horizon.
        rate: The admission rate, linear between the times.
        outside: The mean number in the line.
        inside: The mean number in the club.
        outside_var: The variance of the number in the line.
        inside_var: The variance of the number in the club.
        costates: γ₁, γ₂ and γ₃ on the last axis: what one more person outside, one more inside and
            one more unit of intensity would add to the profit, with the rate held. With a
            seasonality the last is a unit before the seasonality multiplies it.
        profit: The profit of `rate`, as `club_profit` gives it.
        residual: The estimated profit still to be gained, as a share of the revenue and penalties
            that the rate can change.
        converged: Whether the residual is small, and any limit is met.
        unit: The unit of time of the club's arrivals, or `None`.
    """

    times: Float[Array, " nodes"]
    rate: Float[Array, " nodes"]
    outside: Float[Array, " nodes"]
    inside: Float[Array, " nodes"]
    outside_var: Float[Array, " nodes"]
    inside_var: Float[Array, " nodes"]
    costates: Float[Array, "nodes 3"]
    profit: Float[Array, ""]
    residual: Float[Array, ""]
    converged: Bool[Array, ""]
    unit: str | None = eqx.field(static=True, default=None)


def club_profit(club: Club, rate: Numbers) -> Float[Array, ""]:
    """The profit of an admission rate. `max_rate` is not applied.

    Args:
        club: The club.
        rate: Two or more values at equally spaced times from 0 to the horizon, linear between.

    Returns:
        The profit, as a scalar.

    Raises:
        ValueError: An argument is not valid, or the arrivals have several decays or streams.

    Examples:
        >>> club = hj.Club(hj.Hawkes(7, 0.5, 1.5), leave_rate=0.7, cover=100, spend=100,
        ...                target_flow=8, flow_penalty=100, rate_penalty=150, horizon=10)
        >>> round(float(hj.club_profit(club, [0.5, 1.5])))
        7348
    """
    club, rates = prepared_club(club), _RATES.check("rate", rate)
    if len(rates) < 2:
        raise ValueError(f"rate has {len(rates)} values. Pass two or more, from 0 to the horizon.")
    return _profit(club, rates)


@always_compiled
@jax.jit
@portable
def _profit(club: Club, rate: Array) -> Array:
    grid = make_grid(club, len(rate) - 1, FINE)
    profit = integrate_states(club, grid, rate).profit + fixed_profit(club, grid)
    return nan_unless(is_valid(club) & jnp.all(_RATES.holds(rate)), profit)


def solve_club(
    club: Club,
    *,
    method: str = "sweep",
    steps: int = 400,
    inside_limit: Numbers | None = None,
    deviations: Numbers = 2.0,
) -> ClubSolution:
    """The admission rate from 0 to `max_rate` that earns most.

    It works under `jit` and `vmap`. The profit's gradient comes from the envelope theorem, and all
    other derivatives from the optimality conditions; none runs through the iterations.

    Args:
        club: The club.
        method: `"sweep"` is the paper's forward-backward sweep, and `"gradient"` is L-BFGS.
        steps: The number of linear pieces of the rate, which is static under `jit`.
        inside_limit: A ceiling at every time on the mean inside plus `deviations` standard
            deviations. It needs `method="gradient"`. One that cannot be met raises a `ValueError`,
            or gives NaN if it is traced.
        deviations: How many standard deviations the limit covers.

    Returns:
        The rate, with the queues, costates and profit that follow from it. Check `converged`.

    Raises:
        ValueError: An argument is not valid, the arrivals have several decays or streams, or the
            limit cannot be met.

    Examples:
        >>> club = hj.Club(hj.Hawkes(7, 0.5, 1.5), leave_rate=0.7, cover=100, spend=100,
        ...                target_flow=8, flow_penalty=100, rate_penalty=150, horizon=10)
        >>> best = hj.solve_club(club)
        >>> round(float(best.profit)), bool(best.converged)
        (14311, True)
    """
    given, club = club, prepared_club(club)
    method = one_of("method", method, ("sweep", "gradient"))
    steps, limit = whole_number("steps", steps, least=1, most=10**6), None
    spread = NON_NEGATIVE.check("deviations", deviations)
    if inside_limit is not None:
        if method != "gradient":
            raise ValueError("The sweep cannot take inside_limit. Pass method='gradient'.")
        limit = Limit(POSITIVE.check("inside_limit", inside_limit), spread)
        _check_attainable(club, limit)
    return with_fields(_solve(club, limit, method, steps), unit=given.arrivals.unit)


def _check_attainable(club: Club, limit: Limit) -> None:
    """Raise if it is known that no rate meets the limit."""
    of_club = club.initial_inside, club.leave_rate, club.horizon
    if not is_traced((of_club, limit)):
        with outside_shard_map(), jax.ensure_compile_time_eval():
            least = limit.least_level(*of_club)
            if least > limit.level:
                raise ValueError(
                    f"inside_limit is {limit.level:g}, which cannot be met: even with the door "
                    f"shut, those inside at time 0 bring mean + {limit.deviations:g} sd to "
                    f"{least:.6g}. Raise the limit."
                )


@always_compiled
@within_memory("Lower steps.")
@jax.jit(static_argnames=("method", "steps"))
@portable
def _solve(club: Club, limit: Limit | None, method: str, steps: int) -> ClubSolution:
    valid = is_valid(club) & (True if limit is None else limit.is_attainable(club))
    # The iterations are never differentiated. `sensitivity` gives the result its derivatives.
    fixed_club, fixed_limit = lax.stop_gradient((club, limit))
    grid = make_grid(fixed_club, steps, COARSE)
    guess = jnp.minimum(2 / fixed_club.horizon, fixed_club.max_rate / 2)
    # NaN ends the iterations at once, so a bad member does not hold up its batch.
    start = nan_unless(valid, jnp.full(steps + 1, guess))
    if method == "sweep":
        evaluation = on_each_device(forward_backward_sweep, fixed_club, grid, start)
    else:
        from hawkes_jax.control.augmented_lagrangian import method_of_multipliers  # Loads optax.

        rate, multipliers = on_each_device(
            method_of_multipliers, fixed_club, grid, start, fixed_limit
        )
        evaluation = evaluate(fixed_club, fixed_limit, grid, rate, multipliers)
    point = check_kkt(fixed_club, evaluation)

    rate, grid = optimal_rate(club, limit, point), make_grid(club, steps, FINE)
    trajectory = integrate_states(club, grid, rate)
    # A solution that the finer grid does not confirm is an artefact of the coarse one.
    confirmed = abs(trajectory.profit - evaluation.profit) <= 1e-3 * trajectory.profit_scale
    if limit is not None:
        violation = jnp.max(limit.constraint(club, grid, rate, trajectory))
        confirmed &= violation <= max(1e-4, 2 * tolerances().violation)
    profit = lax.stop_gradient(trajectory.profit + fixed_profit(club, grid))
    fields = (
        node_times(club, rate),
        rate,
        at_nodes(trajectory.outside, rate),
        mean_inside(club, rate, trajectory),
        *variances(club, grid, rate, trajectory),
        at_nodes(integrate_costates(club, grid, rate, trajectory), rate),
        with_envelope(profit, club, limit, rate, point),
        evaluation.residual,
    )
    converged = valid & point.converged & confirmed
    return ClubSolution(*nan_unless(valid, fields, (club, limit)), converged=converged)
