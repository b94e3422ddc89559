"""Counts the distinct blocks written in each window of time, exactly, for many volumes at once.

A cell is one window of one volume. Its number is packed above each block's, so that one sort finds the
distinct blocks of every cell in hand. A cell that has ended leaves only its count, in a histogram. Memory
therefore follows the blocks written in the current windows, however long the trace is.
"""

from dataclasses import dataclass

import numpy as np

from blockprot.traces.extents import run_starts, union
from blockprot.traces.requests import ADDRESS_LIMIT, Ints

BLOCK = 4096
FOREVER_NS = np.iinfo(np.int64).max

_BLOCK_BITS = (ADDRESS_LIMIT // BLOCK).bit_length()
_BLOCK_MASK = (1 << _BLOCK_BITS) - 1
_MOST_CELLS = 1 << 20
MOST_VOLUMES = 1 << 20
SLACK_RUNS = 1 << 16


@dataclass(frozen=True)
class Writes:
    """Grouped by volume, and in order of time within each."""

    volume: Ints
    clock_ns: Ints
    """Since the volume's first request."""
    first_block: Ints
    end_block: Ints


@dataclass(frozen=True)
class WindowCounts:
    """One volume's windows. Those in which nothing was written are left out."""

    blocks: Ints
    windows: Ints
    """How many windows, of all but the last, had that many distinct blocks."""
    last_window: int
    last_blocks: int


def grown(array: Ints, size: int, fill: int = 0) -> Ints:
    """With a row for each of ``size`` volumes."""
    if size <= len(array):
        return array
    return np.concatenate([array, np.full((size - len(array), *array.shape[1:]), fill)])


class UniqueBlocks:
    def __init__(self, window_ns: int) -> None:
        self._window_ns = window_ns
        nothing = np.empty(0, np.int64)
        # By volume: the latest window that was written in, its cell, and its blocks when last settled.
        self._window = self._cell = self._blocks = nothing
        self._cell_volume = nothing
        self._starts, self._ends = [nothing], [nothing]
        self._unsettled = 0
        # Each key is a volume packed above a count of blocks.
        self._histogram_keys = self._histogram_windows = nothing

    def add(self, writes: Writes) -> None:
        window = writes.clock_ns // self._window_ns
        heads = run_starts(writes.volume, window)
        cells = self._cells_for(writes.volume[heads], window[heads])
        base = np.repeat(cells << _BLOCK_BITS, np.diff(heads, append=len(window)))
        self._starts.append(base + writes.first_block)
        self._ends.append(base + writes.end_block)
        self._unsettled += len(window)
        if (
            self._unsettled > max(SLACK_RUNS, len(self._starts[0]))
            or len(self._cell_volume) > 2 * _MOST_CELLS
        ):
            self._settle()

    def counts(self, volume: int) -> WindowCounts:
        if self._unsettled:
            self._settle()
        low, high = np.searchsorted(self._histogram_keys, np.array([volume, volume + 1]) << _BLOCK_BITS)
        last = (
            (int(self._window[volume]), int(self._blocks[volume])) if volume < len(self._window) else (-1, 0)
        )
        return WindowCounts(
            self._histogram_keys[low:high] & _BLOCK_MASK, self._histogram_windows[low:high], *last
        )

    def _cells_for(self, volume: Ints, window: Ints) -> Ints:
        volumes = int(volume[-1]) + 1
        self._window, self._cell = grown(self._window, volumes, -1), grown(self._cell, volumes, -1)
        is_new = self._window[volume] != window
        cells = np.where(is_new, len(self._cell_volume) + np.cumsum(is_new) - 1, self._cell[volume])
        self._cell_volume = np.append(self._cell_volume, volume[is_new])
        latest = np.append(run_starts(volume)[1:], len(volume)) - 1
        self._window[volume[latest]], self._cell[volume[latest]] = window[latest], cells[latest]
        return cells

    def _settle(self) -> None:
        """Merges the runs, counts the cells that have ended, and numbers the rest from zero."""
        starts, self._starts = np.concatenate(self._starts), []
        ends, self._ends = np.concatenate(self._ends), []
        starts, ends = union(starts, ends)
        cells = np.arange(len(self._cell_volume))
        firsts = np.searchsorted(starts, cells << _BLOCK_BITS)
        blocks = np.add.reduceat(ends, firsts) - np.add.reduceat(starts, firsts)
        is_open = self._cell[self._cell_volume] == cells
        if not is_open.all():
            self._record(self._cell_volume[~is_open], blocks[~is_open])
            runs = np.diff(firsts, append=len(starts))
            kept = np.repeat(is_open, runs)
            shift = np.repeat(np.cumsum(~is_open)[is_open] << _BLOCK_BITS, runs[is_open])
            starts, ends = starts[kept] - shift, ends[kept] - shift
        self._cell_volume = self._cell_volume[is_open]
        self._cell[self._cell_volume] = np.arange(len(self._cell_volume))
        self._blocks = grown(self._blocks, len(self._cell))
        self._blocks[self._cell_volume] = blocks[is_open]
        self._starts, self._ends, self._unsettled = [starts], [ends], 0

    def _record(self, volume: Ints, blocks: Ints) -> None:
        keys, windows = np.unique(volume << _BLOCK_BITS | blocks, return_counts=True)
        at = np.searchsorted(self._histogram_keys, keys)
        is_known = np.append(self._histogram_keys, -1)[at] == keys
        self._histogram_windows[at[is_known]] += windows[is_known]
        self._histogram_keys = np.insert(self._histogram_keys, at[~is_known], keys[~is_known])
        self._histogram_windows = np.insert(self._histogram_windows, at[~is_known], windows[~is_known])
