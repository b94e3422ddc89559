"""A read-only disk as it was, with nothing restored."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from blockprot.errors import DamageError
from blockprot.history.extents import Extents, distinct, in_chunks
from blockprot.history.manifest import Manifest
from blockprot.history.naming import format_time
from blockprot.history.records import chunk_blocks
from blockprot.kernels import Blocks, Lbas
from blockprot.recovery.device import Device
from blockprot.recovery.engine import Recovered
from blockprot.recovery.instant import Overlay
from blockprot.recovery.recoverer import Recoverer, Via
from blockprot.recovery.timeline import Source, position_of


class View(Device):
    """A point or, with continuous history, an instant after it."""

    def __init__(
        self, source: Source, manifest: Manifest, via: Via = "auto", time_us: int | None = None
    ) -> None:
        self.point = manifest.point
        self.block_size = source.catalogue.config.block_size
        self.recoverer = Recoverer(source, position_of(manifest.id), via)
        self.digest = manifest.digest
        self.name = f"point {manifest.id}"
        self.instant: float | None = None
        """The time, if this is an instant rather than the point itself."""
        self._size = manifest.size
        self._threads = 8 if source.catalogue.store.remote else 2
        self._overlay: Overlay | None = None

        if time_us is not None and time_us > manifest.time_us:
            following = next((m for m in source.timeline().manifests if m.parent == manifest.id), None)
            # An interval that changes the size is all one step, and has no states in between.
            if following and following.log and following.size == manifest.size:
                self._overlay = Overlay(source.catalogue.shelf, manifest, following, time_us)
                self.digest, self.instant = self._overlay.digest, time_us / 1e6
                self.name = f"the instant {format_time(time_us)}"

    @property
    def size(self) -> int:
        return self._size

    def read_blocks(self, lbas: Lbas) -> Blocks:
        wanted = distinct(lbas)
        if not len(wanted):
            return np.empty((0, self.block_size), np.uint8)
        found = self.recover(wanted)
        if not found.ok.all():
            raise DamageError(
                f"{Extents.of(wanted[~found.ok]).describe()} of {self.name} cannot be recovered."
            )
        return found.blocks if np.array_equal(wanted, lbas) else found.blocks[np.searchsorted(wanted, lbas)]

    def recover(self, lbas: Lbas) -> Recovered:
        """Sorted, distinct blocks, with those that cannot be had marked rather than raised."""
        found = self.recoverer.recover(lbas)
        past_end = lbas >= self.block_count
        found.ok[past_end] = found.known[past_end] = True
        if self._overlay:
            self._overlay.lay_over(found)
        return found

    def occupied(self, first: int, end: int) -> Extents:
        return Extents.union(Extents.of(lbas) | blind for lbas, blind in self.scan(first, end))

    def scan(self, first: int, end: int) -> Iterator[tuple[Lbas, Extents]]:
        """In order: blocks that may not be zeros, and ranges near them where there may be others, unknown."""
        end = min(end, self.block_count)
        while first < end:
            lbas, reached, blind = self.recoverer.scan(first, end)
            if self._overlay:
                lbas = distinct(lbas, self._overlay.between(first, reached))
            yield lbas, blind
            first = reached

    def recover_all(self, blind_spots: list[Extents]) -> Iterator[Recovered]:
        """Every block that may not be zeros, in order, with a few chunks recovered ahead in other threads."""
        ahead: deque[Future[Recovered]] = deque()
        with ThreadPoolExecutor(self._threads) as pool:
            for lbas, blind in self.scan(0, self.block_count):
                if blind:
                    blind_spots.append(blind - Extents.of(lbas))
                for chunk in in_chunks(lbas, chunk_blocks(self.block_size)):
                    if self.block_count <= len(chunk) or len(chunk) < 64:
                        yield from (ahead.popleft().result() for _ in range(len(ahead)))
                        yield self.recover(chunk)
                        continue
                    ahead.append(pool.submit(self.recover, chunk))
                    if len(ahead) > self._threads:
                        yield ahead.popleft().result()
            yield from (future.result() for future in ahead)
