"""The data that a trace lacks, as a pure function of the seed, the address and the write.

A sector is 64 words, each a key times a multiplier that belongs to its place. The leading words take their key
from the write and the rest from the address alone, which sets the share that a write changes. Equal multipliers
make a run of equal words, which sets the share that compresses.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blockprot.experiments.replay.settings import BLOCK, Settings
from blockprot.history.extents import Extents, spread
from blockprot.traces.requests import SECTOR, Ints

_WORDS = SECTOR // 8
_Words = NDArray[np.uint64]


class Request(NamedTuple):
    offset: int
    length: int
    number: int
    """Its place in the trace: from 1, since 0 stands for the starting content."""


class Content:
    def __init__(self, settings: Settings) -> None:
        random = np.random.default_rng(settings.seed)
        self._salt = random.integers(1 << 64, size=1, dtype=np.uint64)
        self._changing = max(1, round(settings.change * _WORDS))
        self._multipliers = random.integers(1, 1 << 64, _WORDS, np.uint64)
        for part in np.split(self._multipliers, [self._changing]):
            if len(part):
                last_fresh = max(1, round((1 - settings.compressibility) * len(part))) - 1
                part[last_fresh:] = part[last_fresh]

    def at_start(self, lbas: Ints) -> NDArray[np.uint8]:
        """One block to a row. No sector is all zeros."""
        firsts = lbas * (BLOCK // SECTOR)
        sectors = spread(firsts, firsts + BLOCK // SECTOR)
        return self._sectors(sectors, np.zeros_like(sectors)).reshape(-1, BLOCK)

    def of(self, writes: Sequence[Request]) -> list[tuple[int, memoryview]]:
        """Each write's offset and bytes."""
        if not writes:
            return []
        offsets, lengths, numbers = np.array(writes, np.int64).T
        firsts, ends = offsets // SECTOR, -(-(offsets + lengths) // SECTOR)
        counts = ends - firsts
        data = self._sectors(spread(firsts, ends), np.repeat(numbers, counts)).data
        starts = (np.cumsum(counts) - counts) * SECTOR + offsets % SECTOR
        return [(w.offset, data[at : at + w.length]) for w, at in zip(writes, starts.tolist(), strict=True)]

    def _sectors(self, sectors: Ints, numbers: Ints) -> NDArray[np.uint8]:
        lasting = _scramble(sectors.astype(np.uint64) ^ self._salt)
        fresh = _scramble(lasting + numbers.astype(np.uint64))
        words = np.empty((len(sectors), _WORDS), np.uint64)
        for keys, part in ((fresh, slice(self._changing)), (lasting, slice(self._changing, None))):
            np.multiply((keys | 1)[:, None], self._multipliers[part], out=words[:, part])
        return words.view(np.uint8).reshape(-1)


class StartingImage:
    """The disk before the trace, to copy a volume from: content in the touched blocks, and holes elsewhere."""

    def __init__(self, content: Content, touched: Extents, size: int) -> None:
        self._content = content
        self._touched = touched
        self._size = size

    def size(self) -> int:
        return self._size

    def data_extents(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        for first, count in self._touched:
            low, high = max(first * BLOCK, start), min((first + count) * BLOCK, end)
            if low < high:
                yield low, high

    def read_rows(self, offsets: Ints, out: NDArray[Any]) -> None:
        """Takes whole blocks only."""
        wanted = offsets >= 0
        lbas = offsets[wanted] // BLOCK
        blocks = self._content.at_start(lbas)
        blocks[~self._touched.contains(lbas)] = 0
        out[wanted] = blocks

    def close(self) -> None:
        """There is nothing to release."""


def _scramble(words: _Words) -> _Words:
    """MurmurHash3's finaliser."""
    for multiplier in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        words = (words ^ (words >> np.uint64(33))) * np.uint64(multiplier)
    return words ^ (words >> np.uint64(33))
