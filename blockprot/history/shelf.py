"""Reading packs."""

import errno
from collections.abc import Iterable, Iterator

import numpy as np

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.cache import Cache
from blockprot.history.delta import Delta
from blockprot.history.envelope import Envelope
from blockprot.history.extents import runs_of
from blockprot.history.frames import FRAME_BYTES, decompress
from blockprot.history.manifest import PackRef
from blockprot.history.pack_index import RANDOM, PackIndex
from blockprot.history.records import PARTS, drop, has
from blockprot.kernels import Blocks, Ints, Mask
from blockprot.storage.store import Store

_INDEX_CACHE_BYTES = 48 << 20
_FRAME_CACHE_BYTES = 48 << 20

# Other failures, such as a lack of permission or of descriptors, say nothing about the file.
_DAMAGE_ERRNOS = (errno.ENOENT, errno.ENOTDIR, errno.EIO, errno.EBADMSG, errno.EUCLEAN)


class Shelf:
    """The packs in one store."""

    def __init__(self, store: Store, envelope: Envelope, block_size: int) -> None:
        self.store = store
        self.envelope = envelope
        self.block_size = block_size
        self.last_damage: str | None = None
        """The latest flaw that a read met, which may explain why blocks could not be had."""
        self.forget()

    def forget(self) -> None:
        """Empties the caches, so that what is read next really comes from the store."""
        self._indexes: Cache[PackIndex] = Cache(_INDEX_CACHE_BYTES)
        self.forget_frames()

    def forget_frames(self) -> None:
        self._frames: Cache[Blocks] = Cache(_FRAME_CACHE_BYTES)

    def index(self, ref: PackRef) -> PackIndex:
        if index := self._indexes.get(ref.id):
            return index
        try:
            if ref.index_size > ref.size:
                raise DamageError("its index is larger than itself")
            stored = self._read(ref, ref.size - ref.index_size, ref.size)
            index = PackIndex.decode(self.envelope.unwrap(stored, f"{ref.id}:index"), ref)
        except DamageError as error:
            raise self._damaged(ref, error) from error
        return self._indexes.put(ref.id, index, 1024 + 80 * ref.records)

    def read_delta(self, ref: PackRef, rows: Ints) -> Delta:
        """These records with all their bytes, checked. Raises ``DamageError``."""
        delta = Delta(self.index(ref).records[rows], self.block_size)
        drop(delta.records, RANDOM)
        for part in PARTS:
            to = np.flatnonzero(has(delta.records, part))
            if len(to):
                self.read_part(ref, part, rows[to], delta.part(part), to, strict=True)
        return delta

    def read_part(self, ref: PackRef, part: int, rows: Ints, out: Blocks, to: Ints, *, strict: bool) -> Mask:
        """Copies one part of these records to ``out[to]``, and returns which of them it could.

        Unless ``strict``, it raises no ``DamageError``, and passes on what it can salvage from a damaged
        frame. The caller must then check each block against its record.
        """
        try:
            index = self.index(ref)
            places = index.places(part)
        except DamageError:
            if strict:
                raise
            return np.zeros(len(rows), bool)
        order = places.frame[rows].argsort(kind="stable")
        frames, sources, targets = places.frame[rows[order]], places.row[rows[order]], to[order]
        done, runs = np.ones(len(rows), bool), runs_of(frames)
        if runs and frames[0] < 0:
            out[targets[: runs.pop(0)[1]]] = 0
        wanted = {int(frames[first]): end - first for first, end in runs}
        for (first, end), blocks in zip(runs, self._load(ref, index, wanted, strict), strict=True):
            if blocks is None:
                done[order[first:end]] = False
            else:
                kernels.copy_rows(out, targets[first:end], blocks, sources[first:end])
        return done

    def read_one_delta(self, ref: PackRef, record: int) -> Blocks:
        """One record's COUPLED part, checked. Raises ``DamageError``.

        It passes by the cache, which a route through thousands of packs would only churn.
        """
        index = self.index(ref)
        frame, row = index.place_of_delta(record)
        try:
            stored = self._read(ref, *index.offsets[frame : frame + 2])
            return self._decode(ref, index, frame, stored, strict=True, keep=False)[row : row + 1]
        except DamageError as error:
            raise self._damaged(ref, error) from error

    def delete(self, refs: Iterable[PackRef]) -> None:
        self.store.delete([ref.name for ref in refs])

    def _load(
        self, ref: PackRef, index: PackIndex, wanted: dict[int, int], strict: bool
    ) -> Iterator[Blocks | None]:
        """The blocks of each frame, or None if it is damaged. ``wanted`` says how many of them will be used."""
        offsets, frames = index.offsets, list(wanted)
        ahead, ahead_end = memoryview(b""), 0
        for at, frame in enumerate(frames):
            start, end = int(offsets[frame]), int(offsets[frame + 1])
            blocks = self._frames.get((ref.id, frame))
            if blocks is None:
                try:
                    if end > ahead_end:
                        ahead_end = self._read_ahead(offsets, frames, at)
                        ahead = self._read(ref, start, ahead_end)
                    stored = ahead[len(ahead) - (ahead_end - start) :][: end - start]
                    # A frame that is used whole will hardly be wanted again.
                    keep = wanted[frame] < index.frames["blocks"][frame]
                    blocks = self._decode(ref, index, frame, stored, strict=strict, keep=keep)
                except DamageError as error:
                    damage = self._damaged(ref, error)
                    if strict:
                        raise damage from error
                    ahead_end = 0
            yield blocks

    def _read_ahead(self, offsets: list[int], frames: list[int], at: int) -> int:
        """How far one request should go. A local file is read by the frame, which stays in the CPU's cache."""
        if self.store.remote:
            while at + 1 < len(frames) and offsets[frames[at + 1]] - offsets[frames[at] + 1] <= FRAME_BYTES:
                at += 1
        return int(offsets[frames[at] + 1])

    def _decode(
        self, ref: PackRef, index: PackIndex, frame: int, stored: memoryview, *, strict: bool, keep: bool
    ) -> Blocks:
        _, compressed, count, _ = index.frames[frame].item()
        sound = True
        try:
            content = self.envelope.unwrap(stored, f"{ref.id}:{frame}")
        except DamageError:
            salvaged = None if strict else self.envelope.salvage(stored)
            if salvaged is None:
                raise
            content, sound = salvaged, False
        data = decompress(content, FRAME_BYTES) if compressed else content
        if len(data) != count * self.block_size:
            raise DamageError("a frame has the wrong length")
        blocks = np.frombuffer(data, np.uint8).reshape(count, self.block_size)
        # A slice of a longer read would keep all of that alive.
        if sound and keep and len(data) + 64 >= len(stored.obj):  # type: ignore[arg-type]
            self._frames.put((ref.id, frame), blocks, 256 + len(data))
        return blocks

    def _read(self, ref: PackRef, start: int, end: int) -> memoryview:
        try:
            data = self.store.read(ref.name, start, end - start)
        except FileNotFoundError:
            raise DamageError("it is missing") from None
        except OSError as error:
            if error.errno not in _DAMAGE_ERRNOS:
                raise
            raise DamageError(f"it cannot be read ({error.strerror})") from error
        if len(data) != end - start:
            raise DamageError("it is cut short")
        return memoryview(data)

    def _damaged(self, ref: PackRef, reason: DamageError) -> DamageError:
        self.last_damage = message = f"{self.store.location}/{ref.name} is damaged: {reason}."
        return DamageError(message)
