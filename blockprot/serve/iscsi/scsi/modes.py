"""Mode pages. Nothing in them can be changed."""

import struct

from blockprot.serve.iscsi.scsi import sense
from blockprot.serve.iscsi.scsi.sense import failure, invalid_field
from blockprot.serve.iscsi.scsi.unit import Request

_PAGES = {
    0x01: bytes(10),  # error recovery
    0x08: b"\x04" + bytes(17),  # caching: writes need a flush to survive power loss
    0x0A: b"\x00\x10\x00\x40\x00\x00\xff\xff\x00\x00",  # control: may reorder, and reports aborted tasks
    0x1C: b"\x08" + bytes(9),  # informational exceptions: none
}
_ALL_PAGES, _ALL_SUBPAGES = 0x3F, 0xFF
_CHANGEABLE, _SAVED = 1, 3
_WRITE_PROTECTED, _HAS_FUA = 0x80, 0x10
_NO_DESCRIPTOR, _LONG_DESCRIPTOR = 0x08, 0x10


def mode_sense_6(request: Request) -> bytes:
    descriptor = _descriptor(request)
    body = bytes([0, _abilities(request), len(descriptor)]) + descriptor + _pages(request)
    return (bytes([len(body)]) + body)[: request.cdb[4]]


def mode_sense_10(request: Request) -> bytes:
    descriptor = _descriptor(request)
    head = struct.pack(">xB?xH", _abilities(request), len(descriptor) == 16, len(descriptor))
    body = head + descriptor + _pages(request)
    return (len(body).to_bytes(2) + body)[: request.field(7, 2)]


def mode_select_6(request: Request) -> None:
    _select(request, request.cdb[4], header_bytes=4, length_bytes=1)


def mode_select_10(request: Request) -> None:
    _select(request, request.field(7, 2), header_bytes=8, length_bytes=2)


def _abilities(request: Request) -> int:
    return _HAS_FUA | _WRITE_PROTECTED * request.nexus.export.read_only


def _descriptor(request: Request) -> bytes:
    sectors, sector_size = request.nexus.sectors, request.nexus.unit.sector_size
    if request.cdb[1] & _NO_DESCRIPTOR:
        return b""
    if request.cdb[1] & _LONG_DESCRIPTOR:
        return struct.pack(">Q4xI", sectors, sector_size)
    return struct.pack(">II", min(sectors, 0xFFFFFFFF), sector_size)


def _pages(request: Request) -> bytes:
    which, wanted = divmod(request.cdb[2], 64)
    if which == _SAVED:
        raise failure(sense.SAVING_NOT_SUPPORTED)
    if wanted not in (*_PAGES, _ALL_PAGES):
        raise invalid_field(2)
    if request.cdb[3] not in (0, _ALL_SUBPAGES):
        raise invalid_field(3)
    return b"".join(
        bytes([code, len(values)]) + (bytes(len(values)) if which == _CHANGEABLE else values)
        for code, values in _PAGES.items()
        if wanted in (code, _ALL_PAGES)
    )


def _select(request: Request, length: int, *, header_bytes: int, length_bytes: int) -> None:
    """Accepts pages that ask for what already is."""
    data = bytes(request.take(length))
    if not length:
        return
    at = header_bytes + int.from_bytes(data[header_bytes - length_bytes : header_bytes])
    if len(data) < max(at, length):
        raise failure(sense.PARAMETER_LIST_LENGTH_ERROR)
    descriptor, sector_size = data[header_bytes:at], request.nexus.unit.sector_size
    if descriptor and int.from_bytes(descriptor[-3:]) != sector_size:
        raise failure(sense.INVALID_FIELD_IN_PARAMETER_LIST)
    while at < length:
        values = _PAGES.get(data[at] & 0x7F)
        if values is None or not data.startswith(bytes([len(values)]) + values, at + 1):
            raise failure(sense.INVALID_FIELD_IN_PARAMETER_LIST)
        at += 2 + len(values)
