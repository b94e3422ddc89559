"""The writer's lock, which lends the write path to native code whenever no one holds it.

Python costs several times what the system calls for a small request do. So each time the lock is released, a
native lane is opened on a stretch of the journal in which nothing needs deciding: no batch ends, no lap begins
and no file grows. Taking the lock closes the lane and brings Python's records up to date. Whatever the lane
declines simply takes the ordinary path, which is the only one with no compiler or on a simulated disk.
"""

import os
import threading
from collections.abc import Callable

from blockprot import kernels
from blockprot.kernels.lane import Lane
from blockprot.storage.posix import descriptor_of
from blockprot.volume.backlog import Backlog
from blockprot.volume.image import Image
from blockprot.volume.ledger import Ledger
from blockprot.volume.state import Cursor


class WriterLock:
    """Re-entrant. ``room`` says how many bytes of journal may be written with no one looking."""

    def __init__(self, ledger: Ledger, backlog: Backlog, image: Image, room: Callable[[], int]) -> None:
        self._ledger = ledger
        self._backlog = backlog
        self._journal = journal = backlog.journal
        self._room = room
        self._lock = threading.RLock()
        self._depth = 0
        self._written = self._read = 0
        self.lane: Lane | None = None
        files = [
            fd for file in (journal.file, image.file, image.table) if (fd := descriptor_of(file)) is not None
        ]
        if kernels.make_lane and len(files) == 3:
            sizes = image.block_size, journal.size, journal.record_blocks
            self.lane = journal.lane = kernels.make_lane(
                files[0], files[1], files[2], *sizes, ledger.state.salt
            )
            ledger.health.on_trouble = self.lane.close

    def acquire(self, blocking: bool = True) -> bool:
        if not self._lock.acquire(blocking):
            return False
        self._depth += 1
        if self._depth == 1 and self.lane:
            self._take_back(self.lane)
        return True

    def release(self) -> None:
        try:
            if self._depth == 1 and self.lane:
                self._lend(self.lane)
        finally:
            self._depth -= 1
            self._lock.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()

    def _lend(self, lane: Lane) -> None:
        health, tail = self._ledger.health, self._journal.tail
        troubles = health.troubles
        if not health.failure:
            maps = tuple([batch.places for batch in self._backlog.batches])
            lane.open(maps, self._ledger.state.size, tail.position, tail.link, tail.position + self._room())
        if health.troubles != troubles:
            lane.close()

    def _take_back(self, lane: Lane) -> None:
        lane.close()
        batch, unit = self._backlog.current, self._backlog.block_size
        written, read = lane.blocks_written - self._written, lane.blocks_read - self._read
        self._written += written
        self._read += read
        batch.bytes_read += read * unit
        if written:
            batch.end = self._journal.tail = Cursor(lane.position, lane.link)
            batch.entries += written
            batch.bytes_written += written * unit
        if number := lane.error:
            lane.error = 0
            self._journal.note_refusal()
            self._ledger.health.judge(OSError(number, os.strerror(number)))
