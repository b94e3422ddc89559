"""For each block, the cheapest route from a surviving copy to the wanted version.

The planner sees only forms, never a layer's name. A route starts at a row that holds some version outright,
and crosses rows that are SAME (free) or COUPLED (one read each): forwards to redo, backwards to undo.
"""

from dataclasses import dataclass

import numpy as np

from blockprot.history.records import SAME, Records, has
from blockprot.kernels import Ints, Mask, Sums
from blockprot.layers import COUPLED, NEW, NOTHING, OLD
from blockprot.recovery.index import UNKNOWN

_NO_ROUTE = 1 << 40


@dataclass(frozen=True)
class Plan:
    """Each array has an entry per block."""

    wanted: Sums
    known: Mask
    """Whether anything tells the wanted version's checksum."""
    possible: Mask
    start: Ints
    """The row to start from."""
    part: Ints
    """The part of that row to read: OLD, NEW, or NOTHING to start from zeros."""
    redo: Mask
    first: Ints
    end: Ints
    """The route crosses the rows in [first, end)."""


def plan(rows: Records, left: Ints) -> Plan:
    """Plans for the version just after each ``left`` row.

    ``rows`` are sorted by block and then position, and each block's begin and end with an UNKNOWN one.
    """
    right = left + 1
    told = ~has(rows, UNKNOWN)
    before, after = rows["before"], rows["after"]
    known = told[left] | told[right]
    wanted = np.where(told[left], after[left], before[right])

    either = has(rows, SAME) & has(rows, OLD | NEW)
    gives_new = has(rows, NEW) | either | (told & (after == 0))
    gives_old = has(rows, OLD) | either | (told & (before == 0))
    wall = ~has(rows, SAME | COUPLED)
    number = np.arange(len(rows))
    behind = np.maximum.accumulate(np.where(gives_new | wall, number, 0))[left]
    ahead = np.minimum.accumulate(np.where(gives_old | wall, number, len(rows))[::-1])[::-1][right]

    reads = np.cumsum(has(rows, COUPLED))
    redo_cost = np.where(gives_new[behind], reads[left] - reads[behind] + (after[behind] != 0), _NO_ROUTE)
    undo_cost = np.where(gives_old[ahead], reads[ahead - 1] - reads[left] + (before[ahead] != 0), _NO_ROUTE)
    redo = redo_cost <= undo_cost
    possible = np.minimum(redo_cost, undo_cost) < _NO_ROUTE

    start = np.where(redo, behind, ahead)
    near, far = np.where(redo, NEW, OLD), np.where(redo, OLD, NEW)
    part = np.where(rows["form"][start] & near, near, far)
    part[np.where(redo, after[start], before[start]) == 0] = NOTHING
    first, end = np.where(redo, behind + 1, right), np.where(redo, right, ahead)
    routes = Plan(wanted, known, possible, start, part, redo, first, end)
    if (known & ~possible).any():
        _add_luck(routes, rows, left)
    return routes


def _add_luck(routes: Plan, rows: Records, left: Ints) -> None:
    """With no exact route, any surviving version of the block that has the wanted checksum will do."""
    lbas = rows["lba"][left]
    block = np.searchsorted(lbas, rows["lba"]).clip(max=len(left) - 1)
    stuck = (routes.known & ~routes.possible)[block] & (lbas[block] == rows["lba"])
    for part, sums in ((OLD, "before"), (NEW, "after")):
        found = np.flatnonzero(stuck & has(rows, part) & (rows[sums] == routes.wanted[block]))
        lucky = block[found]
        routes.start[lucky], routes.part[lucky], routes.possible[lucky] = found, part, True
        routes.end[lucky] = routes.first[lucky]
