"""Reading bytes from anything that can read blocks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from blockprot.errors import InputError
from blockprot.history.extents import Extents
from blockprot.kernels import Blocks, Lbas


class Device(ABC):
    """A disk, live or past. Every method may be called from any thread."""

    block_size: int

    @property
    @abstractmethod
    def size(self) -> int:
        """In bytes. The last block is padded with zeros."""

    @abstractmethod
    def read_blocks(self, lbas: Lbas) -> Blocks:
        """These blocks, in any order, each checked. Raises ``DamageError``."""

    @abstractmethod
    def occupied(self, first: int, end: int) -> Extents:
        """Of the blocks in [first, end), a set outside which all are zeros."""

    @property
    def block_count(self) -> int:
        return -(-self.size // self.block_size)

    def read(self, offset: int, length: int) -> bytes:
        return bytes(self.read_many([(offset, length)])[0])

    def read_many(self, ranges: Sequence[tuple[int, int]]) -> list[memoryview]:
        """Reads each (offset, length), much faster than one at a time."""
        block_size, size = self.block_size, self.size
        lbas: list[int] = []
        spans = []
        for offset, length in ranges:
            if not 0 <= offset <= offset + length <= size:
                raise self.out_of_range(offset, length)
            first, skip = divmod(offset, block_size)
            start = len(lbas) * block_size + skip
            spans.append(slice(start, start + length))
            if length:
                lbas += range(first, (offset + length - 1) // block_size + 1)
        data = self.read_blocks(np.array(lbas, np.int64)).data.cast("B") if lbas else memoryview(b"")
        return [data[span] for span in spans]

    def out_of_range(self, offset: int, length: int) -> InputError:
        return InputError(
            f"{length:,} bytes at offset {offset:,} do not lie within the disk's {self.size:,}."
        )
