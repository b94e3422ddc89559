"""Keeps the volume's state, and presents it to recovery as a timeline that ends at the image."""

import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from blockprot import kernels
from blockprot.history.catalogue import Catalogue
from blockprot.history.extents import distinct
from blockprot.history.manifest import Manifest
from blockprot.history.shelf import Shelf
from blockprot.kernels import Blocks, Lbas, Sums
from blockprot.recovery.timeline import Step, Timeline, position_of, steps_of
from blockprot.storage.disk import Disk
from blockprot.storage.store import DirectoryStore
from blockprot.volume.backlog import Backlog, Newest
from blockprot.volume.image import Image
from blockprot.volume.state import STAGING, State, save_state
from blockprot.volume.worker import Health


@dataclass(frozen=True)
class Destaged:
    """The disk after the last run: the image, with the journal standing in for blocks being overwritten."""

    image: Image
    backlog: Backlog | None
    applying: Newest | None

    def sums(self, lbas: Lbas) -> Sums:
        sums = self.image.sums(lbas)
        if self.applying:
            here, rows = self.applying.rows_of(lbas)
            sums[here] = self.applying.sums[rows]
        return sums

    def read(self, lbas: Lbas) -> Blocks:
        blocks = self.image.read(lbas)
        if self.applying and self.backlog:
            here, rows = self.applying.rows_of(lbas)
            kernels.copy_rows(
                blocks, here, self.backlog.read(self.applying.offsets[rows]), np.arange(len(here))
            )
        return blocks

    def scan(self, first: int, end: int) -> tuple[Lbas, int]:
        lbas, end = self.image.scan(first, end)
        if self.applying:
            low, high = np.searchsorted(self.applying.lbas, (first, end))
            lbas = distinct(lbas, self.applying.lbas[low:high])
        return lbas, end


class Ledger:
    def __init__(self, disk: Disk, path: Path, state: State, catalogue: Catalogue) -> None:
        self.disk = disk
        self.path = path
        self.state = state
        self.catalogue = catalogue
        self.staging = Shelf(
            DirectoryStore(disk, path / STAGING), catalogue.envelope, state.config.block_size
        )
        self.health = Health()
        self.lock = threading.RLock()
        self.live: Destaged | None = None
        """Changed only under the lock. None if the image is lost."""
        self.claimed = False
        self._settled: tuple[tuple[Manifest, ...], tuple[Step, ...]] = (), ()
        self._cached: tuple[tuple[object, ...], Timeline] | None = None

    def commit(self, **changes: Any) -> None:
        """Durably changes the state. Hold the lock if the changes depend on it."""
        with self.lock:
            self.health.check()
            state = replace(self.state, **{"clean": False, **changes})
            try:
                save_state(self.disk, self.path, state)
            except BaseException as error:
                self.health.judge(error)
                raise
            self.state, self.claimed = state, not state.clean

    def claim(self) -> None:
        """Comes before the first change, so that both copies of the state agree and say that it is in use."""
        if not self.claimed:
            self.commit()

    def remove_strays(self) -> None:
        """Deletes what an interrupted step left in staging. Only while nothing is being written there."""
        strays = set(self.staging.store.names("packs")) - {ref.id for ref in self.state.packs}
        if strays:
            self.disk.sync_directory(self.path)  # The state that was read may not be durable yet.
            self.staging.store.delete(f"packs/{name}" for name in sorted(strays))

    def timeline(self) -> Timeline:
        cached = self._cached
        if cached and all(now is then for now, then in zip(self._key(), cached[0], strict=True)):
            return cached[1]
        self.catalogue.manifests()  # The first call can be slow, and the destage should not wait for it.
        with self.lock:
            key = self._key()
            if not (
                self._cached and all(now is then for now, then in zip(key, self._cached[0], strict=True))
            ):
                self._cached = key, self._lay_out(key[0])
            return self._cached[1]

    def refresh(self) -> None:
        """While the volume is open, only a remote repository can be changed by another process."""
        if self.catalogue.store.remote:
            self.catalogue.refresh()

    def _key(self) -> tuple[tuple[Manifest, ...], State, Destaged | None]:
        return self.catalogue.manifests(), self.state, self.live

    def _lay_out(self, manifests: tuple[Manifest, ...]) -> Timeline:
        state = self.state
        ours = {(mark.id, mark.time_us, mark.digest) for mark in state.marks}
        while manifests and (last := manifests[-1]).id > state.published:
            if (last.id, last.time_us, last.digest) in ours:
                break
            manifests = manifests[:-1]  # sealed by another copy of this volume, so not this image's past
        if manifests is not self._settled[0]:
            self._settled = manifests, steps_of(manifests, self.catalogue.shelf)

        newest = manifests[-1].id if manifests else -1
        recent = [Step(position_of(state.published) - 1, "gap", (), self.staging)] * (
            newest < state.published
        )
        runs = [run for run in state.runs if run.point > newest and run.delta]
        first = position_of(state.next_point)
        recent += [Step(first + number, "delta", run.delta, self.staging) for number, run in enumerate(runs)]
        return Timeline(manifests, self._settled[1] + tuple(recent), self.live)
