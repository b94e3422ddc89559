"""How a command fails: its status, and its sense data."""

import struct
from typing import NamedTuple

GOOD, CHECK_CONDITION, RESERVATION_CONFLICT, TASK_ABORTED = 0x00, 0x02, 0x18, 0x40


class Sense(NamedTuple):
    key: int
    code: int
    """The additional sense code and its qualifier."""

    def fixed(self, information: int | None = None, pointer: bytes = b"") -> bytes:
        kind = 0x70 if information is None else 0xF0
        return struct.pack(">BxBIB4xHx3s", kind, self.key, information or 0, 10, self.code, pointer)

    def descriptor(self) -> bytes:
        return struct.pack(">BBH4x", 0x72, self.key, self.code)


NO_SENSE = Sense(0x0, 0x0000)
WRITE_ERROR = Sense(0x3, 0x0C00)
UNRECOVERED_READ_ERROR = Sense(0x3, 0x1100)
INVALID_FIELD_IN_INFORMATION_UNIT = Sense(0x5, 0x0E03)
PARAMETER_LIST_LENGTH_ERROR = Sense(0x5, 0x1A00)
INVALID_OPERATION_CODE = Sense(0x5, 0x2000)
LBA_OUT_OF_RANGE = Sense(0x5, 0x2100)
INVALID_FIELD_IN_CDB = Sense(0x5, 0x2400)
UNIT_NOT_SUPPORTED = Sense(0x5, 0x2500)
INVALID_FIELD_IN_PARAMETER_LIST = Sense(0x5, 0x2600)
SAVING_NOT_SUPPORTED = Sense(0x5, 0x3900)
RESET_OCCURRED = Sense(0x6, 0x2900)
UNIT_RESET_OCCURRED = Sense(0x6, 0x2903)
CAPACITY_CHANGED = Sense(0x6, 0x2A09)
WRITE_PROTECTED = Sense(0x7, 0x2700)
SPACE_ALLOCATION_FAILED = Sense(0x7, 0x2707)
PROTOCOL_CRC_ERROR = Sense(0xB, 0x4705)
MISCOMPARE = Sense(0xE, 0x1D00)


class CommandError(Exception):
    """Ends a command with any status but GOOD."""

    def __init__(self, status: int, sense_data: bytes = b"") -> None:
        self.status = status
        self.sense_data = sense_data


def failure(sense: Sense, information: int | None = None) -> CommandError:
    return CommandError(CHECK_CONDITION, sense.fixed(information))


def invalid_field(byte: int) -> CommandError:
    """Points at the byte of the CDB that is at fault."""
    return CommandError(CHECK_CONDITION, INVALID_FIELD_IN_CDB.fixed(pointer=bytes([0xC0, 0, byte])))
