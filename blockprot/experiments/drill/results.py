"""What a drill found. Field names are the keys of ``blockprot drill --json``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from blockprot.models.policy import Objective
from blockprot.recovery.rates import Rates


@dataclass(frozen=True)
class Recovery:
    """One source. A figure that could not be had is None."""

    scope: str
    """The widest failure that it survives."""
    source: str
    point: int | None = None
    via: str | None = None
    verified: bool = False
    recovery_time_s: float | None = None
    predicted_recovery_time_s: float | None = None
    data_loss_s: float | None = None
    worst_case_loss_s: float | None = None
    rates: Rates | None = None
    error: str | None = None


@dataclass(frozen=True)
class Verdict:
    """One failure scope, judged by the best recovery that survives it."""

    recovery: Recovery | None
    objective: Objective
    misses: Sequence[str]


@dataclass(frozen=True)
class Drill:
    volume: str
    policy: str | None
    passed: bool
    failures: Mapping[str, Verdict]
    recoveries: Sequence[Recovery]
    notes: Sequence[str]

    @property
    def problems(self) -> list[str]:
        failed = [
            f"Recovery from {each.source} failed: {each.error}" for each in self.recoveries if each.error
        ]
        return [*failed, *(miss for verdict in self.failures.values() for miss in verdict.misses)]
