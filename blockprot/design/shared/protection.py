"""What one technique, with its windows chosen, asks of the hardware for one application."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

from blockprot.design.application import Application
from blockprot.design.counting import units_for
from blockprot.design.plan import Settings
from blockprot.design.shared.problem import Backup, Failures, Technique
from blockprot.models.formulas import Protocol, mirror_bandwidth
from blockprot.models.quantities import YEAR
from blockprot.models.workload import Workload


class Load(NamedTuple):
    capacity: float = 0.0
    rate: float = 0.0


NO_LOAD = Load()


class Copy(NamedTuple):
    """A copy that is ``lag`` behind, plus the time that ``in_flight`` bytes take to reach it."""

    lag: float = 0.0
    in_flight: float = 0.0
    restore_bytes: float = 0.0
    fetch_time: float = 0.0


@dataclass(frozen=True, slots=True)
class Protection:
    technique: Technique
    settings: Settings
    primary: Load
    object_loss: float
    object_penalty: float = 0.0
    shipping: float = 0.0
    mirror: Load = NO_LOAD
    link: Load = NO_LOAD
    library: Load = NO_LOAD
    in_mirror: Copy | None = None
    in_library: Copy | None = None
    in_vault: Copy | None = None

    def burdens(self) -> tuple[float, ...]:
        """Everything of which less is better."""
        copies = (copy for copy in (self.in_mirror, self.in_library, self.in_vault) if copy)
        loads = (self.primary, self.mirror, self.link, self.library)
        return (self.object_loss, self.shipping, *itertools.chain(*loads, *copies))


def protections(application: Application, technique: Technique, failures: Failures) -> list[Protection]:
    """The technique at each setting of its windows, less those that another beats in every respect."""
    workload = application.workload
    bare = Protection(
        technique,
        Settings(recovery="failover" if technique.failover else "rebuild"),
        Load(workload.size, workload.access_rate),
        failures.unprotected_loss,
    )
    found = [bare]
    if backup := technique.backup:
        windows = itertools.product(backup.point_intervals, backup.full_intervals, backup.vault_intervals)
        found = _undominated([_with_backup(bare, workload, backup, failures, *each) for each in windows])
    if mirror := technique.mirror:
        found = _undominated(
            [_with_mirror(one, workload, mirror.mode, window) for one in found for window in mirror.windows]
        )
    per_second_lost = failures.object_rate * application.rates.loss
    return [replace(one, object_penalty=per_second_lost * one.object_loss) for one in found]


def _with_mirror(protection: Protection, workload: Workload, mode: str, window: float) -> Protection:
    # An asynchronous mirror here sends each window's updates as one batch.
    rate = mirror_bandwidth(workload, Protocol.SYNC if mode == "sync" else Protocol.BATCH, window)
    sent = window * workload.update_rate if mode == "sync" else workload.unique_bytes(window)
    return replace(
        protection,
        settings=replace(protection.settings, mirror=mode, mirror_window_s=window),
        link=Load(0.0, rate),
        mirror=Load(
            workload.size, max(rate, workload.access_rate) if protection.technique.failover else rate
        ),
        in_mirror=Copy(window, sent, workload.size),
    )


def _with_backup(
    protection: Protection,
    workload: Workload,
    backup: Backup,
    failures: Failures,
    point: float,
    full: float,
    vault: float,
) -> Protection:
    size, delta = workload.size, workload.unique_bytes(point)
    # The oldest point must predate damage that has only just been noticed.
    kept = max(units_for(backup.retention, point), units_for(failures.noticed_after, point) + 1)
    on_array, library, in_library = kept * delta, Load(size, size / full), Copy(point + full, size, size)
    if backup.layer == "cup":
        # Deltas redo as well as undo, so the full copy and the deltas since bring back the latest point.
        since_full = units_for(full, point)
        kept = max(kept, since_full)
        on_array, library = 0.0, Load(size + kept * delta, size / full + delta / point)
        in_library = Copy(point, delta, size + since_full * delta)
    return replace(
        protection,
        settings=replace(
            protection.settings,
            layer=backup.layer,
            point_interval_s=point,
            retention_s=kept * point,
            full_interval_s=full,
            vault_interval_s=vault,
        ),
        primary=Load(size + on_array, workload.access_rate + 2 * workload.update_rate + size / full),
        object_loss=failures.noticed_after + point,
        shipping=backup.shipment_price * YEAR / vault,
        library=library,
        in_library=in_library,
        in_vault=Copy(point + full + vault + backup.transit, size, size, backup.transit),
    )


def _undominated(found: list[Protection]) -> list[Protection]:
    kept: list[tuple[tuple[float, ...], Protection]] = []
    # In sorted order nothing can be beaten by what follows it.
    for burdens, one in sorted(((_rounded(one), one) for one in found), key=lambda pair: pair[0]):
        if not any(all(a <= b for a, b in zip(other, burdens, strict=True)) for other, _ in kept):
            kept.append((burdens, one))
    return [one for _, one in kept]


def _rounded(protection: Protection) -> tuple[float, ...]:
    return tuple(float(f"{burden:.12g}") for burden in protection.burdens())
