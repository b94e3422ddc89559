"""The native path for plain requests. It has no twin here, since the ordinary Python path is its twin."""

from collections.abc import Callable, Sequence
from typing import Protocol

from blockprot.kernels.arrays import Bytes


class Lane(Protocol):
    """Made from the descriptors of the journal, image and checksum table; the sizes of a block, the journal and its
    largest record; and the journal's salt."""

    position: int
    link: int
    error: int
    blocks_written: int
    blocks_read: int

    def open(self, maps: tuple[object, ...], size: int, position: int, link: int, limit: int, /) -> None:
        """Lets it read through these LBA maps, and append records from ``position`` up to ``limit``."""

    def close(self) -> None:
        """Returns once no append is under way."""

    def write(self, writes: Sequence[tuple[int, Bytes]], /) -> bool:
        """False if it declined, having changed nothing."""

    def read(self, ranges: Sequence[tuple[int, int]], /) -> bytes | None:
        """The ranges' bytes one after another, checked, or None if it declined."""


MakeLane = Callable[[int, int, int, int, int, int, int], Lane]

ServeNbd = Callable[[Lane, int, bool, memoryview, int, int, memoryview], tuple[int, int, int, int]]
"""Takes a socket, whether replies are structured, a buffer with the span of it that holds requests, and a buffer
for replies. Returns the span of requests that it left, and that of replies still to be sent."""
