"""The commands that read, write and map sectors (SBC-3)."""

import struct
from typing import NamedTuple

import numpy as np

from blockprot.history.extents import Extents
from blockprot.serve.iscsi.scsi import sense
from blockprot.serve.iscsi.scsi.sense import failure, invalid_field
from blockprot.serve.iscsi.scsi.unit import TRANSFER_BYTES, UNMAP_RANGES, UNMAP_SECTORS, Nexus, Request
from blockprot.serve.peer import Piece

FUA = 0x08

_LAYOUTS = {0: (1, 3, 4, 1), 1: (2, 4, 7, 2), 2: (2, 4, 7, 2), 4: (2, 8, 10, 4), 5: (2, 4, 6, 4)}
"""By the top three bits of the opcode: the place and the width of the address, then of the count."""

_MAPPED, _DEALLOCATED = 0, 1
_FIRST_LOOK_BLOCKS = 4096
_MOST_SECTORS = 0xFFFFFFFF


class _Span(NamedTuple):
    offset: int
    length: int


def _span(nexus: Nexus, lba: int, count: int) -> _Span:
    if lba + count > nexus.sectors:
        raise failure(sense.LBA_OUT_OF_RANGE)
    return _Span(lba * nexus.unit.sector_size, count * nexus.unit.sector_size)


def _count_byte(request: Request) -> int:
    return _LAYOUTS[request.cdb[0] >> 5][2]


def _addressed(request: Request) -> _Span:
    group = request.cdb[0] >> 5
    lba, count = request.field(*_LAYOUTS[group][:2]), request.field(*_LAYOUTS[group][2:])
    if group == 0:
        lba, count = lba & 0x1FFFFF, count or 256
    return _span(request.nexus, lba, count)


def _transferred(request: Request) -> _Span:
    span = _addressed(request)
    if span.length > TRANSFER_BYTES:
        raise invalid_field(_count_byte(request))
    return span


def _whole_sectors(request: Request, length: int) -> memoryview:
    """If the initiator sent less than the CDB names, the residual tells it what was left undone."""
    data = request.take(length)
    if len(data) % request.nexus.unit.sector_size:
        raise failure(sense.INVALID_FIELD_IN_INFORMATION_UNIT)
    return data


def _honour_fua(request: Request) -> None:
    if request.cdb[0] >> 5 and request.cdb[1] & FUA:
        request.nexus.export.flush()


def _compare(found: Piece, expected: Piece) -> None:
    differs = np.frombuffer(found, np.uint8) != np.frombuffer(expected, np.uint8)
    if differs.any():
        raise failure(sense.MISCOMPARE, int(differs.argmax()))


def read(request: Request) -> Piece:
    span = _transferred(request)
    _honour_fua(request)
    return request.nexus.export.read_many([span])[0] if span.length else b""


def write(request: Request) -> None:
    span = _transferred(request)
    if data := _whole_sectors(request, span.length):
        request.nexus.export.write_many([(span.offset, data)])
    _honour_fua(request)


def verify(request: Request) -> None:
    """Every read checks the blocks' checksums, so reading is verifying."""
    span, sector_size = _transferred(request), request.nexus.unit.sector_size
    byte_check = request.cdb[1] >> 1 & 3
    if byte_check == 2:
        raise invalid_field(1)
    if not span.length:
        return
    [found] = request.nexus.export.read_many([span])
    if byte_check == 1:
        _compare(found, request.take_exactly(span.length, _count_byte(request)))
    elif byte_check == 3:
        _compare(found, request.take_exactly(sector_size, 1) * (span.length // sector_size))


def write_and_verify(request: Request) -> None:
    """The journal checksums what it is given, so all that is left of verifying is to reach the medium."""
    write(request)
    request.nexus.export.flush()


def compare_and_write(request: Request) -> None:
    span = _span(request.nexus, request.field(2, 8), request.cdb[13])
    data = request.take_exactly(2 * span.length, 13)
    if data:
        expected = data[: span.length]
        _compare(request.nexus.export.compare_and_write(span.offset, expected, data[span.length :]), expected)
        _honour_fua(request)


def write_same(request: Request) -> None:
    """Zeros always become a hole, and anything else is written, whether or not UNMAP is set."""
    span, export, sector_size = _transferred(request), request.nexus.export, request.nexus.unit.sector_size
    if not span.length:
        raise invalid_field(_count_byte(request))  # It would mean "to the end of the disk".
    no_data = request.cdb[1] & 1
    pattern = request.take_exactly(0 if no_data else sector_size, 1)
    if any(pattern):
        export.write_many([(span.offset, pattern * (span.length // sector_size))])
    else:
        export.zero(*span)


def unmap(request: Request) -> None:
    data = request.take(request.field(7, 2))
    if not request.wanted:
        return
    if len(data) < max(8, request.wanted):
        raise failure(sense.PARAMETER_LIST_LENGTH_ERROR)
    listed = data[8 : 8 + int.from_bytes(data[2:4])]
    ranges = list(struct.iter_unpack(">QI4x", listed[: len(listed) & ~15]))
    spans = [_span(request.nexus, lba, count) for lba, count in ranges]
    if len(ranges) > UNMAP_RANGES or sum(count for _, count in ranges) > UNMAP_SECTORS:
        raise failure(sense.INVALID_FIELD_IN_PARAMETER_LIST)
    # Merged, since a block is freed only when it is zeroed whole.
    for offset, length in Extents((offset, offset + length) for offset, length in spans):
        request.nexus.export.zero(offset, length)


def synchronize_cache(request: Request) -> None:
    _addressed(request)
    request.nexus.export.flush()


def prefetch(request: Request) -> None:
    """GOOD, as against CONDITION MET, says that the sectors were not all cached."""
    _addressed(request)


def read_capacity_10(request: Request) -> bytes:
    return struct.pack(
        ">II", min(max(request.nexus.sectors - 1, 0), _MOST_SECTORS), request.nexus.unit.sector_size
    )


def read_capacity_16(request: Request) -> bytes:
    """A sector is written atomically and alone, so it is also the physical block. Block Limits names the best size."""
    thin_and_zeroed = 0xC000
    last = max(request.nexus.sectors - 1, 0)
    return struct.pack(">QI2xH16x", last, request.nexus.unit.sector_size, thin_and_zeroed)[
        : request.field(10, 4)
    ]


def get_lba_status(request: Request) -> bytes:
    lba, room = request.field(2, 8), request.field(10, 4)
    _span(request.nexus, lba, 1)
    runs = _runs(request.nexus, lba)[: max(1, (room - 8) // 16)]
    body = b"".join(struct.pack(">QIB3x", *run) for run in runs)
    return (struct.pack(">I4x", len(body) + 4) + body)[:room]


def _runs(nexus: Nexus, lba: int) -> list[tuple[int, int, int]]:
    """Address, count and state, from ``lba`` on. It looks far only over holes, where looking is cheap."""
    export, sector_size = nexus.export, nexus.unit.sector_size
    limit = min(nexus.sectors, lba + _MOST_SECTORS)
    first, blocks = lba * sector_size // export.block_size, _FIRST_LOOK_BLOCKS
    while True:
        end = min(limit, (first + blocks) * export.block_size // sector_size)
        held = export.occupied(first, -(-end * sector_size // export.block_size))
        if held or end == limit:
            break
        blocks *= 8
    runs = []
    for start, count in held:
        begins = max(lba, start * export.block_size // sector_size)
        ends = min(end, -(-(start + count) * export.block_size // sector_size))
        runs += [(lba, begins - lba, _DEALLOCATED), (begins, ends - begins, _MAPPED)]
        lba = ends
    return [run for run in (*runs, (lba, end - lba, _DEALLOCATED)) if run[1]]
