"""What a format's parser hands to the reader: requests before they are filtered, named and ordered."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from blockprot.traces.requests import ADDRESS_LIMIT, Flags, Ints, Op, Requests

# Beside an Op, a parser may put these in the op column.
OTHER = 4
OP_MASK = 0x0F
STAGE_SHIFT = 4

NO_TIME = np.iinfo(np.int64).min
"""The stamp of a request whose time is unknown. It takes that of its neighbour."""

ONLY_VOLUME = "0"
"""The volume's name in a format that names none."""

SCSI_OPS: Mapping[int, int] = {
    code: op
    for op, codes in (
        (Op.READ, (0x08, 0x28, 0x88, 0xA8)),
        (Op.WRITE, (0x0A, 0x2A, 0x2E, 0x8A, 0x8E, 0xAA, 0xAE)),
        (Op.FLUSH, (0x35, 0x91)),
    )
    for code in codes
}


@dataclass(frozen=True)
class Events:
    requests: Requests
    volumes: Sequence[str]
    """The names that the volume column indexes, in this batch alone."""


@dataclass
class Findings:
    """What reading a trace turned up, apart from its requests."""

    warnings: list[str] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    stage: str | None = None
    """Which of Linux's events stood for a request."""

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)


@dataclass(frozen=True)
class Parser:
    """A format, fitted to one file."""

    format: str
    read: Callable[[Findings], Iterator[Events]]
    names_volumes: bool = True
    staged: bool = False
    """Whether it logs several events for each request."""


def out_of_range(offset: Ints, offset_bytes: int | Ints, length: Ints, length_bytes: int) -> Flags:
    """Tested before the units are applied, since a product could overflow."""
    return (
        (offset < 0)
        | (length < 0)
        | (offset >= ADDRESS_LIMIT // 2 // offset_bytes)
        | (length >= ADDRESS_LIMIT // 2 // length_bytes)
    )


def numbered_volumes(numbers: Ints, name: Callable[[int], str]) -> tuple[NDArray[np.int32], list[str]]:
    distinct, index = np.unique(numbers, return_inverse=True)
    return index.astype(np.int32), [name(number) for number in distinct.tolist()]
