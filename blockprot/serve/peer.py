"""One connection, plain or under TLS.

Its socket simply blocks, which saves a ``poll`` before every call. Time limits are deadlines that the
listener watches, so they also catch a peer that trickles.
"""

import math
import socket
import ssl
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from blockprot.errors import BlockprotError

Piece = bytes | bytearray | memoryview

_TLS_CHUNK = 128 << 10
_MOST_PIECES = 1024


@dataclass(frozen=True)
class Limits:
    clients: int = 64
    """Connections that have a disk open, over all listeners."""
    handshakes: int = 64
    """Connections to one listener that have not got that far. One more pushes out the oldest."""
    handshake_s: float = 10.0
    """For each step of a handshake. Listing thousands of exports takes many, so the whole gets 30 times this."""
    stall_s: float = 30.0
    """For the rest of a message that has begun, or for the peer to take a reply. Idling is not limited."""


class ProtocolError(BlockprotError):
    """The peer broke the protocol in a way that leaves no choice but to hang up."""


class Stream(Protocol):
    """All that a front end needs of a connection, so that it can be fed from bytes as well."""

    def receive_into(self, view: memoryview, at_least: int, *, idle: bool = False) -> int:
        """Takes what has arrived, or raises ``EOFError``. ``idle`` waits with no time limit."""

    def send(self, pieces: Sequence[Piece]) -> None:
        """Sends them whole and together. Any thread may."""

    def start_tls(self, context: ssl.SSLContext) -> None: ...

    def admit(self) -> bool:
        """Ends the handshake, unless there are too many clients already."""

    def drop(self) -> None:
        """Hangs up, which wakes any thread that waits on the connection."""


def receive(stream: Stream, length: int, *, idle: bool = False) -> bytes:
    """Exactly so many bytes."""
    view = memoryview(bytearray(length))
    if length:
        stream.receive_into(view, length, idle=idle)
    return bytes(view)


class Peer:
    """A ``Stream`` over a socket."""

    def __init__(
        self, connection: socket.socket, name: str, limits: Limits, seats: threading.Semaphore
    ) -> None:
        self.socket = connection
        self.name = name
        self.admitted = False
        self._limits = limits
        self._seats = seats
        self._admit_by = time.monotonic() + limits.handshake_s
        self._latest_admit_by = time.monotonic() + 30 * limits.handshake_s
        self._receive_by = self._send_by = math.inf
        self._sending = threading.Lock()
        self._tls: _Tls | None = None

    @property
    def bare_socket(self) -> socket.socket | None:
        """The socket, unless TLS lies between it and the bytes."""
        return None if self._tls else self.socket

    @property
    def overdue(self) -> bool:
        return time.monotonic() > min(self._admit_by, self._receive_by, self._send_by)

    def receive_into(self, view: memoryview, at_least: int, *, idle: bool = False) -> int:
        take = self._tls.receive_into if self._tls else self.socket.recv_into
        filled = 0
        if idle:
            filled = take(view)
            if filled >= at_least:
                return filled
        self._receive_by = time.monotonic() + self._limits.stall_s
        while filled < at_least:
            if self._tls or len(view) > at_least:
                count = take(view[filled:])
            else:
                count = self.socket.recv_into(view[filled:], 0, socket.MSG_WAITALL)
            if not count:
                raise EOFError
            filled += count
        self._receive_by = math.inf
        return filled

    def send(self, pieces: Sequence[Piece]) -> None:
        with self._sending:
            self._send_by = time.monotonic() + self._limits.stall_s
            if self._tls:
                self._tls.send(pieces)
            elif len(pieces) == 1 or len(pieces) > _MOST_PIECES:
                self.socket.sendall(pieces[0] if len(pieces) == 1 else b"".join(pieces))
            elif (sent := self.socket.sendmsg(pieces)) < sum(map(len, pieces)):
                self.socket.sendall(b"".join(pieces)[sent:])
            self._send_by = math.inf
            if not self.admitted:
                self._admit_by = min(time.monotonic() + self._limits.handshake_s, self._latest_admit_by)

    def start_tls(self, context: ssl.SSLContext) -> None:
        self._tls = _Tls(self.socket, context)

    def admit(self) -> bool:
        if not self.admitted and self._seats.acquire(blocking=False):
            self.admitted, self._admit_by = True, math.inf
        return self.admitted

    def drop(self) -> None:
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        if self.admitted:
            self._seats.release()
        self.socket.close()


class _Tls:
    """Unlike an ``SSLSocket``, this yields many records at a time, and one thread may send as another waits."""

    def __init__(self, connection: socket.socket, context: ssl.SSLContext) -> None:
        self._socket = connection
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._lock = threading.Lock()
        while not self._shake_hands():
            if not (data := connection.recv(_TLS_CHUNK)):
                raise EOFError
            self._incoming.write(data)

    def _shake_hands(self) -> bool:
        try:
            self._session.do_handshake()
        except ssl.SSLWantReadError:
            return False
        finally:
            self._socket.sendall(self._outgoing.read())  # After a failure, this tells the peer why.
        return True

    def receive_into(self, view: memoryview) -> int:
        filled, data = 0, b""
        while True:
            with self._lock, suppress(ssl.SSLWantReadError):
                self._incoming.write(data)
                if self._outgoing.pending > 4 * _TLS_CHUNK:
                    raise ProtocolError("it keeps asking for new TLS keys")
                while filled < len(view) and (count := self._read(view[filled:])):
                    filled += count
                return filled
            if filled or not (data := self._socket.recv(_TLS_CHUNK)):
                return filled

    def _read(self, view: memoryview) -> int:
        count: int = self._session.read(len(view), view)  # type: ignore[arg-type, assignment, unused-ignore]
        return count

    def send(self, pieces: Sequence[Piece]) -> None:
        data = memoryview(b"".join(pieces))
        for at in range(0, len(data), _TLS_CHUNK):
            with self._lock:
                self._session.write(data[at : at + _TLS_CHUNK])
                records = self._outgoing.read()
            self._socket.sendall(records)
