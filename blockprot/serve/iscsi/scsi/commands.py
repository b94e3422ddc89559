"""The table of commands, and the checks that come before any of them."""

import errno
import struct
from collections.abc import Callable
from dataclasses import dataclass

from blockprot.serve.iscsi.scsi import blocks, modes, sense
from blockprot.serve.iscsi.scsi.inquiry import inquiry
from blockprot.serve.iscsi.scsi.sense import CommandError, failure, invalid_field
from blockprot.serve.iscsi.scsi.unit import Nexus, Request
from blockprot.serve.peer import Piece

_HAVE_ACTIONS = 0x9E, 0xA3
_ACTION = 0x1F
_NACA = 0x04
_LENGTHS = {0: 6, 1: 10, 2: 10, 4: 16, 5: 12}
_SENSES = {errno.ENOSPC: sense.SPACE_ALLOCATION_FAILED, errno.EINVAL: sense.LBA_OUT_OF_RANGE}


@dataclass(frozen=True)
class _Command:
    run: Callable[[Request], Piece | None]
    usage: str
    """In hexadecimal: the opcode, then the bits of the CDB that it uses, as REPORT SUPPORTED OPERATION CODES says."""
    writes: bool = False
    attends: bool = True
    """Whether it needs the unit to exist, and reports a unit attention."""
    conflicts: bool = True
    """Whether another initiator's reservation refuses it."""

    @property
    def bits(self) -> bytes:
        bits = bytes.fromhex(self.usage)
        return bits.ljust(_LENGTHS[bits[0] >> 5], b"\0")


def execute(request: Request) -> Piece:
    """Returns the data for the initiator, or raises ``CommandError``."""
    nexus, command = request.nexus, _COMMANDS.get(_key(request.cdb))
    if not request.present and (not command or command.attends):
        raise failure(sense.UNIT_NOT_SUPPORTED)
    if not command:
        raise invalid_field(1) if request.cdb[0] in _HAVE_ACTIONS else failure(sense.INVALID_OPERATION_CODE)
    with nexus.unit.lock:
        nexus.admit(attends=command.attends, conflicts=command.conflicts)
        if command.writes or command.run is _reserve:
            return _run(command, request)
    return _run(command, request)


def refusal(nexus: Nexus, error: Exception, *, writing: bool) -> CommandError:
    """What to tell the initiator of an error from the export."""
    number = nexus.export.exports.errno_of(error, writing=False)
    if number == errno.ESHUTDOWN:
        raise EOFError  # An initiator that loses its connection tries again, and one that gets an error does not.
    return failure(_SENSES.get(number, sense.WRITE_ERROR if writing else sense.UNRECOVERED_READ_ERROR))


def _run(command: _Command, request: Request) -> Piece:
    cdb, bits = request.cdb, command.bits
    if command.writes and request.nexus.export.read_only:
        raise failure(sense.WRITE_PROTECTED)
    if cdb[1] & ~bits[1]:
        raise invalid_field(1)
    if cdb[len(bits) - 1] & _NACA:
        raise invalid_field(len(bits) - 1)
    try:
        return command.run(request) or b""
    except CommandError:
        raise
    except Exception as error:
        writing = command.writes or command.run is blocks.synchronize_cache
        raise refusal(request.nexus, error, writing=writing) from error


def _key(cdb: bytes) -> tuple[int, int | None]:
    return cdb[0], cdb[1] & _ACTION if cdb[0] in _HAVE_ACTIONS else None


def _succeed(request: Request) -> None:
    """The disk is always ready, and cannot be removed."""


def _start_stop(request: Request) -> None:
    no_flush, start = 0x04, 0x01
    if not request.cdb[4] & (no_flush | start):
        request.nexus.export.flush()


def _request_sense(request: Request) -> bytes:
    with request.nexus.unit.lock:
        found = request.nexus.take_attention() if request.present else sense.UNIT_NOT_SUPPORTED
    found = found or sense.NO_SENSE
    return (found.descriptor() if request.cdb[1] & 1 else found.fixed())[: request.cdb[4]]


def _report_luns(request: Request) -> bytes:
    all_but_well_known, only_well_known, every = range(3)
    if request.cdb[2] not in (all_but_well_known, only_well_known, every):
        raise invalid_field(2)
    luns = b"" if request.cdb[2] == only_well_known else bytes(8)
    return (struct.pack(">I4x", len(luns)) + luns)[: request.field(6, 4)]


def _reserve(request: Request) -> None:
    request.nexus.unit.holder = request.nexus


def _release(request: Request) -> None:
    request.nexus.release()


def _report_commands(request: Request) -> bytes:
    option, opcode, room = request.cdb[2] & 7, request.cdb[3], request.field(6, 4)
    timeouts = struct.pack(">H10x", 10) if request.cdb[2] & 0x80 else b""
    if option == 0:
        body = b"".join(
            struct.pack(
                ">BxHxBH", code, action or 0, bool(timeouts) << 1 | (action is not None), len(each.bits)
            )
            + timeouts
            for (code, action), each in _COMMANDS.items()
        )
        return (len(body).to_bytes(4) + body)[:room]
    has_actions = opcode in _HAVE_ACTIONS
    if option > 3 or (option == 1 and has_actions) or (option == 2 and (opcode, None) in _COMMANDS):
        raise invalid_field(2)
    supported, unsupported = 3, 1
    if command := _COMMANDS.get((opcode, request.field(4, 2) if has_actions else None)):
        head = struct.pack(">xBH", bool(timeouts) << 7 | supported, len(command.bits))
        return (head + command.bits + timeouts)[:room]
    return struct.pack(">xBH", unsupported, 0)[:room]


_TEN, _TWELVE, _SIXTEEN = "ffffffff 00 ffff", "ffffffff ffffffff", "ffffffffffffffff ffffffff"
"""The address and the count in a CDB of each size."""

_TABLE = (
    _Command(_succeed, "00"),  # TEST UNIT READY
    _Command(_request_sense, "03 01 0000 ff", attends=False, conflicts=False),
    _Command(blocks.read, "08 1fffff ff"),
    _Command(blocks.write, "0a 1fffff ff", writes=True),
    _Command(inquiry, "12 01 ff ffff", attends=False, conflicts=False),
    _Command(modes.mode_select_6, "15 10 0000 ff"),
    _Command(_reserve, "16"),
    _Command(_release, "17", conflicts=False),
    _Command(modes.mode_sense_6, "1a 08 ff ff ff"),
    _Command(_start_stop, "1b 01 0000 05"),
    _Command(_succeed, "1e 000000 03"),  # PREVENT ALLOW MEDIUM REMOVAL
    _Command(blocks.read_capacity_10, "25", conflicts=False),
    _Command(blocks.read, f"28 1a {_TEN}"),
    _Command(blocks.write, f"2a 1a {_TEN}", writes=True),
    _Command(blocks.write_and_verify, f"2e 12 {_TEN}", writes=True),
    _Command(blocks.verify, f"2f 16 {_TEN}"),
    _Command(blocks.prefetch, f"34 02 {_TEN}"),
    _Command(blocks.synchronize_cache, f"35 06 {_TEN}"),
    _Command(blocks.write_same, f"41 08 {_TEN}", writes=True),
    _Command(blocks.unmap, "42 00 00000000 00 ffff", writes=True),
    _Command(modes.mode_select_10, "55 10 00000000 00 ffff"),
    _Command(_reserve, "56"),
    _Command(_release, "57", conflicts=False),
    _Command(modes.mode_sense_10, "5a 18 ff ff 000000 ffff"),
    _Command(blocks.read, f"88 1a {_SIXTEEN}"),
    _Command(blocks.compare_and_write, "89 1a ffffffffffffffff 000000 ff", writes=True),
    _Command(blocks.write, f"8a 1a {_SIXTEEN}", writes=True),
    _Command(blocks.write_and_verify, f"8e 12 {_SIXTEEN}", writes=True),
    _Command(blocks.verify, f"8f 16 {_SIXTEEN}"),
    _Command(blocks.prefetch, f"90 02 {_SIXTEEN}"),
    _Command(blocks.synchronize_cache, f"91 06 {_SIXTEEN}"),
    _Command(blocks.write_same, f"93 09 {_SIXTEEN}", writes=True),
    _Command(blocks.read_capacity_16, "9e 10 0000000000000000 ffffffff", conflicts=False),
    _Command(blocks.get_lba_status, f"9e 12 {_SIXTEEN}"),
    _Command(_report_luns, "a0 00 ff 000000 ffffffff", attends=False, conflicts=False),
    _Command(_report_commands, "a3 0c 87 ff ffff ffffffff", conflicts=False),
    _Command(blocks.read, f"a8 1a {_TWELVE}"),
    _Command(blocks.write, f"aa 1a {_TWELVE}", writes=True),
    _Command(blocks.write_and_verify, f"ae 12 {_TWELVE}", writes=True),
    _Command(blocks.verify, f"af 16 {_TWELVE}"),
)
_COMMANDS = {_key(command.bits): command for command in _TABLE}
