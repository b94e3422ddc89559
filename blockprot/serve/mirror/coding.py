"""Blocks on the wire: as the XOR with what the standby already has when the edit is light, and compressed."""

import hashlib
from collections.abc import Callable

import numpy as np

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.extents import Extents
from blockprot.history.forms import LIGHT_EDIT
from blockprot.history.frames import compress, decompress
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Blocks, Lbas, Mask, Sums
from blockprot.serve.mirror.messages import Change
from blockprot.serve.peer import ProtocolError

FINGERPRINT_BYTES = 16

_XOR, _RAW = 1, 2
_ENTRY_BYTES = 17
_RECENT_BYTES = 32 << 20
_MOST_RANGES = 1 << 18


def encode(
    lbas: Lbas, sums: Sums, blocks: Blocks, known: Mask | None, base: Blocks | None, number: int = 0
) -> tuple[Change, bytes]:
    """``base`` has a row for each block that is ``known``: what the standby holds before this change."""
    flags = np.zeros(len(lbas), np.uint8)
    if known is not None and base is not None and len(base):
        rows = np.flatnonzero(known)
        light = kernels.xor_into(base, kernels.select(blocks, known)) < LIGHT_EDIT * blocks.shape[1]
        light &= sums[rows] != 0
        if light.any():
            blocks = blocks.copy()
            kernels.copy_rows(blocks, rows[light], base, np.flatnonzero(light))
            flags[rows[light]] = _XOR
    raw = kernels.looks_random(blocks)
    flags[raw] |= _RAW
    entries = lbas.tobytes() + sums.tobytes() + flags.tobytes()
    packed = compress(entries + kernels.select(blocks, (sums != 0) & ~raw).tobytes())
    return Change(len(lbas), len(packed), number), packed + kernels.select(blocks, raw).tobytes()


def decode(
    change: Change, payload: bytes, block_size: int, end: int, read: Callable[[Lbas], Blocks]
) -> tuple[Lbas, Blocks]:
    """The blocks of a change, each checked, all below ``end``. ``read`` gives what the standby holds now."""
    count = change.blocks
    malformed = ProtocolError("it sent a malformed change")
    if not 0 < count <= chunk_blocks(block_size):
        raise malformed
    try:
        plain = decompress(payload[: change.packed], count * (_ENTRY_BYTES + block_size))
        lbas, sums = (
            np.frombuffer(plain, np.int64, count).copy(),
            np.frombuffer(plain, np.uint64, count, 8 * count),
        )
        flags = np.frombuffer(plain, np.uint8, count, 16 * count)
        raw = flags & _RAW != 0
        blocks = np.zeros((count, block_size), np.uint8)
        for where, data, skip in (
            (raw, payload, change.packed),
            ((sums != 0) & ~raw, plain, _ENTRY_BYTES * count),
        ):
            rows = np.flatnonzero(where)
            source = np.frombuffer(memoryview(data)[skip:], np.uint8).reshape(len(rows), block_size)
            kernels.copy_rows(blocks, rows, source, np.arange(len(rows)))
    except (DamageError, ValueError):
        raise malformed from None
    if lbas.min() < 0 or lbas.max() >= end:
        raise ProtocolError("it sent a block past the end of the disk")
    if (xor := flags & _XOR != 0).any():
        blocks[xor] = kernels.xor(blocks[xor], read(lbas[xor]))
    if (wrong := kernels.checksums(blocks) != sums).any():
        raise DamageError(
            f"The standby does not hold what the primary expected in {Extents.of(lbas[wrong]).describe()}."
        )
    return lbas, blocks


def fingerprints(blocks: Blocks) -> Blocks:
    """A cryptographic hash of each block, since an equal checksum is no reason to leave one unsent."""
    prints = np.zeros((len(blocks), FINGERPRINT_BYTES), np.uint8)
    used = np.flatnonzero(kernels.checksums(blocks))
    hashes = b"".join(hashlib.sha512(blocks[row].data).digest()[:FINGERPRINT_BYTES] for row in used)
    prints[used] = np.frombuffer(hashes, np.uint8).reshape(len(used), FINGERPRINT_BYTES)
    return prints


def encode_ranges(extents: Extents) -> bytes:
    """Bridges the smallest gaps if there are too many ranges, so the result may hold more blocks, never fewer."""
    firsts, ends = extents.firsts, extents.ends
    if len(firsts) > _MOST_RANGES:
        kept = np.sort(np.argsort(firsts[1:] - ends[:-1])[1 - _MOST_RANGES :])
        firsts, ends = firsts[np.append(0, kept + 1)], ends[np.append(kept, -1)]
    return np.column_stack([firsts, ends]).tobytes()


def decode_ranges(payload: bytes) -> Extents:
    if len(payload) % 16:
        raise ProtocolError("it sent malformed ranges")
    return Extents(np.frombuffer(payload, np.int64).reshape(-1, 2).clip(0))


class Recent:
    """The blocks sent lately, which the standby is known to hold. Databases rewrite the same few again and again."""

    def __init__(self, block_size: int) -> None:
        self._blocks = np.empty((_RECENT_BYTES // block_size, block_size), np.uint8)
        self._lbas = np.full(len(self._blocks), -1)

    def swap(self, lbas: Lbas, blocks: Blocks) -> tuple[Mask, Blocks]:
        """Remembers these blocks. Returns which were already known, and what they held."""
        slots = lbas % len(self._lbas)
        known = self._lbas[slots] == lbas
        before = self._blocks[slots[known]]
        _, from_end = np.unique(slots[::-1], return_index=True)
        last = len(slots) - 1 - from_end
        kernels.copy_rows(self._blocks, slots[last], blocks, last)
        self._lbas[slots[last]] = lbas[last]
        return known, before
