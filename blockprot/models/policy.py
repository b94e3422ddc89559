"""A policy: what a server does to protect one volume, and the most that this can lose.

The bounds rest on one premise: each job finishes within its window, which is its whole period unless the
policy promises less.
"""

import enum
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple

from blockprot.errors import InputError
from blockprot.models.equipment import Price, Scope
from blockprot.models.formulas import PenaltyRates
from blockprot.models.quantities import DAY, HOUR, WEEK, YEAR
from blockprot.models.workload import Workload

SCOPES = (Scope.OBJECT, Scope.ARRAY, Scope.SITE)

PERIODS = {
    "hourly": (HOUR, HOUR),
    "daily": (23 * HOUR, 25 * HOUR),
    "weekly": (WEEK - HOUR, WEEK + HOUR),
    "monthly": (28 * DAY, 31 * DAY + HOUR),
    "yearly": (YEAR, YEAR + DAY),
}
"""The shortest and the longest that each retention period can be."""

FAULTS = {"crash": YEAR / 6, "object": 5 * YEAR, "array": 5 * YEAR, "site": 50 * YEAR}
"""Mean times between faults: Chen and Lowell's operating system, file system, media and catastrophe."""


class Place(enum.Enum):
    """Where something stands, seen from the volume's image."""

    SAME_DISK = "same disk"
    SAME_SITE = "same site"
    OTHER_SITE = "other site"

    def survives(self, scope: Scope) -> bool:
        return SCOPES.index(scope) <= list(Place).index(self)

    @property
    def widest_scope(self) -> Scope:
        return SCOPES[list(Place).index(self)]


@dataclass(frozen=True)
class Storage:
    place: Place
    bandwidth: float = 200.0 * 2**20
    price: Price = field(default_factory=Price)


@dataclass(frozen=True)
class Cadence:
    """A job falls due ``every`` so many seconds, and its result is durable ``within`` so many more."""

    every: float
    within: float

    @property
    def gap(self) -> float:
        """The longest from one start to the next, since a job that overruns misses its turns."""
        return self.every * max(1, math.ceil(round(self.within / self.every, 9))) if self.every else 0.0

    @property
    def worst(self) -> float:
        """The age of the newest result just before the next is durable."""
        return self.gap + self.within

    def needing(self, seconds: float) -> "Cadence":
        return replace(self, within=max(self.within, seconds))


@dataclass(frozen=True)
class Points:
    cadence: Cadence
    before: str | None = None
    after: str | None = None
    hook_timeout: float = 60.0
    continuous: float | None = None

    @property
    def hook_time(self) -> float:
        return self.hook_timeout * (bool(self.before) + bool(self.after))


@dataclass(frozen=True)
class Keep:
    counts: Mapping[str, int]
    """By rule: ``last``, or one of ``PERIODS``."""
    within: float | None = None
    time_zone: str = "UTC"


@dataclass(frozen=True)
class Copy:
    name: str
    to: str
    cadence: Cadence
    storage: Storage
    keep: Keep | None = None
    encrypt: bool | None = None


@dataclass(frozen=True)
class Splits:
    """Split mirrors, which are resynchronised in turn."""

    files: tuple[Path, ...]
    cadence: Cadence
    storage: Storage


@dataclass(frozen=True)
class Standby:
    to: str
    protocol: Literal["sync", "async", "batch"]
    cadence: Cadence
    """Only batches have a period. For the others ``within`` is the lag."""
    storage: Storage
    lag_bytes: int
    timeout: float
    bytes_per_second: float | None
    degrade: bool
    failover: float | None = None


@dataclass(frozen=True)
class Objective:
    recovery_time_s: float | None = None
    data_loss_s: float | None = None
    required: bool = False
    """Whether it names this scope, so that having no protection against it is a miss."""


class Tier(NamedTuple):
    """Back to the age ``reach``, kept points are at most ``spacing`` apart."""

    name: str
    reach: float
    spacing: float


@dataclass(frozen=True)
class Policy:
    name: str = ""
    source: str = ""
    text: str = ""
    mode: str | None = None
    flush_delay: float | None = None
    points: Points | None = None
    backups: Cadence | None = None
    keep: Keep | None = None
    copies: tuple[Copy, ...] = ()
    splits: Splits | None = None
    standby: Standby | None = None
    objectives: Mapping[Scope, Objective] = field(default_factory=dict)
    target_age: float | None = None
    volume: Storage = Storage(Place.SAME_DISK, 1024.0 * 2**20)
    replacement_time: float = 0.0
    repository: Storage = Storage(Place.SAME_SITE)
    repository_placed: bool = False
    penalty_rates: PenaltyRates = field(default_factory=PenaltyRates)
    faults: Mapping[str, float] = field(default_factory=FAULTS.copy)
    history: float | None = None
    workload: Workload | None = None

    def on_volume(self, mode: str, *, remote: bool) -> "Policy":
        """The policy, with what it leaves open filled in from a volume."""
        if self.mode not in (None, mode):
            raise InputError(
                f"{self.source} is for a volume in {self.mode} mode, and this one is in {mode} mode."
            )
        place = Place.OTHER_SITE if remote and not self.repository_placed else self.repository.place
        return replace(self, mode=mode, repository=replace(self.repository, place=place))

    @property
    def redoes(self) -> bool:
        return self.mode not in ("cow", "none")

    @property
    def sealers(self) -> list[Cadence]:
        """Every job that seals a point on each turn."""
        jobs = (self.points and self.points.cadence, self.backups, self.splits and self.splits.cadence)
        return [cadence for cadence in jobs if cadence]

    @property
    def sealing(self) -> Cadence | None:
        """What bounds the age of the newest point."""
        if self.mode == "none":
            return self.backups
        return min(self.sealers, key=lambda cadence: cadence.worst, default=None)

    @property
    def storing(self) -> Cadence | None:
        """What bounds the age of the newest point that the repository can give back alone."""
        return self.sealing if self.redoes else self.backups

    def copy_loss(self, copy: Copy) -> float | None:
        return self.storing.worst + copy.cadence.worst if self.storing else None

    def tiers(self, keep: Keep | None) -> Iterator[Tier]:
        """What a retention rule is sure to leave of this policy's points, finest first."""
        if not (sealing := self.sealing):
            return
        if keep is None:
            yield Tier("points", math.inf, sealing.gap)
            return
        periods = [cadence.every for cadence in self.sealers]
        periods += [self.standby.cadence.every] if self.standby and self.standby.cadence.every else []
        by_count = (keep.counts.get("last", 0) - 1 - len(periods)) / sum(1 / period for period in periods)
        by_time = max(keep.within or 0, (self.points and self.points.continuous) or 0) - sealing.worst
        yield Tier("points", max(by_count, by_time, 0), sealing.gap)
        for rule, (shortest, longest) in PERIODS.items():
            # The newest period has only just begun, and the oldest is kept by its last point.
            if (count := keep.counts.get(rule, 0)) > 2:
                yield Tier(f"{rule} points", (count - 2) * shortest, longest + sealing.gap)

    @property
    def usual_target_age(self) -> float:
        """How far back an object failure goes: a day as in Keeton and Merchant, if twice that is kept."""
        if self.target_age is not None:
            return self.target_age
        return min(DAY, max((tier.reach for tier in self.tiers(self.keep)), default=math.inf) / 2)

    def object_loss(self, target_age: float) -> float | None:
        """None if no point that old is sure to be kept."""
        if not (sealing := self.sealing):
            return None
        if self.points and sealing.worst <= target_age < (self.points.continuous or 0):
            return 0.0
        spacings = (tier.spacing for tier in self.tiers(self.keep) if target_age <= tier.reach)
        return next((spacing + sealing.within for spacing in spacings), None)
