"""A trace as steps for the engine: batches of requests with their data, and the points between them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from blockprot.errors import InputError
from blockprot.experiments.replay.content import Content, Request
from blockprot.experiments.replay.settings import BLOCK, Settings
from blockprot.history.extents import Extents
from blockprot.traces import Op, Requests, Trace
from blockprot.traces.reader import list_names
from blockprot.traces.requests import SECOND_NS

_RECORD = np.dtype([("time_ns", "i8"), ("op", "u1"), ("offset", "i8"), ("length", "i8")])
_RECORDS_AT_ONCE = 1 << 16
_BATCH_BYTES = 8 << 20
"""A batch ends early at this size, and a longer request is cut into pieces of it."""


@dataclass(frozen=True)
class Batch:
    """Requests in flight together, carried out in this order. A flush covers all of them."""

    time_s: float
    writes: list[tuple[int, memoryview]]
    trims: list[tuple[int, int]]
    reads: list[tuple[int, int]]
    flush: bool
    requests: int
    """Flushes included."""


@dataclass(frozen=True)
class Seal:
    time_s: float


Step = Batch | Seal


class Script:
    """Takes a trace in once, keeps its requests in a file, and gives the same steps as often as asked."""

    def __init__(self, trace: Trace, settings: Settings, path: Path) -> None:
        self.content = Content(settings)
        self.touched = Extents()
        self.size = 0
        self.counts = Counter[Op]()
        self.bytes_moved = 0
        self._trace = trace
        self._settings = settings
        self._path = path
        self._every_ns = round(settings.every_s * SECOND_NS)
        self._volumes: set[int] = set()
        self._origin_ns: int | None = None
        self._elapsed_ns = 0

    @property
    def requests(self) -> int:
        """Reads, writes and trims."""
        return self.counts.total() - self.counts[Op.FLUSH]

    def add(self, batch: Requests) -> None:
        self._check_one_volume(batch)
        if self._origin_ns is None:
            self._origin_ns = int(batch.time_ns[0])
        records = np.empty(len(batch), _RECORD)
        # A request that comes out of order cannot reopen an interval that is sealed.
        records["time_ns"] = np.maximum.accumulate((batch.time_ns - self._origin_ns).clip(self._elapsed_ns))
        records["op"], records["offset"], records["length"] = batch.op, batch.offset, batch.length
        self._elapsed_ns = int(records["time_ns"][-1])
        if self._settings.first_s:
            records = records[records["time_ns"] < self._settings.first_s * SECOND_NS]
        op, offset, end = records["op"], records["offset"], records["offset"] + records["length"]
        blocks = np.column_stack([offset // BLOCK, -(-end // BLOCK)])
        self.touched |= Extents(blocks[op <= Op.WRITE])
        self.size = max(self.size, int(blocks[op != Op.FLUSH, 1].max(initial=0)) * BLOCK)
        self.counts.update({kind: int(np.count_nonzero(op == kind)) for kind in Op})
        self.bytes_moved += int(records["length"][op <= Op.WRITE].sum())
        with self._path.open("ab") as file:
            file.write(records.data)

    def steps(self) -> Iterator[Step]:
        """Each interval in which something was written or trimmed ends with a point."""
        draft, seal_at_ns = _Draft(self.content), None
        for number, (time_ns, op, offset, length) in enumerate(self._requests(), start=1):
            if seal_at_ns is not None and time_ns >= seal_at_ns:
                yield from draft.finish()
                yield Seal(seal_at_ns / SECOND_NS)
                seal_at_ns = None
            if seal_at_ns is None and op in (Op.WRITE, Op.TRIM):
                seal_at_ns = (time_ns // self._every_ns + 1) * self._every_ns
            draft.time_ns = time_ns
            while op <= Op.WRITE and length > _BATCH_BYTES:
                draft.add(op, offset, _BATCH_BYTES, number)
                yield from draft.finish()
                offset, length = offset + _BATCH_BYTES, length - _BATCH_BYTES
            draft.add(op, offset, length, number)
            draft.requests += 1
            if op == Op.TRIM or draft.requests >= self._settings.depth or draft.size >= _BATCH_BYTES:
                yield from draft.finish()
        yield from draft.finish()
        if seal_at_ns is not None:
            yield Seal(seal_at_ns / SECOND_NS)

    def _requests(self) -> Iterator[tuple[int, int, int, int]]:
        with self._path.open("rb") as file:
            while chunk := file.read(_RECORDS_AT_ONCE * _RECORD.itemsize):
                yield from np.frombuffer(chunk, _RECORD).tolist()

    def _check_one_volume(self, batch: Requests) -> None:
        self._volumes.update(np.unique(batch.volume).tolist())
        if len(self._volumes) > 1:
            raise InputError(
                f"{self._trace.name} holds several volumes, such as {list_names(self._trace.volumes)};"
                " choose one with --volume."
            )


@dataclass
class _Draft:
    """The batch being gathered."""

    content: Content
    time_ns: int = 0
    requests: int = 0
    size: int = 0
    ranges: dict[int, list[Request]] = field(default_factory=dict)

    def add(self, op: int, offset: int, length: int, number: int) -> None:
        self.ranges.setdefault(op, []).append(Request(offset, length, number))
        self.size += length

    def finish(self) -> Iterator[Batch]:
        ranges, requests = self.ranges, self.requests
        self.ranges, self.requests, self.size = {}, 0, 0
        if ranges:
            trims, reads = ([(r.offset, r.length) for r in ranges.get(op, ())] for op in (Op.TRIM, Op.READ))
            writes = self.content.of(ranges.get(Op.WRITE, ()))
            yield Batch(self.time_ns / SECOND_NS, writes, trims, reads, Op.FLUSH in ranges, requests)
