"""Blocks in a file whose size need not be a whole number of them."""

import numpy as np

from blockprot.kernels import Blocks, Lbas, Mask
from blockprot.storage.disk import File, Readable

_WRITEBACK_BYTES = 16 << 20


def read_blocks(file: Readable, size: int, lbas: Lbas, out: Blocks) -> None:
    """Fills the rows of ``out``, with zeros past ``size``. A negative address skips its row."""
    block_size = out.shape[1]
    file.read_rows(lbas * block_size, out)
    whole, tail = divmod(size, block_size)
    if tail:
        out[lbas == whole, tail:] = 0


def write_blocks(file: File, size: int, lbas: Lbas, blocks: Blocks, where: Mask) -> None:
    """Writes the chosen rows, and nothing past ``size``."""
    block_size = blocks.shape[1]
    whole, tail = divmod(size, block_size)
    file.write_rows(np.where(where & (lbas < whole), lbas * block_size, -1), blocks)
    if tail:
        for row in np.flatnonzero(where & (lbas == whole)):
            file.write(whole * block_size, blocks[row, :tail].data)


class BulkWriter:
    """For writing a whole disk out. It starts the writeback as it goes, so that the disk works meanwhile."""

    def __init__(self, file: File, size: int) -> None:
        self._file = file
        self._size = size
        self._unsynced = 0

    def write(self, lbas: Lbas, blocks: Blocks, where: Mask) -> None:
        write_blocks(self._file, self._size, lbas, blocks, where)
        self._unsynced += blocks.nbytes
        if self._unsynced >= _WRITEBACK_BYTES:
            self._file.start_sync()
            self._unsynced = 0


def allocated_blocks(file: Readable, block_size: int, start: int, end: int) -> list[tuple[int, int]]:
    """The ranges of blocks that the file's data touches between two byte offsets."""
    return [(first // block_size, -(-last // block_size)) for first, last in file.data_extents(start, end)]
