"""Where a design's figures are less sure than they look."""

from collections.abc import Iterator

from blockprot.models.equipment import Link
from blockprot.models.hierarchy import Design, Level
from blockprot.models.routes import guaranteed_range
from blockprot.models.techniques import Backup, Deltas, Mirror
from blockprot.models.workload import Workload
from blockprot.units import format_duration


def cautions(design: Design) -> Iterator[str]:
    yield from design.notes
    windows = [window for level in design.levels for window in level.technique.windows()]
    if note := design.workload.extrapolation_note(*windows):
        yield note
    for name in design.unused:
        yield f"No level names {name!r} as its 'device' or 'via', so it limits nothing and costs nothing."
    for level in design.levels:
        for check in (_stale_source, _gap_before_full, _points_short_of_base, _slow_batch):
            if caution := check(level, design.workload):
                yield f"{level.name!r} {caution}"


def _stale_source(level: Level, workload: Workload) -> str | None:
    spacing = guaranteed_range(level, workload).spacing
    if not spacing > level.technique.spacing > 0:
        return None
    return (
        f"copies every {format_duration(level.technique.spacing)}, but its source has something new only "
        f"every {format_duration(spacing)}."
    )


def _gap_before_full(level: Level, workload: Workload) -> str | None:
    backup, held = level.technique, guaranteed_range(level, workload)
    if not isinstance(backup, Backup) or backup.last_gap <= held.spacing:
        return None
    return (
        f"takes no incremental in the last {format_duration(backup.last_gap)} before each full backup. "
        f"Its loss assumes that nothing changes then; otherwise it is up to "
        f"{format_duration(held.lag + backup.last_gap)}."
    )


def _points_short_of_base(level: Level, workload: Workload) -> str | None:
    if not isinstance(level.technique, Deltas) or not level.base or level.technique.merges:
        return None
    base_age = guaranteed_range(level.base, workload).newest
    if guaranteed_range(level, workload).lag + level.technique.retention >= base_age:
        return None
    return (
        f"keeps {format_duration(level.technique.retention)} of points, but the newest copy in "
        f"{level.base.name!r} may be {format_duration(base_age)} old, so redo is not assured."
    )


def _slow_batch(level: Level, workload: Workload) -> str | None:
    if not isinstance(level.technique, Mirror) or not isinstance(level.via, Link):
        return None
    needed = workload.unique_bytes(level.technique.accumulation) / level.via.bandwidth
    if needed <= level.technique.propagation:
        return None
    return (
        f"needs {format_duration(needed)} to send a batch over {level.via.name!r}, but its loss assumes "
        f"{format_duration(level.technique.propagation)}."
    )
