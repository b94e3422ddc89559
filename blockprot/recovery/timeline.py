"""Everything that recovery can draw on, laid out in order.

Point n's delta is at position 2n, and the disk as of that point (with its full backup, if any) at 2n + 1.
Deltas that are not yet in the repository follow, and the live image comes last.
"""

import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from blockprot.history.catalogue import Catalogue
from blockprot.history.digest import EMPTY
from blockprot.history.extents import END
from blockprot.history.manifest import Manifest, Packs
from blockprot.history.shelf import Shelf
from blockprot.kernels import Blocks, Lbas, Sums

NOW = END - 1
"""The position of the disk as the image holds it, for recovering that from history."""

LIVE = END

INVALID = 2**64 - 1
"""In place of a live block's checksum: its entry in the table is damaged."""


class Step(NamedTuple):
    """``zeros`` is a point known to be all zeros. A ``gap`` is history whose manifest is lost."""

    position: int
    kind: Literal["delta", "spares", "full", "zeros", "gap"]
    packs: Packs
    shelf: Shelf


class Live(Protocol):
    """The disk after the timeline's last step. What it returns is unchecked."""

    def sums(self, lbas: Lbas) -> Sums: ...

    def read(self, lbas: Lbas) -> Blocks: ...

    def scan(self, first: int, end: int) -> tuple[Lbas, int]:
        """The blocks from ``first`` on that may not be zeros, and where, up to ``end``, the search stopped."""


@dataclass(frozen=True, eq=False)
class Timeline:
    manifests: tuple[Manifest, ...]
    steps: tuple[Step, ...]
    live: Live | None


class Source(Protocol):
    """Where timelines come from: a volume, or a repository alone."""

    @property
    def catalogue(self) -> Catalogue: ...

    @property
    def lock(self) -> AbstractContextManager[object]:
        """While this is held, the live image stays as the timeline describes it."""

    def timeline(self) -> Timeline:
        """The same object for as long as it stays true."""

    def refresh(self) -> None:
        """Looks for changes that another process has made."""


def position_of(point: int) -> int:
    return 2 * point + 1


def steps_of(manifests: Sequence[Manifest], shelf: Shelf) -> tuple[Step, ...]:
    steps = []
    previous = None
    for manifest in manifests:
        position = position_of(manifest.id)
        if manifest.parent is not None and manifest.parent != previous:
            steps.append(Step(position_of(manifest.parent) - 1, "gap", (), shelf))
        if manifest.delta:
            steps.append(Step(position - 1, "delta", manifest.delta, shelf))
        if manifest.spares:
            steps.append(Step(position - 1, "spares", manifest.spares, shelf))
        if manifest.digest == EMPTY:
            steps.append(Step(position, "zeros", (), shelf))
        elif manifest.full is not None:
            steps.append(Step(position, "full", manifest.full, shelf))
        previous = manifest.id
    return tuple(steps)


class RepositorySource:
    """A repository with no volume."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self.lock = threading.RLock()
        self._timeline = Timeline((), (), None)

    def timeline(self) -> Timeline:
        with self.lock:
            manifests = self.catalogue.manifests()
            if manifests is not self._timeline.manifests:
                self._timeline = Timeline(manifests, steps_of(manifests, self.catalogue.shelf), None)
            return self._timeline

    def refresh(self) -> None:
        self.catalogue.refresh()
