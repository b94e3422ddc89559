"""The LBA map: what the journal holds that the image does not, in batches for the destage."""

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from blockprot import kernels
from blockprot.history.extents import distinct
from blockprot.kernels import ABSENT, ZEROED, Blocks, Ints, Lbas, Sums
from blockprot.volume.journal import Journal, Record
from blockprot.volume.state import Cursor, Mark

_BATCHES = 4
"""A full journal holds this many batches."""

_MOST_ENTRIES = 1 << 20
"""Blocks of zeros take almost no room in the journal, so memory needs a bound of its own."""


@dataclass(eq=False)
class Batch:
    """Consecutive journal records. Its map is dropped whole once they are in the image."""

    places: kernels.LbaMap = field(default_factory=kernels.LbaMap)
    start: int | None = None
    end: Cursor | None = None
    began: float = 0.0
    entries: int = 0
    bytes_written: int = 0
    bytes_read: int = 0
    writes: list[tuple[int, int, bytes]] = field(default_factory=list)
    """For continuous history: each record's time, offset, and addresses followed by checksums."""
    mark: Mark | None = None


@dataclass(frozen=True, eq=False)
class Newest:
    """The last version of each block in some batches, sorted by block."""

    batches: tuple[Batch, ...]
    lbas: Lbas
    offsets: Ints
    sums: Sums

    @classmethod
    def of(cls, batches: Sequence[Batch]) -> "Newest":
        lbas = _keys(batches)
        offsets, sums = np.full(len(lbas), ABSENT), np.zeros(len(lbas), np.uint64)
        for batch in batches:
            batch.places.get(lbas, offsets, sums)
        return cls(tuple(batches), lbas, offsets, sums)

    def rows_of(self, lbas: Lbas) -> tuple[Ints, Ints]:
        """Which of these blocks are here, and in which rows."""
        rows = np.searchsorted(self.lbas, lbas).clip(max=len(self.lbas) - 1)
        here = np.flatnonzero(self.lbas[rows] == lbas) if len(self.lbas) else rows[:0]
        return here, rows[here]


class Backlog:
    """The one writer notes records and closes batches. Readers and the destage need no lock to look."""

    def __init__(self, journal: Journal, block_size: int) -> None:
        self.journal = journal
        self.block_size = block_size
        self.current = Batch()
        self.batches: tuple[Batch, ...] = (self.current,)
        """Oldest first. All but the last are closed."""
        self._swapping = threading.Lock()

    def note(self, record: Record, continuous: bool) -> None:
        batch = self.current
        batch.places.put(record.lbas, record.sums, record.offset, self.block_size)
        if batch.start is None:
            batch.start, batch.began = record.start, time.monotonic()
        batch.end = record.end
        batch.entries += len(record.lbas)
        if continuous:
            batch.writes.append(
                (record.time_us, record.offset, record.lbas.tobytes() + record.sums.tobytes())
            )

    @property
    def batch_room(self) -> int:
        """Bytes of journal until the current batch is full."""
        batch = self.current
        used = 0 if batch.start is None else self.journal.tail.position - batch.start
        return min(
            self.journal.size // _BATCHES - used,
            (_MOST_ENTRIES // _BATCHES - batch.entries) * self.block_size,
        )

    @property
    def batch_is_full(self) -> bool:
        return self.batch_room <= 0

    def close_batch(self, mark: Mark | None = None) -> None:
        if mark or self.current.entries:
            self.current.mark = mark
            with self._swapping:
                self.current = Batch()
                self.batches += (self.current,)

    def release(self, count: int) -> None:
        with self._swapping:
            self.batches = self.batches[count:]

    @property
    def head(self) -> int | None:
        """The position of the oldest record still needed."""
        for batch in self.batches:
            if batch.start is not None:
                return batch.start
        return None

    def fill(self, end: int) -> float:
        """How full the journal is once it reaches ``end``, where 1 is the limit."""
        head = self.head
        if head is None:
            return 0.0
        return max((end - head) / self.journal.size, sum([b.entries for b in self.batches]) / _MOST_ENTRIES)

    def find(self, lbas: Lbas) -> tuple[Ints, Sums]:
        """Each block's newest offset in the journal (or ABSENT, or ZEROED) and its checksum there."""
        offsets, sums = np.full(len(lbas), ABSENT), np.zeros(len(lbas), np.uint64)
        for batch in self.batches:
            batch.places.get(lbas, offsets, sums)
        return offsets, sums

    def within(self, first: int, end: int) -> tuple[Lbas, Lbas]:
        """Of the blocks in [first, end), those that the journal holds data for, and those that it has zeroed."""
        if end - first <= 1 << 15:
            lbas = np.arange(first, end)
        else:
            lbas = _keys(self.batches)
            lbas = lbas[(lbas >= first) & (lbas < end)]
        offsets, _ = self.find(lbas)
        return lbas[offsets >= 0], lbas[offsets == ZEROED]

    def read(self, offsets: Ints) -> Blocks:
        """Blocks from the journal, unchecked."""
        blocks = np.empty((len(offsets), self.block_size), np.uint8)
        self.journal.file.read_rows(offsets, blocks)
        blocks[offsets < 0] = 0
        return blocks


def _keys(batches: Sequence[Batch]) -> Lbas:
    return distinct(*(np.sort(np.frombuffer(batch.places.keys(), np.int64)) for batch in batches))
