"""Points and a volume's status, as text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from blockprot.history.manifest import Point
from blockprot.history.naming import format_time
from blockprot.report.terminal import facts, printable, table
from blockprot.units import format_count, format_duration, format_size

if TYPE_CHECKING:
    from blockprot.volume.status import Status


def describe_point(point: Point) -> str:
    name = f" ({printable(point.name)})" if point.name else ""
    full = " with a full backup" if point.full else ""
    written = format_count(point.blocks, "block")
    return (
        f"Sealed point {point.id}{name}: {written} written, {format_size(point.stored_bytes)} stored{full}."
    )


def points_table(points: Sequence[Point]) -> str:
    def notes(point: Point) -> str:
        if not (point.full or point.pinned or point.continuous or point.size != points[-1].size):
            return ""
        flags = {"full": point.full, "pinned": point.pinned, "continuous": point.continuous}
        resized = [format_size(point.size)] if point.size != points[-1].size else []
        return ", ".join([flag for flag, shown in flags.items() if shown] + resized)

    rows = (
        (
            p.id,
            format_time(round(p.time * 1e6)),
            f"{p.blocks:,}",
            format_size(p.stored_bytes),
            p.name or "",
            notes(p),
        )
        for p in points
    )
    return table(("Point", "Time", "Blocks", "Stored", "Name", "Notes"), rows, "rlrr")


def status_text(status: "Status") -> str:
    written = "written to since" if status.unsealed else "nothing written since"
    free = f"{format_size(status.free_bytes)} under the volume"
    if status.repository_free_bytes is not None:
        free += f", {format_size(status.repository_free_bytes)} under the repository"
    rows = [
        ("Size", f"{format_size(status.size)} in blocks of {format_size(status.block_size)}"),
        ("Mode", status.mode),
        ("Image", status.image + " (still to be filled from history)" * status.filling),
        ("Repository", status.repository + " (encrypted)" * status.encrypted),
        (
            "Latest point",
            f"{status.latest_point}, {format_duration(status.latest_point_age_s)} old; {written}",
        ),
        ("Journal", f"{status.journal_fill:.0%} of {format_size(status.journal_size)}"),
        ("Free space", free),
        ("Kernels", "native" if status.kernels == "native" else "numpy (the slower twins of the C kernels)"),
    ]
    if status.bytes_read or status.bytes_written:
        rows.append(
            ("Traffic", f"{format_size(status.read_rate)}/s read, {format_size(status.write_rate)}/s written")
        )
    if status.continuous_s:
        rows.append(("Continuous", f"every write is kept for {format_duration(status.continuous_s)}"))
    if status.mirror or status.role == "standby" or status.generation > 1:
        rows.append(("Role", f"{status.role}, generation {status.generation}"))
    if mirror := status.mirror:
        behind = f", {format_duration(mirror.lag_s)} behind" if mirror.lag_s else ""
        rows.append(("Mirror", " ".join(filter(None, (mirror.protocol, mirror.peer, mirror.state))) + behind))
    if status.waiting_points:
        waiting = format_count(status.waiting_points, "point")
        rows.append(("Upload lag", f"{format_duration(status.lag_s)} ({waiting} waiting)"))
    return facts(rows + [("Warning", warning) for warning in status.warnings])
