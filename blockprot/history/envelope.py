"""What protects each stored piece: a checksum, or authenticated encryption."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import xxhash

from blockprot.errors import DamageError

if TYPE_CHECKING:
    from blockprot.kernels import Bytes


class Envelope(Protocol):
    """``context`` names the piece and its place, so that a sound piece in the wrong place is caught too."""

    def wrap(self, content: Bytes, context: str) -> list[Bytes]:
        """The bytes to store, in pieces."""

    def unwrap(self, stored: memoryview, context: str) -> memoryview:
        """Raises ``DamageError``, with a message that completes "The file is damaged: ..."."""

    def salvage(self, stored: memoryview) -> memoryview | None:
        """The content unchecked, if a flaw in one byte leaves the others usable."""


class Checksummed:
    def wrap(self, content: Bytes, context: str) -> list[Bytes]:
        return [content, _checksum(content, context)]

    def unwrap(self, stored: memoryview, context: str) -> memoryview:
        content = stored[:-8]
        if _checksum(content, context) != stored[-8:].tobytes():
            raise DamageError("it does not match its checksum")
        return content

    def salvage(self, stored: memoryview) -> memoryview | None:
        return stored[:-8]


def _checksum(content: Bytes, context: str) -> bytes:
    return xxhash.xxh3_64_digest(content, xxhash.xxh3_64_intdigest(context.encode()))
