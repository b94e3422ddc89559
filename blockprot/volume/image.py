"""The image, and the table that holds a checksum for each of its blocks."""

import errno
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Self

import numpy as np

from blockprot import kernels
from blockprot.errors import BusyError, DamageError
from blockprot.history.extents import Extents, distinct, in_chunks, spread
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Blocks, Lbas, Sums
from blockprot.recovery.timeline import INVALID
from blockprot.storage.blocks import allocated_blocks, read_blocks, write_blocks
from blockprot.storage.disk import Disk, File, Mode
from blockprot.volume.state import SUMS, State

# An entry is a checksum and its multiple by an odd number, so that a damaged entry shows without
# reading its block, and a hole in the table is a valid entry for a block of zeros.
ENTRY_BYTES = 16
WITNESS = np.uint64(0x9E3779B97F4A7C15)
_PAGE_ENTRIES = 4096 // ENTRY_BYTES
_SCAN_BLOCKS = 1 << 14
_SPARSEST_STRETCH = 128
"""Reading this many entries too many costs about what one more system call does."""


class Image:
    """Reads are unchecked, and the caller compares them with ``sums``. An unreadable sector shows as a mismatch."""

    def __init__(self, file: File, table: File, size: int, block_size: int) -> None:
        self.file = file
        self.table = table
        self.size = size
        self.block_size = block_size
        self._writing = threading.Lock()

    @classmethod
    def open(cls, disk: Disk, volume: Path, state: State, mode: Mode, stack: ExitStack) -> Self:
        try:
            file, table = (
                stack.enter_context(closing(disk.open(volume / n, mode))) for n in (state.image, SUMS)
            )
            if state.adopted:
                stack.callback(disk.lock(volume / state.image, shared=mode == "read"))
        except FileNotFoundError as error:
            raise DamageError(
                f"{error.filename} is missing; 'blockprot check --repair' can rebuild it."
            ) from None
        except BlockingIOError:
            raise BusyError(f"{state.image} is in use by another program.") from None
        return cls(file, table, state.size, state.config.block_size)

    def sums(self, lbas: Lbas) -> Sums:
        """``INVALID`` where an entry is damaged, and 0 for a negative address."""
        try:
            entries = self._entries(lbas)
        except OSError as error:
            return np.concatenate(
                [self.sums(half) for half in _halves(error, lbas)] or [np.array([INVALID], np.uint64)]
            )
        sums = entries[:, 0].copy()
        if (flawed := sums * WITNESS != entries[:, 1]).any():
            actual = kernels.checksums(self.read(lbas[flawed]))
            vouched = (actual == sums[flawed]) | (actual * WITNESS == entries[flawed, 1])
            sums[flawed] = np.where(vouched & (actual != 0), actual, np.uint64(INVALID))
        return sums

    def _entries(self, lbas: Lbas) -> Sums:
        entries = np.zeros((len(lbas), 2), np.uint64)
        first, end = (int(lbas.min()), int(lbas.max()) + 1) if len(lbas) >= _PAGE_ENTRIES else (-1, 0)
        if first >= 0 and end - first <= _SPARSEST_STRETCH * len(lbas):
            stretch = np.empty((1, end - first, 2), np.uint64)
            self.table.read_rows(np.array([first * ENTRY_BYTES]), stretch)
            return np.take(stretch[0], lbas - first, axis=0, out=entries)
        self.table.read_rows(lbas * ENTRY_BYTES, entries)
        return entries

    def read(self, lbas: Lbas) -> Blocks:
        """The rows of negative addresses are left unset."""
        out = np.empty((len(lbas), self.block_size), np.uint8)
        try:
            read_blocks(self.file, self.size, lbas, out)
        except OSError as error:
            return np.concatenate(
                [self.read(half) for half in _halves(error, lbas)] or [np.full_like(out, 0xEE)]
            )
        return out

    def write(self, lbas: Lbas, sums: Sums, blocks: Blocks) -> None:
        """Takes sorted blocks, and makes holes of those that are zeros."""
        write_blocks(self.file, self.size, lbas, blocks, sums != 0)
        if not sums.all():
            for first, count in Extents.of(lbas[sums == 0]):
                start = first * self.block_size
                if start < self.size:
                    self.file.zero(start, min(count * self.block_size, self.size - start))
        self.write_sums(lbas, sums)

    def write_sums(self, lbas: Lbas, sums: Sums) -> None:
        """Rewrites whole pages of the table, which takes far fewer system calls than single entries."""
        pages = distinct(lbas // _PAGE_ENTRIES)
        entries = np.empty((len(pages), _PAGE_ENTRIES, 2), np.uint64)
        where = np.searchsorted(pages, lbas // _PAGE_ENTRIES), lbas % _PAGE_ENTRIES
        with self._writing:
            self.table.read_rows(pages * _PAGE_ENTRIES * ENTRY_BYTES, entries)
            entries[where] = np.column_stack([sums, sums * WITNESS])
            self.table.write_rows(pages * _PAGE_ENTRIES * ENTRY_BYTES, entries)

    def resize(self, size: int) -> None:
        self.file.truncate(size)
        self.size = size

    def sync(self) -> None:
        self.file.sync()
        self.table.sync()

    def scan(self, first: int, end: int, *, thorough: bool = False) -> tuple[Lbas, int]:
        """Some thousands of the blocks from ``first`` on that may not be zeros, and where the search stopped.

        Both the table and the file's holes are asked, since either could be wrong. A device has no holes, so
        only a ``thorough`` scan returns what its table does not list.
        """
        last = min(end, -(-self.size // self.block_size))
        ask_file = thorough or not self.file.is_device
        found: list[Lbas] = []
        while sum(map(len, found)) < _SCAN_BLOCKS:
            starts = [self._next_data(self.table, ENTRY_BYTES, first, last)]
            starts += [self._next_data(self.file, self.block_size, first, last)] if ask_file else []
            if (first := min(starts)) >= last:
                return distinct(*found), end
            stop = min(first + _SCAN_BLOCKS, last)
            listed = _blocks_in(self.table, ENTRY_BYTES, first, stop)
            lbas = listed[self.sums(listed) != 0]
            found.append(
                distinct(lbas, _blocks_in(self.file, self.block_size, first, stop)) if ask_file else lbas
            )
            first = stop
        return distinct(*found), first

    def chunks(self, *, thorough: bool = False) -> Iterator[Lbas]:
        """Every block that may not be zeros, in order."""
        first, end = 0, -(-self.size // self.block_size)
        while first < end:
            lbas, first = self.scan(first, end, thorough=thorough)
            yield from in_chunks(lbas, chunk_blocks(self.block_size))

    def mismatches(self) -> Extents:
        """Reads the whole image, and returns the blocks that differ from their checksums."""
        return Extents.union(
            Extents.of(lbas[kernels.checksums(self.read(lbas)) != self.sums(lbas)])
            for lbas in self.chunks(thorough=True)
        )

    @staticmethod
    def _next_data(file: File, unit: int, first: int, end: int) -> int:
        return next((start // unit for start, _ in file.data_extents(first * unit, end * unit)), end)


def _blocks_in(file: File, unit: int, first: int, end: int) -> Lbas:
    ranges = np.array(allocated_blocks(file, unit, first * unit, end * unit), np.int64).reshape(-1, 2)
    return spread(ranges[:, 0], ranges[:, 1])


def _halves(error: OSError, lbas: Lbas) -> list[Lbas]:
    """After a failed read, the parts to try separately, so as to lose only the bad sectors."""
    if error.errno != errno.EIO:
        raise error
    return np.array_split(lbas, 2) if len(lbas) > 1 else []
