"""An NBD export as an image to copy from. This is how qcow2 and other formats come in, through qemu-nbd."""

import socket
import ssl
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blockprot.errors import BlockprotError, InputError
from blockprot.kernels import Ints
from blockprot.serve.addresses import Address
from blockprot.serve.listeners import tune_tcp
from blockprot.serve.nbd import wire
from blockprot.serve.nbd.uri import parse_uri
from blockprot.serve.nbd.wire import Chunk, Info, Option, Reply
from blockprot.serve.peer import ProtocolError
from blockprot.serve.tls import client_context

_TIMEOUT_SECONDS = 120
_LARGEST_READ = 4 << 20
_LARGEST_QUERY = 1 << 30


class NbdImage:
    """A ``storage.disk.Readable``. It never writes."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._size = self._cookie = 0
        self._alignment, self._largest_read = 1, _LARGEST_READ
        self._context: int | None = None
        uri = parse_uri(text)
        tls = client_context(uri.certificates) if uri.certificates else None
        with self._talking():
            self._socket = _connect(uri.where)
            try:
                self._negotiate(uri.export, tls, uri.hostname)
            except BaseException:
                self._socket.close()
                raise

    def size(self) -> int:
        return self._size

    def data_extents(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """Only what the server says reads as zeros is left out. A mere hole may hold anything."""
        end = min(end, self._size)
        at = start - start % self._alignment
        while at < end:
            if self._context is None:
                yield start, end
                return
            with self._talking():
                descriptors = self._block_status(at, min(self._size - at, _LARGEST_QUERY))
            for length, status in descriptors:
                if not status & wire.ZERO and max(at, start) < min(at + length, end):
                    yield max(at, start), min(at + length, end)
                at += length

    def read_rows(self, offsets: Ints, out: NDArray[Any]) -> None:
        if not len(offsets):
            return
        width, flat = out[0].nbytes, out.data.cast("B")
        breaks = np.flatnonzero((np.diff(offsets) != width) | (offsets[:-1] < 0)) + 1
        with self._talking():
            for first, end in zip([0, *breaks.tolist()], [*breaks.tolist(), len(offsets)], strict=True):
                if offsets[first] >= 0:
                    self._read_span(int(offsets[first]), flat[first * width : end * width])

    def close(self) -> None:
        with self._socket, suppress(OSError):
            self._request(wire.DISC, 0, 0)

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, socket.gaierror) as error:
            raise InputError(f"{self._text} cannot be reached: {error.strerror}.") from None
        except (OSError, EOFError, ProtocolError, struct.error) as error:
            reason = getattr(error, "strerror", None) or str(error) or "the server hung up"
            raise BlockprotError(f"{self._text} cannot be read: {reason}.") from None

    def _negotiate(self, export: str, tls: ssl.SSLContext | None, hostname: str) -> None:
        greeting = self._receive(len(wire.GREETING) + 2)
        if not (greeting.startswith(wire.GREETING) and greeting[-1] & wire.FIXED_NEWSTYLE):
            raise InputError(f"{self._text} is not a server of fixed newstyle NBD.")
        self._socket.sendall(wire.FIXED_NEWSTYLE.to_bytes(4))
        if tls:
            self._option(Option.STARTTLS)
            self._socket = tls.wrap_socket(self._socket, server_hostname=hostname)
        name = wire.counted(export)
        with suppress(InputError):  # Without these, everything is read.
            self._option(Option.STRUCTURED_REPLY)
            for data in self._option(
                Option.SET_META_CONTEXT, name + (1).to_bytes(4) + wire.counted(wire.ALLOCATION)
            ):
                if data[4:] == wire.ALLOCATION.encode():
                    self._context = int.from_bytes(data[:4])
        replies = self._option(Option.GO, name + struct.pack(">HH", 1, Info.BLOCK_SIZE))
        facts = {int.from_bytes(data[:2]): data[2:] for data in replies}
        self._size, _ = struct.unpack(">QH", facts.get(Info.EXPORT, b""))
        if Info.BLOCK_SIZE in facts:
            self._alignment, _, largest = struct.unpack(">III", facts[Info.BLOCK_SIZE])
            if not 0 < self._alignment <= min(largest, 64 << 10):
                raise ProtocolError("its block sizes make no sense")
            self._largest_read = min(largest, _LARGEST_READ) // self._alignment * self._alignment

    def _option(self, option: Option, data: bytes = b"") -> list[bytes]:
        self._socket.sendall(wire.OPTION.pack(wire.OPTION_MAGIC, option, len(data)) + data)
        found: list[bytes] = []
        while True:
            magic, answered, kind, length = wire.OPTION_REPLY.unpack(self._receive(wire.OPTION_REPLY.size))
            if (
                (magic, answered) != (wire.OPTION_REPLY_MAGIC, option)
                or length > wire.LARGEST_OPTION
                or found[64:]
            ):
                raise ProtocolError("its handshake is malformed")
            found.append(self._receive(length))
            if kind == Reply.ACK:
                return found[:-1]
            if kind >> 31:
                reason = found[-1].decode(errors="replace").rstrip(".") or f"error {kind & 0xFFFF}"
                raise InputError(f"{self._text} refused the connection: {reason}.")

    def _read_span(self, offset: int, target: memoryview) -> None:
        inside = max(0, min(len(target), self._size - offset))
        target[inside:] = bytes(len(target) - inside)
        if not inside:
            return
        skip = offset % self._alignment
        length = min(skip + inside + -(offset + inside) % self._alignment, self._size - offset + skip)
        span = target[:inside] if length == inside else memoryview(bytearray(length))
        for at in range(0, length, self._largest_read):
            self._read(offset - skip + at, span[at : at + self._largest_read])
        if length != inside:
            target[:inside] = span[skip : skip + inside]

    def _read(self, offset: int, target: memoryview) -> None:
        self._request(wire.READ, offset, len(target))
        covered = []
        for kind, length in self._chunks(offset):
            if kind is None:
                self._receive_into(target)
                return
            if kind != Chunk.OFFSET_DATA and (kind, length) != (Chunk.OFFSET_HOLE, 12):
                raise ProtocolError("it answered a read with something else")
            at = int.from_bytes(self._receive(8)) - offset
            count = length - 8 if kind == Chunk.OFFSET_DATA else int.from_bytes(self._receive(4))
            if not 0 <= at < at + count <= len(target):
                raise ProtocolError("it sent data that was not asked for")
            if kind == Chunk.OFFSET_DATA:
                self._receive_into(target[at : at + count])
            else:
                target[at : at + count] = bytes(count)
            covered.append((at, at + count))
        covered.sort()
        if [0, *(end for _, end in covered)] != [*(start for start, _ in covered), len(target)]:
            raise ProtocolError("it answered only part of a read")

    def _block_status(self, offset: int, length: int) -> list[tuple[int, int]]:
        self._request(wire.BLOCK_STATUS, offset, length)
        found: list[tuple[int, int]] = []
        for kind, size in self._chunks(offset):
            if kind == Chunk.BLOCK_STATUS and size <= wire.LARGEST_PAYLOAD:
                data = self._receive(size)
                if int.from_bytes(data[:4]) == self._context:
                    found = list(struct.iter_unpack(">II", data[4:]))
                    continue
            raise ProtocolError("its block status is malformed")
        if not (found and all(length for length, _ in found)):
            raise ProtocolError("its block status is empty")
        return found

    def _request(self, command: int, offset: int, length: int) -> None:
        self._cookie += 1
        self._socket.sendall(wire.REQUEST.pack(wire.REQUEST_MAGIC, 0, command, self._cookie, offset, length))

    def _chunks(self, offset: int) -> Iterator[tuple[int | None, int]]:
        """The type and length of each part of the reply, whose payload the caller takes. A simple one has no type."""
        flags = 0
        while not flags & wire.DONE:
            head = self._receive(wire.SIMPLE_REPLY.size)
            magic, error, cookie = wire.SIMPLE_REPLY.unpack(head)
            kind, length, flags = None, 0, wire.DONE
            if magic == wire.CHUNK_MAGIC:
                _, flags, kind, cookie, length = wire.CHUNK.unpack(head + self._receive(4))
                error = (int.from_bytes(self._receive(4)) or 5) if kind >> 15 else 0
            if magic not in (wire.SIMPLE_MAGIC, wire.CHUNK_MAGIC) or cookie != self._cookie:
                raise ProtocolError("its reply is malformed")
            if error:
                raise ProtocolError(f"it reported error {error} near byte {offset:,}")
            if kind != Chunk.NONE:
                yield kind, length

    def _receive(self, length: int) -> bytes:
        view = memoryview(bytearray(length))
        self._receive_into(view)
        return bytes(view)

    def _receive_into(self, view: memoryview) -> None:
        while view:
            if not (count := self._socket.recv_into(view)):
                raise EOFError
            view = view[count:]


def _connect(where: Path | Address) -> socket.socket:
    if isinstance(where, Address):
        connection = socket.create_connection((where.host, where.port), _TIMEOUT_SECONDS)
        tune_tcp(connection)
        return connection
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.connect(str(where))
    except OSError:
        connection.close()
        raise
    connection.settimeout(_TIMEOUT_SECONDS)
    return connection
