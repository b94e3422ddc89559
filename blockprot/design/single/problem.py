"""What a user states: one application, what is on offer to protect it, and how often things fail."""

from dataclasses import dataclass, field

from blockprot.design.application import Application
from blockprot.design.counting import units_for
from blockprot.models.equipment import Spare
from blockprot.models.formulas import Protocol

FAILOVER = "failover"


@dataclass(frozen=True)
class Array:
    price: float
    disk_price: float
    disk_size: float
    max_disks: int
    raid_copies: int
    reload_rate: float
    """How fast one array takes data back."""
    site_price: float
    raw_byte_price: float
    """Floor space, power and cooling."""

    def disks(self, size: float) -> int:
        return self.raid_copies * max(1, units_for(size, self.disk_size))

    def enclosures(self, size: float) -> int:
        return units_for(self.disks(size), self.max_disks)

    def cost(self, size: float) -> float:
        per_disk = self.disk_price + self.disk_size * self.raw_byte_price
        return self.enclosures(size) * self.price + self.disks(size) * per_disk + self.site_price


@dataclass(frozen=True)
class Network:
    name: str
    link_rate: float
    link_price: float
    max_links: int


@dataclass(frozen=True)
class Mirroring:
    protocols: tuple[Protocol, ...]
    buffer: float
    batches: tuple[float, ...]
    failover_time: float | None
    """None rules failover out."""


@dataclass(frozen=True)
class Tape:
    name: str
    size: float
    price: float
    """For one tape, which is replaced every year."""
    drive_rate: float
    drive_price: float


@dataclass(frozen=True)
class Backups:
    full_windows: tuple[float, ...]
    incremental_intervals: tuple[float, ...]
    incrementals: tuple[int, ...]
    library_price: float
    library_drives: int
    library_tapes: int
    vault_cost: float
    """With its shipments."""
    fetch_time: float


@dataclass(frozen=True)
class Cup:
    """Full backups and XOR deltas, sent over a network to a repository at another site."""

    point_intervals: tuple[float, ...]
    full_intervals: tuple[float, ...]
    retention: float
    byte_price: float


@dataclass(frozen=True)
class Fixed:
    """Choices that the user has made. The solver makes the rest."""

    technique: str | None = None
    hardware: str | None = None
    units: int | None = None
    recovery: str | None = None
    batch: float | None = None
    full_window: float | None = None
    incremental_interval: float | None = None
    incrementals: int | None = None
    point_interval: float | None = None
    full_interval: float | None = None


@dataclass(frozen=True)
class SingleProblem:
    application: Application
    array_rate: float
    site_rate: float
    """Both are failures a year."""
    array: Array
    spares: tuple[tuple[str, Spare], ...]
    networks: tuple[Network, ...] = ()
    mirroring: Mirroring | None = None
    tapes: tuple[Tape, ...] = ()
    backups: Backups | None = None
    cup: Cup | None = None
    fixed: Fixed = field(default_factory=Fixed)

    @property
    def scopes(self) -> dict[str, float]:
        """The failures that can happen."""
        return {scope: rate for scope, rate in (("array", self.array_rate), ("site", self.site_rate)) if rate}
