"""The bytes of one trace file: decompressed, and in UTF-8 if they are text."""

import bz2
import codecs
import itertools
import lzma
import sys
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import zstandard

from blockprot.errors import InputError

STANDARD_INPUT = Path("-")
HEAD_BYTES = 64 << 10
CHUNK_BYTES = 2 << 20

# Small, because one read may unpack to a thousand times its size.
_READ_BYTES = 64 << 10

_UNPACKERS: Mapping[bytes, Callable[[], Any]] = {
    b"\x1f\x8b\x08": lambda: zlib.decompressobj(wbits=31),
    b"\x28\xb5\x2f\xfd": lambda: zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj(),
    b"\x50\x2a\x4d\x18": lambda: zstandard.ZstdDecompressor().decompressobj(),
    b"BZh": bz2.BZ2Decompressor,
    b"\xfd7zXZ\0": lzma.LZMADecompressor,
}

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Source:
    """The head is kept for detection. The file is closed until more is wanted, as there may be thousands."""

    def __init__(self, path: Path, among: int = 1) -> None:
        self._chunk_bytes = max(CHUNK_BYTES // among, 2 * HEAD_BYTES)
        self.path = path
        self.name = "standard input" if path == STANDARD_INPUT else str(path)
        self.rereadable = path != STANDARD_INPUT and path.is_file()
        self.size = path.stat().st_size if self.rereadable else None
        self.position = 0
        self.ends_early = False
        stream = self._open()
        self.head = next(stream, b"")
        self._pipe = None if self.rereadable else stream
        if self.rereadable:
            stream.close()

    def chunks(self) -> Iterator[bytes]:
        """The head, then the rest."""
        if self._pipe is None and not self.rereadable:
            raise InputError(f"{self.name} can be read only once; save the trace to a file first.")
        pipe, self._pipe = self._pipe, None
        yield self.head
        yield from pipe or itertools.islice(self._open(), 1, None)

    def _open(self) -> Generator[bytes, None, None]:
        self.position = 0
        with nullcontext(sys.stdin.buffer) if self.path == STANDARD_INPUT else self.path.open("rb") as file:
            first = file.read(_READ_BYTES)
            unpacker = next((new for magic, new in _UNPACKERS.items() if first.startswith(magic)), None)
            rest = iter(lambda: file.read(_READ_BYTES if unpacker else self._chunk_bytes), b"")
            pieces = self._counted(itertools.chain([first], rest))
            plain = self._unpacked(pieces, unpacker) if unpacker else pieces
            yield from _as_utf8(_regrouped(plain, self._chunk_bytes))

    def _counted(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            self.position += len(piece)
            yield piece

    def _unpacked(self, pieces: Iterable[bytes], new: Callable[[], Any]) -> Iterator[bytes]:
        """Unlike the standard file objects, this gives up all that precedes a cut, and reports the cut."""
        unpacker = new()
        for piece in pieces:
            while piece := piece.lstrip(b"\0") if unpacker.eof else piece:
                if unpacker.eof:
                    unpacker = new()
                try:
                    yield unpacker.decompress(piece)
                except (OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
                    raise InputError(f"{self.name}: the compressed data is damaged ({error}).") from error
                piece = unpacker.unused_data if unpacker.eof else b""
        self.ends_early = not unpacker.eof


def _regrouped(pieces: Iterable[bytes], chunk_bytes: int) -> Iterator[bytes]:
    held: list[bytes] = []
    size, wanted = 0, HEAD_BYTES
    for piece in pieces:
        held.append(piece)
        size += len(piece)
        if size >= wanted:
            yield b"".join(held)
            held, size, wanted = [], 0, chunk_bytes
    if size:
        yield b"".join(held)


def _as_utf8(chunks: Iterator[bytes]) -> Iterator[bytes]:
    head = next(chunks, b"")
    encoding = _encoding(head)
    chunks = itertools.chain([head], chunks)
    if encoding is None:
        return chunks
    return (text.encode() for text in codecs.iterdecode(chunks, encoding, errors="replace"))


def _encoding(head: bytes) -> str | None:
    """None for plain bytes. Text without a mark gives itself away by the zero beside each ASCII letter."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    start = head[:256]
    for letters, zeros, encoding in (
        (start[::2], start[1::2], "utf-16-le"),
        (start[1::2], start[::2], "utf-16-be"),
    ):
        if letters and 0 not in letters and zeros.count(0) > 0.9 * len(zeros):
            return encoding
    return None
