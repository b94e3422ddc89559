"""Cuts a binary trace into records. A bad one is named by its place in the file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from blockprot.errors import InputError
from blockprot.traces.events import Findings, out_of_range
from blockprot.traces.requests import Flags, Ints
from blockprot.traces.source import Source


@dataclass(frozen=True)
class Framing:
    format: str
    fields: np.dtype[Any]
    """What every record starts with."""
    size: Callable[[bytes, int], int] | None = None
    """The whole size of the record at a place, or 0 if there is none there. None if all are the same."""
    start: int = 0


@dataclass(frozen=True)
class Records:
    source: Source
    format: str
    fields: NDArray[Any]
    place: Ints

    def column(self, name: str) -> Ints:
        return self.fields[name].astype(np.int64)

    def where(self, keep: Flags) -> "Records":
        return Records(self.source, self.format, self.fields[keep], self.place[keep])

    def reject(self, bad: Flags, reason: str) -> None:
        if bad.any():
            raise _damaged(self.source, self.format, int(self.place[bad.argmax()]), reason)

    def times(self, name: str, tick_ns: int) -> Ints:
        ticks = self.column(name)
        self.reject((ticks < 0) | (ticks >= (1 << 62) // tick_ns), "the time is out of range")
        return ticks * tick_ns

    def offsets(self, offset: Ints, unit: int | Ints, length: Ints) -> Ints:
        self.reject(out_of_range(offset, unit, length, 1), "the offset or the length is out of range")
        return offset * unit


def read_records(source: Source, framing: Framing, findings: Findings) -> Iterator[Records]:
    width = framing.fields.itemsize
    data, base, at = b"", 0, framing.start
    for chunk in source.chunks():
        data += chunk
        if framing.size is None:
            starts = np.arange(at, len(data) - width + 1, width)
            at += width * len(starts)
        else:
            found = []
            while at + width <= len(data) and at + (size := framing.size(data, at)) <= len(data):
                if size < width:
                    raise _damaged(source, framing.format, base + at, "no record starts here")
                found.append(at)
                at += size
            starts = np.array(found, np.int64)
        if len(starts):
            fields = sliding_window_view(np.frombuffer(data, np.uint8), width)[starts].view(framing.fields)
            yield Records(source, framing.format, fields[:, 0], base + starts)
        data, base, at = data[at:], base + at, 0
    if data:
        findings.warn(f"{source.name}, byte {base}: the last record is cut off, and was left out.")


def _damaged(source: Source, format: str, place: int, reason: str) -> InputError:
    return InputError(f"{source.name}, byte {place}: {reason} (read as {format}).")
