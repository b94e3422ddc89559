"""What a user can say about a trace that its content does not."""

from collections.abc import Mapping
from dataclasses import dataclass

from blockprot.errors import InputError
from blockprot.traces.requests import SECTOR
from blockprot.units import parse_size

TIME_UNITS: Mapping[str, int] = {"s": 10**9, "ms": 10**6, "us": 10**3, "100ns": 100, "ns": 1}
"""Nanoseconds in each."""

STAGES = "QDC"
"""Linux's events for one request: queued, dispatched and completed."""


@dataclass(frozen=True)
class TraceOptions:
    """Each is the flag of the same name. What is left out is taken from the trace."""

    format: str | None = None
    volume: str | None = None
    columns: str | None = None
    ops: str | None = None
    time_unit: str | None = None
    offset_unit: str | None = None
    length_unit: str | None = None
    stage: str | None = None

    def __post_init__(self) -> None:
        if self.time_unit is not None and self.time_unit not in TIME_UNITS:
            raise InputError(f"--time-unit is one of {', '.join(TIME_UNITS)}, not {self.time_unit!r}.")
        if self.stage not in (None, *STAGES):
            raise InputError(f"--stage is one of {', '.join(STAGES)}, not {self.stage!r}.")

    def tick_ns(self, default: int) -> int:
        return TIME_UNITS[self.time_unit] if self.time_unit else default

    def offset_bytes(self, default: int) -> int:
        return _unit_bytes(self.offset_unit, "--offset-unit") if self.offset_unit else default

    def length_bytes(self, default: int) -> int:
        return _unit_bytes(self.length_unit, "--length-unit") if self.length_unit else default


def _unit_bytes(text: str, flag: str) -> int:
    word = text.strip().lower()
    try:
        size = SECTOR if word in ("sector", "sectors") else parse_size(f"1{word}" if word.isalpha() else word)
    except InputError:
        size = 0
    if not 0 < size <= 1 << 30:
        raise InputError(f"{flag} is bytes, sectors or a size such as 4K, not {text!r}.")
    return size
