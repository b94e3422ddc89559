"""How users name a point: by number, by name, as ``latest``, or by a time."""

import difflib
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from blockprot.errors import InputError
from blockprot.history.manifest import Manifest, Point
from blockprot.units import parse_duration

When = int | float | str | datetime | Point
"""A point's number or name, ``latest``, or a time. A float is seconds since 1970."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_LATEST_SECOND = 2.5e11


def time_of(when: When) -> int | None:
    """Microseconds since 1970, if ``when`` is a time. One with no zone is in local time."""
    with suppress(ValueError, OverflowError, OSError):
        if isinstance(when, str):
            if re.fullmatch(r"\d{10,}|\d+\.\d+", when):
                when = float(when)
            elif re.match(r"\d{4}-\d\d-\d\d", when):
                when = datetime.fromisoformat(when)
            elif when.lower().endswith(" ago"):
                when = datetime.now(UTC) - timedelta(seconds=parse_duration(when[:-4]))
        if isinstance(when, datetime):
            return (when.astimezone(UTC) - _EPOCH) // _MICROSECOND
        if isinstance(when, float) and abs(when) < _LATEST_SECOND:
            return round(when * 1e6)
    return None


def format_time(time_us: int) -> str:
    """Local time with its offset, in a form that is accepted back as a POINT."""
    text = time.strftime("%Y-%m-%dT%H:%M:%S%z", time.localtime(time_us // 10**6))
    return f"{text[:-2]}:{text[-2:]}"


def check_name(name: str) -> None:
    """Refuses a name that could be mistaken for another way of naming a point."""
    if not name.isprintable() or not 0 < len(name) <= 200 or name != name.strip():
        raise InputError(
            f"{name!r} cannot name a point: use 1 to 200 printable characters, with no outer spaces."
        )
    if name.isdecimal() or name.lower() == "latest" or time_of(name) is not None:
        raise InputError(f"{name!r} cannot name a point: it reads as a number, a time or 'latest'.")


def resolve(manifests: Sequence[Manifest], when: When) -> Manifest:
    """The point meant. For a time, that is the last one sealed at or before it."""
    if (time_us := time_of(when)) is not None:
        if found := next((m for m in reversed(manifests) if m.time_us <= time_us), None):
            return found
        oldest = format_time(manifests[0].time_us)
        raise InputError(
            f"There is no point at or before {format_time(time_us)}; the oldest is from {oldest}."
        )

    text = str(when.id if isinstance(when, Point) else when)
    if text.lower() == "latest":
        return manifests[-1]
    number = int(text) if text.isdecimal() and len(text) < 20 else None
    if found := next((m for m in reversed(manifests) if m.id == number or m.name == text), None):
        return found
    close = difflib.get_close_matches(text, [m.name for m in manifests if m.name], n=1)
    hint = f"did you mean {close[0]!r}?" if close else "'blockprot log' lists the points."
    raise InputError(f"There is no point {number if number is not None else repr(text)}; {hint}")
