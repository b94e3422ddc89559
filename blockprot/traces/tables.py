"""Fits a layout, published or the user's own, to the first lines of a table, and converts its rows."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blockprot.errors import InputError
from blockprot.traces import columns
from blockprot.traces.columns import Positions
from blockprot.traces.events import ONLY_VOLUME, Events, Findings, Parser
from blockprot.traces.layouts import OP_WORDS, Layout
from blockprot.traces.lines import COMMENT
from blockprot.traces.options import TIME_UNITS, TraceOptions
from blockprot.traces.requests import Requests
from blockprot.traces.rows import BLANKS, Rows, split_line
from blockprot.traces.source import Source
from blockprot.traces.text import TextFormat, read_text
from blockprot.traces.tidy import WHOLE, WORD, Tidy, time_kind

_NUMBER = re.compile(r"[-+]?\d[\d.,]*(?:e[-+]?\d+)?|\d{4}-\d\d-\d\d[ t]\d\d:\S*", re.IGNORECASE)
_SAMPLE_ROWS = 100


@dataclass(frozen=True)
class Sample:
    """The start of a table."""

    delimiter: str
    preamble: Sequence[str]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    under_header: Sequence[int]
    """The numbers of any lines between the header and the rows: units perhaps, or a ruined row."""

    @property
    def width(self) -> int:
        return sorted(map(len, self.rows))[len(self.rows) // 2]

    def column(self, position: int) -> list[str]:
        return [row[position] for row in self.rows if position < len(row)]


def sample_table(lines: Sequence[str]) -> Sample | None:
    """By the delimiter that makes most rows of figures. Semicolons win a tie: commas may be decimal."""
    samples = [sample for delimiter in ";,|\t " if (sample := _sample(lines, delimiter))]
    return max(samples, key=lambda sample: len(sample.rows), default=None)


def _sample(lines: Sequence[str], delimiter: str) -> Sample | None:
    filled = [line for line in lines if line.strip(',;|\t "')]
    start = next((i for i, line in enumerate(filled) if _is_figures(line, delimiter)), None)
    if start is None:
        return None
    body = [line for line in filled[start : start + _SAMPLE_ROWS] if _is_figures(line, delimiter)]
    rows = [split_line(line, delimiter) for line in body]
    above = [split_line(line.lstrip("#"), delimiter) for line in reversed(filled[:start])]
    widths = {width for row in rows for width in (len(row), _filled_width(row))}
    headers = [names for names in above if {len(names), _filled_width(names)} & widths and any(names[1:])]
    header = max(headers, key=lambda names: sum(bool(columns.role_of(name)) for name in names), default=[])
    under = filled[start - above.index(header) : start] if any(map(columns.role_of, header)) else []
    numbers = [lines.index(line) + 1 for line in under if not re.match(COMMENT, line)]
    return Sample(delimiter, filled[:start], header, rows, numbers)


def _filled_width(fields: Sequence[str]) -> int:
    return max((i + 1 for i, field in enumerate(fields) if field), default=0)


def _is_figures(line: str, delimiter: str) -> bool:
    """Loose, so that a damaged first row is reported and not taken for a title."""
    if delimiter not in line or re.match(COMMENT, line):
        return False
    fields = [field for field in split_line(line, delimiter) if field]
    numbers = sum(bool(_NUMBER.fullmatch(field)) for field in fields)
    if delimiter == BLANKS:
        return len(fields) >= 4 and numbers >= 3 and 2 * numbers >= len(fields)
    return len(fields) >= 4 and numbers >= 2


def has_header_of(layout: Layout, sample: Sample) -> bool:
    return _by_name(layout, sample) is not None


def share_of_rows(layout: Layout, sample: Sample) -> float:
    """How many rows look like the layout's, from 0 to 1. None do if a name in a header says otherwise."""
    for name, role in zip(sample.header, layout.roles.split(), strict=False):
        if role != "-" and columns.role_of(name) not in (role, None):
            return 0
    pattern = re.compile(layout.row + ",*", re.IGNORECASE)
    rows = (",".join(field.replace(",", ".") for field in row) for row in sample.rows)
    fitting = sum(bool(pattern.fullmatch(row)) for row in rows)
    return fitting / len(sample.rows) if sample.delimiter in layout.delimiters else 0


def _by_name(layout: Layout, sample: Sample) -> Positions | None:
    names = [columns.plain(name) for name in sample.header]
    used = {
        columns.plain(name): role
        for name, role in zip(layout.header.split(), layout.roles.split(), strict=True)
        if role != "-"
    }
    if any(names.count(name) != 1 for name in used):
        return None
    found = columns.positions_of([used.get(name) for name in names])
    return {**found, "volume": [names.index(name) for name, role in used.items() if role == "volume"]}


def published_table(source: Source, sample: Sample, layout: Layout, options: TraceOptions) -> Parser:
    positions = _by_name(layout, sample) or columns.positions_of(layout.roles.split())
    times = sample.column(positions["time"][0]) or ["0"]
    digits = sorted(len(re.split(r"\D", time)[0]) for time in times)[len(times) // 2]
    doubts = []
    if layout.name == "disksim":
        # DiskSim writes milliseconds with a fraction, and MQSim whole nanoseconds.
        layout = replace(layout, time_unit="ns" if all(time.isdecimal() for time in times) else "ms")
    if layout.time_origin and digits != layout.time_digits and not any("e" in t.lower() for t in times):
        layout = replace(layout, time_origin=0)
    if not options.time_unit and (layout.name == "disksim" or layout.time_digits not in (0, digits)):
        doubts.append(
            f"The trace was read as {layout.name}, with times assumed to be in {layout.time_unit};"
            " if they are not, give --time-unit."
        )
    return _parser(
        source, sample, _with_units_in_header(layout, sample, positions), positions, options, doubts
    )


def own_table(source: Source, sample: Sample, options: TraceOptions) -> Parser:
    """The ``csv`` format: any table whose columns and units the user or its header names."""
    if options.columns:
        positions = columns.parse_columns(options.columns, sample.header, sample.width)
    else:
        positions = columns.positions_of([columns.role_of(name) for name in sample.header])
    if not columns.is_complete(positions):
        raise InputError(f"{source.name}: say which column holds what, as in {columns.EXAMPLE}.")
    layout = _with_units_in_header(Layout("csv", "", "", "", "", 0, 0), sample, positions)
    times = sample.column(positions["time"][0])
    is_date = any(re.match(r"\d{4}-", time) for time in times)
    if not is_date and times and all(":" in time for time in times):
        raise InputError(
            f"{source.name}: write times such as {times[0]!r} as 2024-01-31 23:59:59, or as numbers."
        )
    if not (layout.time_unit or options.time_unit or is_date):
        raise InputError(
            f"{source.name} does not say what unit its times are in; give --time-unit {'|'.join(TIME_UNITS)}."
        )
    doubts = [
        f"{role.capitalize()}s were assumed to be in bytes; if they are not, give --{role}-unit."
        for role, unit in (
            ("offset", options.offset_bytes(layout.offset_bytes)),
            ("length", options.length_bytes(layout.length_bytes)),
        )
        if not unit
    ]
    layout = replace(
        layout,
        time_unit=layout.time_unit or "s",
        offset_bytes=layout.offset_bytes or 1,
        length_bytes=layout.length_bytes or 1,
        op=OP_WORDS.get,
    )
    return _parser(source, sample, layout, positions, options, doubts)


def _with_units_in_header(layout: Layout, sample: Sample, positions: Positions) -> Layout:
    names = dict(enumerate(sample.header))
    time, offset, length = (names.get(positions[role][0], "") for role in ("time", "offset", "length"))
    return replace(
        layout,
        time_unit=columns.time_unit_in(time) or layout.time_unit,
        offset_bytes=columns.size_unit_in(offset) or layout.offset_bytes,
        length_bytes=columns.size_unit_in(length) or layout.length_bytes,
    )


def _parser(
    source: Source,
    sample: Sample,
    layout: Layout,
    positions: Positions,
    options: TraceOptions,
    doubts: Sequence[str],
) -> Parser:
    layout = replace(
        layout,
        time_unit=options.time_unit or layout.time_unit,
        offset_bytes=options.offset_bytes(layout.offset_bytes),
        length_bytes=options.length_bytes(layout.length_bytes),
        op={**OP_WORDS, **columns.parse_ops(options.ops)}.get if options.ops else layout.op,
    )
    used = [position for role in positions.values() for position in role]
    form = TextFormat(
        layout.name,
        sample.delimiter,
        partial(_convert, layout, positions, _widths(layout, sample)),
        width=sample.width if len(set(map(len, sample.rows))) == 1 else max(used) + 1,
        tidy=_tidy(layout, sample, positions)
        if len(set(used)) == len(used) and max(used) < sample.width
        else None,
        preamble=sample.preamble,
        prose=layout.prose if sample.delimiter == ";" else COMMENT,
        repair=layout.repair if sample.delimiter == BLANKS else None,
        time_is_last=positions["time"][0] == sample.width - 1,
    )

    def read(findings: Findings) -> Iterator[Events]:
        for doubt in doubts:
            findings.warn(doubt)
        for line in sample.under_header:
            findings.warn(f"{source.name}, line {line}: this is not a request, and was left out.")
        return read_text(source, form, findings)

    return Parser(layout.name, read, names_volumes=bool(positions["volume"]))


def _tidy(layout: Layout, sample: Sample, positions: Positions) -> Tidy:
    (time,), (op,), (offset,), (length,) = (positions[role] for role in columns.NEEDED)
    is_whole = layout.time_origin or all(map(str.isdecimal, sample.column(time)))
    kinds = {
        time: WHOLE if is_whole else time_kind(TIME_UNITS[layout.time_unit]),
        offset: WHOLE,
        length: WHOLE,
    }
    return Tidy(sample.width, kinds | dict.fromkeys([op, *positions["volume"]], WORD), layout.ragged)


def _widths(layout: Layout, sample: Sample) -> tuple[int, int] | None:
    """The fewest and the most fields that a row may have."""
    if layout.ragged:
        return None
    most = max(sample.width, len(sample.header), len(layout.roles.split()))
    return min(sample.width, len(layout.roles.split())), most


def _convert(layout: Layout, positions: Positions, widths: tuple[int, int] | None, rows: Rows) -> Events:
    if widths:
        rows.require_width(*widths)
    (time,), (op,), (offset,), (length,) = (positions[role] for role in columns.NEEDED)
    times = rows.times(time, TIME_UNITS[layout.time_unit], layout.time_origin)
    ops = rows.codes(op, "operation", layout.op, "; if it is one, say so as in --ops read=0,write=1")
    extents = rows.extents(offset, layout.offset_bytes, length, layout.length_bytes)
    if positions["volume"]:
        volume, names = rows.words(positions["volume"], "volume")
    else:
        volume, names = np.zeros(len(rows), np.int32), [ONLY_VOLUME]
    if "" in names:
        rows.reject(volume == names.index(""), "the volume is blank")
    return Events(Requests(times, volume, ops, *extents), names)
