"""Profiles a trace in one pass."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from blockprot.errors import InputError
from blockprot.progress import Progress, silent
from blockprot.traces.extents import run_starts
from blockprot.traces.profile import (
    BURST_WINDOWS_S,
    STANDARD_WINDOWS_S,
    Profile,
    Timeline,
    UniqueRate,
    VolumeProfile,
    checked_windows,
    default_burst_window,
    whole_duration_rate,
)
from blockprot.traces.reader import Trace, by_name
from blockprot.traces.requests import SECOND_NS, Ints, Op, Requests
from blockprot.traces.traffic import JointPeaks, Peaks, Series
from blockprot.traces.windows import (
    BLOCK,
    FOREVER_NS,
    MOST_VOLUMES,
    UniqueBlocks,
    WindowCounts,
    grown,
)
from blockprot.units import format_count, format_duration

_SUMS = ("requests", "writes", "bytes", "bytes_written", "writes_not_4k_aligned", "trims", "flushes")
_NEVER = -FOREVER_NS


def profile_trace(
    trace: Trace,
    windows_s: Sequence[float] = (),
    burst_window_s: float | None = None,
    progress: Progress = silent,
    tap: Callable[[Requests], None] = lambda batch: None,
) -> Profile:
    """The default windows are the standard ones that fit in each volume's duration, and that duration.

    ``tap`` sees each batch too, since a pipe cannot be read twice.
    """
    meter = _Meter(checked_windows(windows_s or STANDARD_WINDOWS_S), burst_window_s)
    for batch in trace.batches(progress):
        if len(trace.volumes) > MOST_VOLUMES:
            raise InputError(f"{trace.name} names over {MOST_VOLUMES:,} volumes; check --columns.")
        tap(batch)
        meter.add(batch, len(trace.volumes))
    meter.unique.finish()
    active = sorted(np.flatnonzero(meter.latest != _NEVER).tolist(), key=lambda i: by_name(trace.volumes[i]))
    if not active:
        raise InputError(f"{trace.name} holds no reads or writes.")
    volumes = tuple(meter.volume(i, trace.volumes[i], only_fitting=not windows_s) for i in active)
    duration_ns = int(meter.latest[active].max() - meter.earliest[active].min())
    return Profile(
        trace.name,
        trace.format,
        volumes,
        duration_ns / SECOND_NS,
        meter.joint_peak_rate(duration_ns),
        trace.findings.stage,
        (*trace.findings.warnings, *meter.warnings(volumes)),
    )


class _Meter:
    """Each array has an element for each volume."""

    def __init__(self, windows_s: Sequence[float], burst_window_s: float | None) -> None:
        self.burst_window_s = burst_window_s
        bursts_s = (
            dict.fromkeys(checked_windows([burst_window_s]), math.inf) if burst_window_s else BURST_WINDOWS_S
        )
        bursts = {_ns(window): below * SECOND_NS for window, below in bursts_s.items()}
        self.windows_s = windows_s
        self.unique = UniqueBlocks(map(_ns, windows_s))
        self.peaks, self.joint_peaks = Peaks(bursts), JointPeaks(bursts)
        self.series = Series()
        nothing = np.empty(0, np.int64)
        self.sums = dict.fromkeys(_SUMS, nothing)
        self.origin = self.earliest = self.latest = self.end = self.largest = nothing
        self.late = 0

    def add(self, batch: Requests, volumes: int) -> None:
        self._make_room(volumes)
        for name, op in (("trims", Op.TRIM), ("flushes", Op.FLUSH)):
            self.sums[name] += np.bincount(batch.volume[batch.op == op.value], minlength=volumes)
        if batch := batch.where(batch.op <= Op.WRITE.value):
            self.joint_peaks.add(batch.time_ns, batch.length * (batch.op == Op.WRITE.value))
            if volumes > 1:
                # NumPy sorts 16-bit keys by radix.
                keys = batch.volume.astype(np.uint16) if volumes <= 1 << 16 else batch.volume
                batch = batch[np.argsort(keys, kind="stable")]
            self._add_grouped(batch)

    def _make_room(self, volumes: int) -> None:
        self.sums = {name: grown(sums, volumes) for name, sums in self.sums.items()}
        self.origin, self.end, self.largest = (
            grown(a, volumes) for a in (self.origin, self.end, self.largest)
        )
        self.earliest, self.latest = (
            grown(self.earliest, volumes, FOREVER_NS),
            grown(self.latest, volumes, _NEVER),
        )

    def _add_grouped(self, batch: Requests) -> None:
        volume = batch.volume.astype(np.int64)
        heads = run_starts(volume)
        present, counts = volume[heads], np.diff(heads, append=len(batch))
        clock = self._clock(batch.time_ns, heads, present, counts)
        is_write, end = batch.op == Op.WRITE.value, batch.offset + batch.length
        self.sums["requests"][present] += counts
        self.sums["bytes"][present] += np.add.reduceat(batch.length, heads)
        for most, values in ((self.end, end), (self.largest, batch.length)):
            most[present] = np.maximum(most[present], np.maximum.reduceat(values, heads))
        self.series.add(volume, clock, batch.length, batch.length * is_write)
        if len(rows := np.flatnonzero(is_write)):
            self._add_writes(volume[rows], clock[rows], batch.offset[rows], end[rows])

    def _add_writes(self, volume: Ints, clock: Ints, offset: Ints, end: Ints) -> None:
        heads, length = run_starts(volume), end - offset
        present = volume[heads]
        self.sums["writes"][present] += np.diff(heads, append=len(volume))
        self.sums["bytes_written"][present] += np.add.reduceat(length, heads)
        self.sums["writes_not_4k_aligned"][present] += np.add.reduceat(
            np.sign((offset | end) & (BLOCK - 1)), heads
        )
        self.peaks.add(volume, clock, length)
        self.unique.add(volume, clock, offset // BLOCK, (end + (BLOCK - 1)) // BLOCK)

    def _clock(self, times: Ints, heads: Ints, present: Ints, counts: Ints) -> Ints:
        """Time since each volume's first request. It never goes back, since windows that ended are gone."""
        before = self.latest[present]
        self.origin[present] = np.where(before == _NEVER, times[heads], self.origin[present])
        self.earliest[present] = np.minimum(self.earliest[present], times[heads])
        self.latest[present] = np.maximum(before, times[heads + counts - 1])
        if (times[heads] < before).any():
            floor = np.repeat(before, counts)
            self.late += int(np.count_nonzero(times < floor))
            times = np.maximum(times, floor)
        return times - np.repeat(self.origin[present], counts)

    def volume(self, i: int, name: str, only_fitting: bool) -> VolumeProfile:
        duration_ns = int(self.latest[i] - self.earliest[i])
        burst_s = self._burst_window(duration_ns)
        sums = {name: int(column[i]) for name, column in self.sums.items()}
        return VolumeProfile(
            volume=name,
            duration_s=duration_ns / SECOND_NS,
            highest_byte=int(self.end[i]) - 1,
            capacity=int(self.end[i]),
            distinct_4k_written=self.unique.counts(FOREVER_NS, i).last_blocks,
            burst_window_s=burst_s,
            peak_update_rate=_peak_rate(self.peaks.most(_ns(burst_s), i), burst_s, duration_ns),
            unique_update_rate=self._unique_rates(i, duration_ns, only_fitting) if duration_ns else (),
            timeline=self._timeline(i, int(self.latest[i] - self.origin[i])),
            largest_request=int(self.largest[i]),
            reads=sums.pop("requests") - sums["writes"],
            bytes_read=sums.pop("bytes") - sums["bytes_written"],
            **sums,
        )

    def joint_peak_rate(self, duration_ns: int) -> float | None:
        """If one volume follows another in the file, their peaks are taken to coincide."""
        burst_s = self._burst_window(duration_ns)
        most = self.joint_peaks.most(_ns(burst_s))
        if most is None:
            most = sum(self.peaks.most(_ns(burst_s), i) for i in range(len(self.latest)))
        return _peak_rate(most, burst_s, duration_ns)

    def _burst_window(self, duration_ns: int) -> float:
        return self.burst_window_s or default_burst_window(duration_ns / SECOND_NS)

    def _unique_rates(self, i: int, duration_ns: int, only_fitting: bool) -> tuple[UniqueRate, ...]:
        duration_s = duration_ns / SECOND_NS
        windows = (
            [*(w for w in self.windows_s if w < duration_s), duration_s] if only_fitting else self.windows_s
        )
        distinct_bytes = self.unique.counts(FOREVER_NS, i).last_blocks * BLOCK
        return tuple(
            _over_windows(self.unique.counts(_ns(window), i), window, duration_ns // _ns(window))
            if window < duration_s
            else whole_duration_rate(window, duration_s, distinct_bytes, int(self.end[i]))
            for window in windows
        )

    def _timeline(self, i: int, span_ns: int) -> Timeline:
        """The last step takes in the remainder, which alone could be too short for a fair rate."""
        if not span_ns:
            return Timeline()
        steps = np.arange(max(span_ns // self.series.step_ns, 1))
        edges = np.append(steps * self.series.step_ns, span_ns) / SECOND_NS
        read, written = np.add.reduceat(self.series.bytes[i], steps).T / np.diff(edges)
        return Timeline(tuple(edges.tolist()), tuple(read.tolist()), tuple(written.tolist()))

    def warnings(self, volumes: Sequence[VolumeProfile]) -> list[str]:
        found = []
        if self.late:
            found.append(
                f"{format_count(self.late, 'request')} came far out of order, and counted in a later window;"
                " sort the trace by time for exact unique and peak rates."
            )
        if not any(volume.duration_s for volume in volumes):
            found.append("No time passes between any volume's requests, so there are no rates.")
        beyond = [(r.window_s, v.duration_s) for v in volumes for r in v.unique_update_rate if r.extrapolated]
        for window in sorted({window for window, _ in beyond}):
            durations = [duration for w, duration in beyond if w == window]
            measured = (
                f"on {format_count(len(durations), 'volume')}"
                if volumes[1:]
                else f"({format_duration(durations[0])})"
            )
            found.append(
                f"The {format_duration(window)} window is longer than what was measured {measured},"
                " so its rate is extrapolated."
            )
        return found


def _over_windows(counts: WindowCounts, window_s: float, whole: int) -> UniqueRate:
    """Over whole windows, idle ones included. The part of one at the end can only raise the maximum."""
    blocks, windows = counts.blocks, counts.windows
    if 0 <= counts.last_window < whole:
        blocks, windows = np.append(blocks, counts.last_blocks), np.append(windows, 1)
    blocks, windows = np.append(blocks, 0), np.append(windows, whole - windows.sum())
    order = np.argsort(blocks)
    p95 = blocks[order][np.searchsorted(np.cumsum(windows[order]), -(-95 * whole // 100))]
    figures = int(blocks @ windows) / whole, int(p95), max(int(blocks.max()), counts.last_blocks)
    mean, high, most = (figure * BLOCK / window_s for figure in figures)
    return UniqueRate(window_s, mean, high, most, whole)


def _peak_rate(most_bytes: int, window_s: float, duration_ns: int) -> float | None:
    return most_bytes / min(window_s, duration_ns / SECOND_NS) if duration_ns else None


def _ns(seconds: float) -> int:
    return round(seconds * SECOND_NS)
