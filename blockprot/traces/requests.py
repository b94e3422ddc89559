"""A batch of block requests, as columns."""

import enum
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

SECOND_NS = 10**9
SECTOR = 512
ADDRESS_LIMIT = 1 << 52
"""4 PiB. It leaves room to pack a block's number and its volume's into one integer."""


class Op(enum.IntEnum):
    READ = 0
    WRITE = 1
    TRIM = 2
    FLUSH = 3


@dataclass(frozen=True)
class Requests:
    """Arrays of equal length, with one element for each request."""

    time_ns: Ints
    """On the trace's own clock, which may start anywhere."""
    volume: NDArray[np.int32]
    """An index into ``Trace.volumes``."""
    op: NDArray[np.uint8]
    """An ``Op``."""
    offset: Ints
    """Bytes."""
    length: Ints
    """Bytes. Only a flush has none."""

    def __len__(self) -> int:
        return len(self.op)

    def __getitem__(self, which: slice | NDArray[Any]) -> "Requests":
        return Requests(*(column[which] for column in self.columns()))

    def columns(self) -> Iterator[NDArray[Any]]:
        yield from (self.time_ns, self.volume, self.op, self.offset, self.length)

    def where(self, keep: Flags) -> "Requests":
        return self if keep.all() else self[np.flatnonzero(keep)]

    def by_time(self) -> "Requests":
        """Requests with the same time keep their order."""
        if (self.time_ns[1:] >= self.time_ns[:-1]).all():
            return self
        return self[np.argsort(self.time_ns, kind="stable")]

    @staticmethod
    def join(batches: Sequence["Requests"]) -> "Requests":
        if len(batches) == 1:
            return batches[0]
        return Requests(*map(np.concatenate, zip(*(batch.columns() for batch in batches), strict=True)))
