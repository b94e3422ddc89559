"""A chosen design, as every solver reports it. Field names are the keys of ``blockprot design --json``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

_PROVED_WITHIN = 0.5


@dataclass(frozen=True)
class Settings:
    """How one application is protected. What does not apply is None."""

    recovery: str
    """``failover`` or ``rebuild``."""
    spare: str | None = None
    mirror: str | None = None
    """``sync``, ``async`` or ``batch``."""
    mirror_window_s: float | None = None
    layer: str | None = None
    """What is kept between full backups: ``cow``, ``incremental`` or ``cup``."""
    point_interval_s: float | None = None
    retention_s: float | None = None
    """How far back the points reach."""
    full_interval_s: float | None = None
    """From one full backup to the next."""
    full_window_s: float | None = None
    """The time that a full backup is given, where incrementals wait for it."""
    incrementals: int | None = None
    vault_interval_s: float | None = None


@dataclass(frozen=True)
class Outcome:
    """What one kind of failure does to one application."""

    per_year: float
    source: str
    wait_s: float
    """The part of the recovery time before any data moves."""
    recovery_time_s: float
    data_loss_s: float
    outage_penalty: float
    loss_penalty: float
    """Both are expected dollars a year."""


@dataclass(frozen=True)
class ApplicationPlan:
    name: str
    technique: str
    settings: Settings
    failures: Mapping[str, Outcome]
    primary_array: str | None = None
    mirror_array: str | None = None

    @property
    def penalty(self) -> float:
        return sum(outcome.outage_penalty + outcome.loss_penalty for outcome in self.failures.values())


@dataclass(frozen=True)
class Item:
    """One line of the outlay."""

    kind: str
    cost: float
    model: str | None = None
    place: str | None = None
    units: int | None = None
    unit: str | None = None
    utilisation: float | None = None
    """Normal load over bandwidth."""


@dataclass(frozen=True)
class RunnerUp:
    """The best design of another technique or recovery option."""

    technique: str
    settings: Settings
    hardware: str
    total: float
    outlay: float
    outage_penalty: float
    loss_penalty: float
    breach: str | None
    """The RTO or RPO that it misses."""


@dataclass(frozen=True)
class Plan:
    total: float
    outlay: float
    penalty: float
    lower_bound: float
    """Proved: no design costs less."""
    gap: float
    """The share of the total that a better design could still save."""
    optimal: bool
    floor: float
    """What damaged objects cost under any design."""
    above_floor: float
    gap_above_floor: float
    solver: str
    evaluations: int
    applications: Sequence[ApplicationPlan]
    purchases: Sequence[Item]
    runners_up: Sequence[RunnerUp]
    notes: Sequence[str]


def make_plan(
    solver: str,
    evaluations: int,
    applications: Sequence[ApplicationPlan],
    purchases: Sequence[Item],
    lower_bound: float,
    floor: float = 0.0,
    runners_up: Sequence[RunnerUp] = (),
    notes: Sequence[str] = (),
) -> Plan:
    outlay = sum(item.cost for item in purchases)
    penalty = sum(application.penalty for application in applications)
    total = outlay + penalty
    optimal = meets(total, lower_bound)
    slack = 0.0 if optimal else total - lower_bound
    return Plan(
        total=total,
        outlay=outlay,
        penalty=penalty,
        lower_bound=min(lower_bound, total) if optimal else lower_bound,
        gap=slack and slack / total,
        optimal=optimal,
        floor=floor,
        above_floor=total - floor,
        gap_above_floor=slack and slack / (total - floor),
        solver=solver,
        evaluations=evaluations,
        applications=tuple(applications),
        purchases=tuple(purchases),
        runners_up=tuple(runners_up),
        notes=tuple(notes),
    )


def meets(total: float, lower_bound: float) -> bool:
    """Whether a design is proved optimal, to the dollar or to the precision of the arithmetic."""
    return total - lower_bound <= max(_PROVED_WITHIN, 1e-12 * total)
