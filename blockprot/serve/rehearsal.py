"""One recovery into scratch space: predicted, then timed, then read back. It changes nothing else."""

import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from blockprot import kernels
from blockprot.errors import DamageError
from blockprot.history.digest import EMPTY, advance
from blockprot.history.extents import Extents
from blockprot.history.manifest import PackRef
from blockprot.history.naming import When
from blockprot.history.prune_plan import can_undo
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Blocks, Lbas, Sums
from blockprot.progress import Progress
from blockprot.recovery.rates import Rates, is_read_whole, probe
from blockprot.recovery.recoverer import Via
from blockprot.recovery.repository import Past
from blockprot.recovery.restore import restore
from blockprot.serve.control import operation
from blockprot.storage.blocks import BulkWriter, allocated_blocks, read_blocks
from blockprot.storage.posix import POSIX
from blockprot.volume.volume import Volume


@dataclass(frozen=True)
class Rehearsal:
    rates: Rates
    seconds: float
    via: str


class PointFeed:
    """A point or an instant, from a repository or a volume."""

    def __init__(self, past: Past, at: When, via: Via = "auto", image: Path | None = None) -> None:
        self._catalogue = past.catalogue
        self._images = [image] if image else []
        self._view = past.view(at, via=via)
        self.size, self.block_size, self.digest = self._view.size, past.block_size, self._view.digest
        self.threads = 8 if past.catalogue.store.remote else 2

    def occupied(self) -> Extents:
        return Extents.union(Extents.of(lbas) for lbas, _ in self._view.scan(0, self._view.block_count))

    def fetch(self, lbas: Lbas) -> tuple[Blocks, Sums]:
        found = self._view.recover(lbas)
        return found.blocks, found.sums

    def evict(self) -> None:
        self._catalogue.shelf.forget()
        self._evict(lambda ref: True)

    def evict_bulk(self) -> None:
        self._catalogue.shelf.forget_frames()
        self._evict(lambda ref: not is_read_whole(ref, self.block_size))

    def _evict(self, chosen: Callable[[PackRef], bool]) -> None:
        store = self._catalogue.store
        refs = [] if store.remote else [ref for m in self._catalogue.manifests() for ref in m.packs]
        _evict([*self._images, *(Path(store.location, ref.name) for ref in filter(chosen, refs))])

    def recover(self, target: Path, progress: Progress) -> str:
        return restore(self._view, target, POSIX, progress=progress).via


class FileFeed:
    """A raw file that should have a given digest."""

    threads = 1

    def __init__(self, path: Path, block_size: int, digest: str) -> None:
        self._path = path
        self.size, self.block_size, self.digest = path.stat().st_size, block_size, digest

    def occupied(self) -> Extents:
        with closing(POSIX.open(self._path)) as file:
            return Extents(allocated_blocks(file, self.block_size, 0, self.size))

    def fetch(self, lbas: Lbas) -> tuple[Blocks, Sums]:
        blocks = np.empty((len(lbas), self.block_size), np.uint8)
        with closing(POSIX.open(self._path)) as file:
            read_blocks(file, self.size, lbas, blocks)
        return blocks, kernels.checksums(blocks)

    def evict(self) -> None:
        _evict([self._path])

    evict_bulk = evict

    def recover(self, target: Path, progress: Progress) -> str:
        with closing(POSIX.open(target, "create")) as file:
            file.truncate(self.size)
            writer = BulkWriter(file, self.size)
            self.prove("Copying", progress, lambda lbas, blocks, sums: writer.write(lbas, blocks, sums != 0))
            file.sync()
        return "copy"

    def prove(
        self, task: str, progress: Progress, take: Callable[[Lbas, Blocks, Sums], None] | None = None
    ) -> None:
        digest = EMPTY
        for lbas in self.occupied().chunks(chunk_blocks(self.block_size)):
            blocks, sums = self.fetch(lbas)
            digest = advance(digest, lbas, None, sums)
            if take:
                take(lbas, blocks, sums)
            progress(task, int(lbas[-1]) * self.block_size, self.size)
        if digest != self.digest:
            raise DamageError(f"{self._path} does not match the digest of the point that it should hold.")


def rehearse(open_feed: Callable[[], PointFeed | FileFeed], scratch: Path, progress: Progress) -> Rehearsal:
    """The time runs from opening the source until the verified disk is durable in scratch space."""
    rates, target = probe(open_feed, scratch, progress), scratch / "disk.raw"
    open_feed().evict()
    try:
        began = time.perf_counter()
        feed = open_feed()
        via = feed.recover(target, progress)
        seconds = time.perf_counter() - began
        written = FileFeed(target, feed.block_size, feed.digest)
        written.evict()
        written.prove("Reading back", progress)
    finally:
        POSIX.remove(target)
    return Rehearsal(rates, seconds, via)


@operation(writes=False)
def rehearse_in_volume(
    volume: Volume, point: int, instant: float | None, scratch: Path, progress: Progress
) -> Rehearsal:
    """Undoes from the live image, if the mode can. An instant must lie before the newest point."""
    via: Via = "undo" if can_undo(volume.catalogue.layer) else "auto"
    image = volume.path / volume.ledger.state.image
    return rehearse(lambda: PointFeed(volume, instant or point, via, image), scratch, progress)


def _evict(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError), closing(POSIX.open(path)) as file:
            file.start_sync()
