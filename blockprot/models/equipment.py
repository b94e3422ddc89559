"""What a design is made of: devices that hold copies, their spares, and the links and couriers between."""

import enum
import math
from dataclasses import dataclass

from blockprot.models.quantities import HOUR

# A day to order and ten hours to configure, as in Keeton et al., "Designing for Disasters".
REPLACEMENT_TIME = 34 * HOUR


class Scope(enum.Enum):
    """How much a failure destroys around the primary copy."""

    OBJECT = "object"
    ARRAY = "array"
    BUILDING = "building"
    SITE = "site"
    REGION = "region"


@dataclass(frozen=True)
class Location:
    """Where something stands. An empty part is the same as the primary's."""

    building: str = ""
    site: str = ""
    region: str = ""

    def is_within(self, scope: Scope, centre: "Location") -> bool:
        """Whether the failure of the building, site or region around ``centre`` reaches this place."""
        parts = ((self.region, centre.region), (self.site, centre.site), (self.building, centre.building))
        depth = {Scope.REGION: 1, Scope.SITE: 2, Scope.BUILDING: 3}.get(scope)
        return depth is not None and all(ours in ("", theirs) for ours, theirs in parts[:depth])


@dataclass(frozen=True)
class Price:
    """Dollars a year: fixed, for each byte, and for each byte a second."""

    fixed: float = 0.0
    capacity: float = 0.0
    bandwidth: float = 0.0

    def of_use(self, capacity: float, bandwidth: float) -> float:
        return self.capacity * capacity + self.bandwidth * bandwidth


@dataclass(frozen=True)
class Spare:
    """A stand-in for a failed device, as fast as the original."""

    ready_after: float
    price_share: float = 1.0
    """Its price as a fraction of the original's: 1 if dedicated, less if shared."""
    location: Location | None = None
    """None means beside the original."""


@dataclass(frozen=True)
class Device:
    """An array, a library, a vault or an object store. It is priced by what is used of it."""

    name: str
    capacity: float = math.inf
    bandwidth: float = math.inf
    delay: float = 0.0
    """Seconds before the first byte can be read."""
    price: Price = Price()
    location: Location = Location()
    spares: tuple[Spare, ...] = ()
    replacement_time: float = REPLACEMENT_TIME
    """Seconds to get another when no spare survives."""

    @property
    def price_multiple(self) -> float:
        return 1 + sum(spare.price_share for spare in self.spares)


@dataclass(frozen=True)
class Link:
    """One or more like network links. They are priced by their whole bandwidth, used or not."""

    name: str
    bandwidth_each: float
    count: int = 1
    delay: float = 0.0
    price: Price = Price()

    @property
    def bandwidth(self) -> float:
        return self.count * self.bandwidth_each

    @property
    def outlay(self) -> float:
        return self.count * (self.price.fixed + self.price.of_use(0, self.bandwidth_each))


@dataclass(frozen=True)
class Courier:
    """Carries removable media, which must come back to the device that wrote them to be read."""

    name: str
    delay: float
    shipment_price: float = 0.0
