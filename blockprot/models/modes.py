"""blockprot's three modes as designs, so that a measured workload shows what each would lose and take."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from blockprot.models.equipment import Device, Scope, Spare
from blockprot.models.evaluation import Evaluation, evaluate
from blockprot.models.hierarchy import Design, Failure, Level
from blockprot.models.quantities import DAY, HOUR, WEEK
from blockprot.models.techniques import Backup, Deltas, Layer
from blockprot.models.workload import Workload

POINTS, BACKUPS = "points", "full backups"


@dataclass(frozen=True)
class Setup:
    """The devices and the policy that the modes are compared on."""

    disk_bandwidth: float = 1000 * 2**20
    repository_bandwidth: float = 250 * 2**20
    spare_ready_after: float = 600.0
    backup_every: float = DAY
    keep_for: float = WEEK
    target_age: float = HOUR


@dataclass(frozen=True)
class ModeComparison:
    interval: float
    setup: Setup
    """As it was used: devices and schedule are scaled up for a workload that the given ones cannot carry."""
    evaluations: Mapping[str, Evaluation]


def evaluate_modes(
    workload: Workload,
    interval: float,
    stored_fractions: Mapping[str, float] | None = None,
    setup: Setup = Setup(),
) -> ModeComparison:
    """``stored_fractions`` gives each mode's stored bytes for a changed byte, where that was measured."""
    setup = _fit(setup, workload, interval)
    evaluations = {
        layer.value: evaluate(
            _design(workload, interval, layer, (stored_fractions or {}).get(layer.value, 1), setup)
        )
        for layer in Layer
    }
    return ModeComparison(interval, setup, evaluations)


def _fit(setup: Setup, workload: Workload, interval: float) -> Setup:
    """Doubles each device until normal work takes at most half of it."""
    backup_every = max(setup.backup_every, interval)
    added = workload.update_rate + workload.size / _backup_window(backup_every)

    def enough(bandwidth: float, load: float) -> float:
        return bandwidth * (1 << math.ceil(math.log2(max(2 * load / bandwidth, 1))))

    return Setup(
        enough(setup.disk_bandwidth, workload.access_rate + added),
        enough(setup.repository_bandwidth, added),
        setup.spare_ready_after,
        backup_every,
        max(setup.keep_for, 3 * backup_every),
        setup.target_age,
    )


def _backup_window(backup_every: float) -> float:
    return backup_every / 6


def _design(
    workload: Workload, interval: float, layer: Layer, stored_fraction: float, setup: Setup
) -> Design:
    disk = Device("live disk", bandwidth=setup.disk_bandwidth, spares=(Spare(setup.spare_ready_after),))
    repository = Device("repository", bandwidth=setup.repository_bandwidth)
    kept = math.ceil(setup.keep_for / setup.backup_every)
    backups = Level(BACKUPS, Backup(setup.backup_every, kept, _backup_window(setup.backup_every)), repository)
    deltas = Deltas(
        interval, math.ceil(setup.keep_for / interval), layer=layer, stored_fraction=stored_fraction
    )
    points = Level(POINTS, deltas, repository, base=backups if layer.redoes else None)
    failures = (
        Failure(Scope.OBJECT, setup.target_age, label="bad write"),
        Failure(Scope.OBJECT, setup.target_age, also_lost=(BACKUPS,), label="bad write, no backup"),
        Failure(Scope.ARRAY, label="live disk lost"),
    )
    return Design(layer.value, workload, disk, (backups, points), failures)
