"""Which blocks were written, and which ended up different, between two positions."""

from collections.abc import Iterator

import numpy as np

from blockprot.errors import DamageError
from blockprot.history.extents import END, Extents
from blockprot.recovery.index import RecordIndex, Window
from blockprot.recovery.timeline import Timeline


def written(timeline: Timeline, after: int, until: int) -> Extents:
    """The union of the write sets. Where records are lost, every block that they might have named counts."""
    index = _between(timeline, after, until)
    if any(step.kind == "gap" for step in index.steps):
        return Extents([(0, END)])
    found = []
    for window in _windows(index):
        unreadable = (index.packs[pack][1] for pack in window.unreadable)
        found += [Extents.of(window.lbas), Extents((ref.first, ref.end) for ref in unreadable)]
    return Extents.union(found)


def changed(timeline: Timeline, after: int, until: int) -> Extents:
    """The blocks whose checksums differ at the two ends."""
    index = _between(timeline, after, until)
    problem = DamageError("Part of the history between these points is damaged; run 'blockprot check'.")
    if any(step.kind == "gap" for step in index.steps):
        raise problem
    found = []
    for window in _windows(index):
        if window.unreadable:
            raise problem
        firsts = np.diff(window.lbas, prepend=-1) != 0
        lasts = np.diff(window.lbas, append=-1) != 0
        differs = window.rows["before"][firsts] != window.rows["after"][lasts]
        found.append(Extents.of(window.lbas[firsts][differs]))
    return Extents.union(found)


def _between(timeline: Timeline, after: int, until: int) -> RecordIndex:
    return RecordIndex(
        [s for s in timeline.steps if after < s.position <= until and s.kind in ("delta", "gap")]
    )


def _windows(index: RecordIndex) -> Iterator[Window]:
    first = 0
    while first < END:
        window = index.window_at(first)
        yield window
        first = window.end
