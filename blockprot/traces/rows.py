"""Lines cut into fields, and fields converted a column at a time. A bad field is named with its line."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from blockprot.traces.events import out_of_range
from blockprot.traces.lines import Lines, decode
from blockprot.traces.requests import Flags, Ints

BLANKS = " "
"""As a delimiter: any run of spaces and tabs."""

NANOSECONDS = pa.duration("ns")

Strings = Any
"""An Arrow array of strings."""


class BadRow(Exception):
    def __init__(self, line: int, reason: str) -> None:
        self.line = line
        self.reason = reason


@dataclass(frozen=True)
class Rows:
    field: Callable[[int], Strings]
    """A column, counted from 0, as text unless it is converted already. Null in a row too short."""
    line: Ints
    widths: Ints | None = None
    """How many fields each row has, unless they are known to be right."""

    def __len__(self) -> int:
        return len(self.line)

    def where(self, keep: Flags) -> "Rows":
        if keep.all():
            return self
        widths = None if self.widths is None else self.widths[keep]
        return Rows(lambda column: self.field(column).filter(keep), self.line[keep], widths)

    def reject(self, bad: Flags, reason: str) -> None:
        if bad.any():
            raise BadRow(int(self.line[bad.argmax()]), reason)

    def require_width(self, least: int, most: int) -> None:
        """A field too few or too many shifts the others, which may still parse."""
        if self.widths is not None:
            self.reject(self.widths < least, f"the row has too few fields, where others have {least}")
            surplus = self.where(self.widths > most)
            surplus.reject(matches(surplus.field(most), "."), f"the row has more than {most} fields")

    def integers(self, column: int, what: str) -> Ints:
        return self._convert(column, what, "a whole number", _integers)

    def times(self, column: int, tick_ns: int, origin: int = 0) -> Ints:
        """Nanoseconds since the tick ``origin``. A float would lose digits."""
        return self._convert(column, "time", "a time", lambda texts: _times(texts, tick_ns, origin))

    def extents(self, offset: int, offset_bytes: int, length: int, length_bytes: int) -> tuple[Ints, Ints]:
        offsets, lengths = self.integers(offset, "offset"), self.integers(length, "length")
        bad = out_of_range(offsets, offset_bytes, lengths, length_bytes)
        self.reject(bad, "the offset or the length is negative, or beyond 2 PiB")
        return offsets * offset_bytes, lengths * length_bytes

    def words(self, columns: Sequence[int], what: str) -> tuple[NDArray[np.int32], list[str]]:
        """The distinct words, and each row's index among them. Several columns are joined by ``_``."""
        texts = self._present(columns[-1], what)
        encoded = texts if pa.types.is_dictionary(texts.type) else texts.dictionary_encode()
        index = _numpy(encoded.indices, np.int32)
        words = [word.strip() for word in encoded.dictionary.to_pylist()]
        if len(columns) == 1:
            return index, words
        first, firsts = self.words(columns[:-1], what)
        if len(firsts) == 1:
            return index, [f"{firsts[0]}_{word}" for word in words]
        pairs = pa.array(first * np.int64(len(words)) + index).dictionary_encode()
        names = [f"{firsts[n // len(words)]}_{words[n % len(words)]}" for n in pairs.dictionary.to_pylist()]
        return _numpy(pairs.indices, np.int32), names

    def codes(
        self, column: int, what: str, code: Callable[[str], int | None], hint: str = ""
    ) -> NDArray[np.uint8]:
        """``code`` gets each distinct word in lower case, and returns None for one it does not know."""
        index, words = self.words([column], what)
        codes = [code(word.lower()) for word in words]
        if None in codes:
            unknown = codes.index(None)
            self.reject(index == unknown, f"the {what} {words[unknown][:40]!r} is not known{hint}")
        return np.array(codes, np.uint8).take(index)

    def _present(self, column: int, what: str) -> Strings:
        texts = self.field(column)
        if texts.null_count:
            self.reject(flags(texts.is_null()), f"the row has too few fields to hold the {what}")
        return texts

    def _convert(self, column: int, what: str, kind: str, convert: Callable[[Strings], Ints]) -> Ints:
        texts = self._present(column, what)
        try:
            return convert(texts)
        except ValueError:
            good, bad = 0, len(texts)
        while bad - good > 1:
            middle = (good + bad) // 2
            try:
                convert(texts[:middle])
                good = middle
            except ValueError:
                bad = middle
        raise BadRow(int(self.line[good]), f"the {what} {str(texts[good].as_py())[:40]!r} is not {kind}")


def trimmed_lines(lines: Lines) -> tuple[Strings, Ints]:
    """The lines that hold anything, and their numbers."""
    texts = pc.utf8_trim_whitespace(pc.split_pattern(pa.array([decode(lines.text)]), "\n").flatten())
    filled = flags(pc.not_equal(pc.utf8_trim(texts, ',;|\t "'), ""))
    return texts.filter(filled), lines.first + np.flatnonzero(filled)


def split_rows(texts: Strings, line: Ints, delimiter: str) -> Rows:
    """The careful way, for lines of any width, with padding or quotes."""
    fields = _split(texts, delimiter)
    bounds = _numpy(fields.offsets, np.int32)

    def field(column: int) -> Strings:
        at = bounds[:-1] + column
        return pc.utf8_trim(fields.values.take(pa.array(at, mask=at >= bounds[1:])), ' \t"')

    return Rows(field, line, np.diff(bounds).astype(np.int64))


def split_line(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        fields: list[str] = _split(pa.array([line]), delimiter)[0].as_py()
    else:
        fields = line.split(None if delimiter == BLANKS else delimiter)
    return [field.strip(' \t"') for field in fields]


def matches(texts: Strings, pattern: str) -> Flags:
    return flags(pc.match_substring_regex(texts, pattern).fill_null(False))


def flags(booleans: Any) -> Flags:
    return _numpy(booleans.cast(pa.uint8()), np.bool_)


def _split(texts: Strings, delimiter: str) -> Any:
    if delimiter == BLANKS:
        return pc.utf8_split_whitespace(texts)
    if not pc.any(pc.match_substring(texts, '"')).as_py():
        return pc.split_pattern(texts, delimiter)
    # Marks the delimiters that stand outside quotes.
    ended = pc.binary_join_element_wise(texts, "", delimiter)
    marked = pc.replace_substring_regex(ended, f'((?:"[^"]*"|[^"{delimiter}])*)[{delimiter}]', "\\1\x1f")
    return pc.split_pattern(pc.utf8_slice_codeunits(marked, 0, -1), "\x1f")


def _numpy(array: Any, dtype: Any) -> NDArray[Any]:
    """A view of the values, whatever their Arrow type. The array must have no nulls."""
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def _integers(texts: Strings) -> Ints:
    try:
        return _numpy(texts.cast(pa.int64()), np.int64)
    except ValueError:
        return _numpy(pc.replace_substring_regex(texts, r"^\+|[.,]0{1,2}$", "").cast(pa.int64()), np.int64)


def _times(texts: Strings, tick_ns: int, origin: int) -> Ints:
    if texts.type == NANOSECONDS:
        return _numpy(texts, np.int64)
    first = str(texts[0].as_py()) if len(texts) else "0"
    if first[4:5] == "-" and first[:4].isdecimal():
        zoned = first[-1] == "Z" or any(sign in first[10:] for sign in "+-")
        return _numpy(texts.cast(pa.timestamp("ns", "UTC" if zoned else None)), np.int64)
    if origin or texts.type == pa.int64():
        return _scaled(_integers(texts) - origin, tick_ns)
    if first.isdecimal():
        try:
            return _scaled(_numpy(texts.cast(pa.int64()), np.int64), tick_ns)
        except ValueError:
            pass
    exact = pa.decimal128(38, len(str(tick_ns)) - 1)
    decimals = pc.replace_substring(texts, ",", ".").cast(exact, safe=False)
    halves = _numpy(decimals, np.dtype([("low", "<i8"), ("high", "<i8")]))
    if (halves["high"] != halves["low"] >> 63).any():
        raise ValueError
    return _scaled(halves["low"], 1)


def _scaled(ticks: Ints, tick_ns: int) -> Ints:
    """Within 146 years of zero, so that the difference of any two times fits as well."""
    if len(ticks) and max(-int(ticks.min()), int(ticks.max())) * tick_ns >= 1 << 62:
        raise ValueError
    return ticks * tick_ns
