"""The journal: a ring of records, each one write of whole blocks. See docs/format.md.

A record is valid only at its own position and after the record that it names. So whatever an earlier lap or
a torn write left in the ring can never be taken for part of the log.
"""

import struct
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xxhash

from blockprot import kernels
from blockprot.kernels import Blocks, Lbas, Sums
from blockprot.kernels.lane import Lane
from blockprot.storage.disk import File
from blockprot.volume.state import Cursor

SECTOR = 512
DEFAULT_SIZE = 512 << 20
SMALLEST_SIZE = 1 << 20

CHECKSUM = struct.Struct("<Q")
HEADER = struct.Struct("<QQqII")  # position, link, time, blocks named, blocks stored
HEADER_BYTES = CHECKSUM.size + HEADER.size
_ENTRY_BYTES = 16
_MOST_ENTRIES = 8192
_ADDRESS_BITS = 51  # the largest disk, in the smallest blocks
_PAGE = 4096
_SEGMENT_BYTES = 8 << 20
_SMALL_RECORD_BYTES = 256 << 10


class Record(NamedTuple):
    start: int
    end: Cursor
    time_us: int
    lbas: Lbas
    sums: Sums
    offset: int
    """Where in the file its blocks lie, one after another. Blocks of zeros are not stored."""


class Journal:
    """One thread appends at a time. Any may sync."""

    def __init__(
        self, file: File, note: File | None, size: int, block_size: int, salt: int, tail: Cursor
    ) -> None:
        self.file = file
        self.size = size
        self.tail = tail
        self.record_blocks = min(_MOST_ENTRIES, min(size // 8, 4 << 20) // block_size)
        """The most blocks in one record."""
        self.lane: Lane | None = None
        self._note = note
        self._block_size = block_size
        self._salt = salt
        self._allocated = file.size()
        self._synced = tail.position
        self._syncing = threading.Lock()
        self._failure: OSError | None = None
        self._refused: int | None = None

    @property
    def end(self) -> int:
        """The position after the last record. ``tail`` falls behind this while a lane is open."""
        return max(self.lane.position if self.lane else 0, self.tail.position)

    @property
    def plain_room(self) -> int:
        """How much can be appended by writing alone: with no new lap, no growth and nothing to erase."""
        offset = self.tail.position % self.size
        return 0 if self._refused is not None or not offset else min(self._allocated, self.size) - offset

    def note_refusal(self) -> None:
        """A lane's append at the tail has failed."""
        self._refused = self.tail.position % self.size

    def place(self, named: int, stored: int, rewind: bool) -> tuple[int, int]:
        """Where a record would start, and its padding end. It never straddles the end of the ring."""
        length = _head_bytes(named) + stored * self._block_size
        start = self.tail.position
        if rewind or start % self.size + length > self.size:
            start += -start % self.size
        return start, start + length + self._padding(start % self.size + length)

    def append(self, start: int, time_us: int, lbas: Lbas, sums: Sums, stored: Blocks) -> Record:
        body = (
            HEADER.pack(start, self.tail.link, time_us, len(lbas), len(stored))
            + lbas.tobytes()
            + sums.tobytes()
        )
        body = body.ljust(_head_bytes(len(lbas)) - CHECKSUM.size, b"\0")
        checksum = head_checksum(self._salt, body)
        offset, head = start % self.size, CHECKSUM.pack(checksum) + body
        length = len(head) + stored.nbytes
        padding = bytes(self._padding(offset + length))
        if (end := offset + length + len(padding)) > self._allocated:
            self._grow(end, ahead=length < _SMALL_RECORD_BYTES)
        if self._refused not in (None, offset):
            self._erase_refused()
        self._refused = offset
        self.file.write(offset, head, stored.reshape(-1).data, padding)
        self._refused = None
        self.tail = Cursor(start + length, checksum)
        return Record(start, self.tail, time_us, lbas, sums, offset + len(head))

    def sync(self) -> None:
        """Makes every record appended so far durable. Callers that arrive together share one sync."""
        wanted = self.end
        with self._syncing:
            if self._failure:
                raise self._failure  # The kernel reports a failure once, so a second sync would prove nothing.
            if self._synced >= wanted:
                return
            reached = self.end
            try:
                self.file.sync()
            except OSError as error:
                self._failure = error
                raise
            self._synced = reached
            if self._note:
                with suppress(OSError):
                    self._note.write(0, self._encode_note(reached))

    def known_synced(self) -> int:
        """A position that was once durable. If the log now ends before it, that is damage and not a torn write.

        The note is never synced, so it may be behind or unreadable, but it is never ahead.
        """
        with suppress(OSError):
            note = self._note.read(0, 16) if self._note else b""
            position = int.from_bytes(note[:8], "little")
            if note == self._encode_note(position):
                return position
        return 0

    def preallocate(self) -> None:
        """Gives the whole ring its space now. A sync is several times faster when the file need not grow."""
        while self._allocated < self.size:
            self._grow(self._allocated, ahead=True)

    def replay(self, *, rewrite: bool) -> Iterator[Record]:
        """Yields the records after the tail, and moves the tail past them.

        After a failed sync the kernel may go on showing data that it will never write. ``rewrite`` makes sure
        that the next sync really covers what was read.
        """
        while True:
            position = self.tail.position
            found = self._read(position) or self._read(position + -position % self.size)
            if not found:
                return
            record, raw = found
            if rewrite:
                self.file.write(record.start % self.size, raw)
            self.tail = record.end
            yield record

    def _read(self, position: int) -> tuple[Record, bytes] | None:
        offset = position % self.size
        raw = self.file.read(offset, SECTOR)
        if len(raw) < SECTOR:
            return None
        claimed, link, time_us, named, stored = HEADER.unpack_from(raw, CHECKSUM.size)
        if (claimed, link) != (position, self.tail.link) or not stored <= named <= self.record_blocks:
            return None
        head = _head_bytes(named)
        length = head + stored * self._block_size
        raw = self.file.read(offset, length)
        (checksum,) = CHECKSUM.unpack_from(raw)
        if len(raw) < length or head_checksum(self._salt, raw[CHECKSUM.size : head]) != checksum:
            return None
        lbas = np.frombuffer(raw, np.int64, named, HEADER_BYTES).copy()
        sums = np.frombuffer(raw, np.uint64, named, HEADER_BYTES + 8 * named).copy()
        blocks = np.frombuffer(raw, np.uint8, offset=head).reshape(stored, self._block_size)
        if (lbas >> _ADDRESS_BITS).any() or not np.array_equal(kernels.checksums(blocks), sums[sums != 0]):
            return None
        return Record(position, Cursor(position + length, checksum), time_us, lbas, sums, offset + head), raw

    def _padding(self, end: int) -> int:
        """Up to the end of the page. Writing only a part of one that is not cached would wait to read the rest."""
        return min(-end % _PAGE, self.size - end)

    def _erase_refused(self) -> None:
        """A record that a full disk cut short is valid if the rest was there already, and would fork the log."""
        if self._refused is not None and any(self.file.read(self._refused, CHECKSUM.size)):
            self.file.write(self._refused, bytes(CHECKSUM.size))

    def _grow(self, needed: int, *, ahead: bool) -> None:
        """Writes zeros ahead of small records, since it is those that are synced often."""
        if ahead:
            end = min(needed + min(max(needed, 64 << 10), _SEGMENT_BYTES), self.size)
            # Small writes keep the page cache from using huge pages, each of which a sync would write whole.
            for at in range(needed, end, 16 << 10):
                self.file.write(at, bytes(min(16 << 10, end - at)))
            needed = end
        self._allocated = needed

    def _encode_note(self, position: int) -> bytes:
        data = CHECKSUM.pack(position)
        return data + xxhash.xxh3_64_digest(data, self._salt)


def head_checksum(salt: int, rest: bytes) -> int:
    """The head's checksum as a block, with the salt standing where this will go."""
    return xxhash.xxh3_64_intdigest(CHECKSUM.pack(salt) + rest) or 1


def _head_bytes(named: int) -> int:
    return -(-(HEADER_BYTES + named * _ENTRY_BYTES) // SECTOR) * SECTOR
