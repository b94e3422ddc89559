"""Space held back in a repository, so that pruning can start on a full disk.

The reserve is blocks allocated past the end of an empty file, so it costs no writes and is not copied with
the repository. It is a convenience: every failure to keep it is ignored, and its absence is not damage.
"""

import os
from contextlib import suppress
from pathlib import Path

from blockprot.storage import linux
from blockprot.storage.posix import PosixDisk
from blockprot.storage.store import DirectoryStore, Store

RESERVE = "reserve"

_LARGEST = 256 << 20
_FOR_MANIFESTS = 64 << 10


def reserved(store: Store) -> int:
    """How many bytes are held back."""
    with suppress(OSError):
        if path := _path(store):
            return path.stat().st_blocks * 512
    return 0


def grow_reserve(store: Store, added_bytes: int, disk_size: int) -> None:
    """Follows the growth of history, up to a little over the disk's size, which bounds one step of a prune."""
    path = _path(store)
    if not path:
        return
    with suppress(OSError):
        held, space = reserved(store), PosixDisk().space(path.parent)
        wanted = min(
            max(held, _FOR_MANIFESTS) + added_bytes,
            disk_size + disk_size // 16 + _FOR_MANIFESTS,
            _LARGEST,
            space.total // 4,
            (held + space.free) // 2,  # It must not itself be what fills the disk.
        )
        if wanted > held:
            fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)
            linux.allocate(fd, held, wanted - held)
            os.close(fd)


def resize_reserve(store: Store, history_bytes: int, disk_size: int) -> None:
    """Makes it what it would have grown to with this much history."""
    with suppress(OSError):
        if reserved(store) > 2 * (history_bytes + _FOR_MANIFESTS):
            release_reserve(store)
        grow_reserve(store, history_bytes + _FOR_MANIFESTS - max(reserved(store), _FOR_MANIFESTS), disk_size)


def release_reserve(store: Store) -> None:
    if path := _path(store):
        path.unlink(missing_ok=True)


def _path(store: Store) -> Path | None:
    on_real_disk = isinstance(store, DirectoryStore) and isinstance(store.disk, PosixDisk)
    return Path(store.location, RESERVE) if on_real_disk else None
