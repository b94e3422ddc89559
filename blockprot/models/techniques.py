"""Protection techniques. Each says what it demands of equipment, and how much a restore from it reads."""

import enum
import math
from dataclasses import dataclass

from blockprot.errors import InputError
from blockprot.models import formulas
from blockprot.models.formulas import Protocol
from blockprot.models.workload import Workload
from blockprot.units import format_duration


@dataclass(frozen=True)
class Traffic:
    """Bytes a second read from the source and written to the level's device, and bytes held there."""

    read: float
    written: float
    stored: float


@dataclass(frozen=True)
class Schedule:
    """A copy is made every ``accumulation``, waits for ``hold`` and travels for ``propagation``."""

    accumulation: float
    keep: int = 1
    propagation: float = 0.0
    hold: float = 0.0

    def __post_init__(self) -> None:
        _check_window(self.propagation, self.accumulation)

    @property
    def cycle(self) -> float:
        """Seconds from one kept copy to the next."""
        return self.accumulation

    @property
    def spacing(self) -> float:
        """Seconds from one state that can be recovered to the next."""
        return self.accumulation

    @property
    def retention(self) -> float:
        return self.keep * self.cycle

    def lag(self, workload: Workload) -> float:
        return self.hold + self.propagation

    def windows(self) -> tuple[float, ...]:
        """The windows whose unique update rate this technique's figures rest on."""
        return ()

    def restore_bytes(self, workload: Workload) -> float:
        return workload.size


@dataclass(frozen=True)
class SplitMirror(Schedule):
    """Whole copies split off in turn. One more than is kept is always being brought up to date."""

    label = "split mirror"

    def windows(self) -> tuple[float, ...]:
        return ((self.keep + 1) * self.accumulation,)

    def traffic(self, workload: Workload) -> Traffic:
        resilvering = workload.unique_bytes(*self.windows()) / self.accumulation
        return Traffic(resilvering, resilvering, (self.keep + 1) * workload.size)


class Layer(enum.Enum):
    """What a delta holds of each changed block: the old content, the new, or their XOR."""

    COW = "cow"
    INCREMENTAL = "incremental"
    CUP = "cup"

    @property
    def undoes(self) -> bool:
        return self is not Layer.INCREMENTAL

    @property
    def redoes(self) -> bool:
        return self is not Layer.COW


@dataclass(frozen=True)
class Deltas(Schedule):
    """Points that hold only changed blocks, and so need a live copy to undo or a full backup to redo."""

    layer: Layer = Layer.CUP
    stored_fraction: float = 1.0
    """Bytes stored for each byte changed, which is below 1 with compression."""
    merges: bool = False
    """Whether older points are merged and not dropped, so that the deltas always reach their base."""

    @property
    def label(self) -> str:
        return {Layer.COW: "COW snapshot", Layer.INCREMENTAL: "incremental", Layer.CUP: "CUP"}[self.layer]

    def windows(self) -> tuple[float, ...]:
        return (self.accumulation,)

    def traffic(self, workload: Workload) -> Traffic:
        old_blocks = workload.update_rate if self.layer.undoes else 0.0
        return Traffic(old_blocks, workload.update_rate, self.bytes_over(workload, self.retention))

    def bytes_over(self, workload: Workload, span: float) -> float:
        """Stored bytes in the deltas that cover ``span`` seconds."""
        points = min(self.keep, math.ceil(round(span / self.accumulation, 9)))
        merged = workload.unique_bytes(span - self.retention) if self.merges and span > self.retention else 0
        return (points * workload.unique_bytes(self.accumulation) + merged) * self.stored_fraction


@dataclass(frozen=True)
class Incrementals:
    """Backups between two fulls. Cumulative ones reach back to the full, and differential ones do not."""

    count: int
    accumulation: float
    propagation: float
    cumulative: bool = True

    def __post_init__(self) -> None:
        _check_window(self.propagation, self.accumulation)

    def sizes(self, workload: Workload) -> list[float]:
        if self.cumulative:
            return formulas.cumulative_sizes(workload, self.accumulation, self.accumulation, self.count)
        return [workload.unique_bytes(self.accumulation)] * self.count


@dataclass(frozen=True)
class Backup(Schedule):
    """A full backup every ``accumulation``, with any incrementals between. ``keep`` counts whole cycles."""

    incrementals: Incrementals | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.propagation <= 0:
            raise InputError("a backup's propagation window must be more than zero.")
        if self.incrementals and self.last_gap <= 0:
            raise InputError(
                f"{self.incrementals.count} incrementals {format_duration(self.spacing)} apart do not fit "
                f"between full backups {format_duration(self.cycle)} apart."
            )

    @property
    def label(self) -> str:
        if not self.incrementals:
            return "full backup"
        return f"full and {'cumulative' if self.incrementals.cumulative else 'differential'} backup"

    @property
    def spacing(self) -> float:
        return self.incrementals.accumulation if self.incrementals else self.accumulation

    @property
    def last_gap(self) -> float:
        """Seconds from a cycle's last backup to the next full."""
        return self.cycle - (self.incrementals.count * self.spacing if self.incrementals else 0)

    def windows(self) -> tuple[float, ...]:
        if not self.incrementals:
            return ()
        return (self.spacing * (self.incrementals.count if self.incrementals.cumulative else 1),)

    def traffic(self, workload: Workload) -> Traffic:
        sizes = self.incrementals.sizes(workload) if self.incrementals else []
        window = self.incrementals.propagation if self.incrementals else 0.0
        rate = formulas.backup_bandwidth(workload.size, self.propagation, max(sizes, default=0), window)
        # The oldest full is dropped only when the next is complete.
        return Traffic(rate, rate, self.keep * (workload.size + sum(sizes)) + workload.size)

    def restore_bytes(self, workload: Workload) -> float:
        if not self.incrementals:
            return workload.size
        sizes = self.incrementals.sizes(workload)
        return workload.size + (max(sizes) if self.incrementals.cumulative else sum(sizes))


@dataclass(frozen=True)
class Vault(Schedule):
    """Full backups sent elsewhere, by courier or over a link."""

    label = "vault"

    def traffic(self, workload: Workload) -> Traffic:
        rate = workload.size / (self.propagation or self.accumulation)
        return Traffic(rate, rate, self.keep * workload.size)


@dataclass(frozen=True)
class Mirror:
    """A live copy on another device. It holds only the present, so it passes corruption on."""

    protocol: Protocol
    accumulation: float = 0.0
    """The length of a batch."""
    propagation: float = 0.0
    """The time that a batch travels, or the bound on an asynchronous mirror's lag."""
    buffer: float = 0.0
    """Bytes that an asynchronous mirror may fall behind."""
    failover: float | None = None
    """Seconds to start the application at the mirror. None means that the data is copied back first."""

    keep = 1

    def __post_init__(self) -> None:
        if self.protocol is Protocol.BATCH:
            _check_window(self.propagation, self.accumulation)

    @property
    def label(self) -> str:
        return f"{self.protocol.value} mirror"

    @property
    def cycle(self) -> float:
        return self.accumulation

    @property
    def spacing(self) -> float:
        return self.accumulation

    def lag(self, workload: Workload) -> float:
        if self.protocol is Protocol.BATCH:
            return self.propagation
        return self.propagation + formulas.mirror_loss(workload, self.protocol, buffer=self.buffer)

    def windows(self) -> tuple[float, ...]:
        return (self.accumulation,) if self.protocol is Protocol.BATCH else ()

    def traffic(self, workload: Workload) -> Traffic:
        rate = formulas.mirror_bandwidth(workload, self.protocol, self.accumulation)
        return Traffic(0.0, rate, workload.size)

    def restore_bytes(self, workload: Workload) -> float:
        return workload.size


Technique = SplitMirror | Deltas | Backup | Vault | Mirror


def _check_window(propagation: float, accumulation: float) -> None:
    if accumulation <= 0:
        raise InputError("the accumulation window must be more than zero.")
    if propagation > accumulation:
        raise InputError(
            f"the propagation window ({format_duration(propagation)}) is longer than the accumulation window "
            f"({format_duration(accumulation)}), so copies would be made faster than they can be sent."
        )
