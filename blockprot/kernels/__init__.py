"""Batch operations on blocks: in C if that was built, otherwise in NumPy.

Set ``BLOCKPROT_KERNELS=numpy`` to use the NumPy twins regardless.
"""

import os
from typing import TYPE_CHECKING

import numpy as np

from blockprot.kernels import twins
from blockprot.kernels.arrays import ABSENT, ZEROED, Blocks, Bytes, Ints, Lbas, Mask, Sums
from blockprot.kernels.lane import MakeLane, ServeNbd

if TYPE_CHECKING or os.environ.get("BLOCKPROT_KERNELS") == "numpy":
    from blockprot.kernels import twins as _kernels
else:
    try:
        from blockprot.kernels import _native as _kernels
    except ImportError:
        _kernels = twins

__all__ = [
    "ABSENT",
    "BACKEND",
    "ZEROED",
    "Blocks",
    "Bytes",
    "Ints",
    "LbaMap",
    "Lbas",
    "Mask",
    "Sums",
    "checksums",
    "copy_rows",
    "count_changes",
    "looks_random",
    "make_lane",
    "read_rows",
    "select",
    "serve_nbd",
    "write_rows",
    "xor",
    "xor_into",
]

BACKEND = "numpy" if _kernels is twins else "native"

LbaMap = _kernels.LbaMap
read_rows = _kernels.read_rows
write_rows = _kernels.write_rows
make_lane: MakeLane | None = getattr(_kernels, "Lane", None)
serve_nbd: ServeNbd | None = getattr(_kernels, "serve_nbd", None)

# A sample of 256 random bytes has 162 distinct values, give or take 5.
_RANDOM_VARIETY = 140


def checksums(blocks: Blocks) -> Sums:
    sums = np.empty(len(blocks), np.uint64)
    _kernels.checksums(blocks, blocks.shape[1], sums)
    return sums


def looks_random(blocks: Blocks) -> Mask:
    """Which blocks are not worth trying to compress, judged from a sample of each."""
    variety = np.empty(len(blocks), np.int64)
    _kernels.variety(blocks, blocks.shape[1], variety)
    return variety >= _RANDOM_VARIETY


def xor(a: Blocks, b: Blocks) -> Blocks:
    out = np.empty_like(a)
    _kernels.xor(a, b, a.shape[1], np.empty(len(a), np.int64), out)
    return out


def xor_into(target: Blocks, source: Blocks) -> Ints:
    """XORs in place, and in the same pass counts the bytes in which each pair of blocks differed."""
    changed = np.empty(len(target), np.int64)
    _kernels.xor(target, source, target.shape[1], changed, target)
    return changed


def count_changes(a: Blocks, b: Blocks) -> Ints:
    """The number of bytes in which each pair of blocks differs."""
    changed = np.empty(len(a), np.int64)
    _kernels.xor(a, b, a.shape[1], changed)
    return changed


def copy_rows(target: Blocks, to: Ints, source: Blocks, rows: Ints) -> None:
    """``target[to] = source[rows]``, with no copy in between."""
    _kernels.copy_rows(target, to, source, rows, target.shape[1])


def select(blocks: Blocks, mask: Mask) -> Blocks:
    """``blocks[mask]``, with no copy when that is all of them."""
    if mask.all():
        return blocks
    rows = np.flatnonzero(mask)
    out = np.empty((len(rows), blocks.shape[1]), np.uint8)
    copy_rows(out, np.arange(len(rows)), blocks, rows)
    return out
