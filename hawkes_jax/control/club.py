"""The club's parameters (Daw and Pender, "Queues driven by Hawkes processes", 2018, section 4)."""

import math
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from hawkes_jax._utils.time_units import Lengths, in_unit
from hawkes_jax._utils.validation import FINITE, NON_NEGATIVE, POSITIVE, Constraint, Numbers, show
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.parameters import Parametrised, in_precision, parameter
from hawkes_jax.models.queue import prepared, state_space_of

_CAP = Constraint(lambda x: x >= 0, "not be negative", "Pass math.inf for no cap.")


class Club(Parametrised):
    """People join a line outside, are each admitted at a rate u(t), and leave after a while.

    With Q_O and Q_I the mean numbers outside and inside, the profit is the integral up to T of

        r_O·u·Q_O + r_I·Q_I − c·(u·Q_O − k)² − w·u².

    Args:
        arrivals: Arrivals to the line, with one decay. They may have marks and a seasonality.
        leave_rate: The rate at which each person inside leaves, μ_I.
        cover: The revenue from each admission, r_O.
        spend: The revenue from each person inside for each unit of time, r_I.
        target_flow: The wanted number of admissions in a unit of time, k.
        flow_penalty: The weight of missing that flow, c.
        rate_penalty: The weight of the squared admission rate, w.
        horizon: Closing time, T. It may be a timedelta if the arrivals have a unit.
        initial_outside: How many are in the line at time 0.
        initial_inside: How many are inside at time 0.
        max_rate: The highest admission rate that `solve_club` may choose.

    Raises:
        ValueError: An argument is not valid.

    Examples:
        >>> club = hj.Club(hj.Hawkes(7, 0.5, 1.5), leave_rate=0.7, cover=100, spend=100,
        ...                target_flow=8, flow_penalty=100, rate_penalty=150, horizon=10)
        >>> float(club.max_rate)
        inf
    """

    arrivals: Arrivals
    leave_rate: Float[Array, ""] = parameter(NON_NEGATIVE)
    cover: Float[Array, ""] = parameter(FINITE)
    spend: Float[Array, ""] = parameter(FINITE)
    target_flow: Float[Array, ""] = parameter(NON_NEGATIVE)
    flow_penalty: Float[Array, ""] = parameter(NON_NEGATIVE)
    rate_penalty: Float[Array, ""] = parameter(NON_NEGATIVE)
    horizon: Float[Array, ""] = parameter(POSITIVE, free=False)
    initial_outside: Float[Array, ""] = parameter(NON_NEGATIVE, free=False)
    initial_inside: Float[Array, ""] = parameter(NON_NEGATIVE, free=False)
    max_rate: Float[Array, ""] = parameter(_CAP)

    def __init__(
        self,
        arrivals: Arrivals,
        *,
        leave_rate: Numbers,
        cover: Numbers,
        spend: Numbers,
        target_flow: Numbers,
        flow_penalty: Numbers,
        rate_penalty: Numbers,
        horizon: Lengths,
        initial_outside: Numbers = 0,
        initial_inside: Numbers = 0,
        max_rate: Numbers = math.inf,
    ) -> None:
        if not isinstance(arrivals, Arrivals):
            raise ValueError(f"arrivals is {show(arrivals)}. Pass a Hawkes.")
        self.arrivals = arrivals
        self._assign(leave_rate=leave_rate, cover=cover, spend=spend, target_flow=target_flow)
        self._assign(
            flow_penalty=flow_penalty,
            rate_penalty=rate_penalty,
            horizon=in_unit("horizon", horizon, arrivals.unit),
        )
        self._assign(initial_outside=initial_outside, initial_inside=initial_inside)
        self._assign(max_rate=max_rate)


class Excitation(NamedTuple):
    """The scalars of the arrivals in the club's equations, with J the jump and Y the mark.

    Attributes:
        jump: α = E[Y] J.
        square_jump: E[Y²] J².
        relaxation_rate: κ = β − α.
        initial: x(0).
    """

    jump: Float[Array, ""]
    square_jump: Float[Array, ""]
    relaxation_rate: Float[Array, ""]
    initial: Float[Array, ""]


def excitation_of(club: Club) -> Excitation:
    """The scalars of the state-space form, which must have one decay and one stream."""
    form = state_space_of(club.arrivals)
    if form.shape != (1, 1):
        excess = f"{form.streams} streams" if form.streams > 1 else f"{form.shape[0]} decays"
        raise ValueError(
            f"club.arrivals has {excess}, but the club's equations are for one decay and one "
            "stream. Pass a Hawkes. One with the jump, decay and marks of these arrivals has their "
            "branching ratio."
        )
    jump = form.mean_jumps[0, 0, 0]
    square = jump**2
    if form.marks is not None:
        square += form.marks.variance * form.jumps[0, 0, 0] ** 2
    return Excitation(jump, square, form.decays[0] - jump, form.initial_excitation[0, 0])


def prepared_club(club: Club) -> Club:
    """A checked club for compiled code, like `prepared`."""
    if not isinstance(club, Club):
        raise ValueError(f"club is {show(club)}. Pass a Club.")
    club = in_precision(club)
    if club.arrivals.origin is None and club.arrivals.unit is None and club.arrivals.marks is None:
        return club
    return eqx.tree_at(lambda club: club.arrivals, club, prepared(club.arrivals))
