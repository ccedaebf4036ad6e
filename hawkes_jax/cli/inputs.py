"""What both commands do first: set JAX up, and turn the text of flags into values."""

import dataclasses
from pathlib import Path

import jax
import numpy as np

from hawkes_jax._utils.time_units import checked_unit, convert
from hawkes_jax.cli.cache import use_cache
from hawkes_jax.cli.options import Reading
from hawkes_jax.data.coverage import PARTS
from hawkes_jax.io.reader.cells import column
from hawkes_jax.io.reader.lengths import read_lengths
from hawkes_jax.io.reader.numbers import Notation, read_numbers
from hawkes_jax.io.reader.reader import Log, read_log
from hawkes_jax.planning.plan import LEVELS, USUAL_LEVELS


def set_up_jax() -> None:
    """Work in float64, and keep compiled code."""
    jax.config.update("jax_enable_x64", True)
    use_cache()


def read(path: Path, reading: Reading) -> Log:
    """The log that the flags describe."""
    return read_log(path, **dataclasses.asdict(reading))


def open_parts(reading: Reading) -> list[str]:
    """The parts of a log that may be left out: not the strays on a side whose edge was given."""
    edges = {"early": reading.start, "late": reading.end}
    return [part for part in PARTS if edges.get(part) is None]


def levels_of(flags: list[str] | None) -> np.ndarray:
    """Sorted shares, from texts such as "0.99", "99%", "99" and "0.9,0.99"."""
    levels = []
    for text in (part.strip() for flag in flags or () for part in flag.split(",")):
        try:
            number = float(text.removesuffix("%"))
            share = round(number / 100, 12) if "%" in text or number > 1 else number
            levels.append(LEVELS.check("level", share))
        except ValueError:
            raise ValueError(
                f"--level is {text!r}. Pass a share such as 0.99 or 99%, up to 99.9999%."
            ) from None
    return np.unique(levels or USUAL_LEVELS)


def seconds_of(flag: str, text: str, bare_unit: str) -> float:
    """A length such as "90s" or "1:30:00" in seconds. A bare number is in `bare_unit`."""
    cell = column([text])
    number = read_numbers(cell, Notation(".")).to_numpy(float, na_value=np.nan)[0]
    seconds = convert(number, checked_unit("unit", bare_unit), "s")
    if np.isnan(number) and text.count(":") != 1:
        seconds = read_lengths(cell, Notation("."), None).iloc[0]
    if not 0 < seconds < np.inf:
        raise ValueError(
            f"{flag} is {text!r}. Pass a positive length such as 90s, 5min or 1:30:00."
        )
    return float(seconds)
