"""What the disk should hold at each point, worked out with none of the engine: a plain file, overwritten.

Only the touched blocks are kept, side by side. The rest of the disk is zeros throughout.
"""

from typing import BinaryIO

import numpy as np
import xxhash
from numpy.typing import NDArray

_Blocks = NDArray[np.uint8]
_Lbas = NDArray[np.int64]

_BLOCKS_AT_ONCE = 256


class Fingerprint:
    """Of a whole disk, given in order of address. Blocks of zeros may be given or left out."""

    def __init__(self) -> None:
        self._addresses = xxhash.xxh3_128()
        self._content = xxhash.xxh3_128()

    def add(self, lbas: _Lbas, blocks: _Blocks) -> None:
        used = blocks[:, :8].view(np.uint64)[:, 0] != 0
        if not used.all():
            used[~used] = blocks[~used].any(axis=1)
            lbas, blocks = lbas[used], blocks[used]
        self._addresses.update(lbas.tobytes())
        self._content.update(blocks.reshape(-1).data)

    def value(self) -> bytes:
        return self._addresses.digest() + self._content.digest()


class Reference:
    def __init__(self, file: BinaryIO, touched: _Lbas, block_size: int) -> None:
        """Every touched block must be written before the first fingerprint is taken."""
        self._file = file
        self._touched = touched
        self._block_size = block_size

    def write(self, offset: int, data: bytes | memoryview) -> None:
        self._file.seek(self._place(offset))
        self._file.write(data)

    def fill(self, first: int, blocks: _Blocks) -> None:
        """Writes consecutive touched blocks, from the one at address ``first``."""
        self.write(first * self._block_size, blocks.reshape(-1).data)

    def trim(self, offset: int, length: int) -> None:
        start, end, most = (
            self._place(offset),
            self._place(offset + length),
            _BLOCKS_AT_ONCE * self._block_size,
        )
        self._file.seek(start)
        for at in range(start, end, most):
            self._file.write(bytes(min(most, end - at)))

    def fingerprint(self) -> bytes:
        found = Fingerprint()
        self._file.seek(0)
        for at in range(0, len(self._touched), _BLOCKS_AT_ONCE):
            lbas = self._touched[at : at + _BLOCKS_AT_ONCE]
            data = self._file.read(len(lbas) * self._block_size)
            found.add(lbas, np.frombuffer(data, np.uint8).reshape(len(lbas), self._block_size))
        return found.value()

    def _place(self, offset: int) -> int:
        """How many touched bytes lie below an offset."""
        lba, within = divmod(offset, self._block_size)
        rank = int(self._touched.searchsorted(lba))
        is_touched = rank < len(self._touched) and self._touched[rank] == lba
        return rank * self._block_size + (within if is_touched else 0)
