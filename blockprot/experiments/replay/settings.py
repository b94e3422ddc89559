"""All that a replay assumes and a trace does not say."""

from dataclasses import dataclass
from typing import Literal

from blockprot.errors import InputError

BLOCK = 4096

BASELINE = "incremental"
"""Penalties are measured against this mode, so it is timed even when it is not asked for."""


@dataclass(frozen=True)
class Settings:
    modes: tuple[str, ...] = ("cow", BASELINE, "cup")
    every_s: float = 300.0
    """Between points, on the trace's clock."""
    first_s: float | None = None
    """How much of the trace to replay, if not all."""
    depth: int = 32
    """How many consecutive requests reach the engine together."""
    compressibility: float = 0.0
    """The share of the data that compression can remove."""
    change: float = 1.0
    """The share of the bytes that a write covers which it really changes."""
    seed: int = 0
    verify: int | Literal["auto", "all"] = "auto"
    """The most points to recover in each direction."""

    def __post_init__(self) -> None:
        rules = {
            "Name at least one mode.": self.modes,
            "--every must be from 1 ms to a year.": 1e-3 <= self.every_s <= 365 * 86400,
            "--first must be more than zero.": self.first_s is None or self.first_s > 0,
            "--depth must be at least 1.": self.depth >= 1,
            "--compressibility must be at least 0% and less than 100%.": 0 <= self.compressibility < 1,
            "--change must be more than 0% and at most 100%.": 0 < self.change <= 1,
            "--seed must not be negative.": self.seed >= 0,
            "--verify must be at least 2.": isinstance(self.verify, str) or self.verify >= 2,
        }
        for rule, holds in rules.items():
            if not holds:
                raise InputError(rule)
