"""Checking a repository: every byte of every file, and that the points follow from one another."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from blockprot.errors import DamageError, InputError
from blockprot.history.catalogue import UNFINISHED, Catalogue
from blockprot.history.chain import CONFIG, manifest_name, read_config
from blockprot.history.digest import EMPTY
from blockprot.history.keys import Secret
from blockprot.history.manifest import Config, Manifest, PackRef, Packs
from blockprot.history.shelf import Shelf
from blockprot.progress import Progress, silent
from blockprot.recovery.findings import Checked, Fault
from blockprot.recovery.losses import Losses
from blockprot.recovery.repository import Location
from blockprot.recovery.scrub import (
    MISMATCH,
    MISSING,
    Role,
    Scrubbed,
    add_changes,
    mismatch_in,
    scrub,
    unreadable,
)
from blockprot.recovery.timeline import RepositorySource
from blockprot.storage.disk import Disk
from blockprot.storage.document import both_copies
from blockprot.storage.locate import open_store
from blockprot.storage.posix import POSIX
from blockprot.storage.store import Store

T = TypeVar("T")

FOREIGN = "belongs to another volume"

_MOST_LOOKS = 5
_REMOTE_THREADS = 8


def check_repository(
    location: Location, *, secret: Secret | None = None, disk: Disk = POSIX, progress: Progress = silent
) -> Checked:
    """Takes no lock and writes nothing, so a volume may be sealing and pruning points meanwhile."""
    return survey_repository(location, secret, disk, lambda catalogue: Survey(catalogue, progress).alone())


def survey_repository(
    location: Location, secret: Secret | None, disk: Disk, work: Callable[[Catalogue], Checked]
) -> Checked:
    """What ``work`` finds or, if the repository cannot be opened for want of a config, that."""
    store = open_store(os.fspath(location), disk)
    try:
        catalogue = Catalogue.open(store, secret)
    except (InputError, DamageError) as error:
        return _without_config(store, error)
    return work(catalogue)


def _without_config(store: Store, error: InputError | DamageError) -> Checked:
    """The result for a repository that has lost both copies of its config. Any other error is raised."""
    try:
        faults = config_faults(store, None)
        if len(faults) < 2 or not (isinstance(error, DamageError) or store.names("points")):
            raise error
    except NotADirectoryError:
        raise error from None
    advice = "Its volume holds a third copy of the config: run 'blockprot check --repair' on the volume."
    return Checked(False, 0, 0, faults, advice=[advice])


def config_faults(store: Store, trusted: Config | None) -> list[Fault]:
    def read(name: str) -> str | None:
        config = read_config(store, name)
        if trusted is None or config == trusted:
            return None
        return "was altered" if config.id == trusted.id else FOREIGN

    found = ((name, problem_with(read, name)) for name in both_copies(CONFIG))
    return [Fault(f"{store.location}/{name}", problem) for name, problem in found if problem]


def folder_faults(store: Store) -> list[Fault]:
    """Some ways of copying a directory leave out the empty ones."""
    return [] if store.remote or store.exists("packs") else [Fault(f"{store.location}/packs", MISSING)]


def problem_with(read: Callable[[T], object], file: T, mismatch: str = MISMATCH) -> str | None:
    """Why a small file cannot be read, or what ``read`` says is wrong with it."""
    try:
        verdict = read(file)
    except DamageError:
        return mismatch
    except OSError as error:
        return unreadable(error)
    return verdict if isinstance(verdict, str) else None


def confirmed(look: Callable[[], list[Fault]]) -> list[Fault]:
    """The faults that two looks in a row agree on. A file that a writer was just replacing shows only once."""
    earlier: list[Fault] = []
    for _ in range(_MOST_LOOKS):
        previous, earlier = earlier, look()
        if earlier == previous or not earlier:
            return earlier
    before = set(map(repr, previous))
    return [fault for fault in earlier if repr(fault) in before]


def series_of(manifest: Manifest) -> dict[Role, Packs]:
    full, log = manifest.full or (), manifest.log or ()
    return {"delta": manifest.delta, "full": full, "log": log, "spares": manifest.spares}


class Survey:
    """Looks at what a repository's store holds now, past any cache. Each pack is read only once."""

    def __init__(self, catalogue: Catalogue, progress: Progress) -> None:
        self.store = catalogue.store
        self.catalogue = Catalogue(self.store, catalogue.config, catalogue.envelope)
        self.packs: dict[str, Scrubbed] = {}
        self.bytes_read = 0
        self._progress = progress
        self._read_as: dict[str, tuple[str, Role]] = {}
        """A pack keeps its name when it moves, from staging or from a delta to a full backup."""

    def alone(self) -> Checked:
        """The result for a repository with no volume."""
        faults = confirmed(self.look)
        losses = Losses(RepositorySource(self.catalogue), self.packs, None).of_points() if faults else []
        return Checked(not faults, len(self.catalogue.manifests()), self.bytes_read, faults, losses)

    def look(self, published: int | None = None) -> list[Fault]:
        """``published`` is the newest point that a volume knows to be complete here."""
        self.catalogue.refresh()
        chain = self.catalogue.manifests()
        faults = config_faults(self.store, self.catalogue.config) + self._manifest_faults(chain, published)
        faults += folder_faults(self.store)
        series = [(m.id, role, packs) for m in chain for role, packs in series_of(m).items()]
        return faults + self.pack_faults(self.catalogue.shelf, series) + list(self._digest_faults(chain))

    def pack_faults(self, shelf: Shelf, series: Sequence[tuple[int | None, Role, Packs]]) -> list[Fault]:
        def read(job: tuple[PackRef, Role]) -> Scrubbed:
            return scrub(shelf, self.catalogue.layer, *job)

        jobs = [(ref, role) for _, role, packs in series for ref in packs]
        jobs = [
            (ref, role) for ref, role in jobs if self._read_as.get(ref.id) != (shelf.store.location, role)
        ]
        done, total = 0, sum(ref.size for ref, _ in jobs)
        for (ref, role), scrubbed in zip(jobs, self._each(read, jobs), strict=True):
            self.bytes_read += ref.size * (ref.id not in self.packs and scrubbed.flaw != MISSING)
            self.packs[ref.id], self._read_as[ref.id] = scrubbed, (shelf.store.location, role)
            done += ref.size
            self._progress("Checking history", done, total)
        return [
            Fault(f"{shelf.store.location}/{ref.name}", problem, point, list(self.packs[ref.id].blocks))
            for point, _, packs in series
            for ref in packs
            if (problem := self.packs[ref.id].problem)
        ]

    def digest_after(self, digest: str, packs: Packs, sign: int = 1) -> str | None:
        return add_changes(digest, (self.packs[ref.id].change for ref in packs), sign)

    def lost_points(self, published: int | None) -> list[int]:
        """Points that history should hold, and of which no manifest can be read."""
        chain = self.catalogue.manifests()
        present, newest = {m.id for m in chain}, chain[-1].id if chain else -1
        lost = {m.parent for m in chain if m.parent is not None} - present
        later = {point for point in self.catalogue.revisions() if point > newest}
        if published is not None:
            later = {point for point in (*later, published) if newest < point <= published}
        return sorted(lost | later)

    def _manifest_faults(self, chain: Sequence[Manifest], published: int | None) -> list[Fault]:
        unfinished, files = self.store.exists(UNFINISHED), set(self.store.names("points"))
        revisions, mismatch = self.catalogue.revisions(), mismatch_in(self.catalogue.shelf)

        def faults_of(point: int, lost: bool = False) -> list[Fault]:
            names = both_copies(manifest_name(point, revisions.get(point, [0])[0]))
            problems = [problem_with(self.catalogue.read_manifest, name, mismatch) for name in names]
            if not lost and set(problems) == {None, MISSING}:
                draft = f"{names[problems.index(MISSING)]}.tmp" in files
                if unfinished or (draft if published is None else point > published):
                    return []  # A crash came between the two copies.
            found = zip(names, problems, strict=True)
            return [
                Fault(f"{self.store.location}/points/{n}", problem, point) for n, problem in found if problem
            ]

        faults = [fault for found in self._each(faults_of, [m.id for m in chain]) for fault in found]
        faults += [fault for point in self.lost_points(published) for fault in faults_of(point, lost=True)]
        if not (chain or faults or unfinished):
            return [Fault(f"{self.store.location}/points", "holds no point")]
        return faults

    def _digest_faults(self, chain: Sequence[Manifest]) -> Iterator[Fault]:
        digests: dict[int | None, str] = {m.id: m.digest for m in chain}
        for manifest in chain:
            file = f"{self.store.location}/points/{manifest_name(manifest.id, manifest.revision)}"
            base = digests.get(manifest.parent)
            for what, start, packs in (
                ("delta", base, manifest.delta),
                ("full backup", EMPTY, manifest.full),
                ("log", base, manifest.log),
            ):
                if (
                    start
                    and packs is not None
                    and self.digest_after(start, packs) not in (None, manifest.digest)
                ):
                    yield Fault(file, f"has a digest that its {what} does not lead to", manifest.id)

    def _each(self, work: Callable[..., T], jobs: Sequence[object]) -> Iterator[T]:
        if not self.store.remote:
            yield from map(work, jobs)
            return
        pool = ThreadPoolExecutor(_REMOTE_THREADS)
        try:
            yield from pool.map(work, jobs)
        finally:
            pool.shutdown(cancel_futures=True)
