"""Bytes over time, for each volume: the busiest window, and a coarse series for a chart."""

import numpy as np

from blockprot.traces.extents import run_starts
from blockprot.traces.requests import SECOND_NS, Ints
from blockprot.traces.windows import grown

SERIES_STEPS = 256


class Peak:
    """The most bytes in any one window."""

    def __init__(self, window_ns: int) -> None:
        self._window_ns = window_ns
        self._window = self._bytes = self._most = np.empty(0, np.int64)

    def add(self, volume: Ints, clock_ns: Ints, size: Ints) -> None:
        """Grouped by volume, and in order of time within each."""
        count = int(volume[-1]) + 1
        self._window, self._bytes, self._most = (
            grown(a, count) for a in (self._window, self._bytes, self._most)
        )
        window = clock_ns // self._window_ns
        heads = run_starts(volume, window)
        volume, window = volume[heads], window[heads]
        sums = np.add.reduceat(size, heads) + np.where(self._window[volume] == window, self._bytes[volume], 0)
        np.maximum.at(self._most, volume, sums)
        latest = np.append(run_starts(volume)[1:], len(volume)) - 1
        self._window[volume[latest]], self._bytes[volume[latest]] = window[latest], sums[latest]

    def most(self, volume: int) -> int:
        return int(self._most[volume]) if volume < len(self._most) else 0


class JointPeak:
    """The same, for all volumes together."""

    def __init__(self, window_ns: int) -> None:
        self._peak = Peak(window_ns)
        self._origin_ns: int | None = None
        self._latest_ns = 0
        self._in_order = True

    def add(self, time_ns: Ints, size: Ints) -> None:
        if self._origin_ns is None:
            self._origin_ns = self._latest_ns = int(time_ns[0])
        self._in_order &= bool(time_ns[0] >= self._latest_ns)
        self._latest_ns = int(time_ns[-1])
        self._peak.add(np.zeros(len(size), np.int64), time_ns - self._origin_ns, size)

    def most(self) -> int | None:
        """None if time went back between batches."""
        return self._peak.most(0) if self._in_order else None


class Series:
    """Bytes read and written in a fixed number of steps, whose length doubles as the trace goes on."""

    def __init__(self) -> None:
        # Doubling reaches whole seconds, which is as fine as some traces' clocks are.
        self.step_ns = SECOND_NS >> 9
        self.bytes = np.zeros((0, SERIES_STEPS, 2), np.int64)
        """By volume, step and ``Op``."""

    def add(self, volume: Ints, clock_ns: Ints, read: Ints, written: Ints) -> None:
        self.bytes = grown(self.bytes, int(volume[-1]) + 1)
        latest = int(clock_ns.max())
        while latest // self.step_ns >= SERIES_STEPS:
            halved = self.bytes[:, ::2] + self.bytes[:, 1::2]
            self.bytes = np.concatenate([halved, np.zeros_like(halved)], axis=1)
            self.step_ns *= 2
        step = clock_ns // self.step_ns
        heads = run_starts(volume, step)
        for op, size in enumerate((read, written)):
            self.bytes[volume[heads], step[heads], op] += np.add.reduceat(size, heads)
