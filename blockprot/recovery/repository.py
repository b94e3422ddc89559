"""The past of a disk: what a repository offers alone, and a volume offers with its live image as well."""

import os
from pathlib import Path
from typing import Self

from blockprot.errors import DamageError, InputError
from blockprot.history.catalogue import Catalogue
from blockprot.history.extents import Extents
from blockprot.history.keys import Secret
from blockprot.history.manifest import Manifest, Point
from blockprot.history.naming import When, resolve, time_of
from blockprot.progress import Progress, silent
from blockprot.recovery.changes import changed, written
from blockprot.recovery.recoverer import Via
from blockprot.recovery.restore import Restored, UnrecoverableError, restore
from blockprot.recovery.timeline import RepositorySource, Source, position_of
from blockprot.recovery.view import View
from blockprot.storage.disk import Disk
from blockprot.storage.locate import open_store
from blockprot.storage.posix import POSIX

Location = str | os.PathLike[str]


class Past:
    """Lists, compares, views and restores points."""

    def __init__(self, source: Source, disk: Disk) -> None:
        self.source = source
        self.catalogue = source.catalogue
        self.disk = disk
        self.mode = source.catalogue.config.mode
        self.block_size = source.catalogue.config.block_size

    def points(self) -> list[Point]:
        """Oldest first."""
        return [manifest.point for manifest in self._manifests()]

    def find(self, at: When) -> Point:
        return self._resolve(at).point

    def view(self, at: When, *, via: Via = "auto") -> View:
        """The disk as it was, read-only, with nothing restored."""
        return View(self.source, self._resolve(at), via, time_of(at))

    def restore(
        self,
        at: When,
        to: Location,
        *,
        via: Via = "auto",
        salvage: bool = False,
        force: bool = False,
        progress: Progress = silent,
    ) -> Restored:
        """Writes the disk as it was to a file or device. A file appears only once it is verified."""
        target = Path(to)
        self.check_target(target)
        view, shelf = self.view(at, via=via), self.catalogue.shelf
        shelf.last_damage = None
        try:
            return restore(view, target, self.disk, salvage=salvage, force=force, progress=progress)
        except UnrecoverableError as error:
            raise UnrecoverableError(f"{error}\n{shelf.last_damage or ''}".strip(), error.result) from None

    def diff(self, a: When, b: When) -> Extents:
        """The blocks whose content differs between two points."""
        return changed(self.source.timeline(), *self._positions(a, b))

    def written(self, a: When, b: When) -> Extents:
        """The blocks written between two points, whether or not they ended up different."""
        return written(self.source.timeline(), *self._positions(a, b))

    def check_target(self, target: Path) -> None:
        """Refuses, even under ``force``, an output file that would harm the volume or its history."""
        for place in self._own_places():
            aliased = target.exists() and place.exists() and target.samefile(place)
            if aliased or target.resolve().is_relative_to(place.resolve()):
                raise InputError(
                    f"{target} belongs to the volume or its history; write elsewhere, or use rollback."
                )

    def _own_places(self) -> list[Path]:
        return [] if self.catalogue.store.remote else [Path(self.catalogue.store.location)]

    def _positions(self, a: When, b: When) -> list[int]:
        return sorted(position_of(self._resolve(at).id) for at in (a, b))

    def _resolve(self, at: When) -> Manifest:
        """Never takes an earlier point for one whose manifest is damaged."""
        manifests = self._manifests()
        for point in self.catalogue.unreadable:
            if str(at) == str(point) or (point > manifests[-1].id and str(at).lower() == "latest"):
                raise DamageError(
                    f"The manifest of point {point} was corrupted or tampered with; "
                    "name another point, or run 'blockprot check --repair'."
                )
        return resolve(manifests, at)

    def _manifests(self) -> tuple[Manifest, ...]:
        return self.catalogue.at_least_one(self.source.timeline().manifests)


class Repository(Past):
    """History with no volume. Reading it takes no lock, so a volume may be adding to it meanwhile."""

    @classmethod
    def open(cls, location: Location, *, secret: Secret | None = None, disk: Disk = POSIX) -> Self:
        """Opens a directory or an ``s3://`` URL."""
        return cls(RepositorySource(Catalogue.open(open_store(os.fspath(location), disk), secret)), disk)

    def refresh(self) -> None:
        """Takes in the points sealed or pruned since it was opened."""
        self.source.refresh()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """No file is held open between calls."""
