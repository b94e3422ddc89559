"""The client's side of the write path, and the two workers behind it."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from blockprot import kernels
from blockprot.errors import StoppedError
from blockprot.kernels import Blocks, Lbas, Sums
from blockprot.storage.disk import is_disk_full
from blockprot.volume.backlog import Backlog
from blockprot.volume.destage import Destage
from blockprot.volume.lane import WriterLock
from blockprot.volume.ledger import Ledger
from blockprot.volume.publish import Publisher
from blockprot.volume.state import Mark
from blockprot.volume.worker import Worker

_SLOW_FROM = 0.5
"""Above this fill, writers are slowed more and more, so that they never meet a full journal head on."""

_LANE_BYTES = 256 << 10
"""While they are slowed, this much may pass through the lane between two pauses."""

_OLDEST_BATCH_SECONDS = 30.0


class Watcher(Protocol):
    """Told of each change, in order, under the writer's lock."""

    def written(self, lbas: Lbas, sums: Sums, blocks: Blocks) -> None:
        """The arrays are valid only during the call."""

    def marked(self, name: str | None, size: int) -> None: ...


class Writer:
    def __init__(
        self, ledger: Ledger, backlog: Backlog, destage: Destage, clock: Callable[[], float]
    ) -> None:
        self._ledger = ledger
        self._health = ledger.health
        self._backlog = backlog
        self._journal = backlog.journal
        self.record_blocks = backlog.journal.record_blocks
        """A write of no more blocks than this is atomic."""
        self._clock = clock
        self._publisher = Publisher(ledger)
        self.recent_points = self._publisher.recent
        self.destage = destage
        self.destaging = Worker("destage", self._destage_step, ledger.health)
        self.publishing = Worker("upload of points", self._publisher.step, ledger.health)
        assert ledger.live
        self.lock = WriterLock(ledger, backlog, ledger.live.image, self._room_for_lane)
        """Taken by ``write``, ``mark`` and ``drain``. Hold it to make several steps one."""
        self.watchers: list[Watcher] = []
        self.next_point = ledger.state.next_point
        self.unsealed = backlog.head is not None or ledger.state.unsealed
        """Whether anything was written since the last point."""
        self._time_us = max((batch.writes[-1][0] for batch in backlog.batches if batch.writes), default=0)
        self._owed_seconds = 0.0
        self._paid_position = 0
        self._free_when_refused: int | None = None

    def write(self, lbas: Lbas, blocks: Blocks, client_bytes: int) -> None:
        with self.lock:
            self._admit()
            sums = kernels.checksums(blocks)
            self._time_us = max(self._time_us, round(self._clock() * 1e6))
            self._backlog.current.bytes_written += client_bytes
            done = 0
            try:
                while done < len(lbas):
                    rows = slice(done, done + self.record_blocks)
                    self._append(lbas[rows], sums[rows], blocks[rows])
                    done = rows.stop
            finally:
                for watcher in self.watchers if done else ():
                    watcher.written(lbas[:done], sums[:done], blocks[:done])

    def flush(self) -> None:
        self._health.check()
        try:
            self._journal.sync()
        except BaseException as error:
            self._health.judge(error)
            raise

    def mark(self, name: str | None, size: int) -> int:
        """Ends the interval here, and returns the number that the point will have."""
        with self.lock:
            self._admit()
            mark = Mark(self.next_point, name, max(self._time_us, round(self._clock() * 1e6)), size)
            self._backlog.close_batch(mark)
            self.next_point, self.unsealed, self._time_us = mark.id + 1, False, 0
            for watcher in self.watchers:
                watcher.marked(name, size)
            self.destaging.wake()
            return mark.id

    def drain(self) -> None:
        """Empties the journal into the image."""
        with self.lock:
            self._backlog.close_batch()
            self.destaging.wait_until(
                lambda: len(self._backlog.batches) == 1 and not self._ledger.state.applying
            )

    def _append(self, lbas: Lbas, sums: Sums, blocks: Blocks) -> None:
        stored = blocks if sums.all() else kernels.select(blocks, sums != 0)
        start, fill = self._place(len(lbas), len(stored))
        if fill > 1:
            self._backlog.close_batch()
            self.destaging.wait_until(lambda: self._place(len(lbas), len(stored))[1] <= 1)
            start, fill = self._place(len(lbas), len(stored))
        try:
            record = self._journal.append(start, self._time_us, lbas, sums, stored)
            self._backlog.note(record, self._ledger.state.continuous_s is not None)
        except BaseException as error:
            self._health.judge(error)
            raise
        self.unsealed = True
        if self._backlog.batch_is_full:
            self._backlog.close_batch()
            self.destaging.wake()
        unpaid = record.end.position - max(self._paid_position, start - _LANE_BYTES)
        self._paid_position = record.end.position
        if fill > _SLOW_FROM and self.destaging.background:
            self._slow_down(unpaid, fill)

    def _room_for_lane(self) -> int:
        """None unless a write would be a plain append, with no one to tell and nothing to check."""
        state, backlog = self._ledger.state, self._backlog
        special = self.watchers or state.continuous_s or (state.role and state.role.standby)
        if special or self._needs_attention or not (self.unsealed and backlog.current.entries):
            return 0
        fill = backlog.fill(self._journal.tail.position)
        until_slowed = max(int((_SLOW_FROM - fill) * self._journal.size), _LANE_BYTES)
        until_full = int((1 - fill) * self._journal.size) - 1
        return min(backlog.batch_room, self._journal.plain_room, until_slowed, until_full)

    @property
    def _needs_attention(self) -> bool:
        return bool(
            self._health.failure or self.destaging.stall or self.publishing.stall or not self._ledger.claimed
        )

    def _place(self, named: int, stored: int) -> tuple[int, float]:
        # An empty journal starts again from the top, which keeps a quiet volume's small and in cache.
        start, end = self._journal.place(named, stored, rewind=self._backlog.head is None)
        return start, self._backlog.fill(end)

    def _slow_down(self, length: int, fill: float) -> None:
        share = 2 * (fill - _SLOW_FROM) / (1 - _SLOW_FROM)
        self._owed_seconds += length * self.destage.seconds_per_byte * share
        if self._owed_seconds > 0.001:
            time.sleep(min(self._owed_seconds, 0.1))
            self._owed_seconds = 0.0

    def _admit(self) -> None:
        if self._needs_attention:
            self._health.check()
            for worker in (self.destaging, self.publishing):
                self._refuse_while_full(worker)
            self._ledger.claim()

    def _refuse_while_full(self, worker: Worker) -> None:
        """History is never given up for room. Once some appears, the worker is tried again at once."""
        stall = worker.stall
        if stall is None or not is_disk_full(stall):
            return
        spaces = self._ledger.staging.store.space(), self._ledger.catalogue.store.space()
        free = sum(space.free for space in spaces if space)
        earlier, self._free_when_refused = self._free_when_refused, free
        if worker.background and earlier is not None and free <= earlier:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), getattr(stall, "filename", None))
        worker.wait_until(lambda: not (worker.stall and is_disk_full(worker.stall)))
        self._free_when_refused = None

    def _destage_step(self) -> bool:
        batch = self._backlog.current
        old = (
            batch.entries
            and self.destaging.background
            and time.monotonic() - batch.began > _OLDEST_BATCH_SECONDS
        )
        # A writer may hold the lock while it waits for this very thread.
        if old and self.lock.acquire(blocking=False):
            self._backlog.close_batch()
            self.lock.release()
        worked = self.destage.step()
        if worked and not self.publishing.stall:
            self.publishing.wake()
        return worked

    @contextmanager
    def destage_paused(self, after: int = -1) -> Iterator[None]:
        """Begins no step past that point, or by default none at all. Only one caller may pause at a time."""
        self.destage.pause_after = after
        try:
            yield
        finally:
            self.destage.pause_after = None
            self.destaging.wake()

    def stop(self) -> None:
        self.destaging.stop()
        self.publishing.stop()
        with self._health.changed:
            self._health.failure = self._health.failure or StoppedError("it is closed")
            self._health.note_trouble()
