"""HP Labs' SRT traces: a text header up to a form feed, then big-endian records."""

import re
from collections.abc import Iterator

import numpy as np

from blockprot.errors import InputError
from blockprot.traces.events import Events, Findings, Parser, numbered_volumes
from blockprot.traces.options import TraceOptions
from blockprot.traces.records import Framing, read_records
from blockprot.traces.requests import SECOND_NS, Ints, Op, Requests
from blockprot.traces.source import Source

_NAMES = "size id sec usec start stop bytes block device driver cylinder flags"
_RECORD = np.dtype([(name, ">u4") for name in _NAMES.split()])
_LARGEST_RECORD = 1 << 16
_REQUEST = 1
_DISKS = 256


def is_srt(head: bytes) -> bool:
    return head.startswith(b"$$TR_IOREC")


def srt_parser(source: Source, options: TraceOptions) -> Parser:
    header, ended, _ = source.head.partition(b"\f")
    if not ended:
        raise InputError(f"{source.name} has no SRT header ending in a form feed.")
    sectors = np.full(_DISKS, options.offset_bytes(0)) if options.offset_unit else _sector_sizes(header)

    def read(findings: Findings) -> Iterator[Events]:
        for batch in read_records(source, Framing("srt", _RECORD, _size, len(header) + 1), findings):
            wanted = batch.fields["id"] & 0xFFFF == _REQUEST
            findings.counts["other_ops"] += int(np.count_nonzero(~wanted))
            batch = batch.where(wanted)
            disk, length = batch.column("device") >> 8 & 0xFF, batch.column("bytes")
            batch.reject(
                sectors[disk] == 0, "the header has no sector size for this disk; give --offset-unit"
            )
            offset = batch.offsets(batch.column("block"), sectors[disk], length)
            times = batch.times("sec", SECOND_NS) + batch.times("usec", 10**3)
            ops = np.where(batch.column("flags") & 1, Op.READ, Op.WRITE).astype(np.uint8)
            volume, names = numbered_volumes(disk, str)
            yield Events(Requests(times, volume, ops, offset, length), names)

    return Parser("srt", read)


def _size(data: bytes, at: int) -> int:
    size = int.from_bytes(data[at : at + 4], "big")
    return size if size <= _LARGEST_RECORD else 0


def _sector_sizes(header: bytes) -> Ints:
    """By disk. One that the header leaves out is like the rest, if they all agree."""
    stated = {int(size) for size in re.findall(rb"sectorsize\s*=\s*(\d{1,6})", header)}
    sizes = np.full(_DISKS, stated.pop() if len(stated) == 1 else 0)
    disks = re.split(rb"(\d+)\s*->\s*\{\s*disktype", header)
    for disk, description in zip(disks[1::2], disks[2::2], strict=True):
        if int(disk) < _DISKS and (size := re.search(rb"sectorsize\s*=\s*(\d{1,6})", description)):
            sizes[int(disk)] = int(size[1])
    return sizes
