"""Compression, in frames small enough for random reads."""

import threading

import zstandard

from blockprot.errors import DamageError
from blockprot.kernels import Bytes

FRAME_BYTES = 256 << 10

_LEVEL = 3


class _Contexts(threading.local):
    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(_LEVEL)
        self.decompressor = zstandard.ZstdDecompressor()


_contexts = _Contexts()


def compress(data: Bytes) -> bytes:
    return _contexts.compressor.compress(data)


def decompress(data: Bytes, limit: int) -> bytes:
    """Never allocates more than ``limit``, whatever the data claims."""
    try:
        if not 0 <= zstandard.frame_content_size(data) <= limit:
            raise DamageError("it claims an impossible size")
        return _contexts.decompressor.decompress(data)
    except zstandard.ZstdError as error:
        raise DamageError("it does not decompress") from error
