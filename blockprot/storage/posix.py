"""The real file system."""

from __future__ import annotations

import errno
import fcntl
import os
import stat
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from blockprot.errors import InputError
from blockprot.storage import linux
from blockprot.storage.disk import Disk, Mode, Space, SyncError, Unlock

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from blockprot.kernels import Bytes, Ints

_FLAGS = {"read": os.O_RDONLY, "write": os.O_RDWR, "create": os.O_RDWR | os.O_CREAT | os.O_EXCL}
_ZEROS = bytes(1 << 20)
_SMALL_FILE = 4096


class PosixFile:
    def __init__(self, path: Path, mode: Mode) -> None:
        self._path = str(path)
        self._writing_back: threading.Thread | None = None
        flags = _FLAGS[mode] | os.O_NONBLOCK  # or opening a pipe by mistake would hang
        if mode == "write" and path.is_block_device():
            flags |= os.O_EXCL  # refuses a device that is mounted
        self._fd = os.open(path, flags, 0o600)
        kind = os.fstat(self._fd).st_mode
        self.is_device = stat.S_ISBLK(kind)
        if not (self.is_device or stat.S_ISREG(kind)):
            self.close()
            raise InputError(f"{path} is neither a regular file nor a block device.")

    def size(self) -> int:
        return os.lseek(self._fd, 0, os.SEEK_END)

    def modified(self) -> int:
        return 0 if self.is_device else os.fstat(self._fd).st_ctime_ns

    def data_extents(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        while start < end:
            try:
                start = os.lseek(self._fd, start, os.SEEK_DATA)
                hole = os.lseek(self._fd, start, os.SEEK_HOLE) if start < end else end
            except OSError as error:
                if error.errno == errno.ENXIO:
                    return
                hole = end  # a device, or a file system that cannot tell
            if start < min(hole, end):
                yield start, min(hole, end)
            start = hole

    def read(self, offset: int, length: int) -> bytes:
        return _read(self._fd, offset, length)

    def read_rows(self, offsets: Ints, out: NDArray[Any]) -> None:
        from blockprot import kernels  # They bring in NumPy, which listing points can do without.

        kernels.read_rows(self._fd, offsets, out)

    def write(self, offset: int, *pieces: Bytes) -> None:
        try:
            done = os.pwritev(self._fd, pieces, offset)
            if done < sum(map(len, pieces)):
                self.write(offset + done, b"".join(pieces)[done:])
        except OSError as error:
            error.filename = self._path
            raise

    def write_rows(self, offsets: Ints, rows: NDArray[Any]) -> None:
        from blockprot import kernels

        try:
            kernels.write_rows(self._fd, offsets, rows)
        except OSError as error:
            error.filename = self._path
            raise

    def zero(self, offset: int, length: int) -> None:
        if linux.punch_hole(self._fd, offset, length):
            return
        for start, end in self.data_extents(offset, min(offset + length, self.size())):
            for at in range(start, end, len(_ZEROS)):
                self.write(at, _ZEROS[: end - at])

    def can_hold(self, size: int) -> bool:
        try:
            os.lseek(self._fd, size, os.SEEK_SET)
        except (OSError, OverflowError):
            return False
        return True

    def truncate(self, size: int) -> None:
        if not self.can_hold(size):
            raise InputError(f"{self._path}: its file system cannot hold a file of {size:,} bytes.")
        os.ftruncate(self._fd, size)

    def start_sync(self, *, keep_cached: bool = False) -> None:
        if not keep_cached:
            os.posix_fadvise(self._fd, 0, 0, os.POSIX_FADV_DONTNEED)
        elif not (self._writing_back and self._writing_back.is_alive()):
            # Scattered writes overflow the disk's queue, and the caller has better things to do than wait.
            thread = threading.Thread(target=linux.write_back, args=[self._fd], name="write-back")
            with suppress(RuntimeError):  # With no thread to be had, the sync does it all.
                thread.start()
                self._writing_back = thread

    def sync(self) -> None:
        try:
            os.fdatasync(self._fd)
        except OSError as error:
            raise SyncError(error.errno, error.strerror, self._path) from error

    def close(self) -> None:
        if self._writing_back:
            self._writing_back.join()
        fd, self._fd = self._fd, -1
        if fd >= 0:
            os.close(fd)


class PosixDisk:
    def open(self, path: Path, mode: Mode = "read") -> PosixFile:
        return PosixFile(path, mode)

    def read(self, path: str | Path, offset: int = 0, length: int | None = None) -> bytes:
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            if length is None:
                if len(data := os.pread(fd, _SMALL_FILE, offset)) < _SMALL_FILE:
                    return data
                length = os.fstat(fd).st_size - offset
            return _read(fd, offset, length)
        finally:
            os.close(fd)

    def exists(self, path: Path) -> bool:
        return path.exists()

    def names(self, directory: Path) -> list[str]:
        return os.listdir(directory)

    def make_directory(self, path: Path) -> None:
        path.mkdir()

    def remove_directory(self, path: Path) -> None:
        path.rmdir()

    def rename(self, source: Path, target: Path) -> None:
        source.replace(target)

    def link(self, source: Path, target: Path) -> bool:
        try:
            os.link(source, target)
        except OSError as error:
            if error.errno in (errno.EXDEV, errno.EPERM, errno.EMLINK, errno.EOPNOTSUPP, errno.ENOSYS):
                return False
            raise
        return True

    def remove(self, path: Path) -> None:
        path.unlink(missing_ok=True)

    def sync_directory(self, path: Path) -> None:
        fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(fd)
        except OSError as error:
            raise SyncError(error.errno, error.strerror, str(path)) from error
        finally:
            os.close(fd)

    def lock(self, path: Path, *, shared: bool = False) -> Unlock:
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            fcntl.flock(fd, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except OSError:
            os.close(fd)
            raise
        return lambda: os.close(fd)

    def space(self, path: Path) -> Space:
        status = os.statvfs(path)
        return Space(status.f_bavail * status.f_frsize, status.f_blocks * status.f_frsize)


def _read(fd: int, offset: int, length: int) -> bytes:
    data = os.pread(fd, length, offset)
    while len(data) < length and (more := os.pread(fd, length - len(data), offset + len(data))):
        data += more
    return data


def descriptor_of(file: object) -> int | None:
    """For native code that reads and writes a real file directly."""
    return file._fd if type(file) is PosixFile else None


POSIX: Disk = PosixDisk()
