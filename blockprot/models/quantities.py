"""Readers for the values in a user's file. Each turns what TOML gave into bytes, seconds or dollars."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import TypeVar

from blockprot.errors import InputError
from blockprot.units import DURATION_UNITS, SIZE_UNITS, parse_duration, parse_size

T = TypeVar("T")
Reader = Callable[[object], T]

HOUR = float(DURATION_UNITS["hour"])
DAY = float(DURATION_UNITS["day"])
WEEK = float(DURATION_UNITS["week"])
YEAR = float(DURATION_UNITS["year"])

# Beyond any real design, and small enough that products of amounts stay finite.
_LARGEST = 1e24
_NUMBER = r"(\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})"
_MONEY = re.compile(r"\$?\s*((?:[1-9]\d{0,2}(?:,\d{3}){1,8}|\d{1,30})(?:\.\d{0,30})?|\.\d{1,30})\s*([kmb]?)")
_THOUSANDS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "b": 10**9, "t": 10**12}


def fold(word: str) -> str:
    """The form in which keys, choices and names are compared: case, spaces and hyphens do not count."""
    return re.sub(r"[\s_-]+", "_", word.strip().casefold())


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    by_fold = {fold(name): name for name in known}
    if close := difflib.get_close_matches(fold(word), by_fold, n=1):
        return f"Did you mean {by_fold[close[0]]!r}?"
    return f"Choose from: {', '.join(by_fold.values())}." if by_fold else "There are none to choose from."


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"expected some text in quotes, not {value!r}.")
    return value.strip()


def flag(value: object) -> bool:
    if isinstance(value, bool):
        return value
    return choice({"true": True, "false": False, "yes": True, "no": False})(value)


def number(value: object) -> float:
    """A finite number, zero or more."""
    if isinstance(value, str) and re.fullmatch(_NUMBER, value.strip()):
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < _LARGEST:
        raise InputError(f"expected a number, zero or more, not {value!r}.")
    return float(value)


def count(value: object) -> int:
    amount = number(value)
    if not amount.is_integer():
        raise InputError(f"expected a whole number, not {value!r}.")
    return int(amount)


def fraction(value: object) -> float:
    """``0.2`` or ``20%``."""
    if isinstance(value, str) and value.strip().endswith("%"):
        return number(value.strip()[:-1]) / 100
    return number(value)


def size(value: object) -> float:
    """Bytes. A whole number alone is bytes."""
    return float(parse_size(value.strip()) if isinstance(value, str) else count(value))


def duration(value: object) -> float:
    """Seconds. Only zero may go without a unit, since a bare 12 could as well be hours."""
    if _is_bare(value):
        return _only_zero(value, "12h")
    return parse_duration(text(value))


def period(value: object) -> float:
    """Seconds in ``month`` or ``3 years``."""
    return positive(duration)(_one(text(value)))


def rate(value: object) -> float:
    """Bytes a second, from ``799 KiB/s``, ``155 Mbit/s``, ``10 Gbps`` or ``2 TB/day``."""
    if _is_bare(value):
        return _only_zero(value, "25 MiB/s")
    amount, per = _split(re.sub(r"(?i)(?<=b)ps$", "/s", re.sub(r"bps$", "bit/s", text(value))))
    match = re.fullmatch(rf"{_NUMBER}\s*([A-Za-z]+)", amount)
    if match and per:
        unit = match[2].lower()
        if re.fullmatch(r"[KMGT]b", match[2]):
            prefix = match[2][0]
            raise InputError(f"{value!r} could be bits or bytes; write {prefix}bit or {prefix}B.")
        if bits := re.fullmatch(r"([kmgt]?)bits?", unit):
            return float(match[1]) * _THOUSANDS[bits[1]] / 8 / period(per)
        if unit in SIZE_UNITS:
            return float(match[1]) * SIZE_UNITS[unit] / period(per)
    raise InputError(f"{value!r} is not a data rate; write it like 25 MiB/s, 155 Mbit/s or 2 TB/day.")


def money(value: object) -> float:
    """Dollars, from ``123297``, ``$123,297``, ``$50k`` or ``$5M``."""
    if not isinstance(value, str):
        return number(value)
    if not (match := _MONEY.fullmatch(value.strip().lower())):
        raise InputError(f"{value!r} is not an amount of money; write it like $1,500 or $5M.")
    return float(match[1].replace(",", "")) * _THOUSANDS[match[2]]


def money_per(read_unit: Reader[float], example: str) -> Reader[float]:
    """Makes a reader of prices such as ``$17.20/GiB``, giving dollars for one byte, second and so on."""

    def read(value: object) -> float:
        if _is_bare(value):
            return _only_zero(value, example)
        price, unit = _split(text(value))
        if not unit:
            return _only_zero(money(price), example)
        return money(price) / positive(read_unit)(_one(unit.strip("()")))

    return read


money_per_second = money_per(duration, "$50,000/h")
money_per_byte = money_per(size, "$17.20/GiB")
money_per_rate = money_per(rate, "$108.60 per MiB/s")


def money_per_year(value: object) -> float:
    """Dollars a year, from ``$60,000/year`` or ``$5,000/month``. An amount alone is for a year."""
    if isinstance(value, str) and _split(value)[1]:
        return money_per_second(value) * YEAR
    return money(value)


def frequency(value: object) -> float:
    """Events a second, from ``0.2/year``, ``1 per 5 years`` or ``every 2 months``."""
    if _is_bare(value):
        return _only_zero(value, "0.2/year")
    events, per = _split(re.sub(r"(?i)^(once\s+)?(every|in|per|a)\s", "1/", text(value)))
    if not per:
        raise InputError(f"{value!r} is not a frequency; write it like 0.2/year or every 5 years.")
    return number(events) / period(per)


def choice(options: Mapping[str, T]) -> Reader[T]:
    """Makes a reader of one word from a list, in any letter case."""

    def read(value: object) -> T:
        for name, option in options.items():
            if fold(name) == fold(str(value)):
                return option
        raise InputError(f"{value!r} is not known here. {suggestion(str(value), options)}")

    return read


def positive(read: Reader[T]) -> Reader[T]:
    def read_positive(value: object) -> T:
        if not (amount := read(value)):
            raise InputError("it must be more than zero.")
        return amount

    return read_positive


def list_of(read: Reader[T]) -> Reader[tuple[T, ...]]:
    """Makes a reader of a list. One value alone counts as a list of one."""
    return lambda value: tuple(map(read, value if isinstance(value, list) else [value]))


def exact(amount: float, units: Mapping[str, float]) -> str:
    """Text that reads back as the same amount, in the last of ``units`` that divides it."""
    whole = [name for name, unit in units.items() if amount and math.fmod(amount, unit) == 0]
    name = whole[-1] if whole else next(iter(units))
    return f"{Decimal(repr(round(amount / units[name], 24))).normalize():f} {name}"


def _is_bare(value: object) -> bool:
    return not isinstance(value, str) or bool(re.fullmatch(_NUMBER, value.strip()))


def _only_zero(value: object, example: str) -> float:
    if number(value):
        raise InputError(f'{value!r} needs a unit; write it like "{example}".')
    return 0.0


def _split(ratio: str) -> tuple[str, str]:
    top, *bottom = re.split(r"(?i)/|\s(?:per|an?)\s", ratio, maxsplit=1)
    return top.strip(), "".join(bottom).strip()


def _one(unit: str) -> str:
    return f"1 {unit}" if unit[:1].isalpha() else unit
