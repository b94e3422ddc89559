"""NBD's numbers and layouts, named as in the protocol's doc/proto.md."""

import errno
from enum import IntEnum, IntFlag
from struct import Struct

PORT = 10809
LARGEST_PAYLOAD = 32 << 20
LARGEST_OPTION = 64 << 10

GREETING = b"NBDMAGICIHAVEOPT"
OPTION_MAGIC = 0x49484156454F5054
OPTION_REPLY_MAGIC = 0x3E889045565A9
REQUEST_MAGIC = 0x25609513
SIMPLE_MAGIC = 0x67446698
CHUNK_MAGIC = 0x668E33EF

OPTION = Struct(">QII")  # magic, option, length
OPTION_REPLY = Struct(">QIII")  # magic, option, type, length
REQUEST = Struct(">IHHQQI")  # magic, flags, command, cookie, offset, length
SIMPLE_REPLY = Struct(">IIQ")  # magic, error, cookie
CHUNK = Struct(">IHHQI")  # magic, flags, type, cookie, length
DATA_CHUNK = Struct(">IHHQIQ")  # the same, and the offset

FIXED_NEWSTYLE, NO_ZEROES = 1, 2
DONE = 1
HOLE, ZERO = 1, 2
DIRTY = 1

ALLOCATION = "base:allocation"
DIRTY_BITMAP = "qemu:dirty-bitmap:"

ERRORS = {errno.EPERM: 1, errno.EIO: 5, errno.EINVAL: 22, errno.ENOSPC: 28, errno.ESHUTDOWN: 108}
"""From this system's numbers to the protocol's."""


class Option(IntEnum):
    EXPORT_NAME = 1
    ABORT = 2
    LIST = 3
    STARTTLS = 5
    INFO = 6
    GO = 7
    STRUCTURED_REPLY = 8
    LIST_META_CONTEXT = 9
    SET_META_CONTEXT = 10


class Reply(IntEnum):
    ACK = 1
    SERVER = 2
    INFO = 3
    META_CONTEXT = 4
    ERR_UNSUP = 1 << 31 | 1
    ERR_POLICY = 1 << 31 | 2
    ERR_INVALID = 1 << 31 | 3
    ERR_TLS_REQD = 1 << 31 | 5
    ERR_UNKNOWN = 1 << 31 | 6
    ERR_SHUTDOWN = 1 << 31 | 7


class Info(IntEnum):
    EXPORT = 0
    NAME = 1
    DESCRIPTION = 2
    BLOCK_SIZE = 3


class Can(IntFlag):
    """The transmission flags."""

    HAS_FLAGS = 1
    READ_ONLY = 1 << 1
    FLUSH = 1 << 2
    FUA = 1 << 3
    TRIM = 1 << 5
    WRITE_ZEROES = 1 << 6
    MULTI_CONN = 1 << 8
    FAST_ZERO = 1 << 11


class Chunk(IntEnum):
    NONE = 0
    OFFSET_DATA = 1
    OFFSET_HOLE = 2
    BLOCK_STATUS = 5
    ERROR = 1 << 15 | 1


# Plain integers, since they are compared for every request.
READ, WRITE, DISC, FLUSH, TRIM, WRITE_ZEROES, BLOCK_STATUS = 0, 1, 2, 3, 4, 6, 7
FUA, NO_HOLE, REQ_ONE, FAST_ZERO = 1, 2, 8, 16


def counted(text: str) -> bytes:
    """A string after its length."""
    data = text.encode()
    return len(data).to_bytes(4) + data
