"""The fixed newstyle handshake, in which a client chooses an export and what it wants of it."""

import ssl
import struct
from collections.abc import Callable
from dataclasses import dataclass

from blockprot.errors import BlockprotError, InputError
from blockprot.serve.exports import Export, Exports
from blockprot.serve.nbd import wire
from blockprot.serve.nbd.contexts import Context, listed, selected
from blockprot.serve.nbd.wire import Can, Info, Option, Reply
from blockprot.serve.peer import ProtocolError, Stream, receive

_LONGEST_STRING = 4096
_REPLIES_AT_ONCE = 512

_WRITABLE = Can.FUA | Can.TRIM | Can.WRITE_ZEROES | Can.FAST_ZERO


@dataclass(frozen=True)
class Session:
    """What was agreed."""

    export: Export
    structured: bool
    contexts: tuple[Context, ...]
    """Each one's id is its place here."""


class _RefusedError(Exception):
    def __init__(self, reply: Reply, message: str) -> None:
        super().__init__(message)
        self.reply = reply


class _Fields:
    """Takes an option's data apart."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def number(self, size: int) -> int:
        return int.from_bytes(self._take(size))

    def string(self, length: int | None = None) -> str:
        data = self._take(self.number(4) if length is None else length)
        if len(data) > _LONGEST_STRING:
            raise _RefusedError(Reply.ERR_INVALID, "A string is longer than 4,096 bytes.")
        return data.decode(errors="replace")

    def rest(self) -> str:
        return self.string(len(self._data) - self._at)

    def end(self) -> None:
        if self._at != len(self._data):
            raise _RefusedError(Reply.ERR_INVALID, "The option is longer than its content.")

    def _take(self, length: int) -> bytes:
        self._at += length
        if self._at > len(self._data):
            raise _RefusedError(Reply.ERR_INVALID, "The option is shorter than its content.")
        return self._data[self._at - length : self._at]


class Handshake:
    def __init__(self, stream: Stream, exports: Exports, tls: ssl.SSLContext | None) -> None:
        self._stream = stream
        self._exports = exports
        self._tls = tls
        self._secure = self._structured = self._padded = False
        self._contexts: tuple[str, tuple[Context, ...]] = "", ()
        self._option = 0
        self._replies: list[bytes] = []
        self._session: Session | None = None
        self._handlers: dict[int, Callable[[_Fields], None]] = {
            Option.EXPORT_NAME: self._export_name,
            Option.LIST: self._list,
            Option.STARTTLS: self._start_tls,
            Option.INFO: self._info,
            Option.GO: self._info,
            Option.STRUCTURED_REPLY: self._structured_reply,
            Option.LIST_META_CONTEXT: self._meta_context,
            Option.SET_META_CONTEXT: self._meta_context,
        }

    def run(self) -> Session | None:
        """None if the client leaves without choosing."""
        known = wire.FIXED_NEWSTYLE | wire.NO_ZEROES
        self._stream.send([wire.GREETING, known.to_bytes(2)])
        flags = int.from_bytes(receive(self._stream, 4))
        if flags & ~known:
            raise ProtocolError("it does not speak NBD")
        self._padded = not flags & wire.NO_ZEROES
        while not self._session and self._option != Option.ABORT:
            magic, self._option, length = wire.OPTION.unpack(receive(self._stream, wire.OPTION.size))
            if magic != wire.OPTION_MAGIC:
                raise ProtocolError("an option has the wrong magic number")
            if length > wire.LARGEST_OPTION:
                raise ProtocolError(f"it sent an option of {length:,} bytes")
            try:
                self._handle(_Fields(receive(self._stream, length)))
            except _RefusedError as refusal:
                if self._option == Option.EXPORT_NAME:  # which has no way to say no
                    raise ProtocolError(str(refusal).rstrip(".")) from None
                self._reply(refusal.reply, str(refusal).encode()[:1024].decode(errors="ignore").encode())
            self._send()
        return self._session

    def _handle(self, fields: _Fields) -> None:
        if self._option == Option.ABORT:
            self._reply(Reply.ACK)
        elif self._tls and not self._secure and self._option != Option.STARTTLS:
            raise _RefusedError(Reply.ERR_TLS_REQD, "This server needs TLS with a client certificate.")
        elif self._exports.refusing:
            raise _RefusedError(Reply.ERR_SHUTDOWN, "The server is stopping.")
        elif handler := self._handlers.get(self._option):
            handler(fields)
        else:
            raise _RefusedError(Reply.ERR_UNSUP, f"Option {self._option} is not supported.")

    def _export_name(self, fields: _Fields) -> None:
        export = self._open(fields.rest())
        self._begin(export)
        self._replies.append(struct.pack(">QH", export.size, _flags(export)) + bytes(124 * self._padded))

    def _list(self, fields: _Fields) -> None:
        fields.end()
        for name, description in self._exports.listing():
            self._reply(Reply.SERVER, wire.counted(name) + description.encode())
        self._reply(Reply.ACK)

    def _start_tls(self, fields: _Fields) -> None:
        fields.end()
        if not self._tls:
            raise _RefusedError(Reply.ERR_POLICY, "This server was started without --tls.")
        if self._secure:
            raise _RefusedError(Reply.ERR_INVALID, "TLS has already started.")
        self._reply(Reply.ACK)
        self._send()
        self._stream.start_tls(self._tls)
        self._secure = True

    def _info(self, fields: _Fields) -> None:
        name = fields.string()
        wanted = {fields.number(2) for _ in range(fields.number(2))}
        fields.end()
        export = self._open(name)
        if self._option == Option.GO:
            self._begin(export)
        for kind, data in {
            Info.EXPORT: struct.pack(">QH", export.size, _flags(export)),
            Info.NAME: name.encode(),
            Info.DESCRIPTION: export.description.encode(),
            Info.BLOCK_SIZE: struct.pack(">III", 1, export.block_size, wire.LARGEST_PAYLOAD),
        }.items():
            if kind in wanted or kind == Info.EXPORT:
                self._reply(Reply.INFO, kind.to_bytes(2) + data)
        self._reply(Reply.ACK)

    def _structured_reply(self, fields: _Fields) -> None:
        fields.end()
        self._structured = True
        self._reply(Reply.ACK)

    def _meta_context(self, fields: _Fields) -> None:
        choosing = self._option == Option.SET_META_CONTEXT
        if choosing:
            self._contexts = "", ()
            if not self._structured:
                raise _RefusedError(Reply.ERR_INVALID, "Block status needs structured replies.")
        name = fields.string()
        queries = [fields.string() for _ in range(fields.number(4))]
        fields.end()
        contexts = (selected if choosing else listed)(self._open(name), queries)
        if choosing:
            self._contexts = name, contexts
        for number, context in enumerate(contexts):
            self._reply(Reply.META_CONTEXT, (number * choosing).to_bytes(4) + context.name.encode())
        self._reply(Reply.ACK)

    def _open(self, name: str) -> Export:
        try:
            return self._exports.open(name)
        except (BlockprotError, OSError) as error:
            if not isinstance(error, InputError):
                self._exports.errno_of(error, writing=False)
            raise _RefusedError(Reply.ERR_UNKNOWN, str(error)) from None

    def _begin(self, export: Export) -> None:
        if not self._stream.admit():
            raise _RefusedError(Reply.ERR_POLICY, "The server has as many clients as it allows.")
        name, contexts = self._contexts
        self._session = Session(export, self._structured, contexts if name == export.name else ())

    def _reply(self, kind: Reply, data: bytes = b"") -> None:
        self._replies.append(
            wire.OPTION_REPLY.pack(wire.OPTION_REPLY_MAGIC, self._option, kind, len(data)) + data
        )
        if len(self._replies) >= _REPLIES_AT_ONCE:
            self._send()

    def _send(self) -> None:
        if self._replies:
            self._stream.send([b"".join(self._replies)])
            self._replies.clear()


def _flags(export: Export) -> Can:
    flags = Can.HAS_FLAGS | Can.FLUSH | (Can.READ_ONLY if export.read_only else _WRITABLE)
    return flags | Can.MULTI_CONN if export.stable else flags
