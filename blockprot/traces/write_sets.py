"""Profiles a volume from the write sets of its points, with no trace."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from blockprot.errors import InputError
from blockprot.traces.extents import union
from blockprot.traces.profile import (
    STANDARD_WINDOWS_S,
    Profile,
    Timeline,
    UniqueRate,
    VolumeProfile,
    checked_windows,
    default_burst_window,
    whole_duration_rate,
)
from blockprot.traces.requests import Ints
from blockprot.traces.traffic import SERIES_STEPS
from blockprot.traces.windows import BLOCK, SLACK_RUNS
from blockprot.units import format_duration

Floats = NDArray[np.float64]

# Points are sealed on a schedule that jitters, so intervals fill a window when they nearly do.
_NEARLY = 0.95


class WriteSet(NamedTuple):
    """What happened between two points. Times are seconds."""

    start_s: float
    end_s: float
    extents: ArrayLike
    """Rows of (first block, count)."""
    bytes_written: int
    bytes_read: int


def profile_write_sets(
    name: str,
    write_sets: Iterable[tuple[float, float, ArrayLike, int, int]],
    block_size: int,
    size: int,
    windows_s: Sequence[float] = (),
    burst_window_s: float | None = None,
) -> Profile:
    """``write_sets`` are oldest first, and read once. Time between two of them counts as idle."""
    spans = {window: _Spans(window) for window in checked_windows(windows_s or STANDARD_WINDOWS_S)}
    everything = _Runs()
    log: list[tuple[float, int, int]] = []
    origin, now = None, 0.0
    for start_s, end_s, extents, bytes_written, bytes_read in write_sets:
        origin = start_s if origin is None else origin
        began, now = max(start_s - origin, now), max(end_s - origin, now)
        first, count = np.asarray(extents, np.int64).reshape(-1, 2).T
        starts, ends = first * block_size, np.minimum((first + count) * block_size, size)
        everything.add(starts, ends)
        for span in spans.values():
            span.add(began, now, starts, ends)
        log += [(began, 0, 0), (now, bytes_written, bytes_read)]
    if not now:
        raise InputError(f"{name} has no history to measure yet; seal a point after it has been used.")
    starts, ends = everything.merged()
    starts_4k, ends_4k = union(starts // BLOCK, -(-ends // BLOCK))
    distinct = int((ends - starts).sum())
    times, written, read = np.array(log).T
    interval = float(np.median(np.diff(times)[::2]))
    rates = [span.rate(now, distinct, size) for span in spans.values()]
    if not windows_s:
        rates = [rate for rate in rates if not rate.extrapolated and rate.window_s < now]
        rates.append(whole_duration_rate(now, now, distinct, size))
    burst_window_s = burst_window_s or default_burst_window(now)
    peak = _peak(times, np.cumsum(written), min(burst_window_s, now))
    volume = VolumeProfile(
        volume=name,
        reads=None,
        writes=None,
        bytes_read=sum(entry[2] for entry in log),
        bytes_written=sum(entry[1] for entry in log),
        duration_s=now,
        highest_byte=size - 1,
        capacity=size,
        distinct_4k_written=int((ends_4k - starts_4k).sum()),
        burst_window_s=max(burst_window_s, interval),
        peak_update_rate=peak,
        unique_update_rate=tuple(rates),
        timeline=_timeline(times, np.cumsum(read), np.cumsum(written)),
    )
    return Profile(name, "volume", (volume,), now, peak, warnings=_warnings(rates, now))


class _Runs:
    """A growing set of byte ranges."""

    def __init__(self) -> None:
        self._runs = [(np.empty(0, np.int64), np.empty(0, np.int64))]
        self._unmerged = 0

    def add(self, starts: Ints, ends: Ints) -> None:
        if len(starts):
            self._runs.append((starts, ends))
            self._unmerged += len(starts)
        if self._unmerged > max(SLACK_RUNS, len(self._runs[0][0])):
            self.merged()

    def merged(self) -> tuple[Ints, Ints]:
        self._runs, self._unmerged = [union(*map(np.concatenate, zip(*self._runs, strict=True)))], 0
        return self._runs[0]

    def size(self) -> int:
        starts, ends = self.merged()
        return int((ends - starts).sum())


class _Spans:
    """Joins neighbouring intervals until they fill a window, since a write set cannot be divided."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._runs = _Runs()
        self._start = 0.0
        self._spans: list[tuple[float, int]] = []

    def add(self, began: float, now: float, starts: Ints, ends: Ints) -> None:
        if began - self._start >= self._window_s:
            self._close(self._start + self._window_s)
            self._close(began)
        self._runs.add(starts, ends)
        if now - self._start >= _NEARLY * self._window_s:
            self._close(now)

    def _close(self, end: float) -> None:
        if end > self._start:
            self._spans.append((end - self._start, self._runs.size()))
            self._runs, self._start = _Runs(), end

    def rate(self, duration_s: float, distinct_bytes: int, size: int) -> UniqueRate:
        if self._window_s >= duration_s:
            return whole_duration_rate(self._window_s, duration_s, distinct_bytes, size)
        seconds, changed = np.array(self._spans).T
        rates = changed / seconds
        p95 = np.quantile(rates, 0.95, weights=seconds, method="inverted_cdf")
        most = max(rates.max(), self._runs.size() / self._window_s)
        rate = UniqueRate(
            self._window_s, float(changed.sum() / seconds.sum()), float(p95), float(most), len(rates)
        )
        too_coarse = changed[seconds > 2 * self._window_s].sum() > changed.sum() / 2
        return replace(rate, windows=0, extrapolated=True) if too_coarse else rate


def _peak(times: Floats, total: Floats, window_s: float) -> float:
    """With each interval's bytes spread evenly over it, the busiest window starts or ends at a point."""
    starts = np.concatenate([times, times - window_s])
    moved = np.interp(starts + window_s, times, total) - np.interp(starts, times, total, left=0)
    return float(moved.max() / window_s)


def _timeline(times: Floats, read: Floats, written: Floats) -> Timeline:
    edges = np.linspace(0, times[-1], SERIES_STEPS + 1)
    rates = (np.diff(np.interp(edges, times, total)) / np.diff(edges) for total in (read, written))
    return Timeline(tuple(edges.tolist()), *(tuple(rate.tolist()) for rate in rates))


def _warnings(rates: Sequence[UniqueRate], duration_s: float) -> tuple[str, ...]:
    return tuple(
        f"The {format_duration(rate.window_s)} window is "
        + (
            f"longer than what was measured ({format_duration(duration_s)}), so its rate is extrapolated."
            if rate.window_s > duration_s
            else "shorter than the time between points, so its rate is extrapolated and may be too low."
        )
        for rate in rates
        if rate.extrapolated
    )
