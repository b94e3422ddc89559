"""Any version of any block, drawn from all of history. Check and repair need those between points too."""

from collections.abc import Iterator

from blockprot.history.extents import in_chunks
from blockprot.history.records import Records, chunk_blocks, has
from blockprot.kernels import Lbas, Mask, Sums
from blockprot.recovery.engine import Recovered, recover
from blockprot.recovery.index import UNKNOWN, RecordIndex
from blockprot.recovery.recoverer import Via
from blockprot.recovery.stretch import Stretch
from blockprot.recovery.timeline import NOW, Source


class Versions:
    """Each call holds the source's lock, so it takes at most a chunk of sorted, distinct blocks."""

    def __init__(self, source: Source, via: Via = "auto") -> None:
        self.layer = source.catalogue.layer
        self.block_size = source.catalogue.config.block_size
        self.index = RecordIndex(())
        self._source = source
        self._via = via

    def recover(self, position: int, lbas: Lbas) -> Recovered:
        with self._source.lock:
            return recover(self.layer, self.block_size, self._stretch(position), lbas)

    def sums(self, position: int, lbas: Lbas) -> tuple[Sums, Mask]:
        """The checksums that the blocks had, and where anything tells them."""
        with self._source.lock:
            rows, left = self._stretch(position).rows(lbas)
        told = ~has(rows, UNKNOWN)
        sums = rows["after"][left]
        sums[~told[left]] = rows["before"][left[~told[left]] + 1]
        known = told[left] | told[left + 1]
        sums[~known] = 0
        return sums, known

    def rows(self, lbas: Lbas) -> Records:
        """As the planner takes them. Their packs are numbered as in ``index``."""
        with self._source.lock:
            return self._stretch(NOW).rows(lbas)[0]

    def mentioned(self, first: int, end: int) -> Iterator[Lbas]:
        """In chunks, the blocks in [first, end) that anything says were ever other than zeros."""
        while first < end:
            with self._source.lock:
                lbas, first, _ = self._stretch(NOW).scan(first, end)
            yield from in_chunks(lbas, chunk_blocks(self.block_size))

    def _stretch(self, position: int) -> Stretch:
        timeline = self._source.timeline()
        steps = tuple(step for step in timeline.steps if step.kind != "full" or self._via != "undo")
        if steps != self.index.steps:
            self.index = RecordIndex(steps)
        return Stretch([self.index], None if self._via == "redo" else timeline.live, position)
