"""What a check finds, and what a repair does about it."""

from dataclasses import dataclass, field, replace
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


@dataclass
class Notes:
    """A repair's account of itself, in sentences."""

    repaired: list[str] = field(default_factory=list)
    given_up: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)

    @property
    def changes(self) -> int:
        return len(self.repaired) + len(self.given_up)

    def added_to(self, checked: Checked) -> Checked:
        advice = [] if checked.sound else list(dict.fromkeys(checked.advice + self.advice))
        return replace(checked, repaired=self.repaired, given_up=self.given_up, advice=advice)
