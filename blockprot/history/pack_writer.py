"""Writing packs."""

import secrets
from contextlib import suppress
from typing import Self

import numpy as np

from blockprot import kernels
from blockprot.errors import UnreachableError
from blockprot.history.delta import Delta
from blockprot.history.frames import FRAME_BYTES, compress
from blockprot.history.manifest import PACK_RECORDS, PackRef, Packs
from blockprot.history.pack_index import FRAME, MAGIC, RANDOM, PackIndex
from blockprot.history.records import PARTS, Records, has, stores
from blockprot.history.shelf import Shelf
from blockprot.kernels import Blocks, Bytes, Ints

_PACK_BYTES = 64 << 20


def pack_records(block_size: int) -> int:
    """How many records make a pack full."""
    return min(PACK_RECORDS, _PACK_BYTES // block_size)


class PackWriter:
    """Stores deltas, given in order of block, as a series of packs.

    Leaving the ``with`` block makes them all durable or, on an error, removes them.
    """

    def __init__(self, shelf: Shelf, *, compressing: bool = True) -> None:
        self._shelf = shelf
        self._compressing = compressing
        self._open: _OpenPack | None = None
        self._created: list[str] = []
        self.packs: Packs = ()

    def add(self, delta: Delta, times_us: Ints | None = None) -> None:
        """Takes at most a chunk of records."""
        if not len(delta):
            return
        if self._open and self._open.count + len(delta) > pack_records(delta.block_size):
            self.finish_pack()
        if not self._open:
            pack_id = secrets.token_hex(16)
            self._created.append(f"packs/{pack_id}")
            self._open = _OpenPack(self._shelf, pack_id)
        self._open.add(delta, times_us, self._compressing)

    def reuse(self, ref: PackRef) -> None:
        """Makes a pack that is already on the shelf the next in the series."""
        self.finish_pack()
        self.packs += (ref,)

    def finish_pack(self) -> None:
        if self._open:
            self.packs += (self._open.finish(),)
            self._open = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error:
            self._abandon()
            return
        try:
            self.finish_pack()
            if self._created:
                self._shelf.store.sync("packs")
        except BaseException:
            self._abandon()
            raise

    def _abandon(self) -> None:
        with suppress(OSError, UnreachableError):
            if self._open:
                self._open.sink.close()
            self._shelf.store.delete(self._created)


class _OpenPack:
    def __init__(self, shelf: Shelf, pack_id: str) -> None:
        self._id = pack_id
        self._envelope = shelf.envelope
        self._records: list[Records] = []
        self._times: list[Ints] = []
        self._frames: list[tuple[int, bool, int, int]] = []
        self._unwritten: list[Bytes] = [MAGIC]
        self.count = 0
        self.sink = shelf.store.create(f"packs/{pack_id}")

    def add(self, delta: Delta, times_us: Ints | None, compressing: bool) -> None:
        records = delta.records.copy()
        stored = {part: where for part in PARTS if (where := stores(records, part)).any()}
        random = np.ones(len(records), bool)
        for part, where in stored.items() if compressing else ():
            random &= ~where | kernels.looks_random(delta.part(part))
        records["form"][random & has(records, sum(stored))] |= RANDOM

        for part, where in stored.items():
            self._add_frames(part, delta.get(part, where & ~random))
            self._add_frames(part | RANDOM, delta.get(part, where & random))
        self._records.append(records)
        self._times += [] if times_us is None else [times_us]
        self.count += len(records)
        self.sink.write(*self._unwritten)
        self._unwritten = []

    def _add_frames(self, stream: int, blocks: Blocks) -> None:
        per_frame = FRAME_BYTES // blocks.shape[1]
        for at in range(0, len(blocks), per_frame):
            frame = blocks[at : at + per_frame]
            plain = frame.data.cast("B")
            packed = plain if stream & RANDOM else compress(plain)
            compressed = len(packed) < len(plain)
            pieces = self._envelope.wrap(packed if compressed else plain, f"{self._id}:{len(self._frames)}")
            self._frames.append((stream, compressed, len(frame), sum(map(len, pieces))))
            self._unwritten += pieces

    def finish(self) -> PackRef:
        records = np.concatenate(self._records)
        times = np.concatenate(self._times) if self._times else None
        index = PackIndex(records, np.array(self._frames, FRAME), times)
        pieces = self._envelope.wrap(index.encode(), f"{self._id}:index")
        self.sink.write(*pieces)
        self.sink.finish()
        self.sink.close()
        index_size = sum(map(len, pieces))
        first, last = int(records["lba"][0]), int(records["lba"][-1])
        return PackRef(self._id, first, last + 1, self.count, int(index.offsets[-1]) + index_size, index_size)
