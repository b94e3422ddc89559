"""The live disk as clients see it: bytes at any offset."""

from collections.abc import Callable, Sequence

import numpy as np

from blockprot.errors import BlockprotError, InputError
from blockprot.history.extents import Extents
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Blocks, Bytes, Lbas
from blockprot.kernels.lane import Lane
from blockprot.recovery.device import Device
from blockprot.volume.destage import Destage
from blockprot.volume.heal import Healer
from blockprot.volume.meter import Meter
from blockprot.volume.opening import Opened
from blockprot.volume.reader import Reader
from blockprot.volume.role import Replication
from blockprot.volume.writer import Writer


class LiveDisk(Device):
    """A write that has returned survives the death of the process. After ``flush`` it survives power loss."""

    def __init__(self, opened: Opened, *, read_only: bool, clock: Callable[[], float]) -> None:
        self.ledger = ledger = opened.ledger
        self.path = ledger.path
        self.block_size = ledger.state.config.block_size
        self.backlog = opened.backlog
        self.damage = opened.damage
        self.read_only = read_only
        self.healer = Healer(ledger, write_back=not (read_only or ledger.state.adopted))
        self.meter = Meter()
        self._bytes_read = self._bytes_written = 0
        self.lane: Lane | None = None
        self.replication: Replication | None = None
        self._reader: Reader | None = None
        self._writer: Writer | None = None
        if ledger.live and self.backlog and not self.damage and not (read_only and ledger.state.staged):
            self._reader = Reader(ledger.live.image, self.backlog, self.healer)
            if not read_only:
                destage = Destage(ledger, ledger.live, self.backlog, self.healer)
                self._writer = Writer(ledger, self.backlog, destage, clock)
                self.lane = self._writer.lock.lane

    @property
    def reader(self) -> Reader:
        if not self._reader:
            if self.read_only and self.ledger.state.staged and not self.damage:
                raise BlockprotError(
                    f"An ingest, rollback or resize of {self.path} was interrupted; "
                    "the next command that writes to it finishes that."
                )
            raise self.damage[0] if self.damage else InputError(f"The volume {self.path} is closed.")
        return self._reader

    @property
    def writer(self) -> Writer:
        if not self._writer:
            raise InputError(f"The volume {self.path} is {'open read-only' if self.read_only else 'closed'}.")
        return self._writer

    @property
    def size(self) -> int:
        return self.ledger.state.size

    @property
    def bytes_read(self) -> int:
        """Since the volume was opened, as is ``bytes_written``."""
        return self._bytes_read + (self.lane.blocks_read * self.block_size if self.lane else 0)

    @property
    def bytes_written(self) -> int:
        return self._bytes_written + (self.lane.blocks_written * self.block_size if self.lane else 0)

    def read_blocks(self, lbas: Lbas) -> Blocks:
        return self.reader.read(lbas)

    def read_many(self, ranges: Sequence[tuple[int, int]]) -> list[memoryview]:
        if self.lane and (data := self.lane.read(ranges)):
            view, end = memoryview(data), 0
            return [view[end : (end := end + length)] for _, length in ranges]
        found = super().read_many(ranges)
        count = sum(map(len, found))
        self._bytes_read += count
        if self.backlog:
            self.backlog.current.bytes_read += count
        return found

    def occupied(self, first: int, end: int) -> Extents:
        return self.reader.occupied(first, min(end, self.block_count))

    def write(self, offset: int, data: Bytes) -> None:
        view = memoryview(data)
        self.write_many([(offset, view.cast("B") if view.c_contiguous and view.nbytes else view.tobytes())])

    def write_many(self, writes: Sequence[tuple[int, Bytes]]) -> None:
        """Applies each (offset, bytes) in order, much faster than one at a time."""
        if self.lane and self.lane.write(writes):
            return
        writer, block_size = self.writer, self.block_size
        with writer.lock:
            self.check_primary()
            size = self.size
            lbas: list[int] = []
            ragged = total = 0
            for offset, data in writes:
                end = offset + len(data)
                if offset < 0 or end > size:
                    raise self.out_of_range(offset, len(data))
                if end > offset:
                    lbas += range(offset // block_size, (end - 1) // block_size + 1)
                    ragged |= (offset | end) % block_size
                    total += end - offset
            if not lbas:
                return
            if ragged:
                writer.write(*self._patch(sorted(set(lbas)), writes), total)
            else:
                joined = writes[0][1] if len(writes) == 1 else b"".join([data for _, data in writes])
                writer.write(
                    np.array(lbas, np.int64), np.frombuffer(joined, np.uint8).reshape(-1, block_size), total
                )
            self._bytes_written += total

    def zero(self, offset: int, length: int) -> None:
        """Makes a range read as zeros, and frees its space. The work follows what it held, not its length."""
        writer, block_size = self.writer, self.block_size
        with writer.lock:
            end = offset + length
            if not 0 <= offset <= end <= self.size:
                raise self.out_of_range(offset, length)
            first = -(-offset // block_size)
            last = max(first, self.block_count if end == self.size else end // block_size)
            edges = (offset, min(first * block_size, end)), (last * block_size, end)
            self.write_many([(start, bytes(stop - start)) for start, stop in edges if start < stop])
            for lbas in self.occupied(first, last).chunks(chunk_blocks(block_size)):
                writer.write(lbas, np.zeros((len(lbas), block_size), np.uint8), len(lbas) * block_size)
                self._bytes_written += len(lbas) * block_size

    def trim(self, offset: int, length: int) -> None:
        """The same as ``zero``: a trimmed range reads as zeros, and its old content stays in history."""
        self.zero(offset, length)

    def check_primary(self) -> None:
        if (role := self.ledger.state.role) and role.standby:
            raise BlockprotError(f"{self.path} is a standby; 'blockprot promote' makes it writable.")

    def flush(self) -> None:
        """Makes every write that has returned, in any thread, survive power loss."""
        self.writer.flush()

    def _patch(self, touched: list[int], writes: Sequence[tuple[int, Bytes]]) -> tuple[Lbas, Blocks]:
        """The journal holds only whole blocks, so that replaying it never depends on the image."""
        block_size = self.block_size
        row_of = {lba: row for row, lba in enumerate(touched)}
        edges = {at for offset, data in writes if len(data) for at in (offset, offset + len(data))} - {
            self.size
        }
        partial = sorted({at // block_size for at in edges if at % block_size})
        blocks = np.zeros((len(touched), block_size), np.uint8)
        if partial:
            blocks[[row_of[lba] for lba in partial]] = self.read_blocks(np.array(partial, np.int64))
        flat = blocks.data.cast("B")
        for offset, data in writes:
            if len(data):
                start = row_of[offset // block_size] * block_size + offset % block_size
                flat[start : start + len(data)] = data
        return np.array(touched, np.int64), blocks
