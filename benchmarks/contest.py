"""What every task of the benchmark consists of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

BASELINE, JUMP, DECAY = 1.0, 0.5, 0.75
RATE = BASELINE / (1 - JUMP / DECAY)


@dataclass
class Peer:
    """A peer's call, and a check of its answer against ours that raises if they differ.

    A slow peer does only one part in `parts` of the task, and its time is multiplied by that.
    """

    call: Callable[[], Any]
    check: Callable[[Any, Any], None]
    parts: float = 1


@dataclass
class Contest:
    """One task. Each peer is made on demand, so that one's import is not in another's memory."""

    title: str
    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Peer]] = field(default_factory=dict)
