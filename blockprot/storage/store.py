"""Stores of immutable files, named ``folder/name`` or ``name``. This one keeps them in a directory."""

from __future__ import annotations

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from blockprot.errors import BusyError
from blockprot.storage.disk import Disk, File, Space, Unlock, make_directories, save

if TYPE_CHECKING:
    from blockprot.kernels import Bytes

_COPY_BYTES = 8 << 20
_REQUESTS_AT_ONCE = 32


class Sink(Protocol):
    """A file being written from start to end."""

    def write(self, *pieces: Bytes) -> None: ...

    def finish(self) -> None: ...

    def close(self) -> None:
        """Called last, whether or not the file was finished."""


class Store(Protocol):
    """Reading a name that is not there raises ``FileNotFoundError``."""

    @property
    def location(self) -> str: ...

    @property
    def remote(self) -> bool:
        """Whether requests are slow enough to be worth making many at once, and may find no one there."""

    def names(self, folder: str, after: str = "") -> list[str]:
        """What the folder holds that sorts later than ``after``, without the folder's own name."""

    def exists(self, name: str) -> bool: ...

    def size(self, name: str) -> int: ...

    def load(self, name: str) -> bytes: ...

    def read(self, name: str, offset: int, length: int) -> bytes: ...

    def put(self, folder: str, files: Mapping[str, bytes], *, mend: bool = False) -> None:
        """Stores small files, each atomically and durably.

        Raises ``FileExistsError`` if one exists with other content, unless it is to be mended.
        """

    def create(self, name: str) -> Sink:
        """Starts a large file. It is durable once it is finished and its folder is synced."""

    def take(self, name: str, source: Store) -> None:
        """Like ``create``, with the content that the name has in another store."""

    def sync(self, folder: str) -> None: ...

    def delete(self, names: Iterable[str]) -> None: ...

    def prepare(self, *folders: str) -> None:
        """Makes the store and its folders ready for files."""

    def lock(self) -> Unlock:
        """Keeps other writers out. A remote store's can be taken twice, and is not needed to add a point."""

    def space(self) -> Space | None: ...


class DirectoryStore:
    remote = False

    def __init__(self, disk: Disk, root: Path) -> None:
        self.disk = disk
        self.root = root
        self.location = str(root)

    def names(self, folder: str, after: str = "") -> list[str]:
        try:
            return list(filter(after.__lt__, self.disk.names(self.root / folder)))
        except FileNotFoundError:
            return []

    def exists(self, name: str) -> bool:
        return self.disk.exists(self.root / name)

    def size(self, name: str) -> int:
        with closing(self.disk.open(self.root / name)) as file:
            return file.size()

    def load(self, name: str) -> bytes:
        return self.disk.read(f"{self.location}/{name}")

    def read(self, name: str, offset: int, length: int) -> bytes:
        return self.disk.read(f"{self.location}/{name}", offset, length)

    def put(self, folder: str, files: Mapping[str, bytes], *, mend: bool = False) -> None:
        directory = self.root / folder
        for name, content in files.items():
            if (
                not mend
                and self.disk.exists(directory / name)
                and self.disk.read(directory / name) != content
            ):
                raise FileExistsError(errno.EEXIST, "File exists", str(directory / name))
        save(self.disk, directory, files)

    def create(self, name: str) -> Sink:
        return _FileSink(self.disk.open(self.root / name, "create"))

    def take(self, name: str, source: Store) -> None:
        self.disk.remove(self.root / name)
        if not (isinstance(source, DirectoryStore) and self.disk.link(source.root / name, self.root / name)):
            copy_file(name, source, self)

    def sync(self, folder: str) -> None:
        self.disk.sync_directory(self.root / folder)

    def delete(self, names: Iterable[str]) -> None:
        for name in names:
            self.disk.remove(self.root / name)

    def prepare(self, *folders: str) -> None:
        for folder in folders:
            make_directories(self.disk, self.root / folder)

    def lock(self) -> Unlock:
        try:
            return self.disk.lock(self.root)
        except BlockingIOError:
            raise BusyError(f"The repository {self.root} is in use by another writer.") from None

    def space(self) -> Space | None:
        return self.disk.space(self.root) if self.disk.exists(self.root) else None


@contextmanager
def mapper(remote: bool) -> Iterator[Callable[..., Iterator[Any]]]:
    """A ``map`` for many small reads, which makes a remote store's side by side."""
    if not remote:
        yield map
        return
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        yield pool.map


def copy_file(name: str, source: Store, target: Store) -> None:
    size = source.size(name)
    with closing(target.create(name)) as sink:
        for offset in range(0, size, _COPY_BYTES):
            sink.write(source.read(name, offset, min(_COPY_BYTES, size - offset)))
        sink.finish()


class _FileSink:
    def __init__(self, file: File) -> None:
        self._file = file
        self._size = 0

    def write(self, *pieces: Bytes) -> None:
        self._file.write(self._size, *pieces)
        length = sum(map(len, pieces))
        self._size += length
        if length >= 1 << 20:
            self._file.start_sync()

    def finish(self) -> None:
        self._file.sync()

    def close(self) -> None:
        self._file.close()
