"""Which points a policy keeps, and why.

Points are ordered by number, never by time. Times only sort them into hours, days and so on, in the
policy's own zone, so neither the machine's zone nor its clock at the moment of pruning can cost a point.
"""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from blockprot.errors import InputError
from blockprot.history.manifest import Manifest

_PERIODS: Mapping[str, Callable[[datetime], Hashable]] = {
    # The offset tells apart the two hours that share a name when daylight saving ends.
    "hourly": lambda time: (time.date(), time.hour, time.utcoffset()),
    "daily": lambda time: time.date(),
    "weekly": lambda time: time.isocalendar()[:2],
    "monthly": lambda time: (time.year, time.month),
    "yearly": lambda time: time.year,
}


@dataclass(frozen=True)
class Retention:
    """A point stays if any rule keeps it. ``daily=7`` keeps the last point of each of the last 7 days that have one."""

    last: int = 0
    hourly: int = 0
    daily: int = 0
    weekly: int = 0
    monthly: int = 0
    yearly: int = 0
    within_s: float | None = None
    """Keeps every point sealed up to this long before the newest."""
    time_zone: str = "UTC"

    def __post_init__(self) -> None:
        rules = [self.last, *(getattr(self, period) for period in _PERIODS), self.within_s or 0]
        if not all(0 <= rule < float("inf") for rule in rules):
            raise InputError("A retention rule must be a number, and cannot be negative.")
        if not any(rules):
            raise InputError(
                "Say what to keep, with at least one rule such as --keep-last 10 or --keep-daily 7."
            )
        zone_named(self.time_zone)


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone; name one like UTC or Europe/Berlin.") from None


def reasons_to_keep(manifests: Sequence[Manifest], retention: Retention, now: float) -> dict[int, list[str]]:
    """By point, the rules that keep it. A point with none may go."""
    reasons: dict[int, list[str]] = {manifest.id: [] for manifest in manifests}
    stamped = [manifest.time_us for manifest in manifests]
    # Where the clock jumped, nothing says which side was right, so both readings keep their points.
    readings = {tuple(stamped), tuple(_without_jumps(stamped))}
    chosen = {found for times in readings for found in _by_time(times, retention, round(now * 1e6))}
    chosen |= {(at, "last") for at in range(max(len(manifests) - retention.last, 0), len(manifests))}
    for at, manifest in enumerate(manifests):
        reasons[manifest.id] += [rule for rule in ("last", *_PERIODS, "within") if (at, rule) in chosen]
        reasons[manifest.id] += ["pinned"] * manifest.pinned
    reasons[manifests[-1].id].append("newest")
    return reasons


def in_window(manifest: Manifest, window_s: float | None, now: float) -> bool:
    """Whether a point's log is still wanted. With no window given, the one that it was sealed under counts."""
    seconds = window_s or manifest.log_s or 0
    return manifest.log is not None and manifest.time_us / 1e6 > now - seconds


def _by_time(times_us: Sequence[int], retention: Retention, now_us: int) -> Iterator[tuple[int, str]]:
    zone = zone_named(retention.time_zone)
    for rule, period_of in _PERIODS.items():
        seen: set[Hashable] = set()
        for at in reversed(range(len(times_us))):
            if len(seen) == getattr(retention, rule):
                break
            if (period := period_of(datetime.fromtimestamp(times_us[at] // 10**6, zone))) not in seen:
                seen.add(period)
                yield at, rule
    if retention.within_s:
        # If the newest point and the clock disagree about the present, the span covers both.
        earlier, later = sorted((times_us[-1], now_us))
        span = retention.within_s * 1e6
        yield from ((at, "within") for at, t in enumerate(times_us) if earlier - span <= t <= later + span)


def _without_jumps(times_us: Sequence[int]) -> Iterator[int]:
    """Trusts the most times that are in order, and gives each other point the last trusted time before it."""
    tails: list[int] = []
    lengths = []
    for time_us in times_us:
        lengths.append(at := bisect_right(tails, time_us))
        tails[at : at + 1] = [time_us]
    trusted: list[int] = []
    for at in reversed(range(len(times_us))):
        if lengths[at] == len(tails) - len(trusted) - 1:
            trusted.append(at)
    trusted.reverse()
    return (times_us[trusted[max(bisect_right(trusted, at) - 1, 0)]] for at in range(len(times_us)))
