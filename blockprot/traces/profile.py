"""What a measurement found, and the workload that it amounts to. Rates are bytes a second."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from blockprot.errors import InputError
from blockprot.models.workload import Workload
from blockprot.units import format_duration

STANDARD_WINDOWS_S = (60.0, 300.0, 3600.0, 86400.0, 7 * 86400.0)
BURST_WINDOWS_S = {1.0: 300.0, 60.0: math.inf}
"""Each with the duration below which it applies: a minute cannot stand out among too few."""


@dataclass(frozen=True)
class UniqueRate:
    """The update rate when a block written many times in a window counts once."""

    window_s: float
    mean: float
    p95: float
    max: float
    windows: int
    """How many whole windows were measured."""
    extrapolated: bool = False


@dataclass(frozen=True)
class Timeline:
    """The rates between each two neighbouring edges, which are seconds since the start."""

    edges_s: tuple[float, ...] = ()
    read_rate: tuple[float, ...] = ()
    update_rate: tuple[float, ...] = ()


@dataclass(frozen=True)
class VolumeProfile:
    """A rate is None where no time passed. A count is None where the source keeps no requests."""

    volume: str
    reads: int | None
    writes: int | None
    bytes_read: int
    bytes_written: int
    duration_s: float
    highest_byte: int
    capacity: int
    distinct_4k_written: int
    burst_window_s: float
    peak_update_rate: float | None
    unique_update_rate: tuple[UniqueRate, ...]
    timeline: Timeline
    trims: int | None = None
    flushes: int | None = None
    largest_request: int | None = None
    writes_not_4k_aligned: int | None = None

    @property
    def requests(self) -> int | None:
        return None if self.reads is None or self.writes is None else self.reads + self.writes

    @property
    def avg_access_rate(self) -> float | None:
        return (self.bytes_read + self.bytes_written) / self.duration_s if self.duration_s else None

    @property
    def avg_update_rate(self) -> float | None:
        return self.bytes_written / self.duration_s if self.duration_s else None

    @property
    def burst_multiplier(self) -> float | None:
        return _burst(self.peak_update_rate or 0, self.avg_update_rate) if self.duration_s else None


@dataclass(frozen=True)
class Profile:
    name: str
    format: str
    volumes: tuple[VolumeProfile, ...]
    duration_s: float
    peak_update_rate: float | None
    """Of all the volumes together."""
    stage: str | None = None
    warnings: tuple[str, ...] = ()

    def workload(self) -> Workload:
        """All the volumes as one: their sizes add up, and their bytes are spread over the whole duration."""
        if not self.duration_s:
            raise InputError(f"{self.name} has no rates, since no time passes in it.")
        update_rate = sum(volume.bytes_written for volume in self.volumes) / self.duration_s
        return Workload(
            size=sum(volume.capacity for volume in self.volumes),
            access_rate=update_rate + sum(volume.bytes_read for volume in self.volumes) / self.duration_s,
            update_rate=update_rate,
            burst_multiplier=_burst(self.peak_update_rate or 0, update_rate),
            unique_update_rates=self._unique_rates(),
            measured_s=self.duration_s,
            name=self.volumes[0].volume if self.format == "volume" else self.name.rpartition("/")[2],
        )

    def _unique_rates(self) -> tuple[tuple[float, float], ...]:
        """The measured windows, and the whole duration as one more."""
        shares = [(volume, _measured(volume)) for volume in self.volumes]
        windows = {window for v, rates in shares for window in rates if window != v.duration_s}
        curve, changed = [], 0.0
        for window in sorted(windows | {self.duration_s}):
            total = sum(
                rates[window] * volume.duration_s if window in rates else volume.distinct_4k_written * 4096
                for volume, rates in shares
            )
            # A long window leaves out more of the end, and so could seem to hold less than a short one.
            rate = max(total / self.duration_s, changed / window)
            curve.append((window, rate))
            changed = rate * window
        return tuple(curve)


def whole_duration_rate(window_s: float, duration_s: float, distinct_bytes: int, capacity: int) -> UniqueRate:
    """For a window as long as the duration, or longer: new blocks keep coming until all are written."""
    rate = min(distinct_bytes / duration_s, max(capacity, distinct_bytes) / window_s)
    return UniqueRate(window_s, rate, rate, rate, int(window_s <= duration_s), window_s > duration_s)


def default_burst_window(duration_s: float) -> float:
    return next(window for window, below in BURST_WINDOWS_S.items() if duration_s < below)


def checked_windows(windows_s: Sequence[float]) -> list[float]:
    for window in windows_s:
        if not 1e-6 <= window <= 100 * 365 * 86400:
            raise InputError(f"A window must be between 1 us and 100 years, not {format_duration(window)}.")
    return sorted(set(map(float, windows_s)))


def _measured(volume: VolumeProfile) -> dict[float, float]:
    return {rate.window_s: rate.mean for rate in volume.unique_update_rate if not rate.extrapolated}


def _burst(peak: float, average: float | None) -> float:
    return max(peak / average, 1.0) if average else 1.0
