"""Which column of a table holds what: from the user's --columns, or from the names in a header."""

import difflib
import re
from collections.abc import Mapping, Sequence

from blockprot.errors import InputError
from blockprot.traces.options import TIME_UNITS
from blockprot.traces.requests import SECTOR, Op

Positions = Mapping[str, Sequence[int]]
"""The columns of each role, counted from 0. Only a volume can have several."""

NEEDED = ("time", "op", "offset", "length")
EXAMPLE = "--columns time=1,op=2,offset=3,length=4"

_ROLES = {
    name: role
    for role, names in {
        "time": "time timestamp ts when datetime arrival arrivaltime",
        "op": "op opcode operation type iotype rw direction dir action",
        "offset": "offset lba lbn address addr sector block",
        "length": "length len size iosize bytes sectors count",
        "volume": "volume vol volumeid device dev deviceid disk diskid disknumber lun asu host hostname",
    }.items()
    for name in names.split()
}
_TIME_WORDS = {unit: unit for unit in TIME_UNITS} | {
    word: unit
    for unit, words in {
        "s": "sec secs seconds",
        "ms": "msec millis milliseconds",
        "us": "usec micros microseconds µs",
        "ns": "nsec nanos nanoseconds",
    }.items()
    for word in words.split()
}
_SIZE_WORDS = {"b": 1, "byte": 1, "bytes": 1, "sector": SECTOR, "sectors": SECTOR, "kib": 1024}


def plain(name: str) -> str:
    """``Disk Number`` and ``disk_number`` are the same name."""
    return "".join(_words(name))


def role_of(name: str) -> str | None:
    words = _words(name)
    has_unit = len(words) > 1 and words[-1] in _TIME_WORDS | _SIZE_WORDS
    return _ROLES.get("".join(words[:-1] if has_unit else words))


def time_unit_in(name: str) -> str | None:
    return _TIME_WORDS.get("".join(_words(name)[-1:]))


def size_unit_in(name: str) -> int | None:
    return _SIZE_WORDS.get("".join(_words(name)[-1:]))


def positions_of(roles: Sequence[str | None]) -> Positions:
    return {role: [i for i, r in enumerate(roles) if r == role] for role in (*NEEDED, "volume")}


def is_complete(positions: Positions) -> bool:
    return all(len(positions[role]) == 1 for role in NEEDED)


def parse_columns(text: str, header: Sequence[str], width: int) -> Positions:
    """``time=Stamp,op=3`` names columns by header or by number. ``time,-,op`` lists them in order."""
    positions: dict[str, list[int]] = {role: [] for role in (*NEEDED, "volume")}
    for place, item in enumerate(text.split(",")):
        name, named, column = (part.strip() for part in item.partition("="))
        if name in ("", "-", "_"):
            continue
        role = role_of(name)
        if role is None:
            close = difflib.get_close_matches(name.lower(), positions, n=1)
            hint = f"did you mean {close[0]}?" if close else f"the roles are {', '.join(positions)}."
            raise InputError(f"--columns has no role {name!r}; {hint}")
        positions[role].append(_find(column if named else str(place + 1), header, width))
    if not is_complete(positions):
        raise InputError(f"--columns must give each of {', '.join(NEEDED)} once, as in {EXAMPLE}.")
    return positions


def parse_ops(text: str) -> Mapping[str, int]:
    """``read=0,write=1``. An operation may be given several words."""
    words = {}
    for item in text.lower().split(","):
        name, named, word = (part.strip() for part in item.partition("="))
        if not named or name.upper() not in Op.__members__:
            raise InputError(
                f"--ops gives the words for read, write, trim and flush, as in read=0,write=1; not {item!r}."
            )
        words[word] = Op[name.upper()]
    return words


def _find(column: str, header: Sequence[str], width: int) -> int:
    names = [plain(name) for name in header]
    if plain(column) in names:
        return names.index(plain(column))
    if column.isdecimal() and 1 <= int(column) <= width:
        return int(column) - 1
    known = f"the header has {', '.join(header)}" if header else f"with no header, they are 1 to {width}"
    raise InputError(f"--columns names no column {column!r}: {known}.")


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())
