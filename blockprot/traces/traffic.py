"""Bytes over time, for each volume: the busiest window, and a coarse series for a chart."""

from collections.abc import Mapping

import numpy as np

from blockprot.traces.extents import run_starts
from blockprot.traces.requests import SECOND_NS, Ints
from blockprot.traces.windows import grown

SERIES_STEPS = 256


class Peaks:
    """The most bytes in any one window, for each length of window."""

    def __init__(self, windows_ns: Mapping[int, float]) -> None:
        """Each length comes with the time on the clock after which it is of no more interest."""
        self._until_ns = windows_ns
        self._windows_ns = list(windows_ns)
        self._window = self._bytes = self._most = np.empty((0, len(windows_ns)), np.int64)

    def add(self, volume: Ints, clock_ns: Ints, size: Ints) -> None:
        """Grouped by volume, and in order of time within each."""
        count, earliest = int(volume[-1]) + 1, clock_ns.min()
        self._window, self._bytes, self._most = (
            grown(a, count) for a in (self._window, self._bytes, self._most)
        )
        for i, window_ns in enumerate(self._windows_ns):
            if earliest <= self._until_ns[window_ns]:
                self._add(i, volume, clock_ns // window_ns, size)

    def _add(self, i: int, volume: Ints, window: Ints, size: Ints) -> None:
        heads = run_starts(volume, window)
        volume, window = volume[heads], window[heads]
        carried = np.where(self._window[volume, i] == window, self._bytes[volume, i], 0)
        sums = np.add.reduceat(size, heads) + carried
        np.maximum.at(self._most[:, i], volume, sums)
        last = np.append(run_starts(volume)[1:], len(volume)) - 1
        self._window[volume[last], i], self._bytes[volume[last], i] = window[last], sums[last]

    def most(self, window_ns: int, volume: int) -> int:
        return int(self._most[volume, self._windows_ns.index(window_ns)]) if volume < len(self._most) else 0


class JointPeaks:
    """The same, for all volumes together."""

    def __init__(self, windows_ns: Mapping[int, float]) -> None:
        self._peaks = Peaks(windows_ns)
        self._origin_ns: int | None = None
        self._latest_ns = 0
        self._in_order = True

    def add(self, time_ns: Ints, size: Ints) -> None:
        if self._origin_ns is None:
            self._origin_ns = self._latest_ns = int(time_ns[0])
        self._in_order &= bool(time_ns[0] >= self._latest_ns)
        self._latest_ns = int(time_ns[-1])
        self._peaks.add(np.zeros(len(size), np.int64), time_ns - self._origin_ns, size)

    def most(self, window_ns: int) -> int | None:
        """None if time went back between batches."""
        return self._peaks.most(window_ns, 0) if self._in_order else None


class Series:
    """Bytes read and written in a fixed number of steps, whose length doubles as the trace goes on."""

    def __init__(self) -> None:
        # Doubling reaches whole seconds, which is as fine as some traces' clocks are.
        self.step_ns = SECOND_NS >> 9
        self.bytes = np.zeros((0, SERIES_STEPS, 2), np.int64)
        """By volume, step and ``Op``."""

    def add(self, volume: Ints, clock_ns: Ints, moved: Ints, written: Ints) -> None:
        self.bytes = grown(self.bytes, int(volume[-1]) + 1)
        latest = int(clock_ns.max())
        while latest // self.step_ns >= SERIES_STEPS:
            halved = self.bytes[:, ::2] + self.bytes[:, 1::2]
            self.bytes = np.concatenate([halved, np.zeros_like(halved)], axis=1)
            self.step_ns *= 2
        step = clock_ns // self.step_ns
        heads = run_starts(volume, step)
        moved, written = np.add.reduceat(moved, heads), np.add.reduceat(written, heads)
        self.bytes[volume[heads], step[heads]] += np.column_stack([moved - written, written])
