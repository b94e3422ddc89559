"""What all text formats share: lines that are not requests, bad rows, and a last line that was cut off."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from blockprot.errors import InputError
from blockprot.traces.events import Events, Findings
from blockprot.traces.lines import COMMENT, Lines, decode, parse_ahead, split_lines
from blockprot.traces.rows import (
    BadRow,
    Rows,
    flags,
    matches,
    split_line,
    split_rows,
    trimmed_lines,
)
from blockprot.traces.source import Source
from blockprot.traces.tidy import Tidy


@dataclass(frozen=True)
class TextFormat:
    name: str
    delimiter: str
    convert: Callable[[Rows], Events]
    width: int = 0
    """The fewest fields that a complete row has."""
    tidy: Tidy | None = None
    preamble: Sequence[str] = ()
    """The titles and header. They are skipped wherever they stand, since files get concatenated."""
    prose: str = COMMENT
    """Matches the other lines that are not requests."""
    repair: tuple[str, str] | None = None
    """A pattern and its replacement, for lines that would split wrongly."""
    time_is_last: bool = False


@dataclass(frozen=True)
class _Parsed:
    lines: Lines
    events: Events | BadRow
    skipped: int = 0


def read_text(source: Source, form: TextFormat, findings: Findings) -> Iterator[Events]:
    before = b""
    for parsed in parse_ahead(lambda lines: _parse(lines, form), split_lines(source)):
        findings.counts["non_record_lines"] += parsed.skipped
        if not parsed.lines.ended and not parsed.skipped:
            place = f"{source.name}, line {parsed.lines.first}"
            if isinstance(parsed.events, BadRow) or _looks_cut(parsed.lines.text, before, form):
                findings.warn(f"{place}: the last line is cut off, and was left out.")
                return
            findings.warn(f"{place}: the last line was counted, but has no line end and may be cut off.")
        if isinstance(parsed.events, BadRow):
            bad = parsed.events
            raise InputError(f"{source.name}, line {bad.line}: {bad.reason} (read as {form.name}).")
        before = parsed.lines.text[-1024:]
        yield parsed.events


def _parse(lines: Lines, form: TextFormat) -> _Parsed:
    if form.tidy and lines.ended:
        try:
            return _Parsed(lines, form.convert(form.tidy.rows(lines, form.delimiter)))
        except (ValueError, BadRow):
            pass
    texts, numbers = trimmed_lines(lines)
    skipped = matches(texts, form.prose) | flags(pc.is_in(texts, pa.array(form.preamble, pa.string())))
    texts, numbers = texts.filter(~skipped), numbers[~skipped]
    if form.repair:
        texts = pc.replace_substring_regex(texts, *form.repair)
    events = _first_fault(split_rows(texts, numbers, form.delimiter), form)
    return _Parsed(lines, events, int(np.count_nonzero(skipped)))


def _first_fault(rows: Rows, form: TextFormat) -> Events | BadRow:
    """Columns are converted in turn, so a later column may hold an earlier fault."""
    try:
        return form.convert(rows)
    except BadRow as fault:
        earlier = _first_fault(rows.where(rows.line < fault.line), form)
        return earlier if isinstance(earlier, BadRow) else fault


def _looks_cut(line: bytes, before: bytes, form: TextFormat) -> bool:
    """A number that lost its last digits still parses, but a time that did so is shorter than the last."""
    fields = split_line(decode(line), form.delimiter)
    if len(fields) < form.width:
        return True
    previous = split_line(decode(before).strip().rpartition("\n")[2], form.delimiter)
    return form.time_is_last and len(previous) == len(fields) and _digits(fields[-1]) < _digits(previous[-1])


def _digits(number: str) -> int:
    return len(re.split(r"\D", number)[0])
