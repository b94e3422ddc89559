"""Counts the distinct blocks written in each window of time, exactly, for many volumes at once.

A cell is one window of one volume. Its number is packed above each block's, so that one sort finds the
distinct blocks of every cell in hand. A cell that has ended leaves only its count, in a histogram, and hands
its merged runs to a longer window that it divides. Memory therefore follows the blocks written in the
current windows, however long the trace is.
"""

from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from blockprot.traces.extents import Runs, run_starts, union_by_cell
from blockprot.traces.requests import ADDRESS_LIMIT, Flags, Ints

BLOCK = 4096
FOREVER_NS = np.iinfo(np.int64).max
MOST_VOLUMES = 1 << 19
SLACK_RUNS = 1 << 16

_QUEUED_BATCHES = 4
_BLOCK_BITS = (ADDRESS_LIMIT // BLOCK).bit_length()
_BLOCK_MASK = (1 << _BLOCK_BITS) - 1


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
    """For several lengths of window, and for ``FOREVER_NS``. It sorts on a thread of its own."""

    def __init__(self, windows_ns: Iterable[int]) -> None:
        self._counters = {FOREVER_NS: _Counter(FOREVER_NS, None)}
        self._thread = ThreadPoolExecutor(1)
        self._pending: deque[Future[None]] = deque()
        self._unfed = [FOREVER_NS]
        for window in sorted(set(windows_ns), reverse=True):
            longer = next((w for w in self._unfed if w % window == 0 or w == FOREVER_NS), None)
            self._counters[window] = _Counter(window, self._counters[longer] if longer else None)
            self._unfed = [w for w in self._unfed if w != longer] + [window]

    def add(self, volume: Ints, clock_ns: Ints, first_block: Ints, end_block: Ints) -> None:
        """Grouped by volume, and in order of time within each."""
        self._pending.append(self._thread.submit(self._add, volume, clock_ns, first_block, end_block))
        if len(self._pending) > _QUEUED_BATCHES:
            self._pending.popleft().result()

    def _add(self, volume: Ints, clock_ns: Ints, first_block: Ints, end_block: Ints) -> None:
        for window in self._unfed:
            heads = run_starts(volume, clock_ns // window)
            counter = self._counters[window]
            cells = counter.cells_for(volume[heads], clock_ns[heads])
            base = np.repeat(cells << _BLOCK_BITS, np.diff(heads, append=len(volume)))
            counter.add(base + first_block, base + end_block)

    def finish(self) -> None:
        self._thread.shutdown()
        while self._pending:
            self._pending.popleft().result()
        for window in sorted(self._counters):
            self._counters[window].settle(at_end=True)

    def counts(self, window_ns: int, volume: int) -> WindowCounts:
        return self._counters[window_ns].counts(volume)


class _Counter:
    def __init__(self, window_ns: int, longer: "_Counter | None") -> None:
        self._window_ns = window_ns
        self._longer = longer
        nothing = np.empty(0, np.int64)
        # By volume: the latest window that was written in, its cell, and in the end its blocks.
        self._window = self._cell = self._blocks = nothing
        self._cell_volume = self._cell_window = nothing
        self._starts, self._ends = [nothing], [nothing]
        self._unsettled = 0
        # Each key is a volume packed above a count of blocks.
        self._histogram_keys = self._histogram_windows = nothing

    def cells_for(self, volume: Ints, clock_ns: Ints) -> Ints:
        """Each volume's times are in order. Their runs must be added next."""
        order = np.argsort(volume, kind="stable")
        cells = np.empty_like(order)
        cells[order] = self._grouped_cells(volume[order], clock_ns[order] // self._window_ns)
        return cells

    def add(self, starts: Ints, ends: Ints) -> None:
        self._starts.append(starts)
        self._ends.append(ends)
        self._unsettled += len(starts)
        # Waiting for as many runs as are kept bounds both the sorting for each run and the memory.
        ended = len(self._cell_volume) - len(self._cell)
        if self._unsettled > max(SLACK_RUNS, len(self._starts[0])) or ended > SLACK_RUNS:
            self.settle()

    def counts(self, volume: int) -> WindowCounts:
        low, high = np.searchsorted(self._histogram_keys, np.array([volume, volume + 1]) << _BLOCK_BITS)
        last = (
            (int(self._window[volume]), int(self._blocks[volume])) if volume < len(self._window) else (-1, 0)
        )
        return WindowCounts(
            self._histogram_keys[low:high] & _BLOCK_MASK, self._histogram_windows[low:high], *last
        )

    def _grouped_cells(self, volume: Ints, window: Ints) -> Ints:
        volumes = int(volume[-1]) + 1
        self._window, self._cell = grown(self._window, volumes, -1), grown(self._cell, volumes, -1)
        heads = run_starts(volume, window)
        repeats = np.diff(heads, append=len(volume))
        volume, window = volume[heads], window[heads]
        is_new = self._window[volume] != window
        cells = np.where(is_new, len(self._cell_volume) + np.cumsum(is_new) - 1, self._cell[volume])
        self._cell_volume = np.append(self._cell_volume, volume[is_new])
        self._cell_window = np.append(self._cell_window, window[is_new])
        latest = np.append(run_starts(volume)[1:], len(volume)) - 1
        self._window[volume[latest]], self._cell[volume[latest]] = window[latest], cells[latest]
        return np.repeat(cells, repeats)

    def settle(self, at_end: bool = False) -> None:
        """Merges the runs, counts and hands on the cells that have ended, and numbers the rest from zero."""
        if not len(self._cell_volume):
            return
        cells = np.arange(len(self._cell_volume))
        is_open = self._cell[self._cell_volume] == cells
        stays = is_open & (not at_end)
        renumbered = np.cumsum(stays) - 1
        longer = None if stays.all() else self._longer
        if longer:
            clock_ns = self._cell_window[~stays] * self._window_ns
            renumbered[~stays] = longer.cells_for(self._cell_volume[~stays], clock_ns)
        blocks, leaving = self._merge((renumbered - cells) << _BLOCK_BITS, stays)
        self._record(self._cell_volume[~is_open], blocks[~is_open])
        self._blocks = grown(self._blocks, len(self._cell))
        self._blocks[self._cell_volume[is_open]] = blocks[is_open]
        self._cell_volume, self._cell_window = self._cell_volume[stays], self._cell_window[stays]
        self._cell[self._cell_volume] = renumbered[stays]
        if longer:
            longer.add(*leaving)

    def _merge(self, shifts: Ints, stays: Flags) -> tuple[Ints, Runs]:
        starts, self._starts = np.concatenate(self._starts), []
        ends, self._ends = np.concatenate(self._ends), []
        blocks, (starts, ends), leaving = union_by_cell(starts, ends, _BLOCK_BITS, shifts, stays)
        self._starts, self._ends, self._unsettled = [starts], [ends], 0
        return blocks, leaving

    def _record(self, volume: Ints, blocks: Ints) -> None:
        keys, windows = np.unique(volume << _BLOCK_BITS | blocks, return_counts=True)
        at = np.searchsorted(self._histogram_keys, keys)
        is_known = np.append(self._histogram_keys, -1)[at] == keys
        self._histogram_windows[at[is_known]] += windows[is_known]
        self._histogram_keys = np.insert(self._histogram_keys, at[~is_known], keys[~is_known])
        self._histogram_windows = np.insert(self._histogram_windows, at[~is_known], windows[~is_known])
