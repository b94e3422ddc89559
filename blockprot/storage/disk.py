"""The seam between the engine and a file system.

Nothing is durable until it is synced: a file's content and size by ``File.sync``, and the names in a
directory by ``Disk.sync_directory``. Failures are ``OSError``.
"""

from __future__ import annotations

import errno
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from blockprot.kernels import Bytes, Ints


Mode = Literal["read", "write", "create"]
"""``create`` makes a new file, and fails if the name is taken."""

Unlock = Callable[[], None]


class SyncError(OSError):
    """A sync failed, so what the disk holds is unknown. It is never safe to try again and carry on."""


class Space(NamedTuple):
    free: int
    total: int


class Readable(Protocol):
    """A disk image to copy from."""

    def size(self) -> int: ...

    def data_extents(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """The (start, end) byte ranges that are not holes, in order."""

    def read_rows(self, offsets: Ints, out: NDArray[Any]) -> None:
        """Fills each row from its offset, with zeros past the end. A negative offset skips the row."""

    def close(self) -> None: ...


class File(Readable, Protocol):
    @property
    def is_device(self) -> bool: ...

    def modified(self) -> int:
        """A number that changes when a regular file is written."""

    def read(self, offset: int, length: int) -> bytes:
        """Fewer bytes only at the end of the file."""

    def write(self, offset: int, *pieces: Bytes) -> None: ...

    def write_rows(self, offsets: Ints, rows: NDArray[Any]) -> None:
        """Writes each row at its offset. A negative offset skips the row."""

    def zero(self, offset: int, length: int) -> None:
        """Makes a range read as zeros, and frees its space if it can. The size does not change."""

    def can_hold(self, size: int) -> bool:
        """Whether the file system allows a file this large, however sparse."""

    def truncate(self, size: int) -> None: ...

    def start_sync(self, *, keep_cached: bool = False) -> None:
        """Hints that the file will be synced, so that the disk can work meanwhile. Promises nothing."""

    def sync(self) -> None:
        """Raises ``SyncError``."""


class Disk(Protocol):
    def open(self, path: Path, mode: Mode = "read") -> File: ...

    def read(self, path: str | Path, offset: int = 0, length: int | None = None) -> bytes:
        """By default the whole file. Making a ``File``, or even a ``Path``, costs more than a small read."""

    def exists(self, path: Path) -> bool: ...

    def names(self, directory: Path) -> list[str]: ...

    def make_directory(self, path: Path) -> None: ...

    def remove_directory(self, path: Path) -> None: ...

    def rename(self, source: Path, target: Path) -> None:
        """Atomic, and replaces the target."""

    def link(self, source: Path, target: Path) -> bool:
        """Gives a file a second name. False if this file system cannot."""

    def remove(self, path: Path) -> None:
        """Does nothing if the file is already gone."""

    def sync_directory(self, path: Path) -> None:
        """Raises ``SyncError``."""

    def lock(self, path: Path, *, shared: bool = False) -> Unlock:
        """Locks a file or directory until told otherwise or the process ends. Raises ``BlockingIOError``."""

    def space(self, path: Path) -> Space: ...


def is_disk_full(error: BaseException) -> bool:
    """Whether a write was refused for want of space, and can safely be tried again later."""
    full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
    return full and not isinstance(error, SyncError)


def save(disk: Disk, directory: Path, files: Mapping[str, bytes]) -> None:
    """Stores files durably. After a crash each is whole: as it was, or as given here."""
    drafts = {name: directory / f"{name}.tmp" for name in files}
    try:
        for name, draft in drafts.items():
            disk.remove(draft)
            with closing(disk.open(draft, "create")) as file:
                file.write(0, files[name])
                file.sync()
    except OSError:
        for draft in drafts.values():
            with suppress(OSError):
                disk.remove(draft)
        raise
    try:
        for name, draft in drafts.items():
            disk.rename(draft, directory / name)
    except OSError as error:
        # Some of the files may have been replaced, which is as doubtful as a failed sync.
        raise SyncError(error.errno, error.strerror, str(directory)) from error
    disk.sync_directory(directory)


def make_directories(disk: Disk, path: Path) -> None:
    """Durably creates a directory, and any missing above it."""
    if not disk.exists(path):
        make_directories(disk, path.parent)
        disk.make_directory(path)
    # Even one that exists may not be durable, if its maker was killed. A parent that cannot be read is not ours.
    with suppress(PermissionError):
        disk.sync_directory(path.parent)
