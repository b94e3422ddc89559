"""VMware's vscsiStats records, versions 1 and 2."""

from collections.abc import Iterator

import numpy as np

from blockprot.traces.events import ONLY_VOLUME, OTHER, SCSI_OPS, Events, Findings, Parser
from blockprot.traces.options import TraceOptions
from blockprot.traces.records import Framing, read_records
from blockprot.traces.requests import SECTOR, Op, Requests
from blockprot.traces.source import Source

_COMMAND = [("command", "<u2"), ("minor", "u1"), ("version", "u1")]
_TRANSFER = [("serial", "<u4"), ("bytes", "<u4"), ("segments", "<u4")]
_PLACE = [("sector", "<i8"), ("time", "<i8")]
_VERSIONS = {
    1: np.dtype(_TRANSFER + _COMMAND + _PLACE),
    2: np.dtype(_COMMAND + _TRANSFER + _PLACE + [("response", "<i8")]),
}
_OPS = np.array([SCSI_OPS.get(code, OTHER) for code in range(256)], np.uint8)


def is_vscsi(head: bytes) -> bool:
    return _version(head) is not None


def _version(head: bytes) -> int | None:
    """There is no magic number, so the first records must all name their version and a one-byte command."""
    for version, fields in _VERSIONS.items():
        first = np.frombuffer(head, fields, min(len(head) // fields.itemsize, 16))
        if len(first) and (first["version"] == version).all() and (first["command"] < 256).all():
            return version
    return None


def vscsi_parser(source: Source, options: TraceOptions) -> Parser:
    version = _version(source.head) or 1

    def read(findings: Findings) -> Iterator[Events]:
        for batch in read_records(source, Framing("vscsi", _VERSIONS[version]), findings):
            command, length = batch.column("command"), batch.column("bytes")
            batch.reject((batch.fields["version"] != version) | (command > 255), "no record starts here")
            ops = _OPS[command]
            sector = np.where(ops < Op.FLUSH, batch.column("sector"), 0)
            offset = batch.offsets(sector, options.offset_bytes(SECTOR), length)
            times = batch.times("time", options.tick_ns(10**3))
            yield Events(Requests(times, np.zeros(len(ops), np.int32), ops, offset, length), [ONLY_VOLUME])

    return Parser("vscsi", read, names_volumes=False)
