"""The set-up that the commands share."""

import jax

from hawkes_jax.cli.cache import use_cache
from hawkes_jax.cli.options import Reading
from hawkes_jax.data.coverage import PARTS


def set_up_jax() -> None:
    """Work in float64, and keep compiled code."""
    jax.config.update("jax_enable_x64", True)
    use_cache()


def open_parts(reading: Reading) -> list[str]:
    """The parts of a log that may be left out: not the strays on a side whose edge was given."""
    edges = {"early": reading.start, "late": reading.end}
    return [part for part in PARTS if edges.get(part) is None]
