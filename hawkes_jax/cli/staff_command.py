"""What `hawkes-jax staff` does: build a model from a file or from flags, and size its servers."""

import math
from pathlib import Path
from typing import NamedTuple

from hawkes_jax._utils.time_units import checked_unit, convert, with_clock
from hawkes_jax.cli import commands, terminal
from hawkes_jax.cli.flags import figure_for, require_targets, seconds_of, service_level_of
from hawkes_jax.cli.staff_report import show_staff, staff_facts
from hawkes_jax.io.serialization import load
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.multi_server import MultiServerQueue
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.phase_type import Exponential
from hawkes_jax.planning.steady_staffing import SteadyStaffing

# Products of rates beyond this, or beyond its inverse, would leave the range of floats.
_MOST_RATE = 1e100


class Flags(NamedTuple):
    """The flags that describe the system, as they were typed."""

    rate: str | None
    mean_stay: str | None
    branching_ratio: float | None
    decay: str | None
    service_level: str
    within: str | None
    patience: str | None
    waiting_room: int | None
    unit: str | None


def _number(text: str) -> float:
    """The text as a number, or NaN."""
    try:
        return float(text)
    except ValueError:
        return math.nan


class _Units(NamedTuple):
    """The unit of the model, and that of bare numbers. With neither, all numbers share one."""

    model: str | None
    bare: str | None

    def _factor(self, flag: str, text: str, example: str) -> float:
        """What a bare length is multiplied by."""
        if self.model is None:
            return 1.0
        if self.bare is None:
            raise ValueError(
                f"{flag} is {text!r}, with no unit. Add one, as in {example}, or pass --unit."
            )
        return convert(1.0, self.bare, self.model)

    def length(self, flag: str, text: str, *, may_be_zero: bool = False) -> float:
        """A length such as "90s", in the model's unit."""
        if 0 < (number := _number(text)) < math.inf:
            return number * self._factor(flag, text, "20s")
        if (seconds := seconds_of(flag, text, "s", may_be_zero=may_be_zero)) == 0:
            return 0.0
        if self.model is None:
            raise ValueError(f"{flag} is {text!r}, but the model has no unit of time. Pass --unit.")
        return convert(seconds, "s", self.model)

    def rate(self, flag: str, text: str) -> float:
        """A rate such as "200/h" or "100/30min", in the model's unit."""
        count, slash, length = (part.strip() for part in text.partition("/"))
        wrong = ValueError(f"{flag} is {text!r}. Pass a positive rate such as 200/h or 1/5min.")
        if not 0 < _number(count) < math.inf:
            raise wrong
        if not slash:
            per = self._factor(flag, text, "200/h")
        else:
            try:
                per = self.length(flag, f"1{length}" if length.isalpha() else length)
            except ValueError:
                raise wrong from None
        if not per / _MOST_RATE < _number(count) < per * _MOST_RATE:
            raise wrong
        return _number(count) / per


def _required(flag: str, text: str | None, example: str) -> str:
    if text is None:
        raise ValueError(f"{flag} is missing. Pass it, as in {flag} {example}.")
    return text


def _from_flags(flags: Flags, bare: str | None) -> tuple[Arrivals, _Units]:
    """The arrivals that the flags describe. The model's unit is minutes unless one is named."""
    if flags.rate is None:
        raise ValueError(
            "Pass a saved model, or describe one, as in --rate 200/h --mean-stay 3min "
            "--branching-ratio 0.6 --decay 1/5min --within 20s."
        )
    texts = flags.rate, flags.mean_stay, flags.decay, flags.within, flags.patience
    has_units = any(text is not None and math.isnan(_number(text)) for text in texts)
    units, ratio = _Units(bare or ("min" if has_units else None), bare), flags.branching_ratio
    if ratio is None or not 0 <= ratio < 1:
        raise ValueError(
            f"--branching-ratio is {'missing' if ratio is None else f'{ratio:g}'}. Pass a share "
            "below 1, such as 0.6, or 0 for Poisson arrivals."
        )
    rate = decay = units.rate("--rate", flags.rate)
    if ratio > 0 or flags.decay is not None:
        decay = units.rate("--decay", _required("--decay", flags.decay, "1/5min"))
    return Hawkes(rate * (1 - ratio), ratio * decay, decay, unit=units.model), units


def _model(file: Path | None, flags: Flags) -> tuple[MultiServerQueue, _Units]:
    """The system of the file, with the service, patience and room of the flags if given."""
    bare, saved = flags.unit and checked_unit("unit", flags.unit), None
    if file is None:
        arrivals, units = _from_flags(flags, bare)
    elif (flags.rate, flags.branching_ratio, flags.decay) != (None, None, None):
        raise ValueError(
            f"{file} has its arrivals. Leave out --rate, --branching-ratio and --decay."
        )
    elif isinstance(saved := load(file), Arrivals | Queue | MultiServerQueue):
        arrivals = saved if isinstance(saved, Arrivals) else saved.arrivals
        units = _Units(arrivals.unit or bare, bare)
        arrivals = with_clock(arrivals, arrivals.origin, units.model)
    else:
        raise ValueError(f"{file} holds a {type(saved).__name__}. Pass a file from plan --save.")

    def law(flag: str, text: str | None, field: str) -> Service | None:
        if text is None:
            return getattr(saved, field, None)
        return Exponential(rate=1 / units.length(flag, text))

    if (service := law("--mean-stay", flags.mean_stay, "service")) is None:
        raise ValueError("--mean-stay is missing. Pass it, as in --mean-stay 3min.")
    room = (
        getattr(saved, "waiting_room", None) if flags.waiting_room is None else flags.waiting_room
    )
    if room is not None and not 0 <= room <= 10**9:
        raise ValueError(f"--waiting-room is {room}. Pass how many can wait, such as 0 or 20.")
    patience = law("--patience", flags.patience, "patience")
    return MultiServerQueue(arrivals, service, 1, patience=patience, waiting_room=room), units


def run_staff(file: Path | None, flags: Flags, picture: Path | None, *, json_output: bool) -> None:
    """Check every flag, then size the servers, then write what was asked for."""
    target = service_level_of(flags.service_level)
    require_targets(file or Path(), picture)
    figure = None if picture is None else figure_for(picture)
    commands.set_up_jax()
    model, units = _model(file, flags)
    within = units.length("--within", _required("--within", flags.within, "20s"), may_be_zero=True)
    with terminal.progress() as progress:
        progress("Sizing the servers")
        staffing = SteadyStaffing(model, within)
        report = staff_facts(staffing, target)
    (terminal.show_json if json_output else show_staff)(report)
    if figure is not None:
        from hawkes_jax.plots.servers import draw_service_level

        figure.set_layout_engine("constrained")
        draw_service_level(staffing, target, figure.subplots())
        figure.savefig(picture, dpi=130)
