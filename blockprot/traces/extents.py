"""Sets of blocks, held as runs, so that a set costs no more for covering a terabyte."""

import numpy as np

from blockprot.traces.requests import Ints


def union(starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """Sorted, separate runs that cover the same blocks. Ends are exclusive. Sorts both arrays in place.

    The union depends only on how many runs have begun and ended at each place, and not on which end belongs
    to which start. So each array is sorted by itself, which is several times faster than sorting pairs.
    """
    starts.sort()
    ends.sort()
    is_edge = np.ones(len(starts) + 1, bool)
    np.greater(starts[1:], ends[:-1], out=is_edge[1:-1])
    return starts[is_edge[:-1]], ends[is_edge[1:]]


def run_starts(*columns: Ints) -> Ints:
    """The places where any column differs from its element before."""
    differs = np.zeros(len(columns[0]), bool)
    differs[:1] = True
    for column in columns:
        differs[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(differs)
