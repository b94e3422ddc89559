"""Text as numbered runs of whole lines, parsed on several threads."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from blockprot.errors import InputError
from blockprot.parallel import processors
from blockprot.traces.source import CHUNK_BYTES, Source

Result = TypeVar("Result")

COMMENT = r"^```|^#(?:[^A-Z]|[A-Z]?$|[A-Z][^A-Z/])"
"""Not a spreadsheet's #DIV/0! or #N/A, which is a bad field."""

_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_TAR_MAGIC = re.compile(rb"(?<=\0)ustar(?:\x0000|  \0)")
_TAR_MAGIC_AT = 257
_TAR_HEADER = 512


@dataclass(frozen=True)
class Lines:
    text: bytes
    first: int
    """The number of the first line, counted from 1."""
    count: int
    ended: bool = True
    """False for a last line that has no line end, which comes alone."""


def head_lines(source: Source) -> list[str]:
    """The first lines, trimmed."""
    lines = decode(_cleaned(_with_line_feeds(source.head, source.head))).split("\n")
    return [line.strip() for line in lines[:1000]]


def decode(text: bytes) -> str:
    """Only names and titles are ever outside ASCII, so a legacy code page changes no figure."""
    try:
        decoded = text.decode()
    except UnicodeDecodeError:
        decoded = text.decode(errors="surrogateescape").translate(_LEGACY)
    return decoded.replace("\ufeff", "").replace("\xa0", " ")


def split_lines(source: Source) -> Iterator[Lines]:
    number, rest = 1, b""
    for chunk in source.chunks():
        chunk = _with_line_feeds(chunk, source.head)
        end = chunk.rfind(b"\n") + 1
        if end:
            text = _cleaned(b"".join((rest, memoryview(chunk)[:end])))
            count = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
            yield Lines(text, number, count)
            number += count
        rest = chunk[end:] if end else rest + chunk
        if len(rest) > 4 * CHUNK_BYTES:
            raise InputError(f"{source.name}, line {number}: the line is too long to be a request.")
    if rest := _cleaned(rest).strip(b" \t\x1a"):
        yield Lines(rest, number, 1, ended=rest.endswith(b"\r"))


def parse_ahead(parse: Callable[[Lines], Result], runs: Iterator[Lines]) -> Iterator[Result]:
    """In order. The head is parsed alone, so that a file waiting for its turn in a merge holds no threads."""
    for head in runs:
        yield parse(head)
        yield from _in_threads(parse, runs)


def _in_threads(parse: Callable[[Lines], Result], runs: Iterable[Lines]) -> Iterator[Result]:
    threads = min(processors(), 4)
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for run in runs:
            pending.append(pool.submit(parse, run))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _with_line_feeds(chunk: bytes, head: bytes) -> bytes:
    return chunk.replace(b"\r", b"\n") if b"\n" not in head else chunk


def _cleaned(text: bytes) -> bytes:
    """Drops tar's headers and padding, so that an archive of text files reads as their concatenation."""
    if b"\0" not in text:
        return text
    kept, start = [], 0
    for magic in _TAR_MAGIC.finditer(text):
        header = magic.start() - _TAR_MAGIC_AT
        kept.append(text[start : max(header, start)])
        start = header + _TAR_HEADER
    return b"".join([*kept, text[start:]]).replace(b"\0", b"")
