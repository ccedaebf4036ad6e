"""The models of the arrivals that a plan chooses from."""

import datetime
import math
from typing import NamedTuple

from hawkes_jax._utils.time_units import convert
from hawkes_jax.data.events import Events
from hawkes_jax.inference.arrivals.fit import fit_arrivals
from hawkes_jax.inference.results import Fit
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.planning.exposure import Exposure


class Form(NamedTuple):
    """A kind of model. A cycle has a level for each of its `hours`, and needs `cycles` of them."""

    name: str
    excited: bool
    hours: int = 1
    cycles: int = 0


# From the simplest up.
FORMS = (
    Form("poisson", False),
    Form("hawkes", True),
    Form("poisson-daily", False, 24, 3),
    Form("hawkes-daily", True, 24, 3),
    Form("poisson-weekly", False, 168, 2),
    Form("hawkes-weekly", True, 168, 2),
)


class Fitted(NamedTuple):
    """A form, its fit, and Schwarz's criterion."""

    form: Form
    fit: Fit[Hawkes]
    bic: float


def is_dated(events: Events) -> bool:
    """Whether the log knows its time of day."""
    return isinstance(events.origin, datetime.datetime) and events.unit is not None


def forms_for(log: Exposure) -> list[Form]:
    """The forms whose cycles the log is long enough to show."""
    hours = convert(log.length, str(log.events.unit), "h") if is_dated(log.events) else 0
    return [form for form in FORMS if hours >= form.hours * form.cycles]


def fit_form(form: Form, log: Exposure) -> Fitted:
    """The fit of one form. Ties are spread, or the bursts within a tick of the clock go unseen."""
    fit = fit_arrivals(
        log.windows(),
        fixed=None if form.excited else {"jump": 0.0},
        period=convert(form.hours, "h", str(log.events.unit)) if form.cycles else None,
        bins=form.hours,
        ties="jitter",
    )
    size = fit.aic / 2 + fit.log_likelihood
    return Fitted(form, fit, size * math.log(log.arrivals) - 2 * fit.log_likelihood)


def require_stable(fitted: Fitted) -> None:
    """Refuse a fit that has no steady state."""
    if (ratio := float(fitted.fit.model.branching_ratio)) >= 1:
        raise ValueError(
            f"Its fit is unstable: the branching ratio is {ratio:.3g}, so it has no steady state."
        )
