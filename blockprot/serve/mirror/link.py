"""Checksummed messages over a socket, with a heartbeat.

Both ends ping while they are busy, so silence always means a lost link and never just slow work.
"""

import select
import socket
import ssl
import struct
import threading
import time
from contextlib import suppress
from typing import TypeVar

import msgspec
import xxhash

from blockprot.errors import BlockprotError
from blockprot.serve.mirror.messages import Message, Ping, Refusal
from blockprot.serve.peer import ProtocolError

M = TypeVar("M")

LONGEST_PAYLOAD = 8 << 20

_HEAD = struct.Struct("<4sIIQ")  # magic, the lengths of the message and its payload, their checksum
_MAGIC = b"BPMR"
_LONGEST_MESSAGE = 1 << 20
_RECEIVE_BYTES = 256 << 10
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)

_decoder = msgspec.msgpack.Decoder(Message)


class RefusedError(BlockprotError):
    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.reason)
        self.refusal = refusal


def frame(message: Message, payload: bytes = b"") -> bytes:
    body = msgspec.msgpack.encode(message)
    checksum = xxhash.xxh3_64_intdigest(payload, xxhash.xxh3_64_intdigest(body))
    return _HEAD.pack(_MAGIC, len(body), len(payload), checksum) + body + payload


def unframe(inbox: bytearray) -> tuple[Message, bytes] | None:
    """Takes the first message out of the inbox, if all of it is there."""
    if len(inbox) < _HEAD.size:
        return None
    magic, length, payload_length, checksum = _HEAD.unpack_from(inbox)
    if magic != _MAGIC or length > _LONGEST_MESSAGE or payload_length > LONGEST_PAYLOAD:
        raise ProtocolError("it does not speak the mirror protocol")
    middle, end = _HEAD.size + length, _HEAD.size + length + payload_length
    if len(inbox) < end:
        return None
    with memoryview(inbox) as view:
        body, payload = bytes(view[_HEAD.size : middle]), bytes(view[middle:end])
    del inbox[:end]
    if xxhash.xxh3_64_intdigest(payload, xxhash.xxh3_64_intdigest(body)) != checksum:
        raise ProtocolError("a message was damaged on its way")
    try:
        return _decoder.decode(body), payload
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ProtocolError(f"it sent a malformed message ({error})") from None


class Link:
    """One thread sends and receives. Any may ``drop`` it."""

    def __init__(
        self, connection: socket.socket, timeout_s: float, bytes_per_second: float | None = None
    ) -> None:
        connection.setblocking(False)
        self.timeout_s = timeout_s
        self.bytes_sent = 0
        self._socket = connection
        self._rate = bytes_per_second
        self._paid_until = 0.0
        self._inbox = bytearray()
        self._heard = time.monotonic()
        self._dropped = threading.Event()
        self._calling = threading.Lock()  # A TLS session takes one call at a time.
        self._sending = threading.Lock()
        self._heart = threading.Thread(target=self._beat, name="heartbeat", daemon=True)

    def start_heartbeat(self) -> None:
        self._heart.start()

    def send(self, message: Message, payload: bytes = b"") -> None:
        data = memoryview(frame(message, payload))
        piece = max(512, int(self._rate * min(0.05, self.timeout_s / 8))) if self._rate else len(data)
        with self._sending:
            for at in range(0, len(data), piece):
                self._pay(len(data[at : at + piece]))
                self._send_all(data[at : at + piece])

    def receive(self) -> tuple[Message, bytes]:
        while not (found := self.poll()):
            self.wait()
        return found

    def expect(self, kind: type[M]) -> tuple[M, bytes]:
        message, payload = self.receive()
        if not isinstance(message, kind):
            raise ProtocolError(f"it sent {type(message).__name__} in place of {kind.__name__}")
        return message, payload

    def poll(self) -> tuple[Message, bytes] | None:
        """The next message, if it has arrived."""
        while (found := unframe(self._inbox)) or self._take_in():
            if found and isinstance(found[0], Refusal):
                raise RefusedError(found[0])
            if found and not isinstance(found[0], Ping):
                return found
        return None

    def wait(self, also: int | None = None, events: int = select.POLLIN, most_s: float | None = None) -> None:
        """Until the socket, or another descriptor, is ready. Call it only once ``poll`` has found nothing."""
        left = self._heard + self.timeout_s - time.monotonic()
        if left <= 0:
            raise TimeoutError(f"nothing was heard for {self.timeout_s:g} s")
        waiting = select.poll()
        waiting.register(self._socket, events)
        if also is not None:
            waiting.register(also, select.POLLIN)
        waiting.poll(1000 * (left if most_s is None else min(left, most_s)))

    def drop(self) -> None:
        self._dropped.set()
        with suppress(OSError):
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)

    def close(self) -> None:
        self.drop()
        if self._heart.ident:
            self._heart.join()
        self._socket.close()

    def _take_in(self) -> bool:
        if self._dropped.is_set():
            raise EOFError
        if len(self._inbox) > 2 * LONGEST_PAYLOAD:
            raise ProtocolError("it sends without listening")
        try:
            with self._calling:
                data = self._socket.recv(_RECEIVE_BYTES)
        except _WOULD_BLOCK:
            return False
        if not data:
            raise EOFError
        self._inbox += data
        self._heard = time.monotonic()
        return True

    def _send_all(self, data: memoryview) -> None:
        while data := data[self._send_some(data) :]:
            if not self._take_in():
                self.wait(events=select.POLLIN | select.POLLOUT)

    def _send_some(self, data: memoryview) -> int:
        try:
            with self._calling:
                sent = self._socket.send(data)
        except _WOULD_BLOCK:
            return 0
        self.bytes_sent += sent
        return sent

    def _pay(self, length: int) -> None:
        if self._rate:
            now = time.monotonic()
            self._paid_until = max(self._paid_until, now - 0.05) + length / self._rate
            if self._paid_until > now and self._dropped.wait(self._paid_until - now):
                raise EOFError

    def _beat(self) -> None:
        writable = select.poll()
        writable.register(self._socket, select.POLLOUT)
        while not self._dropped.wait(self.timeout_s / 5):
            if not (writable.poll(0) and self._sending.acquire(blocking=False)):
                continue  # Other bytes are on their way, and they do as well.
            try:
                ping = memoryview(frame(Ping()))
                if self._send_some(ping) < len(ping):
                    self.drop()
            except OSError:
                return
            finally:
                self._sending.release()
