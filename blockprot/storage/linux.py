"""The system calls that ``os`` lacks. Each is only an aid, and returns whether it worked."""

import ctypes

_KEEP_SIZE = 0x01
_PUNCH_HOLE = 0x02
_START_WRITES = 0x02  # With no flag for waiting, a failed write is still reported to the next sync.

_libc = ctypes.CDLL(None)


def punch_hole(fd: int, offset: int, length: int) -> bool:
    return _call("fallocate", fd, _PUNCH_HOLE | _KEEP_SIZE, ctypes.c_int64(offset), ctypes.c_int64(length))


def allocate(fd: int, offset: int, length: int) -> bool:
    """Gives the file space without changing its size."""
    return _call("fallocate", fd, _KEEP_SIZE, ctypes.c_int64(offset), ctypes.c_int64(length))


def write_back(fd: int) -> bool:
    """Queues the file's dirty pages for the disk. It blocks while that queue is full."""
    return _call("sync_file_range", fd, ctypes.c_int64(0), ctypes.c_int64(0), _START_WRITES)


def _call(name: str, *arguments: object) -> bool:
    return hasattr(_libc, name) and bool(getattr(_libc, name)(*arguments) == 0)
