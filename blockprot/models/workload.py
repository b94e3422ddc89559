"""What the models need to know about a volume's traffic, and the file that holds it."""

import bisect
import math
from dataclasses import dataclass
from pathlib import Path

from blockprot.errors import InputError
from blockprot.models import quantities as q
from blockprot.models.tomlfile import Table, quote, read_toml
from blockprot.units import format_duration

_SIZES = {"B": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40}
_DURATIONS = {"s": 1, "min": 60, "h": q.HOUR, "days": q.DAY}


@dataclass(frozen=True)
class Workload:
    """Sizes are bytes, rates are bytes a second, and windows are seconds."""

    size: float
    access_rate: float
    """Reads and writes together."""
    update_rate: float
    burst_multiplier: float = 1.0
    """The peak update rate over the average."""
    unique_update_rates: tuple[tuple[float, float], ...] = ()
    """(window, rate) pairs, where a block written many times in a window counts once."""
    measured_s: float | None = None
    """How long the workload was observed, if it was."""
    name: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "unique_update_rates", tuple(sorted(self.unique_update_rates)))
        windows = [window for window, _ in self.unique_update_rates]
        if len(set(windows)) < len(windows) or min(windows, default=1) <= 0:
            raise InputError("the windows of the unique update rate must differ, and be longer than zero.")

    @property
    def peak_update_rate(self) -> float:
        return self.burst_multiplier * self.update_rate

    def unique_bytes(self, window: float) -> float:
        """The bytes that change in a window, which is at most the whole volume.

        Between known windows this follows a power law. Outside them it takes the most that is plausible:
        no further overwrites in a shorter window, and no further fall in the rate over a longer one.
        """
        known = self.unique_update_rates
        after = bisect.bisect_left(known, (window,))
        if not known:
            changed = window * self.update_rate
        elif after == len(known):
            changed = window * known[-1][1]
        elif after == 0:
            changed = min(window * max(self.update_rate, known[0][1]), math.prod(known[0]))
        else:
            changed = _interpolate(window, known[after - 1], known[after])
        return min(changed, self.size)

    def unique_update_rate(self, window: float) -> float:
        return self.unique_bytes(window) / window if window else self.update_rate

    @property
    def longest_window(self) -> float:
        """The longest window for which the unique update rate is known rather than extrapolated."""
        longest = self.unique_update_rates[-1][0] if self.unique_update_rates else 0.0
        return longest if self.measured_s is None else min(longest, self.measured_s)

    def is_extrapolated(self, window: float) -> bool:
        return window > self.longest_window

    def extrapolation_note(self, *windows: float) -> str | None:
        """A sentence for a report that rests on these windows, if any of them is extrapolated."""
        beyond = sorted({window for window in windows if self.is_extrapolated(window)})
        if not beyond:
            return None
        names = [format_duration(window) for window in beyond]
        which = " and ".join(names) if len(names) < 3 else f"{names[0]} to {names[-1]}"
        known = (
            f"it is known only for windows up to {format_duration(self.longest_window)}"
            if self.longest_window
            else "no window was measured"
        )
        return f"The unique update rate over {which} is extrapolated: {known}."

    def to_toml(self) -> str:
        """A ``[workload]`` table, which can stand alone or be pasted into a design."""
        lines = [
            "[workload]",
            *([f"name = {quote(self.name)}"] if self.name else []),
            f'size = "{q.exact(round(self.size), _SIZES)}"',
            f'access_rate = "{q.exact(self.access_rate, _SIZES)}/s"  # reads and writes',
            f'update_rate = "{q.exact(self.update_rate, _SIZES)}/s"  # writes',
            f"burst_multiplier = {float(self.burst_multiplier)}  # peak update rate over the average",
            *([] if self.measured_s is None else [f'measured = "{q.exact(self.measured_s, _DURATIONS)}"']),
            "",
            "# The update rate when a block written many times in a window counts once.",
            "[workload.unique_update_rate]",
            *(f'"{q.exact(w, _DURATIONS)}" = "{q.exact(r, _SIZES)}/s"' for w, r in self.unique_update_rates),
        ]
        return "\n".join(lines) + "\n"


WORKLOAD_KEYS = (
    "name",
    "size",
    "access_rate",
    "update_rate",
    "burst_multiplier",
    "measured",
    "unique_update_rate",
)


def workload_from(table: Table, *other_keys: str) -> Workload:
    """Reads a table of workload keys. The caller reads ``other_keys`` from the same table."""
    table.allow(*WORKLOAD_KEYS, *other_keys)
    by_window = table.table("unique_update_rate")
    rates = []
    for key in by_window:
        with by_window.blame(key):
            rates.append((q.positive(q.duration)(key), by_window.get(key, q.rate)))
    update_rate = table.get("update_rate", q.rate)
    with by_window.blame():
        return Workload(
            size=table.get("size", q.positive(q.size)),
            access_rate=table.get("access_rate", q.rate, update_rate),
            update_rate=update_rate,
            burst_multiplier=table.get("burst_multiplier", q.number, 1.0),
            unique_update_rates=tuple(rates),
            measured_s=table.get("measured", q.duration, None),
            name=table.get("name", q.text, ""),
        )


def read_workload(path: Path) -> Workload:
    """The ``[workload]`` table of any file, or a file that holds just those keys."""
    top = read_toml(path)
    return workload_from(top.table("workload") if "workload" in top else top)


def _interpolate(window: float, below: tuple[float, float], above: tuple[float, float]) -> float:
    (short, short_rate), (long, long_rate) = below, above
    if window == long:
        return long * long_rate
    share = math.log(window / short) / math.log(long / short)
    if not short_rate or not long_rate:
        return (1 - share) * short * short_rate + share * long * long_rate
    return window * short_rate * math.pow(long_rate / short_rate, share)
