"""Sets of blocks, held as runs, so that a set costs no more for covering a terabyte."""

import numpy as np

from blockprot.traces import backend
from blockprot.traces.requests import Flags, Ints

Runs = tuple[Ints, Ints]
"""Starts and exclusive ends."""


def union(starts: Ints, ends: Ints) -> Runs:
    """Sorted, separate runs that cover the same blocks. Sorts both arrays in place."""
    _sort_apart(starts, ends)
    is_edge = np.ones(len(starts) + 1, bool)
    np.greater(starts[1:], ends[:-1], out=is_edge[1:-1])
    return starts[is_edge[:-1]], ends[is_edge[1:]]


def union_by_cell(starts: Ints, ends: Ints, bits: int, shifts: Ints, stays: Flags) -> tuple[Ints, Runs, Runs]:
    """The union of runs whose cell is packed above their low ``bits``. Spoils both arrays.

    Returns the blocks in each cell, the runs of the cells that stay, and the runs of the rest. Each run is
    moved by its cell's shift.
    """
    blocks = np.zeros(len(shifts), np.int64)
    if backend.IS_NATIVE:
        _sort_apart(starts, ends)
        others = np.empty_like(starts), np.empty_like(ends)
        kept, left = backend.native.merge(starts, ends, *others, shifts, stays.astype(np.int64), blocks, bits)
        return blocks, (starts[:kept].copy(), ends[:kept].copy()), (others[0][:left], others[1][:left])
    starts, ends = union(starts, ends)
    cell = starts >> bits
    np.add.at(blocks, cell, ends - starts)
    shift, keep = shifts[cell], stays[cell]
    starts, ends = starts + shift, ends + shift
    return blocks, (starts[keep], ends[keep]), (starts[~keep], ends[~keep])


def _sort_apart(starts: Ints, ends: Ints) -> None:
    """A union depends only on how many runs have begun and ended at each place, not on which end is whose.

    Sorting each array by itself is several times faster than sorting pairs.
    """
    for edges in (starts, ends):
        if (edges[1:] < edges[:-1]).any():
            edges.sort()


def run_starts(*columns: Ints) -> Ints:
    """The places where any column differs from its element before."""
    differs = np.zeros(len(columns[0]), bool)
    differs[:1] = True
    for column in columns:
        differs[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(differs)
