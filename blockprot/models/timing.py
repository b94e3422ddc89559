"""How long a recovery takes, under either rule."""

from collections.abc import Mapping
from dataclasses import dataclass

from blockprot.errors import InputError
from blockprot.models.equipment import Courier, Device, Link, Scope
from blockprot.models.hierarchy import Design, Level, Rule
from blockprot.models.load import Load
from blockprot.models.routes import Route
from blockprot.models.techniques import Mirror


@dataclass(frozen=True)
class Step:
    """Part of a recovery, in seconds after the failure. Steps may overlap."""

    what: str
    start: float
    end: float
    waiting: bool = False


@dataclass(frozen=True)
class _Path:
    """What lies between a level's copy and the primary."""

    reader: Device
    links: tuple[Link, ...]
    couriers: tuple[Courier, ...]

    @property
    def bandwidth(self) -> float:
        return min([self.reader.bandwidth, *(link.bandwidth for link in self.links)])

    @property
    def delay(self) -> float:
        return self.reader.delay + sum(link.delay for link in self.links)


def recovery_steps(design: Design, loads: tuple[Load, ...], scope: Scope, route: Route) -> tuple[Step, ...]:
    """The recovery time is when the last of these ends."""
    technique = route.level.technique
    if route.method == "failover" and isinstance(technique, Mirror):
        return (Step(f"fail over to {route.level.name}", 0, technique.failover or 0),)

    paths = [_path(design, transfer.level) for transfer in route.transfers]
    target_ready = _replacement(design, scope, design.primary)
    sources_ready = [step for path in paths for step in _preparation(design, scope, path)]
    streamed = design.rule is Rule.STREAMED
    steps = list(dict.fromkeys([*target_ready, *sources_ready]))
    spare = {load.equipment: load.spare_bandwidth for load in loads}

    now = _end(steps if streamed else sources_ready)
    for transfer, path in zip(route.transfers, paths, strict=True):
        rate = _streamed_rate(design, path, spare) if streamed else path.bandwidth
        what = f"{'restore from' if streamed else 'read'} {transfer.level.name}"
        steps.append(Step(what, now, now := now + path.delay + transfer.size / rate))
    if not streamed:
        size, start = sum(transfer.size for transfer in route.transfers), _end(steps)
        steps.append(Step(f"write to {design.primary.name}", start, start + size / design.primary.bandwidth))
    return tuple(steps)


def _end(steps: list[Step]) -> float:
    return max((step.end for step in steps), default=0.0)


def _path(design: Design, level: Level) -> _Path:
    chain = list(level.chain())
    couriers = []
    while chain and isinstance(via := chain[0].via, Courier):
        couriers.append(via)
        chain.pop(0)
    links = tuple(step.via for step in chain if isinstance(step.via, Link))
    return _Path(design.device_of(chain[0] if chain else None), links, tuple(couriers))


def _preparation(design: Design, scope: Scope, path: _Path) -> list[Step]:
    steps, now = [], 0.0
    for courier in path.couriers:
        steps.append(Step(f"wait for {courier.name}", now, now := now + courier.delay, waiting=True))
    return steps + _replacement(design, scope, path.reader)


def _replacement(design: Design, scope: Scope, device: Device) -> list[Step]:
    if not design.destroys(scope, device):
        return []
    waits = [
        spare.ready_after
        for spare in device.spares
        if not design.reaches(scope, spare.location or device.location)
    ]
    wait = min(waits, default=device.replacement_time)
    return [Step(f"{'ready a spare' if waits else 'replace'} {device.name}", 0, wait, waiting=True)]


def _streamed_rate(design: Design, path: _Path, spare: Mapping[Device | Link, float]) -> float:
    parts: tuple[Device | Link, ...] = (path.reader, *path.links, design.primary)
    slowest = min(parts, key=spare.__getitem__)
    if spare[slowest] <= 0:
        raise InputError(
            f"{design.name}: {slowest.name!r} is loaded to 100%, which leaves none for a restore."
        )
    return spare[slowest]
