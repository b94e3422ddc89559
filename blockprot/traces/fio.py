"""fio's I/O logs, versions 2 and 3."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from blockprot.traces.events import NO_TIME, OTHER, Events, Findings, Parser
from blockprot.traces.lines import COMMENT
from blockprot.traces.options import TraceOptions
from blockprot.traces.requests import Op, Requests
from blockprot.traces.rows import BLANKS, Rows
from blockprot.traces.source import Source
from blockprot.traces.text import TextFormat, read_text
from blockprot.traces.tidy import WHOLE, WORD, Tidy

_BANNER = r"(?i)^fio version ([23]) iolog"
_WAIT = OTHER + 1
_ON_FILE = OTHER + 2
_ACTIONS: Mapping[str, int] = {
    "read": Op.READ,
    "write": Op.WRITE,
    "trim": Op.TRIM,
    "wait": _WAIT,
    **dict.fromkeys(("sync", "datasync", "sync_file_range"), Op.FLUSH),
    **dict.fromkeys(("add", "open", "close", "unlink"), _ON_FILE),
}


def is_fio(lines: Sequence[str]) -> bool:
    return any(re.match(_BANNER, line) for line in lines)


def fio_parser(source: Source, lines: Sequence[str], options: TraceOptions) -> Parser:
    banners = ((i, found[1] == "3") for i, line in enumerate(lines) if (found := re.match(_BANNER, line)))
    start, timed = next(banners, (0, lines[0][:1].isdecimal()))
    width = 5 if timed else 4
    form = TextFormat(
        "fio",
        BLANKS,
        partial(_convert, timed, options),
        width=width - 2,
        tidy=Tidy(width, dict(enumerate([WHOLE, WORD, WORD, WHOLE, WHOLE][-width:]))),
        preamble=lines[:start],
        prose=f"{COMMENT}|{_BANNER}",
    )

    def read(findings: Findings) -> Iterator[Events]:
        events = read_text(source, form, findings)
        return events if timed else _timed_by_waits(events)

    return Parser("fio", read)


def _convert(timed: bool, options: TraceOptions, rows: Rows) -> Events:
    file, action, offset, length = range(timed, timed + 4)
    ops = rows.codes(action, "action", _ACTIONS.get)
    kept = ops != _ON_FILE if not timed else ops < OTHER
    rows, ops = rows.where(kept), ops[kept]
    offsets, lengths = np.zeros((2, len(rows)), np.int64)
    sized = ops < Op.FLUSH
    offsets[sized], lengths[sized] = rows.where(sized).extents(
        offset, options.offset_bytes(1), length, options.length_bytes(1)
    )
    if timed:
        times = rows.times(0, options.tick_ns(10**3))
    else:
        times = np.full(len(rows), NO_TIME)
        times[ops == _WAIT] = rows.where(ops == _WAIT).times(offset, options.tick_ns(10**6))
    volume, names = rows.words([file], "file")
    return Events(Requests(times, volume, ops, offsets, lengths), names)


def _timed_by_waits(batches: Iterator[Events]) -> Iterator[Events]:
    """fio's code takes a wait as milliseconds since the start, whatever its manual says."""
    now = 0
    for events in batches:
        times = np.maximum.accumulate(np.maximum(events.requests.time_ns, now))
        now = times.max(initial=now)
        requests = replace(events.requests, time_ns=times)
        yield Events(requests.where(requests.op != _WAIT), events.volumes)
