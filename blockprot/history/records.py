"""A record says how one block changed, and its form says which parts of the change are held."""

from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from blockprot.kernels import Lbas, Mask, Sums
from blockprot.layers import COUPLED, NEW, OLD

SAME: Final = 8
"""A form bit beside OLD, NEW and COUPLED: the bytes were compared, and the write changed nothing."""

PAIR: Final = OLD | NEW
PARTS: Final = (COUPLED, OLD, NEW)

RECORD = np.dtype([("lba", "<i8"), ("before", "<u8"), ("after", "<u8"), ("form", "u1")], align=True)
Records: TypeAlias = NDArray[np.void]

_CHUNK_BYTES = 4 << 20


def chunk_blocks(block_size: int) -> int:
    """How many blocks to handle at once: enough to hide Python's overhead, few enough to stay in cache."""
    return _CHUNK_BYTES // block_size


def make_records(lbas: Lbas, before: Sums, after: Sums, form: int) -> Records:
    records = np.empty(len(lbas), RECORD)
    records["lba"], records["before"], records["after"], records["form"] = lbas, before, after, form
    return records


def has(records: Records, bits: int) -> Mask:
    """Which records have any of these bits in their form."""
    found: Mask = records["form"] & bits != 0
    return found


def drop(records: Records, bits: int, where: Mask | Lbas | slice = slice(None)) -> None:
    records["form"][where] &= 0xFF ^ bits


def stores(records: Records, part: int) -> Mask:
    """Which records need bytes for this part. A block of zeros needs none."""
    if part == COUPLED:
        return has(records, part)
    needed: Mask = has(records, part) & (records["before" if part == OLD else "after"] != 0)
    return needed
