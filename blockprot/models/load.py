"""Normal running: what each level demands of each device and link, and what that costs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from blockprot.errors import InputError
from blockprot.models.equipment import Courier, Device, Link
from blockprot.models.hierarchy import PRIMARY, Design, Level
from blockprot.models.quantities import WEEK
from blockprot.models.techniques import Deltas, Schedule, Traffic
from blockprot.units import format_size

_SHIPPING_YEAR = 52 * WEEK


@dataclass(frozen=True)
class Demand:
    level: str
    bandwidth: float = 0.0
    capacity: float = 0.0
    pauses: bool = False
    """Housekeeping, which gives way to a restore."""


@dataclass(frozen=True)
class Load:
    """The demands on one device or link, in the order of the levels."""

    equipment: Device | Link
    demands: tuple[Demand, ...]

    @property
    def bandwidth(self) -> float:
        return sum(demand.bandwidth for demand in self.demands)

    @property
    def capacity(self) -> float:
        return sum(demand.capacity for demand in self.demands)

    def bandwidth_share(self, demand: Demand | None = None) -> float:
        return (demand or self).bandwidth / self.equipment.bandwidth

    def capacity_share(self, demand: Demand | None = None) -> float:
        return (demand or self).capacity / (
            self.equipment.capacity if isinstance(self.equipment, Device) else math.inf
        )

    @property
    def utilisation(self) -> float:
        return max(self.bandwidth_share(), self.capacity_share())

    @property
    def spare_bandwidth(self) -> float:
        return self.equipment.bandwidth - sum(d.bandwidth for d in self.demands if not d.pauses)


@dataclass(frozen=True)
class Outlay:
    """Dollars a year that one level spends on one piece of equipment, its spares included."""

    level: str
    equipment: str
    dollars: float


def normal_loads(design: Design) -> tuple[Load, ...]:
    foreground = Demand(PRIMARY, design.workload.access_rate, design.workload.size)
    demands: dict[Device | Link, dict[str, Demand]] = {design.primary: {PRIMARY: foreground}}
    for level in design.levels:
        for equipment, demand in _demands(design, level):
            by_level = demands.setdefault(equipment, {})
            by_level[level.name] = _add(by_level.get(level.name), demand)
    return tuple(Load(equipment, tuple(by_level.values())) for equipment, by_level in demands.items())


def refuse_overload(design: Design, loads: tuple[Load, ...]) -> None:
    complaints = [complaint for load in loads for complaint in _overloads(load)]
    if complaints:
        raise InputError("\n".join(f"{design.name}: {complaint}" for complaint in complaints))


def outlays(design: Design, loads: tuple[Load, ...]) -> tuple[Outlay, ...]:
    """Fixed costs fall on the first level to use the equipment. Later levels pay for what they add."""
    return (*(outlay for load in loads for outlay in _equipment_outlays(load)), *_shipments(design))


def _demands(design: Design, level: Level) -> Iterator[tuple[Device | Link, Demand]]:
    traffic, source = _traffic(design, level), design.device_of(level.source)
    if isinstance(level.via, Courier):
        yield from _duplication(design, level)
        yield level.device, Demand(level.name, capacity=traffic.stored)
        return
    if traffic.read:
        yield source, Demand(level.name, traffic.read)
    if level.via:
        yield level.via, Demand(level.name, traffic.written)
    yield level.device, Demand(level.name, traffic.written, traffic.stored)


def _traffic(design: Design, level: Level) -> Traffic:
    traffic = level.technique.traffic(design.workload)
    if isinstance(level.technique, Deltas) and level.source and isinstance(level.source.technique, Deltas):
        # These deltas are made already, and are only copied.
        rate = traffic.stored / level.technique.retention
        return Traffic(rate, rate, traffic.stored)
    return traffic


def _duplication(design: Design, level: Level) -> Iterator[tuple[Device, Demand]]:
    """Media that leave before the source is done with them must be copied first."""
    vault, source = level.technique, level.source and level.source.technique
    if isinstance(vault, Schedule) and isinstance(source, Schedule) and vault.hold < source.retention:
        size = design.workload.size
        yield design.device_of(level.source), Demand(level.name, 2 * size / vault.cycle, size, pauses=True)


def _add(earlier: Demand | None, demand: Demand) -> Demand:
    if earlier is None:
        return demand
    bandwidth, capacity = earlier.bandwidth + demand.bandwidth, earlier.capacity + demand.capacity
    return Demand(demand.level, bandwidth, capacity, earlier.pauses)


def _overloads(load: Load) -> Iterator[str]:
    for what, per, share, amounts in (
        ("bandwidth", "/s", load.bandwidth_share(), {d.level: d.bandwidth for d in load.demands}),
        ("capacity", "", load.capacity_share(), {d.level: d.capacity for d in load.demands}),
    ):
        if share > 1:
            total = sum(amounts.values())
            parts = ", ".join(
                f"{name} {format_size(amount)}{per}" for name, amount in amounts.items() if amount
            )
            yield (
                f"{load.equipment.name!r} is overloaded at {share:,.1%} of its {what}: it has "
                f"{format_size(total / share)}{per} and needs {format_size(total)}{per} ({parts})."
            )


def _equipment_outlays(load: Load) -> Iterator[Outlay]:
    equipment = load.equipment
    if isinstance(equipment, Link):
        yield Outlay(load.demands[0].level, equipment.name, equipment.outlay)
        return
    for index, demand in enumerate(load.demands):
        dollars = equipment.price.of_use(demand.capacity, demand.bandwidth)
        dollars += equipment.price.fixed if index == 0 else 0
        yield Outlay(demand.level, equipment.name, dollars * equipment.price_multiple)


def _shipments(design: Design) -> Iterator[Outlay]:
    for level in design.levels:
        if isinstance(level.via, Courier):
            shipments = _SHIPPING_YEAR / level.technique.cycle
            yield Outlay(level.name, level.via.name, shipments * level.via.shipment_price)
