"""Runs commands that have all their data, and answers them.

Plain reads, writes and flushes wait until nothing more has arrived. Then the writes become one journal append,
the reads one scattered read, and the flushes one sync. The control mode page says that commands in flight
together may be reordered. Any other command runs alone and in its turn, as do these if their batch fails.
"""

import struct

from blockprot.serve.iscsi.pdu import (
    DATA_IN,
    FINAL,
    HAS_STATUS,
    NO_TAG,
    READS,
    RESPONSE,
    WRITES,
    Pdu,
    Replies,
)
from blockprot.serve.iscsi.scsi import sense
from blockprot.serve.iscsi.scsi.blocks import FUA
from blockprot.serve.iscsi.scsi.commands import execute, refusal
from blockprot.serve.iscsi.scsi.sense import CommandError, failure
from blockprot.serve.iscsi.scsi.unit import TRANSFER_BYTES, Nexus, Request
from blockprot.serve.peer import Piece

_BATCH_BYTES = 1 << 20
_UNDERFLOW, _OVERFLOW = 0x02, 0x04
_DIRECTION_AND_ORDER = READS | WRITES | 0x06
"""The flags that are compared. The two bits are clear only for simple and untagged tasks."""

_TEN, _SIXTEEN = struct.Struct(">xBIxHB6x").unpack, struct.Struct(">xBQIxB").unpack
_PLAIN = {
    0x28: (READS, 0xFF, _TEN),
    0x88: (READS, 0xFF, _SIXTEEN),
    0x2A: (WRITES, ~FUA, _TEN),
    0x8A: (WRITES, ~FUA, _SIXTEEN),
}
"""By opcode: the direction, the options that make a command run alone, and how to read its CDB."""
_WHOLE_FLUSHES = {bytes([opcode]).ljust(16, b"\0") for opcode in (0x35, 0x91)}


class Batch:
    def __init__(self, nexus: Nexus, replies: Replies, burst_bytes: int) -> None:
        self._nexus = nexus
        self._replies = replies
        self._burst_bytes = burst_bytes
        self._sector_size = nexus.unit.sector_size
        self._padding = nexus.export.block_size
        """Even the shortest command costs a whole block of memory."""
        self._writes: list[tuple[int, Piece]] = []
        self._writers: list[Pdu] = []
        self._reads: list[tuple[int, int]] = []
        self._readers: list[Pdu] = []
        self._flushers: list[Pdu] = []
        self._bytes = 0

    def add(self, pdu: Pdu) -> None:
        cdb, length, flags = pdu.tail, pdu.argument, pdu.flags & _DIRECTION_AND_ORDER
        if plain := _PLAIN.get(cdb[0]):
            direction, unusual, unpack = plain
            options, lba, count, control = unpack(cdb)
            usual = flags == direction and not (options & unusual or control or pdu.lun)
            if usual and 0 < length == count * self._sector_size <= TRANSFER_BYTES:
                if direction == READS:
                    self._reads.append((lba * self._sector_size, length))
                    self._readers.append(pdu)
                else:
                    self._writes.append((lba * self._sector_size, pdu.data))
                    self._writers.append(pdu)
                self._bytes += length + self._padding
                if self._bytes >= _BATCH_BYTES:
                    self.finish()
                return
        if cdb in _WHOLE_FLUSHES and not (pdu.lun or length or flags):
            self._flushers.append(pdu)
        else:
            self.finish()
            self._run_alone(pdu)

    def finish(self) -> None:
        """Runs all that waits, and sends every answer."""
        if self._writers:
            self._write()
        if self._readers:
            self._read()
        self._replies.send()
        if self._flushers:
            self._flush()
            self._replies.send()
        self._bytes = 0

    def refuse(self, pdu: Pdu, error: CommandError, wanted: int = 0) -> None:
        data = error.sense_data and len(error.sense_data).to_bytes(2) + error.sense_data
        self._respond(pdu, wanted, error.status, data)

    def _write(self) -> None:
        writes, writers, self._writes, self._writers = self._writes, self._writers, [], []
        with self._nexus.unit.lock:
            try:
                if written := self._nexus.unhindered:
                    self._nexus.export.write_many(writes)
            except Exception:
                written = False
        for pdu in writers:
            if not written:
                self._run_alone(pdu)
            elif pdu.tail[1] & FUA:
                self._flushers.append(pdu)
            else:
                self._replies.add_good(pdu.tag)

    def _read(self) -> None:
        reads, readers, self._reads, self._readers = self._reads, self._readers, [], []
        try:
            found = self._nexus.export.read_many(reads) if self._nexus.unhindered else None
        except Exception:
            found = None
        most = min(self._replies.segment_bytes, self._burst_bytes)
        for index, pdu in enumerate(readers):
            if found is None:
                self._run_alone(pdu)
            elif pdu.argument <= most:
                self._replies.add_good(pdu.tag, found[index])
            else:
                self._send_data(pdu, found[index])

    def _flush(self) -> None:
        flushers, self._flushers = self._flushers, []
        if not self._nexus.unhindered:
            # A write with FUA has been made by now, so it is too late to refuse that.
            for pdu in flushers:
                if not pdu.argument:
                    self._run_alone(pdu)
            flushers = [pdu for pdu in flushers if pdu.argument]
        try:
            if flushers:
                self._nexus.export.flush()
        except Exception as error:
            refused = refusal(self._nexus, error, writing=True)
            for pdu in flushers:
                self.refuse(pdu, refused)
        else:
            for pdu in flushers:
                self._replies.add_good(pdu.tag)

    def _run_alone(self, pdu: Pdu) -> None:
        request = Request(self._nexus, pdu.tail, pdu.data, present=not pdu.lun)
        try:
            data = execute(request)
            if request.wanted and not pdu.flags & WRITES:
                raise failure(sense.INVALID_FIELD_IN_INFORMATION_UNIT)
        except CommandError as error:
            self.refuse(pdu, error, request.wanted)
            return
        if data and pdu.flags & READS and pdu.argument:
            self._send_data(pdu, data)
        elif data:
            self._replies.add(RESPONSE, FINAL | _OVERFLOW, pdu.tag, words=(0, 0, len(data)))
        else:
            self._respond(pdu, request.wanted)

    def _respond(self, pdu: Pdu, length: int, status: int = sense.GOOD, data: bytes = b"") -> None:
        flag, residual = _residual(pdu, length)
        self._replies.add(RESPONSE, FINAL | flag, pdu.tag, data, outcome=status, words=(0, 0, residual))

    def _send_data(self, pdu: Pdu, data: Piece) -> None:
        """In segments, which are grouped into bursts. The last one carries the status."""
        flag, residual = _residual(pdu, len(data))
        view, burst, replies = memoryview(data)[: pdu.argument], self._burst_bytes, self._replies
        at = number = 0
        while at < len(view):
            end = min(len(view), at + replies.segment_bytes, at - at % burst + burst)
            last = end == len(view)
            replies.add(
                DATA_IN,
                FINAL | HAS_STATUS | flag if last else FINAL * (end % burst == 0),
                pdu.tag,
                view[at:end],
                transfer_tag=NO_TAG,
                words=(number, at, residual * last),
                is_status=last,
            )
            at, number = end, number + 1


def _residual(pdu: Pdu, length: int) -> tuple[int, int]:
    """How the length that the command called for differs from what the initiator expected."""
    excess = length - pdu.argument
    return (_OVERFLOW if excess > 0 else _UNDERFLOW if excess else 0), abs(excess)
