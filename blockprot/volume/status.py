"""How a volume is doing."""

import time
from dataclasses import dataclass

from blockprot import kernels
from blockprot.storage.disk import is_disk_full
from blockprot.units import format_count, format_size
from blockprot.volume.live import LiveDisk
from blockprot.volume.role import MirrorStatus, role_of

_LOW_SHARE = 0.1
_LOW_BYTES = 10 << 30


@dataclass(frozen=True)
class Status:
    mode: str
    size: int
    block_size: int
    kernels: str
    """``native`` or ``numpy``."""
    image: str
    repository: str
    encrypted: bool
    latest_point: int
    """The newest that is durable in the repository."""
    latest_point_age_s: float
    unsealed: bool
    """Whether anything was written since the last point."""
    waiting_points: int
    """Sealed, but not yet in the repository."""
    lag_s: float
    """How long the oldest of those has waited."""
    staged_bytes: int
    journal_size: int
    journal_fill: float
    continuous_s: float | None
    filling: bool
    """Whether this is a clone whose image still lacks blocks, which are read from history."""
    free_bytes: int
    repository_free_bytes: int | None
    read_rate: float
    write_rate: float
    """Bytes a second, of late."""
    bytes_read: int
    bytes_written: int
    healed_blocks: int
    """These three count from when the volume was opened."""
    role: str
    """``primary`` or ``standby``."""
    generation: int
    mirror: MirrorStatus | None
    warnings: list[str]
    damaged: bool


def status(disk: LiveDisk) -> Status:
    ledger, backlog, now = disk.ledger, disk.backlog, time.time()
    state = ledger.state
    spaces = {"volume": ledger.disk.space(disk.path), "repository": ledger.catalogue.store.space()}
    warnings = [str(error) for error in disk.damage] + _troubles(disk)
    for place, space in spaces.items():
        if space and space.free < max(min(_LOW_SHARE * space.total, _LOW_BYTES), state.journal_size):
            warnings.append(
                f"Only {format_size(space.free)} is free under the {place}; writes fail when it fills."
            )
    mirror = disk.replication.status() if disk.replication else None
    read_rate, write_rate = disk.meter.rates(disk.bytes_read, disk.bytes_written)
    return Status(
        mode=state.config.mode,
        size=state.size,
        block_size=disk.block_size,
        kernels=kernels.BACKEND,
        image=str(disk.path / state.image),
        repository=state.repository_of(disk.path),
        encrypted=state.config.encryption is not None,
        latest_point=state.published,
        latest_point_age_s=max(0.0, now - state.published_us / 1e6),
        unsealed=(backlog is not None and backlog.head is not None) or state.unsealed,
        waiting_points=len(state.marks),
        lag_s=max(0.0, now - state.marks[0].time_us / 1e6) if state.marks else 0.0,
        staged_bytes=sum(ref.size for ref in state.packs),
        journal_size=state.journal_size,
        journal_fill=min(1.0, backlog.fill(backlog.journal.end)) if backlog else 0.0,
        continuous_s=state.continuous_s,
        filling=state.filling,
        free_bytes=ledger.disk.space(disk.path).free,
        repository_free_bytes=space.free if (space := spaces["repository"]) else None,
        read_rate=read_rate,
        write_rate=write_rate,
        bytes_read=disk.bytes_read,
        bytes_written=disk.bytes_written,
        healed_blocks=disk.healer.healed,
        role="standby" if role_of(state).standby else "primary",
        generation=role_of(state).generation,
        mirror=mirror,
        warnings=warnings + ([mirror.warning] if mirror and mirror.warning else []),
        damaged=bool(disk.damage or disk.healer.lost),
    )


def _troubles(disk: LiveDisk) -> list[str]:
    state, found = disk.ledger.state, []
    if failure := disk.ledger.health.failure:
        found.append(f"The volume takes no more writes until it is reopened: {failure}")
    if disk.read_only:
        if not state.clean:
            found.append("The volume was not closed cleanly; the next command that writes to it recovers it.")
        live = disk.ledger.live
        if state.adopted and state.clean and live and live.image.file.modified() != state.image_modified:
            found.append(
                f"{state.image} was touched outside blockprot; 'blockprot check' shows what changed."
            )
    else:
        for worker in (disk.writer.destaging, disk.writer.publishing):
            if stall := worker.stall:
                effect = ", and writes are refused" if is_disk_full(stall) else ""
                found.append(f"The {worker.name} is stalled{effect}: {stall}")
    for count, fate in ((disk.healer.healed, "read from history"), (disk.healer.lost, "beyond healing")):
        if count:
            found.append(
                f"{format_count(count, 'damaged block')} of the image: {fate}. Run 'blockprot check'."
            )
    return found
