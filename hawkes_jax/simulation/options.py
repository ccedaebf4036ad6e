"""The arguments and sizes that the simulators share."""

from typing import Any

from hawkes_jax.numerics.arguments import whole_number

MAX_EVENTS = 10_000_000


def lane_shape(paths: int) -> tuple[int, int]:
    """The number of lanes, and of steps in a block.

    Few paths get few lanes, so that mapping a short simulation over many keys stays cheap.
    """
    return (32, 16) if paths < 256 else (256, 32)


def checked_limit(max_events: Any) -> int:
    """`max_events`, which leaves room for a block more in a 32-bit count."""
    return whole_number("max_events", max_events, least=0, most=2_000_000_000)
