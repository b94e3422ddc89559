"""The native kernels again in NumPy, for machines with no compiler. Both take the same arguments."""

import os
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from blockprot.kernels.arrays import ZEROED, Blocks, Ints, Lbas, Sums


def checksums(blocks: Blocks, size: int, out: Sums, /) -> None:
    out[:] = [xxhash.xxh3_64_intdigest(block.data) or 1 for block in blocks]
    out[~blocks.any(axis=1)] = 0


def variety(blocks: Blocks, size: int, out: Ints, /) -> None:
    samples = blocks.reshape(len(blocks), 8, size // 8)[:, :, -32:].reshape(len(blocks), 256)
    out[:] = 1 + np.count_nonzero(np.diff(np.sort(samples, kind="stable")), axis=1)


def xor(a: Blocks, b: Blocks, size: int, changed: Ints, out: Blocks | None = None, /) -> None:
    changed[:] = np.count_nonzero(np.bitwise_xor(a, b, out=out), axis=1)


def copy_rows(target: Blocks, to: Ints, source: Blocks, rows: Ints, size: int, /) -> None:
    target[to] = source[rows]


def read_rows(fd: int, offsets: Ints, out: NDArray[Any], /) -> None:
    for offset, room in _runs(offsets, out):
        while room and (got := os.preadv(fd, [room], offset)):
            offset, room = offset + got, room[got:]
        room[:] = bytes(len(room))


def write_rows(fd: int, offsets: Ints, rows: NDArray[Any], /) -> None:
    for offset, data in _runs(offsets, rows):
        while data:
            put = os.pwrite(fd, data, offset)
            offset, data = offset + put, data[put:]


def _runs(offsets: Ints, rows: NDArray[Any]) -> Iterator[tuple[int, memoryview]]:
    if not len(offsets):
        return
    breaks = np.flatnonzero((np.diff(offsets) != rows[0].nbytes) | (offsets[:-1] < 0)) + 1
    for first, end in pairwise([0, *breaks.tolist(), len(offsets)]):
        if offsets[first] >= 0:
            yield int(offsets[first]), rows[first:end].data.cast("B")


class LbaMap:
    """Where the journal holds each block's newest version, and that version's checksum."""

    def __init__(self) -> None:
        self._places: dict[int, tuple[int, int]] = {}

    def put(self, lbas: Lbas, sums: Sums, offset: int, size: int, /) -> None:
        """Notes blocks that lie one after another from ``offset``. Zero blocks take no room."""
        offsets = np.where(sums, offset + size * (np.cumsum(sums != 0) - 1), ZEROED)
        self._places.update(
            zip(lbas.tolist(), zip(offsets.tolist(), sums.tolist(), strict=True), strict=True)
        )

    def get(self, lbas: Lbas, offsets: Ints, sums: Sums, /) -> None:
        """Fills in the blocks that it knows, and leaves the other entries alone."""
        for row, place in enumerate(map(self._places.get, lbas.tolist())):
            if place:
                offsets[row], sums[row] = place

    def keys(self) -> bytes:
        """The addresses, as 64-bit integers in no order."""
        return np.array(list(self._places), np.int64).tobytes()
