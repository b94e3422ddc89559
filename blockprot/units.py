"""Sizes and durations, read and written as people write them."""

import re
from collections.abc import Mapping
from fractions import Fraction

from blockprot.errors import InputError

SIZE_UNITS: Mapping[str, int] = {"": 1, "b": 1, "byte": 1, "bytes": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgtp", start=1)
    for suffix, base in (("", 1024), ("i", 1024), ("ib", 1024), ("b", 1000))
}

DURATION_UNITS: Mapping[str, Fraction] = {
    name: Fraction(seconds)
    for seconds, names in (
        (Fraction(1, 10**9), "ns"),
        (Fraction(1, 10**6), "us"),
        (Fraction(1, 10**3), "ms"),
        (1, "s sec secs second seconds"),
        (60, "m min mins minute minutes"),
        (3600, "h hr hrs hour hours"),
        (86400, "d day days"),
        (7 * 86400, "w wk week weeks"),
        (365 * 86400 // 12, "mo month months"),
        (365 * 86400, "y yr year years"),
    )
    for name in names.split()
}

_TERM = r"\s*(\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})\s*([a-z]*)\s*"


def parse_size(text: str) -> int:
    """Bytes in ``10G`` or ``1.5 TiB``. ``G`` and ``GiB`` are binary, and ``GB`` is decimal."""
    match = re.fullmatch(_TERM, text.lower())
    if not match or match[2] not in SIZE_UNITS:
        raise InputError(f"{text!r} is not a size; write it like 4096, 10G or 1.5 TiB.")
    return round(Fraction(match[1]) * SIZE_UNITS[match[2]])


def parse_duration(text: str) -> float:
    """Seconds in ``90s``, ``5m`` or ``1h30m``. A number alone is seconds."""
    terms = re.findall(_TERM, text.lower())
    if len(terms) == 1:
        terms = [(terms[0][0], terms[0][1] or "s")]
    if not terms or re.sub(_TERM, "", text.lower()) or any(unit not in DURATION_UNITS for _, unit in terms):
        raise InputError(f"{text!r} is not a duration; write it like 90s, 5m or 1h30m.")
    return float(sum(Fraction(number) * DURATION_UNITS[unit] for number, unit in terms))


def format_size(size: float) -> str:
    """Three significant digits and a binary unit."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if -1024 < size < 1024:
            return f"{_three_digits(size)} {unit}"
        size /= 1024
    return f"{_three_digits(size)} PiB"


def format_duration(seconds: float) -> str:
    """Three significant digits, in the unit that a person would choose."""
    if 0 < abs(seconds) < 1:
        return f"{_three_digits(seconds * 1000)} ms"
    for unit, below in (("s", 60), ("min", 3600), ("h", 3 * 86400), ("days", 2 * 365 * 86400)):
        if abs(seconds) < below:
            return f"{_three_digits(seconds / float(DURATION_UNITS[unit]))} {unit}"
    return _three_digits(seconds / float(DURATION_UNITS["years"])) + " years"


def format_count(count: int, noun: str) -> str:
    """``1 block`` or ``2,048 blocks``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _three_digits(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
