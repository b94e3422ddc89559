"""Which states each level is sure to hold, and the ways back to one of them after a failure."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from blockprot.models.equipment import Scope
from blockprot.models.hierarchy import Design, Failure, Level
from blockprot.models.techniques import Deltas, Mirror, Vault
from blockprot.models.workload import Workload

Method = Literal["copy", "undo", "redo", "failover"]


@dataclass(frozen=True)
class Range:
    """The ages that a level holds, whenever the failure comes."""

    lag: float
    """The age of a copy when it arrives."""
    spacing: float
    oldest: float

    @property
    def newest(self) -> float:
        """The age of the newest copy just before the next one arrives."""
        return self.lag + self.spacing

    def loss(self, target_age: float) -> float | None:
        """Seconds of updates lost at worst, or None if the level may hold nothing old enough."""
        if target_age > self.oldest:
            return None
        return self.newest if target_age < self.newest else self.spacing


@dataclass(frozen=True)
class Transfer:
    level: Level
    size: float


@dataclass(frozen=True)
class Route:
    level: Level
    method: Method
    data_loss: float
    transfers: tuple[Transfer, ...]


def guaranteed_range(level: Level, workload: Workload) -> Range:
    lag = sum(step.technique.lag(workload) for step in level.chain())
    spacing = _spacing(level)
    return Range(lag, spacing, lag + (level.technique.keep - 1) * level.technique.cycle)


def routes(design: Design, failure: Failure) -> Iterator[Route]:
    """Every way in which a surviving level can give back the wanted state, or one shortly before it."""
    for level in design.levels:
        loss = guaranteed_range(level, design.workload).loss(failure.target_age)
        if loss is None or not design.survives(failure, level):
            continue
        technique = level.technique
        if isinstance(technique, Deltas):
            if transfers := _undo(design, failure, level, technique):
                yield Route(level, "undo", loss, transfers)
            if transfers := _redo(design, failure, level, technique):
                yield Route(level, "redo", loss, transfers)
        elif not isinstance(technique, Mirror):
            yield Route(level, "copy", loss, (_copy(design, failure, level),))
        elif failure.scope is not Scope.OBJECT:
            yield Route(level, "copy", loss, (_copy(design, failure, level),))
            if technique.failover is not None:
                yield Route(level, "failover", loss, ())


def _spacing(level: Level) -> float:
    """A level that copies more often than its source changes gains nothing by it."""
    if level.source is None:
        return level.technique.spacing
    fulls_only = level.source.technique.cycle if isinstance(level.technique, Vault) else 0.0
    return max(level.technique.spacing, fulls_only, _spacing(level.source))


def _share(design: Design, failure: Failure) -> float:
    """The part of the volume to be restored."""
    if failure.scope is not Scope.OBJECT or not failure.size:
        return 1.0
    return failure.size / max(design.workload.size, failure.size)


def _copy(design: Design, failure: Failure, level: Level) -> Transfer:
    return Transfer(level, _share(design, failure) * level.technique.restore_bytes(design.workload))


def _undo(design: Design, failure: Failure, level: Level, deltas: Deltas) -> tuple[Transfer, ...]:
    """Back from the live copy that the deltas were taken from."""
    live = next((step for step in level.chain() if not isinstance(step.technique, Deltas)), None)
    makers = [step for step in level.chain() if isinstance(step.technique, Deltas)]
    # Only the level that makes the deltas has the newest ones, and undoing starts with those.
    if not deltas.layer.undoes or not all(design.survives(failure, step) for step in (live, makers[-1])):
        return ()
    changed = deltas.bytes_over(design.workload, failure.target_age + deltas.accumulation)
    if failure.scope is Scope.OBJECT:
        return (Transfer(level, min(changed, failure.size or changed)),)
    return (_copy(design, failure, live), Transfer(level, changed)) if live else ()


def _redo(design: Design, failure: Failure, level: Level, deltas: Deltas) -> tuple[Transfer, ...]:
    """From a whole copy, provided that the deltas are sure to reach from it to the wanted state."""
    if not level.base or not design.survives(failure, level.base):
        return ()
    held, base = guaranteed_range(level, design.workload), guaranteed_range(level.base, design.workload)
    reach = held.lag + deltas.retention
    base_age = max(failure.target_age, base.lag) + base.spacing
    if deltas.merges or (failure.target_age <= base.oldest and base_age <= reach):
        span = base_age - failure.target_age
    elif deltas.layer.undoes and base.newest <= reach:
        # No copy is sure to be older than the target, but XOR deltas also run back from a newer one.
        span = max(failure.target_age - base.lag, base.newest - failure.target_age) + held.spacing
    else:
        return ()
    changed = _share(design, failure) * deltas.bytes_over(design.workload, span)
    return _copy(design, failure, level.base), Transfer(level, changed)
