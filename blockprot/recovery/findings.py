"""What a check finds."""

from dataclasses import dataclass, field
from typing import TypeAlias

from blockprot.recovery.recoverer import Via

Ranges: TypeAlias = list[tuple[int, int]]
"""(first block, count) for each range."""


@dataclass(frozen=True)
class Fault:
    file: str
    problem: str
    """Follows the file's name to make a sentence."""
    point: int | None = None
    blocks: Ranges = field(default_factory=list)


@dataclass(frozen=True)
class Loss:
    """Blocks that a route should recover, and cannot. By ``auto``, no route can."""

    points: list[int]
    via: Via
    blocks: Ranges


@dataclass(frozen=True)
class Checked:
    """How things stand, and after a repair also what it did."""

    sound: bool
    points: int
    bytes_read: int
    faults: list[Fault]
    unrecoverable: list[Loss] = field(default_factory=list)
    live_unrecoverable: Ranges = field(default_factory=list)
    """Blocks of the live disk that neither the image nor history can supply."""
    repaired: list[str] = field(default_factory=list)
    given_up: list[str] = field(default_factory=list)
    """What the repair had to let go, so that no later check will mention it."""
    advice: list[str] = field(default_factory=list)
