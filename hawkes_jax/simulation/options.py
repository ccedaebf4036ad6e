"""The arguments and sizes that the simulators share."""

from typing import Any

from hawkes_jax._utils.runtime import tuning
from hawkes_jax._utils.validation import whole_number

MAX_EVENTS = 10_000_000


def lane_shape(paths: int) -> tuple[int, int]:
    """The number of lanes, and of steps in a block.

    Few paths get few lanes, so that mapping a short simulation over many keys stays cheap.
    """
    most = tuning().path_lanes
    lanes = most if paths >= most // 8 else max(1 << (8 * paths - 1).bit_length(), 32)
    return lanes, tuning().path_steps if paths >= 64 * lanes else 16


def checked_limit(max_events: Any) -> int:
    """`max_events`, which leaves room for a block more in a 32-bit count."""
    return whole_number("max_events", max_events, least=0, most=2_000_000_000)
