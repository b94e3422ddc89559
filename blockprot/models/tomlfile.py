"""The one reader of users' TOML files. Every complaint names the file, the line and the key.

table = read_toml(path)
table.allow("size", "every")
size = table.get("size", quantities.size)
every = table.get("every", quantities.duration, 300.0)
"""

import codecs
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, overload

from blockprot.errors import InputError
from blockprot.models.quantities import Reader, fold, suggestion

T = TypeVar("T")
D = TypeVar("D")
KeyPath = tuple[str | int, ...]

_MOST_BYTES = 16 << 20
_REQUIRED: Any = object()
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Table:
    """One table of a file. Keys match whatever their letter case, and ``-`` matches ``_``."""

    values: Mapping[str, object]
    source: str
    text: str
    path: KeyPath = ()

    def __contains__(self, key: str) -> bool:
        return self._spelling(key) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def allow(self, *keys: str) -> None:
        """Refuses every other key. Call it first, so that a misspelt key is not reported as a missing one."""
        known = set(map(fold, keys))
        for key in self.values:
            if fold(key) not in known:
                raise InputError(f"{self._place(key)}: unknown key {key!r}. {suggestion(key, keys)}")

    @overload
    def get(self, key: str, read: Reader[T]) -> T: ...
    @overload
    def get(self, key: str, read: Reader[T], default: D) -> T | D: ...
    def get(self, key: str, read: Reader[T], default: Any = _REQUIRED) -> Any:
        """The key's value through a reader from ``quantities``. Without a default the key is required."""
        spelling = self._spelling(key)
        if spelling is None:
            if default is _REQUIRED:
                raise self.error(f"{key!r} is missing{self._within()}.")
            return default
        with self.blame(key):
            return read(self.values[spelling])

    def table(self, key: str, *, required: bool = False) -> "Table":
        """The table ``[key]``, or an empty one."""
        if required and key not in self:
            raise self.error(f"the table [{key}] is missing{self._within()}.")
        return self._child(self.get(key, _as_table, {}), self._spelling(key) or key)

    def tables(self, key: str) -> list["Table"]:
        """Each ``[[key]]`` in order. A single ``[key]`` counts as one."""
        spelling = self._spelling(key)
        if spelling is None:
            return []
        found = self.values[spelling]
        if not isinstance(found, list):
            return [self.table(key)]
        with self.blame(key):
            return [self._child(_as_table(item), spelling, index) for index, item in enumerate(found)]

    def new_name(self, name: str, taken: Iterable[str]) -> str:
        """This table's name, which must not be one of those taken."""
        if fold(name) in map(fold, taken):
            raise self.error(f"{name!r} is taken already; give this one a name of its own.", "name")
        return name

    def error(self, message: str, key: str | None = None) -> InputError:
        """An error placed at the key's line, or else at the table's."""
        return InputError(f"{self._place(key)}: {f'{key}: ' if key else ''}{message}")

    @contextmanager
    def blame(self, key: str | None = None) -> Iterator[None]:
        """Gives a place to errors raised inside, unless they have one."""
        try:
            yield
        except InputError as error:
            if str(error).startswith((f"{self.source}:", f"{self.source}, line")):
                raise
            raise self.error(str(error), key) from None

    def _child(self, values: Mapping[str, object], *steps: str | int) -> "Table":
        return Table(values, self.source, self.text, (*self.path, *steps))

    def _spelling(self, key: str) -> str | None:
        found = [spelling for spelling in self.values if fold(spelling) == fold(key)]
        if len(found) > 1:
            line = _line_of(self.text, (*self.path, found[1]))
            raise InputError(f"{self.source}, line {line}: {found[1]!r} repeats {found[0]!r}.")
        return found[0] if found else None

    def _within(self) -> str:
        names = [step for step in self.path if isinstance(step, str)]
        return f" from [{'.'.join(names)}]" if names else ""

    def _place(self, key: str | None) -> str:
        spelling = key if key is None or key in self.values else self._spelling(key)
        line = _line_of(self.text, self.path if spelling is None else (*self.path, spelling))
        return f"{self.source}, line {line}" if line else self.source


def read_toml(path: Path) -> Table:
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path} is too large to be a TOML file of settings.")
    return parse_toml(decode(data, str(path)), str(path))


def parse_toml(text: str, source: str) -> Table:
    """``source`` is what error messages call the text."""
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a")).replace("\xa0", " ")
    try:
        return Table(tomllib.loads(text), source, text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text, source) from None
    except (RecursionError, ValueError):
        raise InputError(f"{source}: a value is too long or too deeply nested to read.") from None


def decode(data: bytes, source: str) -> str:
    """Text in UTF-8, UTF-16 or UTF-32. A legacy code page cannot be told from its bytes, so it is refused."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{source}, line {line}: not {encoding.upper()} text; save it as UTF-8.") from None


def quote(text: str) -> str:
    """A TOML string."""
    escaped = (c if c.isprintable() and c not in '"\\' else _escape(c) for c in text)
    return f'"{"".join(escaped)}"'


def _escape(character: str) -> str:
    if character in '"\\':
        return f"\\{character}"
    # File names that are not UTF-8 reach Python as surrogates, which TOML cannot hold.
    return "\ufffd" if "\ud800" <= character <= "\udfff" else f"\\U{ord(character):08x}"


def _as_table(value: object) -> Mapping[str, object]:
    if not isinstance(value, dict):
        raise InputError(f"expected a table of keys and values, not {value!r}.")
    return value


def _syntax_error(message: str, text: str, source: str) -> InputError:
    lines = text.rstrip("\n").split("\n")
    match = re.search(r"at line (\d+)", message)
    number = min(int(match[1]), len(lines)) if match else len(lines)
    line = lines[number - 1].strip()
    hint = ""
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        hint = ' Use straight quotes (").'
    elif bare := re.fullmatch(r"([\w-]+)\s*=\s*([^\"'\[{#]+?)\s*(#.*)?", line):
        hint = "" if "overwrite" in message else f' Text and amounts take quotes: {bare[1]} = "{bare[2]}".'
    reason = re.sub(r"\s*\(at .*", "", message)
    return InputError(f"{source}, line {number}: not valid TOML ({reason}): {line[:80]!r}.{hint}")


def _line_of(text: str, path: KeyPath) -> int | None:
    """The line of a key, or of the nearest table that holds it. tomllib keeps no positions."""
    best: tuple[int, int | None] = (0, None)
    for found, first, lines in _statements(text):
        shared = next((i for i, (a, b) in enumerate(zip(found, path, strict=False)) if a != b), None)
        shared = min(len(found), len(path)) if shared is None else shared
        if shared > best[0]:
            best = (shared, first + _offset(lines, path[shared:]))
    return best[1]


def _offset(lines: list[str], rest: KeyPath) -> int:
    """Lines from the start of an array that spans several to the inline table that ``rest`` names."""
    starts = [i for i, line in enumerate(lines) for _ in range(line.partition("#")[0].count("{"))]
    return starts[rest[0]] if rest and isinstance(rest[0], int) and rest[0] < len(starts) else 0


def _statements(text: str) -> Iterator[tuple[KeyPath, int, list[str]]]:
    """Each header and assignment of valid TOML, with its full path, its first line's number and its lines."""
    header: KeyPath = ()
    latest: dict[KeyPath, int] = {}
    pending: list[str] = []
    for number, line in enumerate(text.split("\n"), start=1):
        pending.append(line)
        try:
            keys = _leading_keys(tomllib.loads("\n".join(pending)))
        except tomllib.TOMLDecodeError:
            continue
        opening = pending[0].lstrip()
        if opening.startswith("["):
            header = ()
            for depth, key in enumerate(keys, start=1):
                header += (key,)
                if depth == len(keys) and opening.startswith("[["):
                    latest[header] = latest.get(header, -1) + 1
                if header in latest:
                    header += (latest[header],)
            yield header, number, pending
        elif keys:
            yield (*header, *keys), number - len(pending) + 1, pending
        pending = []


def _leading_keys(parsed: object) -> tuple[str, ...]:
    if not isinstance(parsed, dict) or len(parsed) != 1:
        return ()
    ((key, value),) = parsed.items()
    return (key, *_leading_keys(value))
