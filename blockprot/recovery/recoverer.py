"""Recovering blocks as of one position, while history grows and is pruned around it."""

import threading
from bisect import bisect_right
from collections.abc import Callable
from typing import Literal, TypeVar

import numpy as np

from blockprot.errors import InputError
from blockprot.history.extents import Extents
from blockprot.kernels import Lbas
from blockprot.layers import COUPLED, NEW, OLD
from blockprot.recovery.engine import Recovered, recover
from blockprot.recovery.index import RecordIndex
from blockprot.recovery.stretch import Stretch
from blockprot.recovery.timeline import NOW, Live, Source, Step, Timeline, position_of

T = TypeVar("T")

Via = Literal["auto", "undo", "redo"]
"""``undo`` reads no full backup, and ``redo`` no live image."""

_OPENING_COST = 64
"""Opening a pack takes about as long as handling this many records."""


class Recoverer:
    """Tries the cheaper side of the position first, and all of history only for what that cannot supply.

    This keeps the work in proportion to the distance from the nearest full copy, however long history is.
    """

    def __init__(self, source: Source, position: int, via: Via = "auto") -> None:
        if via not in ("auto", "undo", "redo"):
            raise InputError(f"The route must be auto, undo or redo, and {via!r} is not.")
        self._source = source
        self._position = position
        self.asked = via
        self._lock = threading.RLock()
        self._timeline: Timeline | None = None
        self._settled = max((position_of(m.id) for m in source.timeline().manifests[-1:]), default=0)
        self._stretches: dict[bool, Stretch] = {}
        self._indexes: dict[tuple[bool, bool], RecordIndex] = {}
        self._always_wide = False
        self._near_side: Via = via
        self._served = {False: 0, True: 0}

    @property
    def via(self) -> Via:
        """The direction that has supplied most blocks so far."""
        if self.asked != "auto" or self._served[False] >= self._served[True]:
            return self._near_side
        return "undo" if self._near_side == "redo" else "redo"

    def widen(self) -> bool:
        """From now on draws on all of history, even to find which blocks there are. False if it already did."""
        narrow, self._always_wide = not self._always_wide, True
        return narrow

    def recover(self, lbas: Lbas) -> Recovered:
        """Takes sorted, distinct blocks."""
        return self._consistently(
            lambda timeline: self._recover(timeline, lbas), lambda found: found.ok.all()
        )

    def scan(self, first: int, end: int) -> tuple[Lbas, int, Extents]:
        """As ``Stretch.scan``."""

        def search(timeline: Timeline) -> tuple[Lbas, int, Extents]:
            found = self._stretch(timeline, self._always_wide).scan(first, end)
            return self._stretch(timeline, True).scan(first, found[1]) if found[2] else found

        return self._consistently(search, lambda found: not found[2])

    def _consistently(self, work: Callable[[Timeline], T], complete: Callable[[T], object]) -> T:
        """Works with no lock, so as not to hold up a destage, and again under the lock if one got in the way."""
        timeline = self._source.timeline()
        result = work(timeline)
        if not complete(result):
            self._source.refresh()
        if self._source.timeline() is timeline:
            return result
        with self._source.lock:
            return work(self._source.timeline())

    def _recover(self, timeline: Timeline, lbas: Lbas) -> Recovered:
        layer, block_size = self._source.catalogue.layer, self._source.catalogue.config.block_size
        result = recover(layer, block_size, self._stretch(timeline, self._always_wide), lbas)
        self._served[False] += int(result.ok.sum())
        if not (result.ok.all() or self._always_wide):
            failed = np.flatnonzero(~result.ok)
            result.update(failed, recover(layer, block_size, self._stretch(timeline, True), lbas[failed]))
            self._served[True] += len(failed)
        return result

    def _stretch(self, timeline: Timeline, wide: bool) -> Stretch:
        with self._lock:
            if timeline is not self._timeline:
                if self._position != NOW and all(
                    position_of(m.id) != self._position for m in timeline.manifests
                ):
                    raise InputError(f"Point {self._position // 2} has been pruned.")
                self._timeline, self._stretches = timeline, {}
            if wide not in self._stretches:
                steps = [step for step in timeline.steps if step.kind != "full" or self.asked != "undo"]
                live = None if self.asked == "redo" else timeline.live
                if not wide:
                    steps, live = self._nearer_side(steps, live)
                # Only the steps added since this recoverer was made need indexing again as history grows.
                split = bisect_right(steps, self._settled, key=lambda step: step.position)
                indexes = self._index(wide, False, steps[:split]), self._index(wide, True, steps[split:])
                self._stretches[wide] = Stretch(indexes, live, self._position)
            return self._stretches[wide]

    def _index(self, wide: bool, recent: bool, steps: list[Step]) -> RecordIndex:
        index = self._indexes.get((wide, recent))
        if index is None or index.steps != tuple(steps):
            index = self._indexes[wide, recent] = RecordIndex(steps)
        return index

    def _nearer_side(self, steps: list[Step], live: Live | None) -> tuple[list[Step], Live | None]:
        """The steps from the position to the full copy that is cheapest to reach."""
        split = bisect_right(steps, self._position, key=lambda step: step.position)
        copies = [at for at, step in enumerate(steps) if step.kind in ("full", "zeros")]
        back = max((at for at in copies if at < split), default=None)
        forth = min((at for at in copies if at >= split), default=None)
        sides: dict[Via, tuple[list[Step], Live | None]] = {}
        if live or forth is not None:
            sides["undo"] = (steps[split:], live) if forth is None else (steps[split : forth + 1], None)
        if back is not None:
            sides["redo"] = steps[back:split], None
        if not sides:
            self._near_side = "redo" if self.asked == "auto" else self.asked
            return steps, live

        def cost(side: Via) -> tuple[bool, bool, int]:
            deltas = [step for step in sides[side][0] if step.kind in ("delta", "gap")]
            able = self._source.catalogue.layer.keeps in (COUPLED, OLD if side == "undo" else NEW)
            blocked = any(step.kind == "gap" for step in deltas) or (bool(deltas) and not able)
            work = sum(_OPENING_COST + ref.records for step in deltas for ref in step.packs)
            return blocked, self.asked not in ("auto", side), work

        side = min(sides, key=cost)
        self._near_side = side if self.asked == "auto" else self.asked
        return sides[side]
