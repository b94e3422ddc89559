"""INQUIRY and its pages of vital product data: what the disk is, and what it can do."""

import struct
from collections.abc import Callable

from blockprot.serve.iscsi.scsi import sense
from blockprot.serve.iscsi.scsi.sense import failure, invalid_field
from blockprot.serve.iscsi.scsi.unit import (
    COMPARE_SECTORS,
    TRANSFER_BYTES,
    UNMAP_RANGES,
    UNMAP_SECTORS,
    Nexus,
    Request,
)

PORTAL_GROUP = 1

_VENDOR, _PRODUCT, _REVISION = b"BLKPROT ", b"blockprot volume", b"0001"
_STANDARDS = 0x00A0, 0x0960, 0x0460, 0x04C0  # SAM-5, iSCSI, SPC-4 and SBC-3
_DISK, _NO_UNIT = 0x00, 0x7F
_BEST_TRANSFER_BYTES = 1 << 20


def inquiry(request: Request) -> bytes:
    vital, page, room = request.cdb[1] & 1, request.cdb[2], request.field(3, 2)
    if page not in (_PAGES if vital else (0,)):
        raise invalid_field(2)
    if not vital:
        return _standard(_DISK if request.present else _NO_UNIT)[:room]
    if not request.present:
        raise failure(sense.UNIT_NOT_SUPPORTED)
    body = _PAGES[page](request.nexus)
    return (struct.pack(">BBH", _DISK, page, len(body)) + body)[:room]


def _standard(kind: int) -> bytes:
    spc_4, hierarchical_format_2, queues_commands = 6, 0x12, 0x02
    body = struct.pack(">2xB8s16s4s22x4H30x", queues_commands, _VENDOR, _PRODUCT, _REVISION, *_STANDARDS)
    return bytes([kind, 0, spc_4, hierarchical_format_2, len(body)]) + body


def _identification(nexus: Nexus) -> bytes:
    unit = nexus.unit
    # NAA 3 is locally assigned. The longer NAA 6 would claim an IEEE company id, and blockprot has none.
    naa = bytes.fromhex("3" + unit.serial[:15])
    designators = [  # protocol and code set; association and type; value
        (0x01, 0x03, naa),
        (0x02, 0x01, _VENDOR + unit.serial.encode()),
        (0x51, 0x94, (1).to_bytes(4)),
        (0x53, 0x98, _scsi_name(f"{unit.name},t,0x{PORTAL_GROUP:04x}")),
        (0x53, 0xA8, _scsi_name(unit.name)),
    ]
    return b"".join(bytes([coding, kind, 0, len(value)]) + value for coding, kind, value in designators)


def _scsi_name(name: str) -> bytes:
    return name.encode() + bytes(4 - len(name) % 4)


def _block_limits(nexus: Nexus) -> bytes:
    sector_size = nexus.unit.sector_size
    block, most = max(1, nexus.export.block_size // sector_size), TRANSFER_BYTES // sector_size
    write_same_needs_a_count, aligned_at_zero = 1, 1 << 31
    return struct.pack(
        ">BBHII4xIIIIQ20x",
        *(write_same_needs_a_count, COMPARE_SECTORS, block, most, _BEST_TRANSFER_BYTES // sector_size),
        *(UNMAP_SECTORS, UNMAP_RANGES, block, aligned_at_zero, most),
    )


def _characteristics(nexus: Nexus) -> bytes:
    """Says that it does not rotate, so that systems trim it and do not fill its history by defragmenting."""
    return struct.pack(">H58x", 1)


def _provisioning(nexus: Nexus) -> bytes:
    unmaps_in_all_three_ways, then_reads_zeros, thin = 0xE0, 0x04, 2
    return bytes([0, unmaps_in_all_three_ways | then_reads_zeros, thin, 0])


_PAGES: dict[int, Callable[[Nexus], bytes]] = {
    0x00: lambda nexus: bytes(_PAGES.keys()),
    0x80: lambda nexus: nexus.unit.serial.encode(),
    0x83: _identification,
    0xB0: _block_limits,
    0xB1: _characteristics,
    0xB2: _provisioning,
}
