"""What a user states: applications, techniques, hardware, sites and how often things fail."""

from dataclasses import dataclass

from blockprot.design.application import Application
from blockprot.design.counting import units_for


@dataclass(frozen=True)
class Model:
    """An array, library or network on offer, and the disks, drives or links that fill it."""

    name: str
    price: float
    unit_price: float
    unit_rate: float
    max_rate: float
    max_units: int
    unit_capacity: float = 0.0
    base_capacity: float = 0.0
    """What it holds with no units at all: a library's cartridges."""

    @property
    def top_rate(self) -> float:
        return self.rate(self.max_units)

    @property
    def top_capacity(self) -> float:
        return self.base_capacity + self.max_units * self.unit_capacity

    def rate(self, units: int) -> float:
        return min(self.max_rate, units * self.unit_rate)

    def cost(self, units: int) -> float:
        return self.price + units * self.unit_price

    def fewest_units(self, capacity: float, rate: float) -> int | None:
        """None if no number of units carries the load."""
        units = max(1, units_for(rate, self.unit_rate))
        if self.unit_capacity:
            units = max(units, units_for(capacity - self.base_capacity, self.unit_capacity))
        elif units_for(capacity, self.base_capacity or 1) > 1:
            return None
        return units if units <= self.max_units and units_for(rate, self.max_rate) <= 1 else None


@dataclass(frozen=True)
class Site:
    name: str
    price: float
    arrays: tuple[Model, ...]
    """It has room for one of each."""
    libraries: tuple[Model, ...]
    """It has room for any one of these."""
    max_servers: int | None = None


@dataclass(frozen=True)
class Route:
    """Two sites, by index, that any one of these networks may join."""

    ends: tuple[int, int]
    networks: tuple[Model, ...]


@dataclass(frozen=True)
class Mirror:
    mode: str
    """``sync`` or ``async``."""
    windows: tuple[float, ...]


@dataclass(frozen=True)
class Backup:
    """Points in time, full copies on tape, and a vault. Each window is a list of values to search."""

    layer: str
    """``cow`` keeps snapshots on the array; ``cup`` keeps deltas beside the full copy, off the array."""
    point_intervals: tuple[float, ...]
    retention: float
    full_intervals: tuple[float, ...]
    vault_intervals: tuple[float, ...]
    transit: float
    shipment_price: float = 0.0


@dataclass(frozen=True)
class Technique:
    name: str
    mirror: Mirror | None
    failover: bool
    backup: Backup | None

    @property
    def grade(self) -> int:
        """The paper's class: 0 is gold, 1 silver and 2 bronze."""
        return 0 if self.failover else 1 if self.mirror else 2


@dataclass(frozen=True)
class Failures:
    """Rates are failures a year, of each application's data, each array and each site."""

    object_rate: float
    array_rate: float
    site_rate: float
    noticed_after: float
    """How long damage to an object goes unseen."""
    unprotected_loss: float
    """What such damage loses when there is no backup."""
    repair_time: float
    failover_time: float


@dataclass(frozen=True)
class Pin:
    """The technique and the place that the user has fixed for an application. Arrays are (site, index)."""

    technique: Technique
    primary: tuple[int, int]
    mirror: tuple[int, int] | None


@dataclass(frozen=True)
class SharedProblem:
    applications: tuple[Application, ...]
    techniques: tuple[Technique, ...]
    sites: tuple[Site, ...]
    routes: tuple[Route, ...]
    server_price: float
    failures: Failures
    grade_thresholds: tuple[float, float]
    """The sums of penalty rates from which an application is gold, and silver."""
    pins: tuple[Pin, ...] = ()
    """One for each application, when the design is given and only its cost is wanted."""

    def grade(self, application: Application) -> int:
        return sum(application.stake < threshold * (1 - 1e-9) for threshold in self.grade_thresholds)
