"""The transmission phase, in batches.

One ``recv`` takes every request that is waiting. Their writes become one journal append, their reads one
scattered read, and their replies one ``send``. The protocol allows that, since requests in flight together
have no order. Flushes go to a second thread, so that requests behind them do not wait for the disk.

No buffer holds more than a piece. Larger requests and replies pass through piece by piece.
"""

import errno
import itertools
import mmap

from blockprot import kernels
from blockprot.errors import InputError
from blockprot.serve.nbd import wire
from blockprot.serve.nbd.flusher import Flusher
from blockprot.serve.nbd.handshake import Session
from blockprot.serve.nbd.wire import Chunk
from blockprot.serve.peer import Peer, Piece, ProtocolError, Stream

PIECE = 1 << 20

_HEADER = wire.REQUEST.size
_LOOK_AHEAD = 256 << 10
"""The most that is received before the headers are looked at. It bounds what may have to be moved."""
_BATCH = 128
"""The most requests in a batch, since even one of a single byte costs a whole block of memory."""

_FLAGS = {
    wire.READ: wire.FUA,
    wire.WRITE: wire.FUA,
    wire.FLUSH: wire.FUA,
    wire.TRIM: wire.FUA,
    wire.WRITE_ZEROES: wire.FUA | wire.NO_HOLE | wire.FAST_ZERO,
    wire.BLOCK_STATUS: wire.FUA | wire.REQ_ONE,
}
"""The commands, and the flags that each may carry."""

_simple = wire.SIMPLE_REPLY.pack


class Transmission:
    def __init__(self, stream: Stream, session: Session) -> None:
        self._stream = stream
        self._export = session.export
        self._structured = session.structured
        self._contexts = session.contexts
        self._flusher = Flusher(stream, session.export)
        # Mapped rather than allocated, so that it takes memory only as far as it is used, and gives it back.
        self._buffer = memoryview(mmap.mmap(-1, _HEADER + PIECE, mmap.MAP_PRIVATE))
        self._native_replies = memoryview(mmap.mmap(-1, _HEADER + PIECE, mmap.MAP_PRIVATE))
        self._at = self._end = 0
        """The bytes that are received and not yet taken."""
        self._writes: list[tuple[int, memoryview]] = []
        self._writers: list[int] = []
        self._forced: set[int] = set()
        """The cookies of those writes, and those among them with FUA."""
        self._reads: list[tuple[int, int]] = []
        self._readers: list[int] = []
        self._flushes: list[int] = []
        self._replies: list[Piece] = []
        self._open = True

    def run(self) -> None:
        try:
            while self._open:
                missing = self._take_requests()
                self._finish_batch()
                if missing and not self._run_natively():
                    self._receive(missing)
        finally:
            self._flusher.wait()

    def _run_natively(self) -> bool:
        """Lets native code answer plain requests for as long as it can. True if it left something to look at."""
        lane, socket = self._export.lane, self._stream.bare_socket if isinstance(self._stream, Peer) else None
        # Its replies would not wait their turn with the flusher's.
        if not (kernels.serve_nbd and lane and socket and self._at == self._end) or self._flusher.busy:
            return False
        self._at, self._end, sent, replied = kernels.serve_nbd(
            lane, socket.fileno(), self._structured, self._buffer, self._at, self._end, self._native_replies
        )
        if sent < replied:
            self._stream.send([self._native_replies[sent:replied]])
        return self._at < self._end or sent < replied

    def _receive(self, missing: int) -> None:
        """Waits for at least so many more bytes."""
        buffer, held = self._buffer, self._end - self._at
        if held and self._at:
            buffer[:held] = buffer[self._at : self._end]
        room = buffer[held : max(held + missing, _LOOK_AHEAD)]
        self._at, self._end = 0, held + self._stream.receive_into(room, missing, idle=not held)

    def _take_requests(self) -> int:
        """Gathers a batch from the buffer. Returns how many bytes the next request lacks."""
        buffer, at, end, unpack = self._buffer, self._at, self._end, wire.REQUEST.unpack_from
        read_room, padding, missing = PIECE, self._export.block_size, 0
        for _ in range(_BATCH):
            if end - at < _HEADER:
                missing = at + _HEADER - end
                break
            magic, flags, command, cookie, offset, length = unpack(buffer, at)
            if magic != wire.REQUEST_MAGIC:
                raise ProtocolError("a request has the wrong magic number")
            if command == wire.WRITE and flags <= wire.FUA and 0 < length <= PIECE:
                stop = at + _HEADER + length
                if stop > end:
                    missing = stop - end
                    break
                self._writes.append((offset, buffer[at + _HEADER : stop]))
                self._writers.append(cookie)
                if flags:
                    self._forced.add(cookie)
                at = stop
            elif command == wire.READ and flags <= wire.FUA and 0 < length <= PIECE:
                if length > read_room:
                    break
                read_room -= length + padding
                self._reads.append((offset, length))
                self._readers.append(cookie)
                at += _HEADER
            elif command == wire.FLUSH and flags <= wire.FUA:
                self._flushes.append(cookie)
                at += _HEADER
            else:
                self._at = at + _HEADER
                self._finish_batch()
                self._handle_alone(flags, command, cookie, offset, length)
                return 0
        self._at = at
        return missing

    def _finish_batch(self) -> None:
        if self._writes:
            self._write(self._writes, self._writers)
            self._writes, self._writers = [], []
            self._forced.clear()
        if self._flushes:
            self._flusher.add(self._flushes)
            self._flushes = []
        if self._reads:
            self._read(self._reads, self._readers)
            self._reads, self._readers = [], []
        if self._replies:
            self._send()

    def _send(self) -> None:
        replies, self._replies = self._replies, []
        self._stream.send(replies)

    def _write(self, writes: list[tuple[int, memoryview]], cookies: list[int]) -> None:
        try:
            self._export.write_many(writes)
        except Exception as error:
            if isinstance(error, InputError) and len(writes) > 1:  # One is out of range, and none was made.
                for write, cookie in zip(writes, cookies, strict=True):
                    self._write([write], [cookie])
            else:
                for cookie in cookies:
                    self._fail(cookie, error, writing=True)
            return
        if forced := self._forced:
            self._flushes += [cookie for cookie in cookies if cookie in forced]
            cookies = [cookie for cookie in cookies if cookie not in forced]
        for cookie in cookies:
            self._replies.append(_simple(wire.SIMPLE_MAGIC, 0, cookie))

    def _read(self, ranges: list[tuple[int, int]], cookies: list[int]) -> None:
        try:
            found = self._export.read_many(ranges)
        except Exception as error:
            if len(ranges) == 1:
                self._fail(cookies[0], error, writing=False)
            else:  # Only those at fault should fail.
                for each, cookie in zip(ranges, cookies, strict=True):
                    self._read([each], [cookie])
            return
        replies = self._replies
        if self._structured:
            pack, magic, kind = wire.DATA_CHUNK.pack, wire.CHUNK_MAGIC, int(Chunk.OFFSET_DATA)
            for (offset, length), cookie, data in zip(ranges, cookies, found, strict=True):
                replies += pack(magic, wire.DONE, kind, cookie, 8 + length, offset), data
        else:
            for cookie, data in zip(cookies, found, strict=True):
                replies += _simple(wire.SIMPLE_MAGIC, 0, cookie), data

    def _handle_alone(self, flags: int, command: int, cookie: int, offset: int, length: int) -> None:
        """Requests that are rare, large or wrong."""
        if command == wire.DISC:
            self._open = False
            return
        if command == wire.WRITE and length > wire.LARGEST_PAYLOAD:
            raise ProtocolError(f"it sent a write of {length:,} bytes")
        refusal = self._refusal(flags, command, offset, length)
        if refusal:
            self._export.exports.failed_requests += 1
        if command == wire.WRITE:
            refusal = self._write_pieces(offset, length, refusal)
        elif not refusal and command in (wire.TRIM, wire.WRITE_ZEROES):
            try:
                self._export.zero(offset, length)
            except Exception as error:
                refusal = self._export.exports.errno_of(error, writing=True)

        if refusal:
            self._refuse(cookie, refusal)
        elif command == wire.READ:
            self._read_pieces(cookie, offset, length)
        elif command == wire.BLOCK_STATUS:
            self._block_status(cookie, offset, length, one=bool(flags & wire.REQ_ONE))
        elif flags & wire.FUA:
            self._flushes.append(cookie)
        else:
            self._replies.append(_simple(wire.SIMPLE_MAGIC, 0, cookie))

    def _refusal(self, flags: int, command: int, offset: int, length: int) -> int:
        if command not in _FLAGS or flags & ~_FLAGS[command] or not length:
            return errno.EINVAL
        if self._export.read_only and command in (wire.WRITE, wire.TRIM, wire.WRITE_ZEROES):
            return errno.EPERM
        if offset + length > self._export.size:
            return errno.ENOSPC if command in (wire.WRITE, wire.WRITE_ZEROES) else errno.EINVAL
        if command == wire.READ and length > wire.LARGEST_PAYLOAD:
            return errno.EINVAL
        return errno.EINVAL if command == wire.BLOCK_STATUS and not self._contexts else 0

    def _write_pieces(self, offset: int, length: int, refusal: int) -> int:
        """Takes the whole payload even if it is refused, so that the next request can be found."""
        for start, count in self._pieces(offset, length):
            if (held := self._end - self._at) < count:
                self._receive_payload(held, count)
            self._at += count
            if not refusal:
                try:
                    self._export.write_many([(start, self._buffer[self._at - count : self._at])])
                except Exception as error:
                    refusal = self._export.exports.errno_of(error, writing=True)
        return refusal

    def _receive_payload(self, held: int, count: int) -> None:
        self._buffer[:held] = self._buffer[self._at : self._end]
        self._stream.receive_into(self._buffer[held:count], count - held)
        self._at, self._end = 0, count

    def _read_pieces(self, cookie: int, offset: int, length: int) -> None:
        pieces = self._pieces(offset, length)
        if not self._structured:
            # No error can follow a simple reply's header, so everything is read once just to check it.
            try:
                for piece in pieces:
                    self._export.read_many([piece])
            except Exception as error:
                self._fail(cookie, error, writing=False)
                return
            self._flusher.wait()  # Its replies must not land in the middle of this one.
            self._replies.append(_simple(wire.SIMPLE_MAGIC, 0, cookie))
        for start, count in pieces:
            if self._structured:
                flags = wire.DONE * (start + count == offset + length)
                head = wire.DATA_CHUNK.pack(
                    wire.CHUNK_MAGIC, flags, Chunk.OFFSET_DATA, cookie, 8 + count, start
                )
                self._replies.append(head)
            try:
                self._replies += self._export.read_many([(start, count)])
            except Exception as error:
                if not self._structured:
                    raise ProtocolError(f"a read failed after its reply had begun ({error})") from error
                self._replies.clear()
                self._fail(cookie, error, writing=False)
                return
            self._send()

    def _pieces(self, offset: int, length: int) -> list[tuple[int, int]]:
        """Cut between blocks, so that none is ever left half written."""
        end = offset + length
        cuts = [offset, *range(offset - offset % self._export.block_size + PIECE, end, PIECE), end]
        return [(start, stop - start) for start, stop in itertools.pairwise(cuts)]

    def _block_status(self, cookie: int, offset: int, length: int, *, one: bool) -> None:
        try:
            self._export.exports.check_open()
            found = [context.describe(self._export, offset, length, one=one) for context in self._contexts]
        except Exception as error:
            self._fail(cookie, error, writing=False)
            return
        for number, descriptors in enumerate(found):
            flags = wire.DONE * (number == len(found) - 1)
            head = wire.CHUNK.pack(wire.CHUNK_MAGIC, flags, Chunk.BLOCK_STATUS, cookie, 4 + len(descriptors))
            self._replies += head, number.to_bytes(4), descriptors

    def _fail(self, cookie: int, error: Exception, *, writing: bool) -> None:
        self._refuse(cookie, self._export.exports.errno_of(error, writing=writing))

    def _refuse(self, cookie: int, number: int) -> None:
        if self._structured:
            head = wire.CHUNK.pack(wire.CHUNK_MAGIC, wire.DONE, Chunk.ERROR, cookie, 6)
            self._replies.append(head + wire.ERRORS[number].to_bytes(4) + bytes(2))
        else:
            self._replies.append(_simple(wire.SIMPLE_MAGIC, wire.ERRORS[number], cookie))
