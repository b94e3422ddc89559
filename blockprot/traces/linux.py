"""Linux's block events: blktrace's binary records, and the text that blkparse makes of them."""

import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Literal

import numpy as np

from blockprot.traces.events import NO_TIME, OTHER, STAGE_SHIFT, Events, Findings, Parser, numbered_volumes
from blockprot.traces.layouts import rwbs_op
from blockprot.traces.options import STAGES, TraceOptions
from blockprot.traces.records import Framing, read_records
from blockprot.traces.requests import SECOND_NS, SECTOR, Op, Requests
from blockprot.traces.rows import BLANKS, Rows, matches
from blockprot.traces.source import Source
from blockprot.traces.text import TextFormat, read_text

_EVENT = re.compile(r"\d+,\d+\s+\d+\s+\d+\s+-?\d+[.,]\d+\s+-?\d+\s+[A-Za-z]{1,2}\s")
_DEVICE, _TIME, _ACTION, _RWBS, _SECTOR, _PLUS, _COUNT = 0, 3, 5, 6, 7, 8, 9

# A time just below zero prints as 2^64 ns, with the seconds in 32 bits or in 64.
_WRAPPED = r"^(?:12668748\d\d|184467440\d\d)[.,]"

_BYTE_ORDERS: Mapping[bytes, Literal["<", ">"]] = {b"\x07tae": "<", b"eat\x07": ">"}
_MAGIC = 0x65617407
_RECORD = np.dtype(
    [
        *[(name, "u4") for name in ("magic", "sequence")],
        *[(name, "i8") for name in ("time", "sector")],
        *[(name, "u4") for name in ("bytes", "action", "pid", "device", "cpu")],
        *[(name, "u2") for name in ("error", "pdu_length")],
    ]
)
_STAGE_ACTIONS = (1, 7, 8)
_WRITE, _FLUSH, _SCSI, _NOTIFY, _DISCARD = (1 << (16 + bit) for bit in (1, 2, 9, 10, 13))


def is_blkparse(lines: Sequence[str]) -> bool:
    return any(_EVENT.match(line) for line in lines)


def blkparse_parser(source: Source, lines: Sequence[str], options: TraceOptions) -> Parser:
    start = next((i for i, line in enumerate(lines) if re.match(r"\d+,\d+\s", line)), 0)
    form = TextFormat(
        "blkparse", BLANKS, _convert_text, width=_RWBS + 1, preamble=lines[:start], prose=r"^\D"
    )
    return Parser("blkparse", partial(read_text, source, form), staged=True)


def _convert_text(rows: Rows) -> Events:
    stages = rows.codes(_ACTION, "action", _stage)
    rows, stages = rows.where(stages < len(STAGES)), stages[stages < len(STAGES)]
    ops = rows.codes(_RWBS, "operation", rwbs_op)
    sized = matches(rows.field(_PLUS), r"^\+$")
    # Without an extent, an event goes on to its process in brackets, or its SCSI command in parentheses.
    bare = matches(rows.field(_SECTOR), r"^[(\[]") | matches(rows.field(_PLUS), r"^[(\[]")
    rows.reject(~sized & ~bare, "the event has no 'sector + count'")
    ops[~sized] = np.where(matches(rows.where(~sized).field(_RWBS), "^[Ff]"), Op.FLUSH, OTHER)
    offsets, lengths = np.zeros((2, len(rows)), np.int64)
    offsets[sized], lengths[sized] = rows.where(sized).extents(_SECTOR, SECTOR, _COUNT, SECTOR)
    timed = ~matches(rows.field(_TIME), _WRAPPED)
    times = np.full(len(rows), NO_TIME)
    times[timed] = rows.where(timed).times(_TIME, SECOND_NS)
    rows.codes(_DEVICE, "device", lambda device: 0 if re.fullmatch(r"\d+,\d+", device) else None)
    volume, names = rows.words([_DEVICE], "device")
    ops |= stages << STAGE_SHIFT
    return Events(Requests(times, volume, ops, offsets, lengths), names)


def _stage(action: str) -> int | None:
    if not re.fullmatch("[a-z]{1,2}", action):
        return None
    return STAGES.index(action.upper()) if action.upper() in set(STAGES) else len(STAGES)


def is_blktrace(head: bytes) -> bool:
    return head[:4] in _BYTE_ORDERS


def blktrace_parser(source: Source, options: TraceOptions) -> Parser:
    order = _BYTE_ORDERS.get(source.head[:4], "<")
    unpack = struct.Struct(f"{order}I42xH").unpack_from

    def size(data: bytes, at: int) -> int:
        magic, pdu_length = unpack(data, at)
        return _RECORD.itemsize + pdu_length if magic == _MAGIC else 0

    def read(findings: Findings) -> Iterator[Events]:
        for batch in read_records(source, Framing("blktrace", _RECORD.newbyteorder(order), size), findings):
            action = batch.fields["action"]
            findings.counts.update(events=len(action), notify_events=int(np.count_nonzero(action & _NOTIFY)))
            batch = batch.where(np.isin(action & 0xFF, _STAGE_ACTIONS) & (action & _NOTIFY == 0))
            action, length = batch.column("action"), batch.column("bytes")
            ops = np.select(
                [action & _SCSI != 0, action & _DISCARD != 0, length == 0, action & _WRITE != 0],
                [OTHER, Op.TRIM, np.where(action & _FLUSH, Op.FLUSH, OTHER), Op.WRITE],
                Op.READ,
            )
            offset = batch.offsets(np.where(ops < Op.FLUSH, batch.column("sector"), 0), SECTOR, length)
            ops |= np.searchsorted(_STAGE_ACTIONS, action & 0xFF) << STAGE_SHIFT
            volume, names = numbered_volumes(batch.column("device"), lambda n: f"{n >> 20},{n & 0xFFFFF}")
            yield Events(
                Requests(batch.times("time", 1), volume, ops.astype(np.uint8), offset, length), names
            )

    return Parser("blktrace", read, staged=True)
