"""From the options of a fit to a model of the wanted form, with the values that are to be held."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hawkes_jax._utils.time_units import in_unit, with_clock
from hawkes_jax._utils.validation import ANY, POSITIVE, one_of, show, whole_number, with_fields
from hawkes_jax.data.events import Events
from hawkes_jax.data.stamps import place_in_cycle
from hawkes_jax.inference.alignment import aligned
from hawkes_jax.inference.arrivals.kernel_search import MOST_COMPONENTS
from hawkes_jax.inference.arrivals.packing import all_marks, mean_rate
from hawkes_jax.inference.coordinates import Fixed, held_paths, with_fixed
from hawkes_jax.inference.streams.start import check_size, default_model, has_streams, stream_names
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.baselines.periodic import PeriodicBaseline
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.kernels import KernelHawkes, SumExpHawkes
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.parameters import at_path, replaced
from hawkes_jax.models.power_law import PowerLawHawkes
from hawkes_jax.models.seasonality import Seasonality
from hawkes_jax.models.service.discrete import Deterministic, Empirical
from hawkes_jax.models.time_varying import varies_in_time

FAMILIES = Hawkes, SumExpHawkes, PowerLawHawkes, MultivariateHawkes


def varying_baselines(model: Any) -> dict[str, Any]:
    """The baselines that are more than a number, by path."""
    if not isinstance(model, MultivariateHawkes):
        return {"baseline": model.baseline} if isinstance(model.baseline, Baseline) else {}
    listed = model.baselines if isinstance(model.baselines, tuple) else ()
    return {f"baselines.{k}": baseline for k, baseline in enumerate(listed)}


def varies(model: Any) -> bool:
    """Whether the baseline is more than a number."""
    return bool(varying_baselines(model))


def cycle_paths(model: Any) -> list[str]:
    """The paths of what varies in time: the seasonality, or else the baselines."""
    return list(varying_baselines(model)) if model.seasonality is None else ["seasonality"]


def baseline_levels(model: Any) -> tuple[str, Any]:
    """The path and the value of a constant or periodic baseline's levels."""
    if varies(model):
        return "baseline.levels", model.baseline.levels
    return "baseline", model.baseline


def holds_marks(fixed: Fixed) -> bool:
    """Whether `fixed` names the law of the marks, or a part of it."""
    return any(path.partition(".")[0] == "marks" for path in held_paths(fixed))


def starting_model(
    windows: Sequence[Events],
    *,
    family: Any,
    components: Any,
    guess: Any,
    fixed: Fixed,
    period: Any,
    bins: int,
    cycle: Any,
) -> Any:
    """A model of the kind to fit, with the held values, on the clock of the first window."""
    first = windows[0]
    is_additive = one_of("cycle", cycle, ("additive", "multiplicative")) == "additive"
    if guess is None and held_paths(fixed) and not isinstance(fixed, Mapping):
        raise ValueError(f"fixed is {show(fixed)}, with no values. Pass a dict, or a guess too.")
    family = checked_family(family, guess, windows)
    names = stream_names(windows, guess) if family is MultivariateHawkes else None
    count = _checked_components(components, family, guess, fixed)
    if names is not None:
        check_size(len(names), count, bins if period is not None and is_additive else 1)
    if guess is not None:
        model = _on_whole_cycles(aligned(guess, first), guess, first)
    elif names is not None:
        model = default_model(len(names), count, mean_rate(windows), fixed)
    else:
        model = _default(family, count, mean_rate(windows))
    model = model if names is None else with_fields(model, stream_names=names)
    model = with_fields(model, marks=_marks(windows, guess, fixed))
    unit = next((each.unit for each in (*windows, guess or model) if each.unit), None)
    if not is_additive and varies(model):
        baseline = next(iter(varying_baselines(model).values()))
        raise ValueError(
            f"cycle is 'multiplicative', but guess has a {type(baseline).__name__}, and a "
            "seasonality needs a constant baseline. Leave one out."
        )
    if period is not None:
        length = float(POSITIVE.check("period", in_unit("period", period, unit)))
        model = _with_cycle(model, length, bins, place_in_cycle(first, length), is_additive)
    elif not is_additive and model.seasonality is None:
        raise ValueError("cycle is 'multiplicative', with no period. Pass period, such as 24.")
    model = with_fixed(model, fixed)
    if model.marks is not None and (varies_in_time(model.marks) or not model.marks.mean > 0):
        raise ValueError(
            f"fixed holds the marks {show(model.marks)}. Pass one law of positive marks."
        )
    if model.seasonality is not None and varies(model):
        raise ValueError("fixed sets a varying baseline beside a seasonality. Pass a number.")
    return with_clock(model, first.origin, unit)


def checked_family(
    family: Any, guess: Any, windows: Sequence[Events], argument: str = "family"
) -> Any:
    """The class of arrivals to fit, if `family` and `guess` agree."""
    if guess is not None and not isinstance(guess, Hawkes | KernelHawkes | MultivariateHawkes):
        raise ValueError(
            f"guess is {show(guess)}. Pass a Hawkes, a SumExpHawkes, a PowerLawHawkes, a "
            "MultivariateHawkes or a KernelHawkes of your own."
        )
    if family is None and guess is None:
        return MultivariateHawkes if has_streams(windows) else Hawkes
    if family is None:
        return type(guess)
    name = family.__name__ if isinstance(family, type) else show(family)
    if guess is not None and type(guess) is not family:
        raise ValueError(
            f"{argument} is {name}, but guess is a {type(guess).__name__}. Leave one out."
        )
    if guess is None and not any(family is each for each in FAMILIES):
        raise ValueError(
            f"{argument} is {name}. Pass the class Hawkes, SumExpHawkes, PowerLawHawkes or "
            "MultivariateHawkes, or a model of your own KernelHawkes as guess."
        )
    return family


def _checked_components(components: Any, family: Any, guess: Any, fixed: Fixed) -> int:
    """The number of decays that the options agree on, or 1 if none names one."""
    if components is not None:
        components = whole_number("components", components, least=1)
    if family not in (SumExpHawkes, MultivariateHawkes):
        if components is not None and not (family is Hawkes and components == 1):
            raise ValueError(
                f"components is {components}, but a {family.__name__} has no number of decays to "
                "choose. Pass family=SumExpHawkes, or leave components out."
            )
        return 1
    counts = {} if guess is None else {"guess": np.size(guess.decays)}
    held = [name for name in ("jumps", "decays") if name in held_paths(fixed)]
    if isinstance(fixed, Mapping):
        values = {name: ANY.check(name, fixed[name]) for name in held}
        sizes = {name: value.size for name, value in values.items()}
        if family is MultivariateHawkes and "jumps" in held:
            sizes["jumps"] = len(values["jumps"]) if values["jumps"].ndim > 2 else 1
        counts |= {f"fixed {name}": max(size, 1) for name, size in sizes.items()}
    counts |= {} if components is None else {"components": components}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} gives {count}" for name, count in counts.items())
        raise ValueError(f"The number of decays is unclear: {listed}. Make them agree.")
    count = next(iter(counts.values()), 1)
    if count > MOST_COMPONENTS and "decays" not in held:
        source = "components is" if components else f"{next(iter(counts))} gives"
        raise ValueError(
            f"{source} {count}, and no log tells more than {MOST_COMPONENTS} decays apart. "
            "Pass fewer, hold the decays with fixed, or fit a PowerLawHawkes."
        )
    return count


def _default(family: Any, count: int, rate: float) -> Any:
    """Any model of the family."""
    if family is SumExpHawkes:
        return SumExpHawkes(rate / 2, np.full(count, rate / 2 / count), np.full(count, rate))
    if family is PowerLawHawkes:
        return PowerLawHawkes(rate / 2, 0.5, 2.0, 1 / rate)
    return Hawkes(rate / 2, rate / 2, rate)


def _marks(windows: Sequence[Events], guess: Any, fixed: Fixed) -> Any:
    """The guess's law if it is held, or else the mean of the logs' marks: a fit needs no more."""
    marked, law = sum(events.marks is not None for events in windows), getattr(guess, "marks", None)
    if 0 < marked < len(windows):
        raise ValueError(
            f"events has marks in {marked} of its {len(windows)} logs. Give them to all or none."
        )
    if not marked and (law is not None or holds_marks(fixed)):
        raise ValueError(
            f"{'fixed' if law is None else 'guess'} has marks, and events has none. Pass "
            "Events(..., marks=...), or a model without marks."
        )
    if marked and not all_marks(windows).any():
        raise ValueError("The marks of events are all zero, so nothing excites. Leave them out.")
    if holds_marks(fixed) and law is None and not (isinstance(fixed, Mapping) and "marks" in fixed):
        raise ValueError("fixed names marks, with no law. Pass fixed={'marks': law}, or a guess.")
    if not marked or (law is not None and holds_marks(fixed)):
        return law
    return Deterministic(np.mean(all_marks(windows)))


def with_own_marks(model: Any, windows: Sequence[Events], fixed: Fixed) -> Any:
    """A fitted model with the logs' marks as its law, unless it has none or that is held."""
    if model.marks is None or holds_marks(fixed):
        return model
    return with_fields(model, marks=Empirical(all_marks(windows)))


def _on_whole_cycles(model: Any, guess: Any, first: Events) -> Any:
    """An aligned guess, less the rounding of a float32 offset, which moves stamps off an edge."""
    for path in cycle_paths(model):
        if not isinstance(part := at_path(model, path), PeriodicBaseline | Seasonality):
            continue
        exact = place_in_cycle(first, period := float(part.period))
        is_rounded = at_path(guess, path).offset.dtype == np.float32
        if is_rounded and abs(float(part.offset) - exact) < np.finfo(np.float32).eps * period:
            model = replaced(model, f"{path}.offset", np.asarray(exact))
    return model


def _with_cycle(model: Any, period: float, bins: int, offset: float, is_additive: bool) -> Any:
    """The model with a flat cycle, unless it has one of this period."""
    if paths := cycle_paths(model):
        name = "baseline" if varies(model) else "seasonality"
        periods = [getattr(at_path(model, path), "period", np.nan) for path in paths]
        if not np.allclose(periods, period, rtol=np.finfo(np.float32).eps, atol=0):
            raise ValueError(f"period is {period:g}, but guess has its own {name}. Leave one out.")
        return model
    if is_additive and isinstance(model, MultivariateHawkes):
        rows = np.outer(model.baselines, np.ones(bins))
        return replaced(
            model, "baselines", tuple(PeriodicBaseline(x, period, offset) for x in rows)
        )
    if is_additive:
        levels = np.full(bins, model.baseline)
        return replaced(model, "baseline", PeriodicBaseline(levels, period, offset))
    return replaced(model, "seasonality", Seasonality(np.ones(bins), period, offset))
