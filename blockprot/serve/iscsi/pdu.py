"""Protocol data units: from a stream of bytes, and back."""

import struct
from collections.abc import Iterator

from google_crc32c import extend
from msgspec import Struct

from blockprot.serve.peer import Piece, ProtocolError, Stream

# What an initiator sends.
NOP_OUT, COMMAND, TASK_REQUEST, LOGIN_REQUEST, TEXT_REQUEST, DATA_OUT, LOGOUT_REQUEST = range(7)
# What a target sends.
NOP_IN, RESPONSE, TASK_RESPONSE, LOGIN_RESPONSE, TEXT_RESPONSE, DATA_IN, LOGOUT_RESPONSE = range(0x20, 0x27)
R2T, REJECT = 0x31, 0x3F

OPCODE, IMMEDIATE = 0x3F, 0x40
FINAL, CONTINUE = 0x80, 0x40
READS, WRITES = 0x40, 0x20
HAS_STATUS = 0x01
NO_TAG = SERIAL_MASK = 0xFFFFFFFF
LOGIN_SEGMENT_BYTES = 8192
WINDOW = 128
"""How many commands an initiator may have outstanding."""

_REQUEST = struct.Struct(">BBHIQIIII16s")
_REPLY = struct.Struct(">BBHIQIIIIIIII")
_GOOD = struct.Struct(">BB2xI8xIIIII12x").pack
_HEADER_BYTES = _REQUEST.size


class Pdu(Struct, gc=False):
    """A request, cut along the lines that all opcodes share."""

    code: int
    """The opcode and the immediate bit."""
    flags: int
    versions: int
    lengths: int
    lun: int
    """In a login, the ISID and the TSIH."""
    tag: int
    argument: int
    """A command's expected length, a transfer tag, the tag of a task to abort, or a connection's id."""
    cmd_sn: int
    exp_stat_sn: int
    tail: bytes
    """A command's CDB, or the words particular to another opcode."""
    data: Piece = b""

    def word(self, index: int) -> int:
        return int.from_bytes(self.tail[4 * index : 4 * index + 4])

    def header(self) -> bytes:
        return _REQUEST.pack(*(getattr(self, name) for name in self.__struct_fields__[:-1]))


def digest(data: Piece, padding: bytes = b"") -> bytes:
    crc: int = extend(extend(0, data), padding)
    return crc.to_bytes(4, "little")


class Parser:
    """Holds at most one unfinished PDU. Its settings may change between any two that it yields."""

    def __init__(self) -> None:
        self.header_digest = self.data_digest = False
        self.segment_bytes = LOGIN_SEGMENT_BYTES
        self.unfinished = bytearray()
        self._needed = _HEADER_BYTES

    @property
    def missing(self) -> int:
        """The fewest bytes that could complete a PDU."""
        return self._needed - len(self.unfinished)

    def feed(self, received: Piece) -> Iterator[Pdu]:
        """The PDUs that these bytes complete. They stay valid when ``received`` is reused."""
        self.unfinished += received
        if (size := len(self.unfinished)) < self._needed:
            return
        view, at, unpack = memoryview(self.unfinished), 0, _REQUEST.unpack_from
        while (end := at + _HEADER_BYTES) <= size:
            pdu = Pdu(*unpack(view, at))
            length = pdu.lengths & 0xFFFFFF
            if length > self.segment_bytes:
                raise ProtocolError(f"it sent a segment of {length:,} bytes, above the agreed limit")
            # Additional headers extend commands that a disk does not have, so they are skipped.
            start = end + 4 * (pdu.lengths >> 24)
            if self.header_digest:
                start += 4
                if start <= size and digest(view[at : start - 4]) != view[start - 4 : start]:
                    raise ProtocolError("a header did not match its digest")
            padded = start + length + (-length & 3)
            end = padded + 4 if length and self.data_digest else padded
            if end > size:
                end = start if self.header_digest and start > size else end  # The length is not yet proven.
                break
            if end > padded and digest(view[start:padded]) != view[padded:end]:
                raise ProtocolError("data did not match its digest")
            if length:
                pdu.data = view[start : start + length]
            at = end
            yield pdu
        self.unfinished, self._needed = self.unfinished[at:], end - at


class Replies:
    """Numbers and encodes what the target says, and keeps it for one send."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self.header_digest = self.data_digest = False
        self.segment_bytes = LOGIN_SEGMENT_BYTES
        """The most that the initiator takes in one PDU."""
        self.stat_sn = self.exp_cmd_sn = 0
        self.window = WINDOW
        self._parts: list[Piece] = []

    def add(
        self,
        opcode: int,
        flags: int,
        tag: int,
        data: Piece = b"",
        *,
        outcome: int = 0,
        lun: int = 0,
        transfer_tag: int = 0,
        words: tuple[int, int, int] = (0, 0, 0),
        is_status: bool = True,
    ) -> None:
        """``outcome`` is bytes 2 and 3 of the header, and ``words`` its last twelve."""
        length, stat_sn, expected = len(data), self.stat_sn, self.exp_cmd_sn
        most = (expected + self.window - 1) & SERIAL_MASK
        header = _REPLY.pack(
            opcode, flags, outcome, length, lun, tag, transfer_tag, stat_sn, expected, most, *words
        )
        if is_status:
            self.stat_sn = (stat_sn + 1) & SERIAL_MASK
        self._parts.append(header + digest(header) if self.header_digest else header)
        if length:
            self._parts.append(data)
            if length & 3 or self.data_digest:
                padding = bytes(-length & 3)
                self._parts.append(padding + digest(data, padding) if self.data_digest else padding)

    def add_good(self, tag: int, data: Piece = b"") -> None:
        """The usual end of a command, with the whole sectors that it read, if any. A quicker ``add``."""
        opcode, flags, transfer_tag = (DATA_IN, FINAL | HAS_STATUS, NO_TAG) if data else (RESPONSE, FINAL, 0)
        if self.header_digest or self.data_digest:
            self.add(opcode, flags, tag, data, transfer_tag=transfer_tag)
            return
        stat_sn, expected = self.stat_sn, self.exp_cmd_sn
        most = (expected + self.window - 1) & SERIAL_MASK
        self._parts += _GOOD(opcode, flags, len(data), tag, transfer_tag, stat_sn, expected, most), data
        self.stat_sn = (stat_sn + 1) & SERIAL_MASK

    def send(self) -> None:
        if parts := self._parts:
            self._parts = []
            self._stream.send(parts)
