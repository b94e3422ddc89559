"""A file system in memory that promises only what `storage/disk.py` says, and breaks everything else.

Until a file is synced, each of its sectors may hold any version written since the last sync, and its size may
be any that it has had. Until a directory is synced, each creation, link, rename and removal in it may be lost
by itself. Nodes are immutable, so a copy of the whole disk costs one small dictionary.
"""

import errno
import os
import re
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from blockprot.storage.disk import Space, SyncError

SECTOR = 512
MOUNTS = ("main", "spare")
"""The top directories. Each is a file system with its own free space, and no link joins them."""

LOSE, KEEP, TEAR, ONLY_LAST, ONLY_REMOVALS = "none", "all", "some", "the last", "the removals"
"""Which of the unsynced changes to a file or directory a power cut keeps."""

_LARGEST_FILE = 1 << 24


class Step(NamedTuple):
    """One call that changes the disk."""

    kind: str
    path: str


class _File(NamedTuple):
    mount: str
    data: bytes = b""
    allocated: int = 0
    """A bit for each sector that is not a hole."""
    durable: bytes = b""
    unsynced: tuple = ()
    """(sector, content) for each write, in order."""
    sizes: tuple = ()
    device: bool = False

    @property
    def dirty(self):
        return bool(self.unsynced or self.sizes) or self.data != self.durable

    def settled(self, fate, rng):
        sizes = (len(self.durable), *self.sizes)
        size = rng.choice(sizes) if fate == TEAR else sizes[-1 if fate in (KEEP, ONLY_LAST) else 0]
        data, allocated = bytearray(self.durable.ljust(max(sizes) + SECTOR, b"\0")), self.allocated
        for sector, _ in self.unsynced:
            allocated |= 1 << sector
        for sector, content in _kept(self.unsynced, fate, rng):
            data[sector * SECTOR : (sector + 1) * SECTOR] = content
        data = bytes(data[:size])
        allocated = self.allocated if data == self.data else allocated & _bits(0, size)
        return _File(self.mount, data, allocated, data, device=self.device)


class _Directory(NamedTuple):
    mount: str
    entries: dict
    durable: dict
    unsynced: tuple = ()
    """For each atomic change, the names that it set. None stands for a removal."""

    @property
    def dirty(self):
        return bool(self.unsynced)

    def settled(self, fate, rng):
        entries = self.durable
        removals = [change for change in self.unsynced if not any(change.values())]
        for change in removals if fate == ONLY_REMOVALS else _kept(self.unsynced, fate, rng):
            entries = _changed(entries, change)
        return _Directory(self.mount, entries, entries)


class SimulatedDisk:
    def __init__(self, nodes=None):
        top = {name: number for number, name in enumerate(MOUNTS, 1)}
        self._nodes = nodes or {0: _Directory("", top, top)} | {top[m]: _Directory(m, {}, {}) for m in top}
        self._next = max(self._nodes) + 1
        self._locks = {}
        self.capacity = {}
        """Bytes, by mount. One that is not listed never fills."""
        self.before_step = None
        """Told of each step. An `OSError` that it raises fails it: a write half done, a sync's data dropped."""

    # What can happen to it

    def after_kill(self):
        """The disk as the next process finds it: no locks, and what is unsynced still there to be lost."""
        return SimulatedDisk(dict(self._nodes))

    def after_power_cut(self, fate_of, rng):
        """`fate_of(node)` says what becomes of each of `dirty_nodes`."""
        nodes, todo = {}, [0]
        for number in todo:
            if number not in nodes:
                node = self._nodes[number]
                node = nodes[number] = node.settled(fate_of(number), rng) if node.dirty else node
                todo += node.entries.values() if isinstance(node, _Directory) else ()
        return SimulatedDisk(nodes)

    def dirty_nodes(self):
        """For each file and directory with something to lose, a path that it has or had."""
        return {number: path for path, number in self._walk() if self._nodes[number].dirty}

    def is_dirty(self, path):
        return self._nodes[self._find(path)].dirty

    def fingerprint(self):
        """Equal for disks that show the same files."""
        digest = xxhash.xxh3_128()
        for path, content in self.files().items():
            digest.update(f"{path}:{content is not None and len(content)}:".encode())
            digest.update(content or b"")
        return digest.intdigest()

    def files(self):
        """Every path and its content, which is None for a directory."""
        found = {}

        def visit(prefix, directory):
            for name, number in sorted(directory.entries.items()):
                node = self._nodes[number]
                found[f"{prefix}/{name}"] = getattr(node, "data", None)
                if isinstance(node, _Directory):
                    visit(f"{prefix}/{name}", node)

        visit("", self._nodes[0])
        return found

    def plant(self, path, content, *, device=False):
        """Makes a file be there, durably, as if it always had been. With None, makes it be gone."""
        parent, name = self._parent(path)
        directory = self._nodes[parent]
        number = None
        if content is not None:
            content = bytes(content)
            number = self._add(
                _File(directory.mount, content, _bits(0, len(content)), content, device=device)
            )
        entries = _changed(directory.entries, {name: number})
        self._nodes[parent] = _Directory(directory.mount, entries, entries)

    def used(self, mount):
        nodes = (self._nodes[number] for number in {number for _, number in self._walk(visible=True)})
        return SECTOR * sum(
            n.allocated.bit_count() for n in nodes if isinstance(n, _File) and n.mount == mount
        )

    # The `Disk` protocol

    def open(self, path, mode="read"):
        if mode == "create":
            self._make("create", path, _File)
        number = self._find(path)
        if isinstance(self._nodes[number], _Directory):
            raise _error(errno.EISDIR, path)
        return SimulatedFile(self, number, str(path), writable=mode != "read")

    def read(self, path, offset=0, length=None):
        with closing(self.open(Path(path))) as file:
            return file.read(offset, file.size() - offset if length is None else length)

    def exists(self, path):
        try:
            self._find(path)
        except OSError:
            return False
        return True

    def names(self, directory):
        return sorted(self._entries(self._find(directory), directory))

    def make_directory(self, path):
        self._make("make_directory", path, lambda mount: _Directory(mount, {}, {}))

    def remove_directory(self, path):
        if self.names(path):
            raise _error(errno.ENOTEMPTY, path)
        self.remove(path)

    def rename(self, source, target):
        number, (old, old_name), (new, new_name) = self._find(source), *map(self._parent, (source, target))
        if self._nodes[old].mount != self._nodes[new].mount:
            raise _error(errno.EXDEV, source)
        self._step("rename", target)
        if old == new:
            self._change(new, {old_name: None, new_name: number})
        else:
            self._change(new, {new_name: number})
            self._change(old, {old_name: None})

    def link(self, source, target):
        number, (parent, name) = self._find(source), self._parent(target)
        if name in self._nodes[parent].entries:
            raise _error(errno.EEXIST, target)
        if self._nodes[number].mount != self._nodes[parent].mount:
            return False
        self._step("link", target)
        self._change(parent, {name: number})
        return True

    def remove(self, path):
        if self.exists(path):
            self._step("remove", path)
            parent, name = self._parent(path)
            self._change(parent, {name: None})

    def sync_directory(self, path):
        number = self._find(path)
        try:
            self._step("sync_directory", path)
        except OSError as error:
            raise SyncError(error.errno, error.strerror, str(path)) from error
        node = self._nodes[number]
        self._nodes[number] = _Directory(node.mount, node.entries, node.entries)

    def lock(self, path, *, shared=False):
        holders = self._locks.setdefault(self._find(path), Counter())
        if holders[False] or (holders[True] and not shared):
            raise _error(errno.EAGAIN, path)
        holders[shared] += 1
        return lambda: holders.subtract([shared])

    def space(self, path):
        mount = self._nodes[self._find(path)].mount
        if mount not in self.capacity:
            return Space(1 << 50, 1 << 50)
        return Space(max(0, self.capacity[mount] - self.used(mount)), self.capacity[mount])

    def _step(self, kind, path):
        if self.before_step:
            self.before_step(Step(kind, str(path)))

    def _find(self, path):
        number = 0
        for name in filter(None, str(path).split("/")):
            number = self._entries(number, path).get(name)
            if number is None:
                raise _error(errno.ENOENT, path)
        return number

    def _entries(self, number, path):
        try:
            return self._nodes[number].entries
        except AttributeError:
            raise _error(errno.ENOTDIR, path) from None

    def _parent(self, path):
        folder, _, name = str(path).rpartition("/")
        number = self._find(folder)
        self._entries(number, path)
        return number, name

    def _make(self, kind, path, new_node):
        parent, name = self._parent(path)
        if name in self._nodes[parent].entries:
            raise _error(errno.EEXIST, path)
        self._step(kind, path)
        self._change(parent, {name: self._add(new_node(self._nodes[parent].mount))})

    def _add(self, node):
        self._nodes[self._next] = node
        self._next += 1
        return self._next - 1

    def _change(self, number, change):
        node = self._nodes[number]
        entries = _changed(node.entries, change)
        self._nodes[number] = _Directory(node.mount, entries, node.durable, (*node.unsynced, change))

    def _walk(self, visible=False):
        """(path, node) for all that is there or, unless only `visible`, that a power cut could bring back."""
        found = [("", 0)]
        for path, number in found:
            node = self._nodes[number]
            if isinstance(node, _Directory):
                listings = [node.entries] if visible else [node.entries, node.durable, *node.unsynced]
                entries = dict.fromkeys(entry for names in listings for entry in names.items() if entry[1])
                found += [(f"{path}/{name}", child) for name, child in entries]
        return found


class SimulatedFile:
    def __init__(self, disk, number, path, writable):
        self._disk, self._number, self._path, self._writable = disk, number, path, writable
        self._open = True
        self.is_device = self._node.device

    @property
    def _node(self):
        assert self._open, f"{self._path} is used after it was closed"
        return self._disk._nodes[self._number]

    @property
    def dirty(self):
        return self._node.dirty

    def size(self):
        return len(self._node.data)

    def modified(self):
        return 0 if self.is_device else xxhash.xxh32_intdigest(self._node.data)

    def data_extents(self, start, end):
        node = self._node
        for run in re.finditer("1+", f"{node.allocated:b}"[::-1]):
            first, last = max(start, run.start() * SECTOR), min(end, run.end() * SECTOR, len(node.data))
            if first < last:
                yield first, last

    def read(self, offset, length):
        return self._node.data[offset : offset + length]

    def read_rows(self, offsets, out):
        if len(offsets):
            data, width, flat = (
                self._node.data,
                out.nbytes // len(offsets),
                out.reshape(-1).view(np.uint8).data,
            )
            for row, offset in enumerate(offsets.tolist()):
                if offset >= 0:
                    flat[row * width : (row + 1) * width] = data[offset : offset + width].ljust(width, b"\0")

    def write(self, offset, *pieces):
        self._write([(offset, b"".join(pieces))])

    def write_rows(self, offsets, rows):
        self._write([(at, row.tobytes()) for at, row in zip(offsets.tolist(), rows, strict=True) if at >= 0])

    def zero(self, offset, length):
        self._step("zero")
        end = min(offset + length, self.size())
        if offset < end:
            freed = 0 if self.is_device else _bits(offset + -offset % SECTOR, end - end % SECTOR)
            self._store(offset, bytes(end - offset), self._node.allocated & ~freed)

    def can_hold(self, size):
        return size <= _LARGEST_FILE

    def truncate(self, size):
        if not self.can_hold(size):
            raise _error(errno.EFBIG, self._path)
        self._step("truncate")
        if size < self.size():
            self._store(size, bytes(self.size() - size), self._node.allocated & _bits(0, size))
        node = self._node
        self._set(node._replace(data=node.data[:size].ljust(size, b"\0"), sizes=(*node.sizes, size)))

    def start_sync(self, *, keep_cached=False):
        pass

    def sync(self):
        node = self._node
        try:
            self._disk._step("sync", self._path)
        except OSError as error:
            # As on Linux: reads go on showing the data, and no later sync writes it or reports the loss.
            self._set(node._replace(unsynced=(), allocated=_bits(0, len(node.data))))
            raise SyncError(error.errno, error.strerror, self._path) from error
        self._set(node._replace(durable=node.settled(KEEP, None).data, unsynced=(), sizes=()))

    def close(self):
        self._open = False

    def _write(self, writes):
        if not any(data for _, data in writes):
            return
        try:
            self._step("write")
        except OSError:
            offset, data = writes[0]
            self._put(offset, data[: len(data) // 2])
            raise
        for offset, data in writes:
            self._put(offset, data)

    def _put(self, offset, data):
        """Writes as much as there is room for."""
        node, end = self._node, offset + len(data)
        if not self.can_hold(end):
            raise _error(errno.EFBIG, self._path)
        if node.device and end > len(node.data):
            raise _error(errno.ENOSPC, self._path)
        if node.mount in self._disk.capacity:
            free = max(0, self._disk.capacity[node.mount] - self._disk.used(node.mount)) // SECTOR
            while end > offset and (_bits(offset, end) & ~node.allocated).bit_count() > free:
                end = max(offset, (end - 1) // SECTOR * SECTOR)
        if end > offset:
            self._store(offset, data[: end - offset], node.allocated | _bits(offset, end))
        if end < offset + len(data):
            raise _error(errno.ENOSPC, self._path)

    def _store(self, offset, content, allocated):
        node, end = self._node, offset + len(content)
        data = node.data[:offset].ljust(offset, b"\0") + content + node.data[end:]
        sectors = range(offset // SECTOR, -(-end // SECTOR))
        versions = tuple((n, data[n * SECTOR : (n + 1) * SECTOR].ljust(SECTOR, b"\0")) for n in sectors)
        sizes = (*node.sizes, end) if end > len(node.data) else node.sizes
        self._set(
            _File(node.mount, data, allocated, node.durable, node.unsynced + versions, sizes, node.device)
        )

    def _step(self, kind):
        assert self._writable, f"{self._path} is open read-only"
        self._disk._step(kind, self._path)

    def _set(self, node):
        self._disk._nodes[self._number] = node


def _kept(changes, fate, rng):
    if fate == TEAR:
        return [change for change in changes if rng.random() < 0.5]
    return {KEEP: changes, ONLY_LAST: changes[-1:]}.get(fate, ())


def _bits(start, end):
    """A bit for each sector that the bytes in [start, end) touch."""
    return (1 << -(-end // SECTOR)) - (1 << start // SECTOR) if start < end else 0


def _changed(entries, change):
    return {name: number for name, number in (entries | change).items() if number is not None}


def _error(code, path):
    return OSError(code, os.strerror(code), str(path))
