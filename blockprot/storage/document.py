"""Small JSON files that say what they are, carry a checksum, and are stored twice."""

import re
from collections.abc import Callable
from typing import TypeVar

import msgspec
import xxhash

from blockprot.errors import DamageError, InputError

T = TypeVar("T")

FORMAT = 1

_FIRST_LINE = re.compile(rb"([0-9a-f]{16}) (blockprot (\w+) format (\d{1,9})\n(.*))", re.DOTALL)


def both_copies(name: str) -> tuple[str, str]:
    return name, f"{name}.copy"


def encode_document(kind: str, value: object) -> bytes:
    body = f"blockprot {kind} format {FORMAT}\n".encode() + msgspec.json.encode(value) + b"\n"
    return xxhash.xxh3_64_hexdigest(body).encode() + b" " + body


def decode_document(kind: str, data: bytes, shape: type[T], place: str) -> T:
    match = _FIRST_LINE.fullmatch(data)
    if not match or xxhash.xxh3_64_hexdigest(match[2]).encode() != match[1] or match[3] != kind.encode():
        raise DamageError(f"{place} does not match its checksum.")
    if int(match[4]) > FORMAT:
        raise InputError(
            f"{place} is in {kind} format {int(match[4])}, and this blockprot reads up to format {FORMAT}; "
            "upgrade blockprot."
        )
    try:
        return msgspec.json.decode(match[5], type=shape)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise DamageError(f"{place} is malformed: {error}.") from None


def either_copy(name: str, read: Callable[[str], T]) -> T:
    """Reads the first copy that is sound. Raises ``FileNotFoundError`` only if both are missing."""
    try:
        return read(name)
    except (OSError, DamageError) as error:
        try:
            return read(both_copies(name)[1])
        except FileNotFoundError:
            raise error from None
