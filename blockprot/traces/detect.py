"""Tells a file's format from its first bytes."""

import difflib
from collections.abc import Sequence

from blockprot.errors import InputError
from blockprot.traces import columns, fio, linux, srt, tables, vscsi
from blockprot.traces.events import Parser
from blockprot.traces.layouts import LAYOUTS
from blockprot.traces.lines import head_lines
from blockprot.traces.options import TraceOptions
from blockprot.traces.source import Source

_BINARY = {
    "blktrace": (linux.is_blktrace, linux.blktrace_parser),
    "srt": (srt.is_srt, srt.srt_parser),
    "vscsi": (vscsi.is_vscsi, vscsi.vscsi_parser),
}
_LOGS = {"fio": (fio.is_fio, fio.fio_parser), "blkparse": (linux.is_blkparse, linux.blkparse_parser)}
_TABLES = {layout.name: layout for layout in LAYOUTS}

FORMATS = tuple(sorted([*_BINARY, *_LOGS, *_TABLES, "csv"]))


def parser_for(source: Source, options: TraceOptions) -> Parser:
    wanted = _wanted(options)
    for name, (is_binary, binary_parser) in _BINARY.items():
        if wanted == name or (not wanted and is_binary(source.head)):
            return binary_parser(source, options)
    lines = head_lines(source)
    for name, (is_log, log_parser) in _LOGS.items():
        if wanted == name or (not wanted and is_log(lines)):
            return log_parser(source, lines, options)
    sample = tables.sample_table(lines)
    if sample is None:
        raise _no_rows(source, wanted)
    name = wanted or _table_format(source, sample)
    if name == "csv":
        return tables.own_table(source, sample, options)
    return tables.published_table(source, sample, _TABLES[name], options)


def _wanted(options: TraceOptions) -> str | None:
    name = options.format.lower() if options.format else "csv" if options.columns else None
    if name and name not in FORMATS:
        close = difflib.get_close_matches(name, FORMATS, n=1)
        hint = f"did you mean {close[0]}?" if close else f"the formats are {', '.join(FORMATS)}."
        raise InputError(f"There is no format {name!r}; {hint}")
    if options.columns and name != "csv":
        raise InputError(f"--columns goes with --format csv; {name} has its own columns.")
    return name


def _table_format(source: Source, sample: tables.Sample) -> str:
    by_header = [layout.name for layout in LAYOUTS if tables.has_header_of(layout, sample)]
    shares = {layout.name: tables.share_of_rows(layout, sample) for layout in LAYOUTS}
    by_rows = [name for name, share in shares.items() if share >= max(0.5, *shares.values())]
    fitting: Sequence[str] = [name for name in by_header if name in by_rows] or by_header or by_rows
    if len(fitting) > 1:
        raise InputError(f"{source.name} could be {' or '.join(fitting)}; say which with --format.")
    if fitting:
        return fitting[0]
    if columns.is_complete(columns.positions_of([columns.role_of(name) for name in sample.header])):
        return "csv"
    raise InputError(
        f"{source.name} is a table in no known trace format; name the format with --format,"
        f" or the columns as in {columns.EXAMPLE}."
    )


def _no_rows(source: Source, wanted: str | None) -> InputError:
    if source.head.startswith(b"PK\x03\x04") or source.head[257:262] == b"ustar":
        return InputError(f"{source.name} is an archive or a spreadsheet; unpack it, or save it as CSV.")
    if wanted:
        return InputError(f"{source.name} holds no requests in the {wanted} format.")
    return InputError(
        f"{source.name} holds no requests in a known format; --format takes {', '.join(FORMATS)}."
    )
