"""A volume's workload, from the write sets that its points recorded."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from blockprot.progress import Progress, silent
from blockprot.recovery.changes import written
from blockprot.recovery.repository import Past
from blockprot.recovery.timeline import Timeline, position_of, steps_of
from blockprot.traces.profile import Profile
from blockprot.traces.write_sets import WriteSet, profile_write_sets


def profile_history(
    past: Past,
    name: str,
    windows_s: Sequence[float] = (),
    burst_window_s: float | None = None,
    progress: Progress = silent,
) -> Profile:
    size = past.find("latest").size
    return profile_write_sets(
        name, _write_sets(past, progress), past.block_size, size, windows_s, burst_window_s
    )


def _write_sets(past: Past, progress: Progress) -> Iterator[WriteSet]:
    manifests = past.source.timeline().manifests
    for done, (before, point) in enumerate(pairwise(manifests)):
        if point.parent == before.id:
            interval = Timeline((before, point), steps_of((before, point), past.catalogue.shelf), None)
            blocks = written(interval, position_of(before.id), position_of(point.id))
            extents = np.column_stack([blocks.firsts, blocks.ends - blocks.firsts])
            yield WriteSet(
                before.time_us / 1e6, point.time_us / 1e6, extents, point.bytes_written, point.bytes_read
            )
        progress("Reading write sets", done, len(manifests))
