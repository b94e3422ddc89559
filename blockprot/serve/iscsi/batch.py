"""Runs commands that have all their data, and answers them.

Plain reads, writes and flushes wait until nothing more has arrived. Then the writes become one journal append,
the reads one scattered read, and the flushes one sync. The control mode page says that commands in flight
together may be reordered. Any other command runs alone and in its turn, as do these if their batch fails.
"""

import struct
from contextlib import suppress

from blockprot.serve.iscsi.pdu import DATA_IN, FINAL, NO_TAG, READS, RESPONSE, WRITES, Pdu, Replies
from blockprot.serve.iscsi.scsi import sense
from blockprot.serve.iscsi.scsi.blocks import FUA
from blockprot.serve.iscsi.scsi.commands import execute, refusal
from blockprot.serve.iscsi.scsi.sense import CommandError, failure
from blockprot.serve.iscsi.scsi.unit import TRANSFER_BYTES, Nexus, Request
from blockprot.serve.peer import Piece

_BATCH_BYTES = 1 << 20
_HAS_STATUS, _UNDERFLOW, _OVERFLOW = 0x01, 0x02, 0x04
_DIRECTION_AND_ORDER = READS | WRITES | 0x06
"""The flags that are compared. The two bits are clear only for simple and untagged tasks."""

_TEN, _SIXTEEN = struct.Struct(">xBIxHB6x").unpack, struct.Struct(">xBQIxB").unpack
_PLAIN = {0x28: (READS, _TEN), 0x88: (READS, _SIXTEEN), 0x2A: (WRITES, _TEN), 0x8A: (WRITES, _SIXTEEN)}
_WHOLE_FLUSHES = {bytes([opcode]).ljust(16, b"\0") for opcode in (0x35, 0x91)}


class Batch:
    def __init__(self, nexus: Nexus, replies: Replies, burst_bytes: int) -> None:
        self._nexus = nexus
        self._replies = replies
        self._burst_bytes = burst_bytes
        self._sector_size = nexus.unit.sector_size
        self._writes: list[tuple[int, Piece]] = []
        self._writers: list[Pdu] = []
        self._reads: list[tuple[int, int]] = []
        self._readers: list[Pdu] = []
        self._flushers: list[Pdu] = []
        self._bytes = 0

    def add(self, pdu: Pdu) -> None:
        cdb, length = pdu.tail, pdu.argument
        if not pdu.lun and (plain := _PLAIN.get(cdb[0])):
            direction, unpack = plain
            options, lba, count, control = unpack(cdb)
            usual = pdu.flags & _DIRECTION_AND_ORDER == direction and not control
            if usual and 0 < length == count * self._sector_size <= TRANSFER_BYTES:
                if direction == READS and not options:
                    self._reads.append((lba * self._sector_size, length))
                    self._readers.append(pdu)
                elif direction == WRITES and not options & ~FUA:
                    self._writes.append((lba * self._sector_size, pdu.data))
                    self._writers.append(pdu)
                else:
                    return self._run_in_turn(pdu)
                self._bytes += length + self._nexus.export.block_size
                return self.finish() if self._bytes >= _BATCH_BYTES else None
        if cdb in _WHOLE_FLUSHES and not (pdu.lun or length or pdu.flags & _DIRECTION_AND_ORDER):
            return self._flushers.append(pdu)
        return self._run_in_turn(pdu)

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
        written = False
        with self._nexus.unit.lock, suppress(Exception):
            if self._nexus.unhindered:
                self._nexus.export.write_many(writes)
                written = True
        for pdu in writers:
            if not written:
                self._run_alone(pdu)
            elif pdu.tail[1]:
                self._flushers.append(pdu)
            else:
                self._replies.add(RESPONSE, FINAL, pdu.tag)

    def _read(self) -> None:
        reads, readers, self._reads, self._readers = self._reads, self._readers, [], []
        found = None
        if self._nexus.unhindered:
            with suppress(Exception):
                found = self._nexus.export.read_many(reads)
        if found is None:
            for pdu in readers:
                self._run_alone(pdu)
            return
        add, most = self._replies.add, min(self._replies.segment_bytes, self._burst_bytes)
        for pdu, data in zip(readers, found, strict=True):
            if pdu.argument <= most:
                add(DATA_IN, FINAL | _HAS_STATUS, pdu.tag, data, transfer_tag=NO_TAG)
            else:
                self._send_data(pdu, data)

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
                self._replies.add(RESPONSE, FINAL, pdu.tag)

    def _run_in_turn(self, pdu: Pdu) -> None:
        self.finish()
        self._run_alone(pdu)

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
                FINAL | _HAS_STATUS | flag if last else FINAL * (end % burst == 0),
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
