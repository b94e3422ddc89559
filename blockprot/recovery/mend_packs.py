"""Deciding which packs of a delta, a full backup or a log to replace, in a repository or in staging."""

import errno
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass

from blockprot.history.digest import EMPTY
from blockprot.history.manifest import PackRef, Packs
from blockprot.history.shelf import Shelf
from blockprot.progress import Progress
from blockprot.recovery.findings import Notes
from blockprot.recovery.rebuild import Rebuilder, Rebuilt
from blockprot.recovery.scrub import MISSING, Role, Scrubbed, add_changes
from blockprot.recovery.versions import Versions
from blockprot.storage.disk import SyncError
from blockprot.storage.store import DirectoryStore, Store

KEPT = ".kept"
"""Ends the name of a copy that blockprot no longer uses, and will not delete."""

NAMES: dict[Role, str] = {
    "delta": "delta",
    "full": "full backup",
    "log": "log",
    "spares": "spare blocks",
    "staged": "staged change",
}

_COPY_BYTES = 8 << 20


@dataclass(frozen=True)
class Series:
    point: int
    role: Role
    packs: Packs
    position: int
    """Where in the timeline the disk is as these packs leave it."""
    change: str | None = None
    """What they must add to a digest, if that is known."""

    def __str__(self) -> str:
        return f"the {NAMES[self.role]} of point {self.point}"


class PackMender:
    """``keep`` saves a pack that was rebuilt only in part, and says whether it could.

    With ``insist``, a flawed file is replaced even if nothing in it can be had back.
    """

    def __init__(
        self,
        versions: Versions,
        shelf: Shelf,
        found: Mapping[str, Scrubbed],
        notes: Notes,
        progress: Progress,
        *,
        keep: Callable[[str], bool],
        insist: bool = False,
    ) -> None:
        self.rebuilder = Rebuilder(versions, shelf)
        self._shelf = shelf
        self._found = found
        self._notes = notes
        self._progress = progress
        self._keep = keep
        self._insist = insist

    def mend(self, series: Series) -> Packs | None:
        """The packs to use from now on: the same if nothing can be done, and None for a log that must go."""
        damaged = [ref for ref in series.packs if self._found[ref.id].problem]
        blind = [ref for ref in damaged if self._found[ref.id].change is None]
        if blind and series.role == "log":
            # Later writes would be laid over a disk that lacks these ones.
            self._notes.given_up.append(
                f"The instants between point {series.point} and the one before, since part of their log is lost."
            )
            return None
        made = self._without_indexes(series, blind)
        for done, ref in enumerate(damaged):
            self._progress("Rebuilding history", done, len(damaged))
            if ref not in blind:
                made[ref] = self.rebuilder.refill(ref, self._found[ref.id], series.role, series.position)
        for ref, rebuilt in list(made.items()):
            if self._accept(series, ref, rebuilt):
                self._tell(series, ref, rebuilt)
            else:
                self._shelf.delete(made.pop(ref).packs)
        return tuple(new for ref in series.packs for new in (made[ref].packs if ref in made else (ref,)))

    def _without_indexes(self, series: Series, blind: list[PackRef]) -> dict[PackRef, Rebuilt]:
        if series.role == "spares":
            return {ref: Rebuilt((), "", self._found[ref.id].blocks, True) for ref in blind}
        if not (blind and series.change):
            return {}
        before = None if series.role == "full" else series.position - 1
        made = {}
        for done, ref in enumerate(blind):
            self._progress("Rebuilding history", done, len(blind))
            made[ref] = self.rebuilder.compare(ref.first, ref.end, before, series.position)
        changes = (made[ref].change if ref in made else self._found[ref.id].change for ref in series.packs)
        if add_changes(series.change, changes, -1) == EMPTY:
            return made
        self._shelf.delete(new for rebuilt in made.values() for new in rebuilt.packs)
        return {}

    def _accept(self, series: Series, ref: PackRef, rebuilt: Rebuilt) -> bool:
        if not rebuilt.lost:
            return True
        flaw = self._found[ref.id].flaw
        if series.role == "staged":
            return False  # It is all or nothing.
        if not (rebuilt.regained or (flaw and (self._insist or series.role in ("log", "spares")))):
            return False
        return flaw in (None, MISSING) or self._keep(ref.name)

    def _tell(self, series: Series, ref: PackRef, rebuilt: Rebuilt) -> None:
        if not rebuilt.lost:
            self._notes.repaired.append(f"Rebuilt {ref.name}, of {series}.")
        elif series.role in ("log", "spares"):
            self._notes.given_up.append(f"Whatever needs {rebuilt.lost.describe()} from {series}.")
        else:
            self._notes.repaired.append(
                f"Rebuilt {ref.name}, of {series}, but for {rebuilt.lost.describe()}."
            )


def keep_copy(store: Store, name: str) -> bool:
    """Gives a pack a second name that maintenance leaves alone. False if it cannot be read to its end."""
    kept = name + KEPT
    try:
        size = store.size(name)
        if not (store.exists(kept) and store.size(kept) == size):
            store.delete([kept])
            if not (
                isinstance(store, DirectoryStore) and store.disk.link(store.root / name, store.root / kept)
            ):
                with closing(store.create(kept)) as sink:
                    for offset in range(0, size, _COPY_BYTES):
                        sink.write(store.read(name, offset, min(_COPY_BYTES, size - offset)))
                    sink.finish()
    except FileNotFoundError:
        return True
    except OSError as error:
        if error.errno != errno.EIO or isinstance(error, SyncError):
            raise
        return False
    store.sync("packs")
    return True
