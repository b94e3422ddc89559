"""A design: the primary copy, the levels that protect it, and the failures to judge it by."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass, field

from blockprot.errors import InputError
from blockprot.models.equipment import Courier, Device, Link, Location, Scope
from blockprot.models.formulas import PenaltyRates
from blockprot.models.techniques import Backup, Deltas, Mirror, Technique, Vault
from blockprot.models.workload import Workload

PRIMARY = "foreground"
"""Stands for the primary copy wherever a level's name is expected."""


class Rule(enum.Enum):
    """How recovery time is reckoned."""

    STREAMED = "streamed"
    """One copy, begun when both ends are ready, at the bandwidth that normal work leaves."""
    TWO_STAGE = "two-stage"
    """Read everything and then write it, each at full bandwidth, as in Keeton and Merchant's tables."""


@dataclass(frozen=True)
class Level:
    """One technique, and where it keeps its copies."""

    name: str
    technique: Technique
    device: Device
    source: "Level | None" = None
    """The level that this one copies. None is the primary."""
    via: Link | Courier | None = None
    base: "Level | None" = None
    """The whole copies onto which deltas are redone."""

    def __post_init__(self) -> None:
        technique, source = self.technique, self.source.technique if self.source else None
        if isinstance(technique, Vault) and not isinstance(source, Backup | Vault):
            raise InputError("a vault's source must be a backup or another vault.")
        if isinstance(self.via, Courier) and not isinstance(technique, Vault):
            raise InputError(f"only a vault can go by courier; a {technique.label} needs a link.")
        if isinstance(technique, Mirror) and not isinstance(source, Mirror | None):
            raise InputError("a mirror's source must be the primary or another mirror.")
        if isinstance(technique, Deltas):
            self._check_deltas(technique, source)
        elif self.base:
            raise InputError(f"a {technique.label} is a whole copy, and takes no base.")

    def _check_deltas(self, deltas: Deltas, source: Technique | None) -> None:
        if not (
            isinstance(source, Mirror | None) or (isinstance(source, Deltas) and source.layer is deltas.layer)
        ):
            raise InputError("deltas come from the primary, a mirror, or a level of the same technique.")
        if self.base and not deltas.layer.redoes:
            raise InputError("a COW snapshot holds old blocks, which cannot be redone onto a base.")
        if self.base and isinstance(self.base.technique, Deltas | Mirror):
            raise InputError("a base must be a backup, a vault or a split mirror.")
        if not self.base and not deltas.layer.undoes:
            raise InputError("incrementals can only be redone, so they need a base: the name of a backup.")

    def chain(self) -> Iterator["Level"]:
        """This level and then each that its copies came through, back towards the primary."""
        yield self
        if self.source:
            yield from self.source.chain()


@dataclass(frozen=True)
class Failure:
    """One certain event. Nothing weights it by how often it happens."""

    scope: Scope
    target_age: float = 0.0
    """How far back the wanted state is."""
    size: float | None = None
    """Bytes in the damaged object. None is the whole volume."""
    also_lost: tuple[str, ...] = ()
    """Names of levels that turn out to be unusable as well."""
    label: str = ""

    @property
    def name(self) -> str:
        return self.label or self.scope.value


@dataclass(frozen=True)
class Design:
    name: str
    workload: Workload
    primary: Device
    levels: tuple[Level, ...]
    failures: tuple[Failure, ...]
    penalty_rates: PenaltyRates = field(default_factory=PenaltyRates)
    rule: Rule = Rule.STREAMED
    unused: tuple[str, ...] = ()
    """Names of equipment that was described, but that no level uses."""
    notes: tuple[str, ...] = ()
    """Cautions from whatever the design was made from."""

    def __post_init__(self) -> None:
        names = [level.name for level in self.levels]
        for kind, listed in (("level", [PRIMARY, *names]), ("failure", [f.name for f in self.failures])):
            if twice := next((name for name in listed if listed.count(name) > 1), None):
                raise InputError(f"two {kind}s are named {twice!r}; give each a name of its own.")
        needed = [other.name for level in self.levels for other in (level.source, level.base) if other]
        for name in (*needed, *(name for failure in self.failures for name in failure.also_lost)):
            if name not in names:
                raise InputError(f"{name!r} is not one of the design's levels.")

    def device_of(self, level: Level | None) -> Device:
        return level.device if level else self.primary

    def reaches(self, scope: Scope, location: Location) -> bool:
        return location.is_within(scope, self.primary.location)

    def destroys(self, scope: Scope, device: Device) -> bool:
        return scope is not Scope.OBJECT and (device == self.primary or self.reaches(scope, device.location))

    def survives(self, failure: Failure, level: Level | None) -> bool:
        named = level is not None and level.name in failure.also_lost
        return not named and not self.destroys(failure.scope, self.device_of(level))
