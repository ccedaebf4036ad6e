"""The texts of flags as checked values, for every command."""

import errno
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hawkes_jax._utils.reporting import printable
from hawkes_jax._utils.time_units import checked_unit, convert
from hawkes_jax._utils.validation import one_of
from hawkes_jax.io.reader.cells import column
from hawkes_jax.io.reader.numbers import Notation, read_lengths, read_numbers
from hawkes_jax.models.service.base import Service
from hawkes_jax.planning.levels import LEVELS, USUAL_LEVELS


def law_of(text: str | None) -> type[Service] | None:
    """The class that --service names."""
    from hawkes_jax.inference.service.fit import FAMILIES  # Loads SciPy's optimisers.

    laws = {family.__name__.lower(): family for family in FAMILIES}
    return None if text is None else laws[one_of("--service", text.lower(), list(laws))]


def levels_of(flags: list[str] | None) -> np.ndarray:
    """Sorted shares, from texts such as "0.99", "99%", "99" and "0.9,0.99"."""
    levels = []
    for text in (part.strip() for flag in flags or () for part in flag.split(",")):
        try:
            levels.append(LEVELS.check("level", _share_of(text)))
        except ValueError:
            raise ValueError(
                f"--level is {text!r}. Pass a share such as 0.99 or 99%, up to 99.9999%."
            ) from None
    return np.unique(levels or USUAL_LEVELS)


def seconds_of(flag: str, text: str, bare_unit: str, *, may_be_zero: bool = False) -> float:
    """A length such as "90s" or "1:30:00" in seconds. A bare number is in `bare_unit`."""
    cell = column([text])
    number = read_numbers(cell, Notation(".")).to_numpy(float, na_value=np.nan)[0]
    seconds = convert(number, checked_unit("unit", bare_unit), "s")
    if np.isnan(number) and text.count(":") != 1:
        seconds = read_lengths(cell, Notation("."), None).iloc[0]
    # "1:30" may be minutes or hours, but "0:00" is the same in both.
    if may_be_zero and (seconds == 0 or set(text.strip()) == {"0", ":"}):
        return 0.0
    if not 0 < seconds < np.inf:
        raise ValueError(
            f"{flag} is {text!r}. Pass a positive length such as 90s, 5min or 1:30:00."
        )
    return float(seconds)


def require_targets(file: Path, *targets: Path | None) -> None:
    """Refuse, before the work, a target that cannot be written or would replace another file."""
    taken = [file]
    for target in filter(None, targets):
        if any(_is_same(target, path) for path in taken):
            raise ValueError(f"{target} would be overwritten. Give each output a new name.")
        if target.is_dir() or not target.parent.is_dir():
            code = errno.EISDIR if target.is_dir() else errno.ENOENT
            raise OSError(code, os.strerror(code), str(target))
        taken.append(target)


def _is_same(one: Path, other: Path) -> bool:
    """Whether two names mean one file, as do hard links and, on some systems, other capitals."""
    exist = one.exists() and other.exists()
    return one.samefile(other) if exist else one.resolve() == other.resolve()


def figure_for(path: Path) -> Any:
    """An empty figure, if matplotlib is there and can write this kind of file."""
    import hawkes_jax.plots  # noqa: F401  It names the extra if matplotlib is missing.

    from matplotlib.figure import Figure  # isort: skip

    figure = Figure()
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot is {str(path)!r}. End the name with .png, .pdf or .svg.")
    return figure


def save_page(page: Callable[..., Any], result: Any, file: Path, figure: Any, path: Path) -> None:
    """Draw a page on a result under the name of its log, and write it. A font may lack a letter."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        page(result, title=printable(file.name), figure=figure).savefig(path, dpi=130)


def service_level_of(text: str) -> float:
    """The share that --service-level stands for: "80%", "80" and "0.8" are one."""
    try:
        if 0 < (share := _share_of(text)) <= 0.999999:
            return share
    except ValueError:
        pass
    raise ValueError(f"--service-level is {text!r}. Pass a share below 100%, such as 80% or 0.8.")


def _share_of(text: str) -> float:
    number = float(text.strip().removesuffix("%"))
    return round(number / 100, 12) if "%" in text or number > 1 else number
