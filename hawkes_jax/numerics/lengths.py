"""Arguments that are times or lengths of time, which may be given as timedeltas."""

import datetime
from typing import Any, TypeAlias

from hawkes_jax.numerics.arguments import Numbers, show
from hawkes_jax.numerics.clock import in_unit

Lengths: TypeAlias = Numbers | datetime.timedelta


def without_unit(name: str, value: Any) -> Any:
    """An argument of a service law, which has no unit and so takes no timedelta."""
    try:
        return in_unit(name, value, None)
    except ValueError:
        raise ValueError(
            f"{name} is {show(value)}, but a service law has no unit of time for a timedelta. "
            "Pass a number in the unit of the arrivals."
        ) from None
